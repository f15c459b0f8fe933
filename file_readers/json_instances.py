"""Instances in JSON: the instance format, or a bare list of lists."""

from typing import Any

from mergecast.file_readers.hints import Hints
from mergecast.protocol import InputError, Instance
from mergecast.protocol.errors import quoted
from mergecast.protocol.planning import shapes

INSTANCE_FORMAT = 1

_ADVICE = "give --format matrix, or --format lists if they are packets"


def problem_from_json(document: object, hints: Hints) -> tuple[Instance, object]:
    if hints.names_columns:
        raise InputError("--ignore-column and --label-column are for tables, and this is JSON")
    if isinstance(document, list):
        return _instance(document, hints), None
    if not isinstance(document, dict) or "clients" not in document:
        raise InputError('an instance looks like {"clients": {"a": [1, 2], "b": [2, 3]}}')
    if (version := document.get("version", INSTANCE_FORMAT)) != INSTANCE_FORMAT:
        raise InputError(
            f"the instance has format version {quoted(version)}, "
            f"and this release reads version {INSTANCE_FORMAT}"
        )
    for key in document:  # other unknown keys may be notes, but this one would be lost prices
        if key != "costs" and key.casefold() in ("cost", "costs"):
            raise InputError(f'if {quoted(key)} holds prices, rename it to "costs"; else remove it')
    return _instance(document["clients"], hints), document.get("costs")


def _instance(holdings: object, hints: Hints) -> Instance:
    names, rows = shapes.names_and_rows(holdings)
    named, unsaid = isinstance(holdings, dict), hints.format in (None, "json")
    if hints.format == "pairs" and not named:
        return _from_pairs(rows, hints.transpose)
    if unsaid and not named and len(rows) > 1 and all(map(_is_name_and_number, rows)):
        raise InputError(
            "the rows may be client and packet, or two packets each; "
            "give --format pairs or --format lists"
        )
    if not (rows and hints.transpose):
        shapes.check_client_count(len(rows))
    if hints.format == "matrix" or (unsaid and shapes.is_matrix(rows, named, _ADVICE)):
        mask = shapes.mask_of(rows)
        if hints.transpose:
            return Instance.from_matrix(mask.T, packets=names)
        return Instance.from_matrix(mask, clients=names)
    if hints.transpose:
        raise InputError("--transpose is for a matrix or pairs, and these are lists of packets")
    return Instance.from_lists(names, map(_with_whole_numbers, rows))


def _with_whole_numbers(row: Any) -> Any:
    """JSON has one kind of number, so `7.0` is `7` as long as a float holds it exactly."""
    if not isinstance(row, list) or float not in map(type, row):
        return row
    return [
        int(cell) if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53 else cell
        for cell in row
    ]


def _is_name_and_number(row: object) -> bool:
    return isinstance(row, list) and list(map(type, row)) == [str, int]


def _from_pairs(rows: list[Any], packet_first: bool) -> Instance:
    holdings: dict[str, list[Any]] = {}
    for number, row in enumerate(rows, 1):
        is_pair = isinstance(row, list) and len(row) == 2
        if not is_pair or type(row[packet_first]) not in (str, int):
            raise InputError(f"row {number} is {quoted(row)}, not a client and a packet")
        client, packet = reversed(row) if packet_first else row
        held = holdings.setdefault(str(client), [])
        if packet not in (None, ""):
            held.append(packet)
    return Instance.from_lists(list(holdings), holdings.values())

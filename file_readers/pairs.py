"""Tables with a client and a packet in each row."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import replace

from mergecast.file_readers.cells import (
    heads_names,
    is_total,
    pattern_of,
    reads_as_note,
    role_of,
    whole_number,
)
from mergecast.file_readers.grid import MAX_TITLE_ROWS, Grid, Row, extent, filled
from mergecast.file_readers.hints import Hints
from mergecast.protocol import InputError, Instance
from mergecast.protocol.errors import quoted
from mergecast.protocol.limits import MAX_CLIENTS, MAX_PACKETS
from mergecast.protocol.names import checked_name

_LITERALLY = "or give --format pairs to take the cells as they are"
_SEVERAL = re.compile(r"\[?[a-z]*\d+(-\d+)?([\s,;|]+[a-z]*\d+(-\d+)?)+\]?", re.IGNORECASE)
_RANGE = re.compile(r"\d+ ?[-–] ?\d+")
_NO_VALUE = frozenset(("-", "–", "na", "n/a", "#n/a", "nan", "none", "null", "\\n"))


def named_header(grid: Grid) -> int | None:
    """The index of a row near the top that reads like `client,packet` or `packet,client`."""
    for index, row in enumerate(grid.rows[: MAX_TITLE_ROWS + 1]):
        roles = list(map(role_of, row[:2]))
        if "packet" in roles and roles.count("packet") == 1 < len(roles):
            other = row[1 - roles.index("packet")]
            if other and heads_names(other):
                return index
    return None


def without_index(grid: Grid) -> Grid:
    """Drop the unnamed column of row numbers that pandas and R write."""
    first = grid.rows[0]
    if (
        extent(first) == 3
        and not first[0]
        and set(map(role_of, first[1:3])) == {"client", "packet"}
    ):
        return replace(grid, rows=[row[1:] or ("",) for row in grid.rows])
    return grid


def instance_from_pairs(grid: Grid, hints: Hints) -> Instance:
    start = _first_data_row(grid, hints)
    header = _pair(grid.rows[start - 1]) if start else None
    packet_first = hints.transpose or (
        header is not None and role_of(header[0]) == "packet" and role_of(header[1]) != "packet"
    )
    holdings: dict[str, list[str]] = {}
    client_lines: dict[str, int] = {}
    packet_lines: dict[str, int] = {}
    for line, row in zip(grid.lines[start:], grid.rows[start:], strict=True):
        if len(row) > 2 and extent(row) > 2:
            raise InputError(
                f"line {line} has {extent(row)} cells, not a client and one packet; "
                "give each packet a row, or --ignore-column with each column to leave out"
            )
        if (pair := _pair(row)) == header:  # files that were joined repeat it
            continue
        client, packet = reversed(pair) if packet_first else pair
        if client not in holdings:
            _check_client(client, line, len(holdings))
            holdings[client], client_lines[client] = [], line
        if packet:
            holdings[client].append(packet)
            packet_lines.setdefault(packet, line)
    if len(packet_lines) > MAX_PACKETS:
        raise InputError(f"there are more packets than the limit of {MAX_PACKETS:,}")
    if holdings and hints.format != "pairs":
        _refuse_odd_clients(holdings, client_lines, grid.lines[-1])
        _refuse_lookalikes(client_lines, str.casefold)
        _refuse_lookalikes(packet_lines, str)
        _refuse_odd_packets(packet_lines)
    return Instance.from_lists(list(holdings), holdings.values())


def _pair(row: Row) -> Row:
    return row if len(row) == 2 else (*row, "")[:2]


def _check_client(client: str, line: int, earlier: int) -> None:
    if earlier == MAX_CLIENTS:
        raise InputError(f"line {line}: there are more clients than the limit of {MAX_CLIENTS:,}")
    if not client:
        raise InputError(f"line {line} has a packet but no client")
    try:
        checked_name(client)
    except InputError as error:
        raise InputError(f"line {line}: {error}") from None


def _first_data_row(grid: Grid, hints: Hints) -> int:
    rows = grid.rows
    if hints.header is False:
        return 0
    if (index := named_header(grid)) is not None:
        patterns = {pattern_of(cell) for row in rows[index + 1 : index + 99] for cell in row[1:2]}
        for line, row in zip(grid.lines, rows[:index], strict=False):
            if extent(row) == 2 and pattern_of(row[1]) in patterns and not hints.header:
                raise InputError(
                    f"line {line} looks like data, but is above the header; "
                    "move it, or give --header to skip it"
                )
        return index + 1
    index = next((at for at, row in enumerate(rows[:MAX_TITLE_ROWS]) if filled(row) > 1), 0)
    body = [_pair(row) for row in rows[index + 1 :]]
    if hints.header or _is_header(_pair(rows[index]), body, grid.lines[index]):
        return index + 1
    if index and not hints.transpose and reads_as_note(rows[0][0], (row[0] for row in rows)):
        stands_apart = len(rows[0]) == 1 or grid.lines[1] > grid.lines[0] + 1
        if index == 1 and stands_apart and " " in rows[0][0]:
            return 1
        raise InputError(
            f"line {grid.lines[0]}: {quoted(rows[0][0])} may be a title or a client with nothing; "
            "delete the title, or give --no-header"
        )
    return 0


def _is_header(first: Row, body: list[Row], line: int) -> bool:
    """Judge a first row whose words say nothing by how it compares with the rest."""
    if not body or not all(first):
        return False
    columns = [{row[side] for row in body} - {""} for side in (0, 1)]
    unlike = [
        bool(column) and pattern_of(cell) not in set(map(pattern_of, column))
        for cell, column in zip(first, columns, strict=True)
    ]
    is_word = [len(cell) > 1 and not any(map(str.isdigit, cell)) for cell in first]
    counts_columns = first == ("0", "1") and unlike[0]  # as pandas heads columns without names
    if not counts_columns:
        if first[0] in columns[0] or first[1] in columns[1]:
            return False
        if all(is_word) and (all(unlike) or (unlike[1] and heads_names(first[0]))):
            return True
        if role_of(first[1]) == "packet" and is_word[0]:
            return True
        if not all(unlike) and (not all(is_word) or ("." in first[1] and not unlike[1])):
            return False
    raise InputError(
        f"line {line}, {quoted(','.join(first))}, may be a header or a client and a packet; "
        "give --header or --no-header"
    )


def _refuse_odd_clients(
    holdings: dict[str, list[str]], lines: dict[str, int], last_line: int
) -> None:
    for client, line in lines.items():
        is_footer = line == last_line and (
            is_total(client)
            or (not holdings[client] and " " in client and reads_as_note(client, holdings))
        )
        if is_footer or client in ("NaN", "NULL"):
            raise InputError(
                f"line {line}: {quoted(client)} may be no client; delete it, {_LITERALLY}"
            )


def _refuse_lookalikes(lines: dict[str, int], fold: Callable[[str], str]) -> None:
    seen: dict[int | str, str] = {}
    for name, line in lines.items():
        plain = fold(unicodedata.normalize("NFKC", name)).rstrip(".")
        number = whole_number(plain)
        if (other := seen.setdefault(plain if number is None else number, name)) != name:
            raise InputError(
                f"line {line}: {quoted(name)} may be the same as {quoted(other)} on line "
                f"{lines[other]}; write them alike, {_LITERALLY}"
            )


def _refuse_odd_packets(lines: dict[str, int]) -> None:
    among_numbers = any(map(str.isdigit, lines))
    for packet, line in lines.items():
        if packet.casefold() in _NO_VALUE:
            doubt = "may mean no packet; empty the cell"
        elif whole_number(packet) is None and (
            _SEVERAL.fullmatch(packet) or (among_numbers and _RANGE.fullmatch(packet))
        ):
            doubt = "may be several packets; give each a row"
        else:
            continue
        raise InputError(f"line {line}: {quoted(packet)} {doubt}, {_LITERALLY}")

"""Cutting a manifest's JSON into parts that are safe to parse.

A parser's tree can take 150 times the memory of the text. So the text is measured first, and each
list at the top level is parsed a few items at a time. Only the parser says what is valid JSON.
"""

import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple, NoReturn

import numpy as np
from pydantic import ValidationError
from pydantic_core import from_json

from mergecast.protocol.errors import InputError
from mergecast.protocol.folders.entries import Model
from mergecast.protocol.limits import MAX_PACKETS

MOST_BULK = 1024 * 1024
"""Of one item, beside its hashes, and of all that lies in no list. `_marks` says what counts."""

_BRACKET_BULK = 8  # An array or an object takes far more memory than any other value.
_STRIDE = 64 * 1024
_HASH = re.compile(rb'"[0-9a-fA-F]{64}"')
_NOT_BLANK = re.compile(rb"[^ \t\r\n]")
_BLANKS = bytes(code if code == ord("\n") else ord(" ") for code in range(256))


class Stretch(NamedTuple):
    """Where some neighbouring items of a list lie."""

    start: int
    stop: int
    items: int


class _Mark(NamedTuple):
    """A bracket or a comma, with running totals up to it."""

    at: int
    bulk: int
    commas: int


class Outline:
    """Raises `InputError` for a part that is too large, and `ValidationError` for bad JSON."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self._lists: list[list[Stretch]] = []
        self._around: list[bytes] = []
        self._cut()
        self.frame = b"[]".join(self._around)
        """The document with every list at its top level empty."""
        if not _is_json(self.frame):
            self._check_syntax(len(data))

    def lists(self) -> dict[str, list[Stretch]]:
        """By the name of their field. The parser settles escaped and repeated names."""
        numbered = (b"[%d]%b" % each for each in enumerate(self._around[1:]))
        fields = from_json(b"".join([self._around[0], *numbered]))
        return {name: self._lists[v[0]] for name, v in fields.items() if isinstance(v, list)}

    def text_of(self, batch: Stretch) -> bytes:
        return b"[%b]" % self._data[batch.start : batch.stop]

    def _cut(self) -> None:
        data, space, last, in_list = self._data, MOST_BULK, _Mark(-1, 0, 0), False
        for mark in _marks(data):
            sign = data[mark.at : mark.at + 1]
            if in_list:
                self._add_batch(last, mark)
                in_list = sign == b","
            elif mark.bulk - last.bulk > space:
                what = "what lies outside the manifest's lists"
                self._refuse(last.at + 1, f"{what} is over the limit of {MOST_BULK >> 20} MiB")
            elif sign in (b"[", b""):
                self._around.append(data[last.at + 1 : mark.at].strip(b" \t\r\n"))
                self._lists.append([])
                space, in_list = space - (mark.bulk - last.bulk), True
            else:
                continue
            last = mark

    def _add_batch(self, before: _Mark, after: _Mark) -> None:
        data, start, stop = self._data, before.at + 1, after.at
        excess = after.bulk - before.bulk - MOST_BULK
        hashes = islice(_HASH.finditer(data, start, stop), MAX_PACKETS)
        if excess > 0 and excess > 64 * sum(1 for _ in hashes):
            limit = f"{MAX_PACKETS:,} hashes and {MOST_BULK >> 20} MiB"
            self._refuse(start, f"the entry at byte {start:,} is over the limit of {limit}")
        ends = data[before.at : start] + data[stop : stop + 1]
        if first := _NOT_BLANK.search(data, start, stop):
            batch = Stretch(first.start(), stop, after.commas - before.commas + (ends[1:] != b","))
            if ends[1:] in (b",", b"]") and _is_json(b'{"":%b}' % self.text_of(batch)):
                self._lists[-1].append(batch)
                return
        if first or ends != b"[]":
            self._check_syntax(stop + 1)
            raise InputError(f"not a valid manifest: Invalid JSON near byte {start:,}")

    def _refuse(self, start: int, cause: str) -> NoReturn:
        # One lost quote makes all that follows look like a single part.
        self._check_syntax(start + _STRIDE)
        raise InputError(cause)

    def _check_syntax(self, stop: int) -> None:
        """Let the parser name the line and the column, with a 0 in place of each sound batch."""
        text = bytearray(memoryview(self._data)[:stop])
        for batches in self._lists:
            for start, end, _ in batches:
                text[start:end] = self._data[start:end].translate(_BLANKS)
                text[start] = ord("0")
        try:
            Model.model_validate_json(text)
        except ValidationError as error:
            (cause,) = error.errors(include_input=False)
            is_cut_here = stop < len(self._data) and "EOF" in cause["msg"]
            if cause["type"] == "json_invalid" and not is_cut_here:
                raise


def _is_json(text: bytes) -> bool:
    try:
        Model.model_validate_json(text)
    except ValidationError as error:
        return error.errors(include_input=False)[0]["type"] != "json_invalid"
    return True


def _marks(data: bytes) -> Iterator[_Mark]:
    """The brackets of the top level's values, some commas just inside those, and the end.

    The commas are the first and the last of each stride, so a large item is a batch by itself.
    *Bulk* counts bytes, without the white space between values, and with brackets weighing more.
    """
    depth = bulk = commas = 0
    in_string = is_escaped = False
    for start in range(0, len(data), _STRIDE):
        text = data[start : start + _STRIDE]
        text = (b"_" + text[1:] if is_escaped else text).replace(b"\\\\", b"__")
        is_escaped = text.endswith(b"\\")
        codes = np.frombuffer(text.replace(b'\\"', b"__"), np.uint8)
        quoted = np.logical_xor.accumulate(codes == ord('"')) ^ in_string
        codes = np.where(quoted, np.uint8(ord("_")), codes)
        opens = (codes == ord("[")) | (codes == ord("{"))
        closes = (codes == ord("]")) | (codes == ord("}"))
        depths = depth + np.cumsum(opens.view(np.int8) - closes.view(np.int8), dtype=np.int32)
        weights = (codes > ord(" ")) + opens * np.uint8(_BRACKET_BULK - 1)
        bulks = bulk + np.cumsum(weights, dtype=np.int32)
        between = np.flatnonzero((codes == ord(",")) & (depths == 2))
        wanted = opens & (depths == 2) | closes & (depths == 1)
        wanted[between[:1]] = wanted[between[-1:]] = True
        positions = np.flatnonzero(wanted)
        counts = commas + np.searchsorted(between, positions, "right")
        yield from map(
            _Mark, (start + positions).tolist(), bulks[positions].tolist(), counts.tolist()
        )
        depth, bulk, in_string = int(depths[-1]), int(bulks[-1]), bool(quoted[-1])
        commas += len(between)
    yield _Mark(len(data), bulk, commas)

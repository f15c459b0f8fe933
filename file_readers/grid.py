"""From delimited text to rows of trimmed cells, whatever the dialect."""

import csv
import io
import re
import unicodedata
from array import array
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import TypeAlias

from mergecast.protocol import InputError
from mergecast.protocol.limits import MAX_CLIENTS, MAX_PACKETS

Row: TypeAlias = tuple[str, ...]

MAX_LINES = 10_000_000
MAX_TITLE_ROWS = 20

_DELIMITERS = "\t;,|"  # in a tie the first wins, since commas also occur inside cells
_SAMPLE_CHARACTERS, _SAMPLE_ROWS = 1 << 20, 200
_SLACK = 1024  # for titles, headers and marks, so that the early limits never refuse too much
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', re.IGNORECASE)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u2060\x1a"))
_SPACED_ROW = re.compile(r" *[^\s;,|]+( +[0-9][0-9.e+]*)+")
_SPACED_ROW_WITH_NAME_LAST = re.compile(r" *([01] +){2,}[^\s;,|]+")
_COMMENT = re.compile(r"#+\s+\D|```")  # or the fence of a pasted code block


@dataclass(frozen=True)
class Grid:
    rows: list[Row]  # those with something in them
    lines: "array[int]"  # where each of them starts
    empty_rows: list[tuple[int, int]]  # the line and the number of cells of the others
    margin: int  # empty columns cut from the left
    numbers: tuple[int, ...] = ()  # of the columns in the file, once they are rearranged

    @cached_property
    def width(self) -> int:
        return max(map(len, self.rows))

    def number_of(self, index: int) -> int:
        """A column's number as the user counts it."""
        return self.numbers[index] if self.numbers else self.margin + index + 1


def parse_grid(text: str, transpose: bool, may_end_in_text: bool = False) -> Grid:
    if max(text.count("\n"), text.count("\r")) > MAX_LINES:
        raise InputError(f"the table is over the limit of {MAX_LINES:,} lines")
    if declared := _DECLARED.match(text):
        delimiter, text = declared[1], text[declared.end() :]
    else:
        delimiter = _delimiter_of(text[:_SAMPLE_CHARACTERS], may_end_in_text)
    limit, what = (MAX_PACKETS, "packets") if transpose else (MAX_CLIENTS, "clients")
    trimmed, rows, lines, empty_rows, wide_rows = _Trimmed(), [], array("L"), [], 0
    for line, cells in _records(text, delimiter):
        if len(cells) > MAX_PACKETS + _SLACK:
            raise InputError(f"line {line} has more cells than the limit of {MAX_PACKETS:,}")
        row = tuple(map(trimmed.__getitem__, cells))
        if not any(row):
            empty_rows.append((line, len(row)))
        elif not (row[0].startswith(("#", "`")) and _COMMENT.match(row[0])):
            rows.append(row)
            lines.append(line)
            wide_rows += len(row) > 3 and row.count("") < len(row) - 3
            if wide_rows > limit + _SLACK:
                raise InputError(f"there are more {what} than the limit of {limit:,}")
    if not rows:
        raise InputError("there are no clients")
    margin = _margin_of(rows)
    return Grid([row[margin:] for row in rows] if margin else rows, lines, empty_rows, margin)


def extent(row: Row) -> int:
    """The number of cells up to the last that is not empty."""
    end = len(row)
    while end and not row[end - 1]:
        end -= 1
    return end


def filled(row: Row) -> int:
    return len(row) - row.count("")


class _Trimmed(dict[str, str]):
    """Cleans each distinct cell once, which also lets millions of equal cells share a string."""

    def __missing__(self, cell: str) -> str:
        if len(self) > 2 * (MAX_PACKETS + MAX_CLIENTS):
            raise InputError(f"there are more names than the limit of {MAX_PACKETS:,} packets")
        clean = self[cell] = unicodedata.normalize("NFC", cell.translate(_INVISIBLE).strip())
        return clean


def _records(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    if '"' in text and delimiter != " ":  # strict parsing allows no space after a closing quote
        text = re.sub(rf'" +(?=[\r\n{re.escape(delimiter)}]|\Z)', '"', text)
    source = io.StringIO(text, newline=None)
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        cause = "a cell is too long" if "limit" in str(error) else "the quotes do not match"
        raise InputError(f"line {line}: {cause}") from None


def _sample_rows(sample: str, delimiter: str) -> list[list[str]]:
    rows = []
    with suppress(InputError):  # the real pass reports it, if this delimiter wins
        for _, cells in islice(_records(sample, delimiter), _SAMPLE_ROWS):
            if cells:
                rows.append(cells)
    return rows


def _delimiter_of(sample: str, may_end_in_text: bool) -> str:
    def merit(delimiter: str) -> tuple[int, int]:
        """The rows that it splits, less the cells that it leaves with another at their edge."""
        rows = _sample_rows(sample, delimiter)
        cells = {cell.strip() for row in rows for cell in row}
        return sum(len(row) > 1 for row in rows), -sum(c != c.strip(_DELIMITERS) for c in cells)

    last_line = sample.rstrip().replace("\r", "\n").rpartition("\n")[2]
    ends_in_name = may_end_in_text and _SPACED_ROW_WITH_NAME_LAST.fullmatch(last_line)
    if ends_in_name or _SPACED_ROW.fullmatch(last_line):
        spaced = merit(" ")[0] > 2 * max(merit(delimiter)[0] for delimiter in _DELIMITERS)
        if spaced:
            return " "
    return max((each for each in _DELIMITERS if each in sample), key=merit, default=",")


def _margin_of(rows: list[Row]) -> int:
    margin = 0
    while margin < _SLACK and not any(row[margin] for row in rows):
        margin += 1
    return margin and max(0, min(margin, max(map(extent, rows)) - 2))

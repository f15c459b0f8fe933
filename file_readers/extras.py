"""Telling which columns of a table are extra, such as notes, and which one holds the names.

A column that could be packets, or could say whether a packet is held, is never taken for extra.
"""

from dataclasses import dataclass

from mergecast.file_readers.cells import (
    are_marks,
    heads_names,
    heads_notes,
    mark_of,
    marks_among,
    pattern_of,
    role_of,
)
from mergecast.file_readers.columns import Choice
from mergecast.file_readers.grid import MAX_TITLE_ROWS, Grid, Row
from mergecast.file_readers.hints import Hints
from mergecast.file_readers.layout import title_rows
from mergecast.protocol.errors import quoted

_NOT_HELD = frozenset(("missing", "lost", "absent", "lacks", "needs", "wants", "wanted", "deleted"))
_LONGEST_SLIP = 3  # such as "xx" or "ja" for a tick
_MOST_COLUMNS_NAMED = 5


@dataclass(frozen=True)
class _Column:
    index: int
    top: str
    """Its heading, if the table has a header."""
    cells: set[str]
    """Those below that are not empty."""
    is_distinct: bool
    """Whether every row has a cell of its own."""

    @property
    def words(self) -> set[str]:
        return {self.top, *self.cells} - {""}

    @property
    def is_text(self) -> bool:
        return all(any(map(str.isalpha, word)) and not mark_of(word) for word in self.words)


def find_extras(grid: Grid, hints: Hints) -> tuple[Choice, str] | None:
    """What to change about a table that cannot be read as it is, and a sentence that says so."""
    header = None if hints.header is False or hints.format == "matrix" else _pairs_header(grid)
    columns = _columns(grid.rows[title_rows(grid.rows) if header is None else header :])
    choice = Choice()
    if header is not None:
        choice = _beside_headed_pairs(columns)
    elif len(columns) > 2:
        if hints.format != "pairs":
            choice = _beside_matrix(columns, hints)
        if choice == Choice() and hints.format != "matrix":
            choice = _beside_bare_pairs(columns)
    if choice == Choice():
        return None
    return choice, _told(choice, columns, grid)


def _columns(rows: list[Row]) -> list[_Column]:
    body = [row for row in rows[1:] if row != rows[0]]  # files that were joined repeat the header
    cells: list[set[str]] = [set() for _ in range(max(map(len, rows)))]
    for row in body:
        for seen, cell in zip(cells, row, strict=False):
            seen.add(cell)
    tops = (*rows[0], *[""] * len(cells))
    return [
        _Column(at, tops[at], seen - {""}, len(seen - {""}) == len(body))
        for at, seen in enumerate(cells)
        if tops[at] or any(seen)
    ]


def _pairs_header(grid: Grid) -> int | None:
    for index, row in enumerate(grid.rows[: MAX_TITLE_ROWS + 1]):
        if {"client", "packet"} <= set(map(role_of, row)):
            return index
    return None


def _beside_headed_pairs(columns: list[_Column]) -> Choice:
    client, packet = (
        next(column for column in columns if role_of(column.top) == role)
        for role in ("client", "packet")
    )
    extras = [column for column in columns if column not in (client, packet)]

    def is_extra(column: _Column) -> bool:
        if heads_notes(column.top) or (column.index == 0 and not column.top):
            return True
        if not column.top:
            return _is_unlike_packets(column, packet)
        stem = column.top.rstrip("0123456789")
        return not role_of(stem) and not _may_say_held(column)

    if not all(map(is_extra, extras)):
        return Choice()
    return Choice({column.index for column in extras})


def _beside_bare_pairs(columns: list[_Column]) -> Choice:
    _, packet, *extras = columns
    if all(heads_notes(column.top) or _is_unlike_packets(column, packet) for column in extras):
        return Choice({column.index for column in extras})
    return Choice()


def _may_say_held(column: _Column) -> bool:
    words = {word.casefold() for word in column.words}
    return bool(words & _NOT_HELD) or (bool(column.cells) and are_marks(column.cells))


def _is_unlike_packets(column: _Column, packets: _Column) -> bool:
    """Whether it holds words, where every packet has a number."""
    patterns = set(map(pattern_of, packets.cells))
    return (
        bool(patterns)
        and all("9" in pattern for pattern in patterns)
        and all(" " in word or "9" not in pattern_of(word) for word in column.words)
        and patterns.isdisjoint(map(pattern_of, column.words))
        and column.is_text
        and not _may_say_held(column)
    )


def _beside_matrix(columns: list[_Column], hints: Hints) -> Choice:
    marked = [column for column in columns if column.cells and are_marks(column.cells)]
    if not marked:
        return Choice()
    has_zeros = any(not mark.held for column in marked for mark in marks_among(column.cells))
    packet_patterns = {pattern_of(column.top) for column in marked} - {"a"}
    labels = _labels(columns, marked, hints)

    def is_extra(column: _Column) -> bool:
        if column.index == 0 and labels and heads_names(column.top) and column.is_distinct:
            return True  # row numbers, as pandas and R write them
        if column.cells and are_marks(column.cells):
            return False
        if heads_notes(column.top) or (column.top and heads_names(column.top)):
            return True
        if not column.is_text or pattern_of(column.top) in packet_patterns - {""}:
            return False
        if not column.cells:  # with --transpose, it is a client that holds nothing
            return has_zeros and not hints.transpose
        return has_zeros or min(map(len, column.cells)) > _LONGEST_SLIP

    others = [column for column in columns if column is not labels]
    ignored = {column.index for column in others if is_extra(column)}
    if len(marked) == 1 and any(0 < at < marked[0].index for at in ignored):
        return Choice()  # it may be a client, a packet, and whether that is held
    if labels and labels.index:  # the reader then names any cell that is wrong
        return Choice(ignored, labels.index)
    if any(column.index not in ignored and not are_marks(column.cells) for column in others):
        return Choice()
    return Choice(ignored)


def _labels(columns: list[_Column], marked: list[_Column], hints: Hints) -> _Column | None:
    if hints.labels is not None:
        return columns[0] if hints.labels else None
    named = [
        column for column in columns if not (are_marks(column.cells) or heads_notes(column.top))
    ]
    role = "packet" if hints.transpose else "client"
    likeliest_first = [
        *(column for column in named if role_of(column.top) == role),
        *(column for column in named if column.top and heads_names(column.top)),
        *(column for column in named if column.index == 0 and column.is_distinct),
        *(column for column in named if column.index == 0 and not marks_among(column.cells)),
        *(
            column
            for column in named
            if column.index > marked[-1].index and column.is_text and column.is_distinct
        ),
    ]
    return next(iter(likeliest_first), None)


def _told(choice: Choice, columns: list[_Column], grid: Grid) -> str:
    def named(column: _Column) -> str:
        return f"column {grid.number_of(column.index)} ({quoted(column.top or min(column.cells))})"

    ignored = [named(column) for column in columns if column.index in choice.ignored]
    if len(ignored) > _MOST_COLUMNS_NAMED:
        ignored[_MOST_COLUMNS_NAMED:] = [f"{len(ignored) - _MOST_COLUMNS_NAMED} more"]
    changes = [f"took the names from {named(c)}" for c in columns if c.index == choice.labels]
    return " and ".join(changes + [f"ignored {', '.join(ignored)}"] * bool(ignored))

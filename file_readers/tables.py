"""Deciding whether a table is a matrix or a list of pairs."""

from dataclasses import replace

from mergecast.file_readers.cells import are_marks, heads_names, marks_among, pattern_of
from mergecast.file_readers.columns import Choice, chosen_by, rearranged, with_corner
from mergecast.file_readers.extras import find_extras
from mergecast.file_readers.grid import MAX_TITLE_ROWS, Grid, Row, extent, filled, parse_grid
from mergecast.file_readers.hints import Hints, Tell
from mergecast.file_readers.matrices import instance_from_matrix
from mergecast.file_readers.pairs import instance_from_pairs, named_header, without_index
from mergecast.protocol import InputError, Instance

_SETTLE = "give --format matrix or --format pairs"


def instance_from_table(text: str, hints: Hints, tell: Tell | None) -> Instance:
    grid = parse_grid(text, hints.transpose, may_end_in_text=hints.names_columns)
    if hints.names_columns:
        grid = with_corner(grid)
        grid, hints = _as_chosen(grid, chosen_by(hints, grid), hints)
    try:
        return _instance(grid, hints)
    except InputError:
        # A table that reads as it stands has no extra columns, whatever they are called.
        if grid.width == 1 and not hints.names_columns:
            grid = parse_grid(text, hints.transpose, may_end_in_text=True)
        grid = with_corner(grid)
        if not tell or not (found := find_extras(grid, hints)):
            raise
    choice, change = found
    try:
        instance = _instance(*_as_chosen(grid, choice, hints))
    except InputError as error:
        raise InputError(f"{error} ({change})") from None
    tell(change)
    return instance


def _as_chosen(grid: Grid, choice: Choice, hints: Hints) -> tuple[Grid, Hints]:
    grid = rearranged(grid, choice)
    has_labels = choice.labels is not None and grid.width > 2
    return grid, replace(hints, labels=True) if has_labels else hints


def _instance(grid: Grid, hints: Hints) -> Instance:
    if hints.format != "matrix":
        pairs = without_index(grid)
        if hints.format == "pairs" or _holds_pairs(pairs, hints):
            return instance_from_pairs(pairs, hints)
    return instance_from_matrix(grid, hints)


def _holds_pairs(grid: Grid, hints: Hints) -> bool:
    header = named_header(grid)
    if header is not None:
        # Under a wider header, the reader of pairs says what is too much.
        below = [row[1] for row in grid.rows[header + 1 :][:MAX_TITLE_ROWS] if len(row) > 1]
        if extent(grid.rows[header]) == 2 or not are_marks(below):
            return True
    if hints.labels is not None:
        return False
    wide_rows = sum(len(row) > 2 and extent(row) > 2 for row in grid.rows)
    if wide_rows:
        # A stray third cell among pairs gets the better message from their reader.
        return wide_rows * 2 < len(grid.rows) and not are_marks(
            row[1] for row in grid.rows[len(grid.rows) // 2 :] if len(row) > 1
        )
    if all(len(row) == 1 for row in grid.rows):
        if are_marks(row[0] for row in grid.rows[1:] or grid.rows):
            return False
        raise InputError("expected JSON, a 0/1 matrix or client,packet rows, but found one column")
    start = 0
    while start < min(MAX_TITLE_ROWS, len(grid.rows) - 1) and _may_be_title(grid.rows[start]):
        start += 1
    return _two_columns_hold_pairs(grid.rows[start:], hints.transpose)


def _may_be_title(row: Row) -> bool:
    return filled(row) == 1 and not are_marks(row[:1])


def _two_columns_hold_pairs(rows: list[Row], transpose: bool) -> bool:
    corner, heading = (*rows[0], "")[:2]
    body = rows if are_marks([heading]) else rows[1:]
    right = {row[1] for row in body if len(row) > 1} - {""}
    if not body or not are_marks(right):
        return True
    left = [row[0] for row in body]
    marks = marks_among(right)
    if are_marks(left):
        styles = {mark.style for mark in marks | marks_among(left)}
        alike = body is not rows and pattern_of(corner) == pattern_of(heading) == "a9"
        if "" in left or not corner or alike or "digit" not in styles:
            return False
        raise InputError(f"two columns of only 0 and 1 may be a matrix or pairs; {_SETTLE}")
    starts_with_pair = body is not rows and heading.isdigit() and not heads_names(corner)
    if starts_with_pair or len({*left, corner}) < len(rows):
        return True
    if not corner or any(mark.style == "word" for mark in marks):
        return False
    if len(right) > 1 or not all(mark.held for mark in marks) or (transpose and marks):
        raise InputError(f"the second column may hold packets, or marks for one; {_SETTLE}")
    # Both readings agree, but for the first row.
    return corner.casefold() != "client" if body is rows else not heads_names(corner)

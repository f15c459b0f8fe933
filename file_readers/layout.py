"""Finding a matrix's title, header and row labels."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

from mergecast.file_readers.cells import (
    Mark,
    are_marks,
    heads_names,
    is_counting,
    mark_of,
    marks_among,
    pattern_of,
    reads_as_note,
    role_of,
)
from mergecast.file_readers.grid import MAX_TITLE_ROWS, Grid, Row, extent, filled
from mergecast.file_readers.hints import Hints
from mergecast.protocol import InputError
from mergecast.protocol.errors import quoted


@dataclass(frozen=True)
class TableShape:
    header: Row | None
    labelled: bool
    start: int  # the index of the first row of marks


def find_layout(grid: Grid, hints: Hints) -> TableShape:
    rows = grid.rows
    top = title_rows(rows)
    marks = marks_among(chain.from_iterable(row[1:] for row in rows[top + 1 :]))
    has_header = _is_header(rows[top], marks) if hints.header is None else hints.header
    if has_header is None:
        raise InputError(
            f"line {grid.lines[top]} may be a header or marks; give --header or --no-header"
        )
    if not has_header:
        marks |= marks_among(rows[top][1:])
        top = _with_idle_clients(grid, top, all(mark.held for mark in marks), hints)
    start = top + has_header
    if start == len(rows):
        raise InputError(f"line {grid.lines[top]} reads as a header, and no rows follow it")
    header = rows[top] if has_header else None
    column = [row[0] for row in rows[start:]]
    labelled = _has_labels(header, column, marks) if hints.labels is None else hints.labels
    if labelled is None:
        raise InputError("the first column may hold names or marks; give --labels or --no-labels")
    if header and labelled and lacks_corner(header, rows[start:]):
        header = ("", *header)
    return TableShape(header, labelled, start)


def title_rows(rows: list[Row]) -> int:
    width = max(map(extent, rows[-MAX_TITLE_ROWS:]))
    top = 0
    for index, row in enumerate(rows[: min(MAX_TITLE_ROWS, len(rows) - 1)]):
        below = rows[index + 1]
        if filled(row) == 1 and not are_marks(row):
            # Over one column it is the header, and so is a lone name after an empty corner.
            is_title = not are_marks(below) if width == 1 else width > 2 or bool(row[0])
        else:
            is_short = filled(row) < width - 1 or len(row) < min(width, len(below))
            is_title = is_short and not are_marks(row[1:]) and _leads_to_header(rows, index)
        if not is_title:
            break
        top = index + 1
    return top


def _leads_to_header(rows: list[Row], index: int) -> bool:
    below = rows[index + 1 : MAX_TITLE_ROWS + 1]
    fuller = next((row for row in below if filled(row) > filled(rows[index])), None)
    return fuller is not None and bool(_are_names(fuller[1 : extent(fuller)], set()))


def _with_idle_clients(grid: Grid, top: int, blank_is_no: bool, hints: Hints) -> int:
    """Without a header, a name alone that is like the labels below is a row, not a title."""
    labels = [row[0] for row in grid.rows[top:]]
    while top and hints.labels is not False and not are_marks(labels):
        row = grid.rows[top - 1]
        is_note = reads_as_note(row[0], labels)
        if not blank_is_no and (is_note or len(row) == 1):
            break
        if hints.header is None and is_note:
            if len(row) == 1 and " " in row[0]:
                break
            raise InputError(
                f"line {grid.lines[top - 1]}: {quoted(row[0])} may be a title or an empty row's "
                "label; delete the title, or give --no-header"
            )
        top -= 1
    return top


def _is_header(row: Row, marks: set[Mark]) -> bool | None:
    if len(row) == 1:
        return not are_marks(row)
    corner, names = row[0], row[1 : extent(row)]
    if not names:
        return not are_marks(row)
    if heads_names(corner) and not are_marks(names) and len(set(names)) == len(names):
        return True
    if heads_names(corner) and is_counting(names):  # "1" or "0,1", which are marks as well
        if corner:
            return corner.casefold().rstrip("s") in ("client", "packet") or None
        if len(names) == 2 or Mark(True, "digit") not in marks:
            return True
    return _are_names(names, marks)


def _has_labels(header: Row | None, column: list[str], marks: set[Mark]) -> bool | None:
    if header:
        is_distinct = all(column) and len(set(column)) == len(column)
        if not header[0] or (is_distinct and role_of(header[0]) == "client"):
            return True
        if is_distinct and heads_names(header[0]) and not are_marks(column):
            return True
        stands_out = pattern_of(header[0]) not in set(map(pattern_of, header[1:] or header))
        if are_marks(column) and is_counting(column) and (stands_out or heads_names(header[0])):
            return heads_names(header[0]) or None
    return _are_names(column, marks)


def _are_names(cells: Sequence[str], marks: set[Mark]) -> bool | None:
    """Names, marks in the style of the matrix's other `marks`, or `None` for doubt."""
    styles = {mark.style for mark in marks}
    present = [cell for cell in cells if cell]
    is_distinct = len(set(present)) == len(present)
    foreign = {
        cell
        for cell in set(present)
        if not (mark := mark_of(cell)) or (styles and mark.style not in styles)
    }
    if not foreign:
        return False
    if are_marks(foreign):
        return None if is_distinct and len(present) == len(cells) else False
    if is_counting(cells) or 2 * sum(map(foreign.__contains__, present)) > len(present):
        return True
    return None if is_distinct else False  # a repeat means marks, with a slip among them


def lacks_corner(header: Row, body: list[Row]) -> bool:
    """R writes no heading over the labels."""
    if heads_names(header[0]):
        return False
    return all(len(row) == len(header) + 1 for row in body) and any(row[-1] for row in body)

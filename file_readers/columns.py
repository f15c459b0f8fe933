"""Leaving columns of a table out, and bringing the one with the names to the front."""

from array import array
from bisect import bisect_left
from collections.abc import Set
from dataclasses import replace
from typing import NamedTuple

from mergecast.file_readers.cells import are_marks, heads_names, heads_notes, whole_number
from mergecast.file_readers.grid import MAX_TITLE_ROWS, Grid, filled
from mergecast.file_readers.hints import Hints
from mergecast.file_readers.layout import lacks_corner, title_rows
from mergecast.protocol import InputError
from mergecast.protocol.errors import quoted


class Choice(NamedTuple):
    """Columns by their index in the grid."""

    ignored: Set[int] = frozenset()
    labels: int | None = None


def chosen_by(hints: Hints, grid: Grid) -> Choice:
    ignored = {_index_of(column, grid, "--ignore-column") for column in hints.ignored_columns}
    if hints.label_column is None:
        return Choice(ignored)
    labels = _index_of(hints.label_column, grid, "--label-column")
    if labels in ignored or hints.labels is False:
        other = "--ignore-column" if labels in ignored else "--no-labels"
        raise InputError(f"--label-column and {other} contradict each other")
    return Choice(ignored, labels)


def with_corner(grid: Grid) -> Grid:
    """Put each heading over its column, where R has left out the one over the labels."""
    rows, top = grid.rows, title_rows(grid.rows)
    is_header = any(cell and (heads_notes(cell) or heads_names(cell)) for cell in rows[top])
    if is_header and lacks_corner(rows[top], rows[top + 1 :]):
        return replace(grid, rows=[*rows[:top], ("", *rows[top]), *rows[top + 1 :]])
    return grid


def rearranged(grid: Grid, choice: Choice) -> Grid:
    ignored, labels = choice
    front = [] if labels is None else [labels]
    rest = [at for at in range(grid.width) if at not in ignored and at != labels]
    top = title_rows(grid.rows) if labels else 0
    rows, lines, empty_rows = [], array("L"), [*grid.empty_rows]
    for index, (line, row) in enumerate(zip(grid.lines, grid.rows, strict=True)):
        cells = (
            *(row[at] if at < len(row) else "" for at in front),
            *map(row.__getitem__, rest[: bisect_left(rest, len(row))]),
        )
        if index < top and filled(row) == 1 and not are_marks(row[:1]):
            continue  # a title would land among the marks
        if any(cells):
            rows.append(cells)
            lines.append(line)
        else:
            empty_rows.append((line, len(cells)))
    if not rows:
        raise InputError("nothing is left without the ignored columns")
    numbers = tuple(map(grid.number_of, front + rest))
    return Grid(rows, lines, sorted(empty_rows), grid.margin, numbers)


def _index_of(column: str, grid: Grid, flag: str) -> int:
    """Find a column by its number in the file, or else by its heading."""
    if (number := whole_number(column.strip())) is not None:
        if not 0 < number - grid.margin <= grid.width:
            raise InputError(
                f"{flag}: the table has columns {grid.margin + 1} to "
                f"{grid.margin + grid.width}, not {number}"
            )
        return number - grid.margin - 1
    heading = column.strip().casefold()
    for row in grid.rows[title_rows(grid.rows) : MAX_TITLE_ROWS + 1]:
        found = [at for at, cell in enumerate(row) if cell and cell.casefold() == heading]
        if len(found) > 1:
            raise InputError(f"{flag}: several columns are headed {quoted(column)}; give a number")
        if found:
            return found[0]
    raise InputError(f"{flag}: no column is headed {quoted(column)}")

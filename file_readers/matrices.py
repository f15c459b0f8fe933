"""Tables with a row for each client and a column for each packet, or the other way round."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from mergecast.file_readers.cells import are_marks, is_total, mark_of, role_of
from mergecast.file_readers.grid import Grid, Row, extent
from mergecast.file_readers.hints import Hints
from mergecast.file_readers.layout import TableShape, find_layout
from mergecast.protocol import InputError, Instance
from mergecast.protocol.errors import quoted
from mergecast.protocol.names import checked_name

_BLANK, _NO, _YES, _MISSING = range(4)
_MAX_CELLS = 1 << 28  # short rows are filled up, so a small file can stand for a huge matrix


def instance_from_matrix(grid: Grid, hints: Hints) -> Instance:
    layout = find_layout(grid, hints)
    header, skip = layout.header, int(layout.labelled)
    body = [
        (line, row)
        for line, row in zip(grid.lines[layout.start :], grid.rows[layout.start :], strict=True)
        if row != header or are_marks(row[skip:])  # files that were joined repeat the header
    ]
    if not body:
        raise InputError("there are no clients")
    if hints.format != "matrix":
        _refuse_misleading_words(layout, body[-1], grid, hints)
    width = max(extent(header or ()), *(extent(row) for _, row in body), skip)
    codes = _codes(body, skip, width, grid)
    blank_is_no = not (codes == _NO).any()
    _refuse_gaps(codes, body, skip, blank_is_no, hints)
    mask = codes == _YES

    row_names: Sequence[str] = ()
    column_names: Sequence[str] = ()
    if layout.labelled:
        row_names = _checked([(line, row[0]) for line, row in body], not hints.transpose)
    elif blank_is_no:
        mask = _with_empty_rows(mask, grid, layout, [line for line, _ in body], hints)
    if header:
        mask, column_names = _named_columns(mask, grid, layout, hints.transpose)
    elif blank_is_no:
        mask = _with_empty_columns(mask, grid, layout, hints)
    if hints.transpose:
        return Instance.from_matrix(mask.T, column_names, row_names)
    return Instance.from_matrix(mask, row_names, column_names)


class _Codes(dict[str, int]):
    def __missing__(self, cell: str) -> int:
        mark = mark_of(cell)
        if cell and not mark:
            raise KeyError(cell)
        code = self[cell] = _BLANK if mark is None else _YES if mark.held else _NO
        return code


def _codes(body: list[tuple[int, Row]], skip: int, width: int, grid: Grid) -> NDArray[np.uint8]:
    _check_size(len(body) * width)
    known = _Codes()
    codes = np.full((len(body), width - skip), _MISSING, np.uint8)
    for target, (line, row) in zip(codes, body, strict=True):
        try:
            cells = bytes(map(known.__getitem__, row[skip:width]))
        except KeyError as error:
            (cell,) = error.args
            index = row.index(cell, skip)
            number = grid.number_of(index)
            option = f"--label-column {number}" if index else "--labels"
            advice = f"; if that column holds no packet, give --ignore-column {number}"
            advice += "" if skip else f", or {option} if it holds names"
            raise InputError(
                f"line {line}, column {number}: a matrix holds 1 or 0, TRUE or FALSE, "
                f"x or nothing, not {quoted(cell)}{advice}"
            ) from None
        target[: len(cells)] = np.frombuffer(cells, np.uint8)
    return codes


def _refuse_misleading_words(
    layout: TableShape, last: tuple[int, Row], grid: Grid, hints: Hints
) -> None:
    line, row = last
    header = layout.header or ("",)
    if layout.labelled and role_of(header[0]) == "packet" and not hints.transpose:
        raise InputError(
            f"the header calls the rows {quoted(header[0])}; "
            "give --transpose if they are packets, or --format matrix if they are clients"
        )
    if layout.labelled and is_total(row[0]):
        raise InputError(
            f"line {line} may be a total; delete it if so, or else give --format matrix"
        )
    if is_total(header[extent(header) - 1]):
        number = grid.number_of(extent(header) - 1)
        raise InputError(
            f"the last column may be a total; give --ignore-column {number} if so, "
            "or else --format matrix"
        )


def _refuse_gaps(
    codes: NDArray[np.uint8],
    body: list[tuple[int, Row]],
    skip: int,
    blank_is_no: bool,
    hints: Hints,
) -> None:
    """Where other cells spell out no, a cell that says nothing may have been lost."""
    if hints.format == "matrix" and blank_is_no:
        return
    for marks, (line, row) in zip(codes, body, strict=True):
        is_short = len(row) < skip + len(marks)
        if is_short and not blank_is_no:
            raise InputError(
                f"line {line} has {len(row)} cells, but the matrix has {skip + len(marks)} columns"
            )
        # Ticks may stop at the last one, but numbers may be a list of packets, and words a note.
        if is_short and ("1" in row[skip:] or (len(row) == 1 and " " in row[0])):
            raise InputError(f"line {line} is short; give --format matrix if the rest is not held")
        if not blank_is_no and hints.format != "matrix" and not marks.all():
            raise InputError(
                f"line {line} has an empty cell where others say 0 or no; "
                "fill it in, or give --format matrix if it means not held"
            )


def _checked(names: list[tuple[int, str]], are_clients: bool) -> list[str]:
    role = "client" if are_clients else "packet"
    seen: set[str] = set()
    for line, name in names:
        if not name:
            raise InputError(f"line {line}: a {role} has no name")
        if name in seen:
            raise InputError(f"line {line}: {role} {quoted(name)} appears twice")
        seen.add(name)
        try:
            if are_clients:
                checked_name(name)
        except InputError as error:
            raise InputError(f"line {line}: {error}") from None
    return [name for _, name in names]


def _named_columns(
    mask: NDArray[np.bool_], grid: Grid, layout: TableShape, are_clients: bool
) -> tuple[NDArray[np.bool_], list[str]]:
    line, width = grid.lines[layout.start - 1], mask.shape[1]
    names = (*(layout.header or ())[layout.labelled :], *[""] * width)[:width]
    kept = np.fromiter(map(bool, names), np.bool_) | mask.any(axis=0)  # the rest are spacers
    named = [(line, name) for name, keep in zip(names, kept, strict=True) if keep]
    return mask[:, kept], _checked(named, are_clients)


def _with_empty_rows(
    mask: NDArray[np.bool_], grid: Grid, layout: TableShape, lines: list[int], hints: Hints
) -> NDArray[np.bool_]:
    """Without labels or zeros, a client that holds nothing looks like an empty row."""
    above = grid.lines[layout.start - 1] if layout.start else 0
    is_single = all(len(row) == 1 for row in grid.rows)
    empty = [line for line, cells in grid.empty_rows if line > above and (cells > 1 or is_single)]
    if not empty:
        return mask
    if hints.labels is None and not hints.transpose:
        raise InputError(
            f"line {empty[0]} may be an empty row or a client that holds nothing; "
            "delete it, or give --no-labels to count it as a client"
        )
    return _padded(mask, np.searchsorted(lines, empty).tolist(), axis=0)


def _with_empty_columns(
    mask: NDArray[np.bool_], grid: Grid, layout: TableShape, hints: Hints
) -> NDArray[np.bool_]:
    """The same goes for the columns at the edges, when they are clients without a header."""
    width = mask.shape[1]
    before = 0 if layout.labelled else grid.margin
    after = max(map(len, grid.rows[layout.start :])) - layout.labelled - width
    if hints.transpose and hints.header is None and (before or after):
        raise InputError(
            "an empty column at the edge may be a client that holds nothing; "
            "delete it, or give --no-header to count it as a client"
        )
    return _padded(mask, [0] * before + [width] * after, axis=1)


def _padded(mask: NDArray[np.bool_], positions: list[int], axis: int) -> NDArray[np.bool_]:
    _check_size(mask.size + len(positions) * mask.shape[1 - axis])
    return np.insert(mask, positions, False, axis) if positions else mask


def _check_size(cells: int) -> None:
    if cells > _MAX_CELLS:
        raise InputError(f"the matrix is over the limit of {_MAX_CELLS:,} cells")

"""Find a symmetric matrix in a table, with its labels and with any volatilities, means or weights beside it."""

from collections.abc import Callable

import numpy as np

from rarelib.compendium.model_files.cells import Cell, Rows
from rarelib.compendium.model_files.labelled import Line, role_of, unit_of, with_unit
from rarelib.compendium.model_files.labels import by_number, check_distinct, counts_up, match, overlap
from rarelib.compendium.model_files.table import columns_of, could_be_labels, header_over, holds_words

_NOISE = 1e-4  # two mirror entries may always differ by this much, as correlations
_ROUNDING = 1e-2  # they may differ by up to this much if that is one unit of their last digit
_ZERO = 1e-14  # times the largest variance; less than this is the arithmetic's own rounding
_CHOLESKY = "and a triangle of zeros may be a Cholesky factor; if it is half a covariance, leave it empty"
OBSERVATIONS = (
    "; if its rows are prices or returns, save the covariance of the log returns, np.cov(r, rowvar=False)"
)


def find_matrix(titles: Rows, body: Rows) -> tuple[Rows, list[Cell] | None, bool, list[Line]]:
    """Return the square of cells, the labels, whether columns moved, and the rows and columns that are left.

    The square's columns, and what is left, come in the order of its rows.
    """
    titles, body, down = _take_columns(titles, body)
    body, across = _take_rows(titles, body)
    columns = columns_of(body)
    names = [column for column in columns if holds_words(column)]
    columns = [column for column in columns if not holds_words(column)]
    if not columns:
        raise ValueError(f"{next(cell for cell in names[-1] if cell.wordy)} is not a number")
    top: list[Cell] | None = None
    # Labels that are numbers show only in the shape of the table, or in its corner.
    corner = len(columns) == len(body) > 1 and not columns[0][0].numeric and could_be_labels(columns[0][1:])
    edges = columns[0][1:], [column[0] for column in columns[1:]]
    corner = corner and (overlap(*edges) == len(body) - 1 or bool(by_number(*edges)))
    if corner or (len(body) == len(columns) + 1 and could_be_labels([column[0] for column in columns])):
        top = [column[0] for column in columns[corner:]]
        names, columns = [name[1:] for name in names], [column[1:] for column in columns]
    if len(columns) == len(columns[0]) + 1 and could_be_labels(columns[0]):
        names.append(columns.pop(0))
    if len(columns) != len(columns[0]):
        raise ValueError(_not_square(columns, names))
    if len(columns) > 1:
        top = top or header_over(titles, columns)
    sides = [name for name in names if name[0].column < columns[0][0].column or overlap(name, top)]
    side = max(sides, key=lambda name: (overlap(name, top), could_be_labels(name)), default=None)
    square = _align_triangle([list(row) for row in zip(*columns, strict=True)])
    for line in filter(None, (side, top)):
        check_distinct(line)
    order = _column_order(top, side, square) if top and side else None
    labels = top if side is None or (top and not order and counts_up(side)) else side
    beside = down + across
    if any(len(cells) != len(square) for _, cells in beside):
        raise ValueError(f"the numbers headed {beside[0][0]!r} must be one for each row of the matrix")
    if order:
        square = [[row[j] for j in order] for row in square]
        across = [(heading, [cells[j] for j in order]) for heading, cells in across]
    rest = [
        (titles[0][name[0].column].text if titles else "", name)
        for name in names
        if name is not side and not counts_up(name)
    ]
    return square, labels, bool(order) and order != list(range(len(square))), down + across + rest


def _column_order(top: list[Cell], side: list[Cell], square: Rows) -> list[int] | None:
    """Match the columns to the rows. Numbering that only counts up yields, unless the rows alone were shuffled."""
    if by_number(top, side) and overlap(top, side) < len(top):
        pairs = [(cell, square[j][i]) for i, row in enumerate(square) for j, cell in enumerate(row[:i])]
        is_symmetric = all(a.text == b.text or a.missing or b.missing for a, b in pairs)
        if counts_up(side) or (counts_up(top) and is_symmetric):
            return None
    return match(top, side, "the column labels", "the row labels")


def _not_square(columns: Rows, names: Rows) -> str:
    cells = [cell for column in columns + names for cell in column if cell.column >= columns[0][0].column]
    slip = next((cell for cell in cells if cell.wordy), None)
    return (
        f"a covariance matrix is square, but the numbers from {columns[0][0]} to {columns[-1][-1]} "
        f"fill {len(columns[0])} rows and {len(columns)} columns"
        + (f"; {slip} is not a number" if slip else "")
        + OBSERVATIONS * (len(columns[0]) > len(columns) + 1)
    )


def _align_triangle(square: Rows) -> Rows:
    """Move an upper triangle whose rows all start at the left edge to its place."""
    d = len(square)
    if all(bool(cell.text) == (j < d - i) for i, row in enumerate(square) for j, cell in enumerate(row)):
        return [row[d - i :] + row[: d - i] for i, row in enumerate(square)]
    return square


def symmetric(values: np.ndarray, units: np.ndarray, name: Callable[[int, int], object]) -> np.ndarray:
    """Fill in a missing triangle and average away rounding.

    Missing values are NaN, `units` holds the size of each value's last digit, and `name` describes an entry.
    """
    missing = np.isnan(values)
    pairs = np.count_nonzero(missing ^ missing.T) // 2
    # Either each pair has one entry or each has both: a stray gap may be a shifted row.
    faults = missing & missing.T if 4 * pairs > missing.size - len(values) else missing
    if not faults.any() and missing.any():
        both = ~(missing | missing.T | np.eye(len(values), dtype=bool))
        faults = missing if both.any() else faults
    for i, j in np.argwhere(faults)[:1]:
        raise ValueError(f"{name(i, j)} has no value; give the whole matrix, or a triangle and the diagonal")
    values = np.where(missing, values.T, values)
    zero = max(_ZERO * np.diag(values).max(), 1e-300)
    pairs_differ = np.abs(values - values.T) > _ROUNDING * np.abs(values)
    observed = OBSERVATIONS * int(len(values) > 2 and 2 * pairs_differ.sum() > values.size)
    for i in np.flatnonzero(np.diag(values) < -zero)[:1]:
        raise ValueError(f"{name(i, i)} is a variance and cannot be negative{observed}")
    sd = np.sqrt(np.abs(np.diag(values)))
    scale = np.outer(sd, sd)
    allowed = np.clip(1.001 * np.maximum(units, units.T), _NOISE * scale, _ROUNDING * scale) + zero
    excess = np.abs(values - values.T) / allowed
    if excess.max() > 1:
        i, j = divmod(int(excess.argmax()), len(values))
        hint = f"more than rounding explains{observed}"
        if not (np.triu(values, 1).any() and np.tril(values, -1).any()):
            hint = _CHOLESKY
        raise ValueError(f"the matrix is not symmetric: {name(i, j)} differs from {name(j, i)}, {hint}")
    return (values + values.T) / 2


def _take_columns(titles: Rows, body: Rows) -> tuple[Rows, Rows, list[Line]]:
    """Take out the columns that hold volatilities, means or weights. Return the titles, the body and those."""
    columns = [column for column in columns_of(body) if not holds_words(column)]
    header = header_over(titles, columns) if columns else None
    lines = [[cell, *column] for cell, column in zip(header, columns, strict=True)] if header else columns
    if not any(role_of(line[0].text) for line in lines):
        lines = columns  # Labels that are numbers make the header a row of the body.
    crossing = [cell for row in body[1 if lines is columns else 0 :] for cell in row]
    taken = _surplus(lines, crossing, at_edge=columns[:1] == columns_of(body)[:1])
    gone = {cell for line in taken for cell in line}

    def emptied(rows: Rows) -> Rows:
        return [[Cell("", cell.row, cell.column) if cell in gone else cell for cell in row] for row in rows]

    return emptied(titles), emptied(body), [(with_unit(line[0], titles), line[1:]) for line in taken]


def _take_rows(titles: Rows, body: Rows) -> tuple[Rows, list[Line]]:
    """Take out the rows that hold volatilities, means or weights. Return the body and those."""
    side, *columns = columns_of(body)
    columns = [column for column in columns if not holds_words(column)]
    lines = [list(row) for row in zip(side, *columns, strict=True)]
    crossing = [cell for row in titles for cell in row] + body[0][side[0].column + 1 :]
    taken = _surplus(lines, crossing, at_edge=True)
    rest = [row for row, line in zip(body, lines, strict=True) if line not in taken]
    return rest, [(line[0].text, line[1:]) for line in taken]


def _surplus(lines: Rows, crossing: list[Cell], at_edge: bool) -> Rows:
    """Return the lines whose first cell names a role, if a square is left without them.

    SD, MU and W are also tickers. Those are among the `crossing` labels, or are needed to fill the square.
    `at_edge` says that the first line is the table's first, where "Sigma" may be the corner over numbered labels.
    """
    labels = {cell.text for cell in crossing if cell.text}
    taken = [line for line in lines if role_of(line[0].text) and line[0].text not in labels]
    if at_edge and could_be_labels(lines[0][1:]) and not unit_of(lines[0][0].text):
        taken = [line for line in taken if line is not lines[0]]
    rest = [line for line in lines if line not in taken]
    if not taken or not rest or len(rest[0]) < 2:
        return []
    numbered = counts_up(rest[0][1:]) and rest[0][0].text not in labels
    return taken if len(rest) - numbered >= len(rest[0]) - 1 else []

"""Part a matrix from the rows or columns beside it that hold volatilities, means or weights."""

from __future__ import annotations

from rarelib.compendium.model_files.cells import Cell, Rows
from rarelib.compendium.model_files.headings import role_of, unit_of
from rarelib.compendium.model_files.labelled import Line
from rarelib.compendium.model_files.labels import counts_up
from rarelib.compendium.model_files.table import (
    columns_of,
    could_be_labels,
    header_over,
    holds_words,
    with_unit,
)


def take_columns(titles: Rows, body: Rows) -> tuple[Rows, Rows, list[Line]]:
    """Return the titles and the body with such columns emptied, and the columns."""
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


def take_rows(titles: Rows, body: Rows) -> tuple[Rows, list[Line]]:
    """Return the body without such rows, and the rows."""
    side, *columns = columns_of(body)
    columns = [column for column in columns if not holds_words(column)]
    lines = [list(row) for row in zip(side, *columns, strict=True)]
    taken = _surplus(
        lines, [cell for row in titles for cell in row] + body[0][side[0].column + 1 :], at_edge=True
    )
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

"""Find a vector, and its labels, in a table."""

from __future__ import annotations

import re
from collections.abc import Sequence

from rarelib.compendium.model_files.cells import Cell, Rows
from rarelib.compendium.model_files.labels import check_distinct, counts_up, key, overlap
from rarelib.compendium.model_files.table import columns_of, could_be_labels, header_over, holds_words

_HEADINGS = {"mean": r"(log ?)?(means?|mu|μ)", "weights": r"weights?|w|exposures?"}
_TOTAL = r"(grand )?totale?s?:?|sum(me|a)?:?|gesamt:?"


def find_vector(
    titles: Rows, body: Rows, role: str, size: int | None, known: Sequence[Cell] | None
) -> tuple[list[Cell], list[Cell] | None]:
    """Return the cells of the values and of their labels.

    `role` picks among several headed columns. `size` and `known`, the length and labels that the covariance
    has, tell labels that are numbers from values.
    """
    lines, headings = _lines(titles, body, size)
    if len(lines[0]) > 1 and _starts_with_pandas_heading(lines, size):
        lines = [line[1:] for line in lines]
    if len(lines[0]) > 1 and any(
        re.fullmatch(_TOTAL, key(line[-1].text)) and not overlap(line[-1:], known) for line in lines
    ):
        lines = [line[:-1] for line in lines]

    def headed(i: int, name: str) -> bool:
        return bool(re.fullmatch(_HEADINGS[name], key(re.sub(r"\s*[(\[].*", "", headings[i]))))

    numeric = [i for i, line in enumerate(lines) if not holds_words(line) and any(c.numeric for c in line)]
    names = [line for line in lines if holds_words(line)]
    first = lines[0]
    if len(numeric) > 1 and numeric[0] == 0 and could_be_labels(first) and not headed(0, role):
        is_index = counts_up(first) or overlap(first, known) or any(cell.wordy for cell in first)
        if is_index or any(headed(i, role) for i in numeric) and not any(headed(0, r) for r in _HEADINGS):
            names.append(lines[numeric.pop(0)])
    chosen = [i for i in range(len(lines)) if headed(i, role)] or numeric
    if not chosen:
        raise ValueError(f"{next(cell for cell in lines[-1] if not cell.numeric)} is not a number")
    if len(chosen) > 1:
        starts = " and ".join(str(lines[i][0]) for i in chosen[:2])
        raise ValueError(
            f"a vector is one row or column of numbers, but several start here, at {starts}; "
            f"keep one, or give it the heading {role!r}"
        )
    if any(headed(chosen[0], other) for other in _HEADINGS if other != role):
        raise ValueError(f"the numbers are headed {headings[chosen[0]]!r}, but are given as the {role}")
    values = lines[chosen[0]]
    for i in numeric:
        if i > chosen[0] and not headings[i]:
            stray = next(cell for cell in lines[i] if cell.numeric)
            raise ValueError(f"{stray} is a number under no heading; has a decimal comma split a value?")
    # Text after the values is a remark, unless it matches the covariance's labels.
    names = [
        line
        for line in names
        if line is not values and (line[0][1:3] < values[0][1:3] or overlap(line, known))
    ]
    labels = max(names, key=lambda line: (overlap(line, known), could_be_labels(line)), default=None)
    if labels:
        check_distinct(labels)
    return values, labels


def _lines(titles: Rows, body: Rows, size: int | None) -> tuple[Rows, list[str]]:
    """Return the columns of the table, or its rows if the vector runs across, and the heading of each."""
    columns = columns_of(body)
    numeric = [column for column in columns if any(cell.numeric for cell in column)]
    across = len(body) == 1 or len(body) == 2 < len(numeric)
    if size is not None:
        across = len(body) == 1 < size or len(body) < size <= len(numeric)
    if not across or (len(numeric) < 2 and size is None):
        header = header_over(titles, columns) or next(
            ([row[c[0].column] for c in columns] for row in titles if row[columns[-1][0].column].text), None
        )
        return columns, [cell.text for cell in header] if header else [""] * len(columns)
    # Whatever lies between the first value and the last is a value, so that a gap or a slip is named.
    first, last = numeric[0][0].column, numeric[-1][0].column
    headings = [next((cell.text for cell in row[:first] if cell.text), "") for row in body]
    places = range(first, last + 1)
    if titles and not titles[0][first].text and body[-1][first].text.isdigit() and len(places) != size:
        places = places[1:] if all(titles[0][j].text for j in places[1:]) else places  # A row number.
    rows = [[row[j] for j in places] for row in body]
    header = header_over(titles, [list(column) for column in zip(*rows, strict=True)])
    if header is None and titles and sum(bool(cell.text) for cell in titles[0]) > len(places):
        header = [titles[0][j] for j in places]
    return ([header, *rows], ["", *headings]) if header else (rows, headings)


def _starts_with_pandas_heading(lines: Rows, size: int | None) -> bool:
    """Whether the first value is the heading 0 of an unnamed series."""
    if lines[-1][0].text != "0":
        return False
    if len(lines) > 1:
        return not lines[0][0].text
    return len(lines[0]) - 1 == size and all("." in cell.text for cell in lines[0][1:])

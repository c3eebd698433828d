"""Find a vector, and its labels, in a table."""

from __future__ import annotations

import re
from collections.abc import Sequence

from rarelib.compendium.model_files.cells import Cell, Rows
from rarelib.compendium.model_files.headings import role_of
from rarelib.compendium.model_files.labelled import Line
from rarelib.compendium.model_files.labels import (
    by_number,
    check_distinct,
    counts_up,
    is_shuffled,
    key,
    overlap,
)
from rarelib.compendium.model_files.table import (
    columns_of,
    could_be_labels,
    header_over,
    holds_words,
    with_unit,
)

_TOTAL = r"(grand )?totale?s?:?|sum(me|a)?:?|gesamt:?"


def find_vector(
    titles: Rows, body: Rows, role: str, size: int | None, known: Sequence[Cell] | None
) -> tuple[Line, list[Cell] | None, list[Line]]:
    """Return the values, the cells of their labels, and the rows and columns that are neither.

    `role` picks among several headed columns. `size` and `known`, the length and labels that the covariance
    has, tell labels that are numbers from values.
    """
    lines, headings = _lines(titles, body, role, size, known)
    rest: list[Line] = []
    if len(lines[0]) > 1 and _starts_with_pandas_heading(lines, size):
        lines = [line[1:] for line in lines]
    if len(lines[0]) > 1 and any(
        re.fullmatch(_TOTAL, key(line[-1].text)) and not overlap(line[-1:], known) for line in lines
    ):
        total = [line[-1] for line in lines]
        rest.append((next(cell.text for cell in total if cell.wordy), total))
        lines = [line[:-1] for line in lines]
    roles = [role_of(heading) for heading in headings]
    fitting = (role, "variance") if role == "vol" else (role,)
    numeric = [i for i, line in enumerate(lines) if not holds_words(line) and any(c.numeric for c in line)]
    names = [line for line in lines if holds_words(line)]
    headed = (
        [i for i, heading in enumerate(headings) if role_of(heading, qualified=False) == role]
        or [i for i in numeric if roles[i] == role]
        or [i for i in numeric if roles[i] in fitting]
    )
    first = lines[0]
    if len(numeric) > 1 and numeric[0] == 0 and could_be_labels(first):
        is_index = counts_up(first) or overlap(first, known) or any(cell.wordy for cell in first)
        is_index = is_index or bool(by_number(first, known or ()))
        # Over row numbers, "var" is short for variable.
        if (is_index or headed) and not roles[0] or is_index and key(headings[0]) == "var":
            names.append(lines[numeric.pop(0)])
    chosen = headed or numeric
    if not chosen:
        raise ValueError(f"{next(cell for cell in lines[-1] if not cell.numeric)} is not a number")
    if len(chosen) > 1:
        starts = " and ".join(str(lines[i][0]) for i in chosen[:2])
        raise ValueError(
            f"a vector is one row or column of numbers, but several start here, at {starts}; "
            f"keep one, or give it the heading {role!r}"
        )
    if roles[chosen[0]] not in ("", *fitting):
        raise ValueError(
            f"the numbers are headed {headings[chosen[0]]!r}, but are given as the {role}; "
            f"pass a file with a column headed {role!r}"
        )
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
    labels = max(names, key=lambda line: _fit(line, known), default=None)
    if labels:
        check_distinct(labels)
    others = [
        (heading, line)
        for heading, line in zip(headings, lines, strict=True)
        if line is not values and line is not labels and (role_of(heading) or not counts_up(line))
    ]
    return (headings[chosen[0]], values), labels, others + rest


def _fit(labels: list[Cell], known: Sequence[Cell] | None) -> tuple[int, bool, bool]:
    """Rank a line as the labels. Row numbers come before names that the covariance lacks, if they are shuffled."""
    numbered = is_shuffled(labels) and bool(by_number(labels, known or ()))
    return overlap(labels, known), numbered, could_be_labels(labels)


def _lines(
    titles: Rows, body: Rows, role: str, size: int | None, known: Sequence[Cell] | None
) -> tuple[Rows, list[str]]:
    """Return the columns of the table, or its rows if the vector runs across, and the heading of each."""
    columns = columns_of(body)
    numeric = [column for column in columns if any(cell.numeric for cell in column)]
    across = len(body) == 1 or len(body) == 2 < len(numeric)
    if size is not None:
        across = len(body) == 1 < size or len(body) < size <= len(numeric)
    # The shape does not tell where there are as many headed rows as assets.
    side = [cell for cell in columns[0] if role_of(cell.text) and not overlap([cell], known)]
    on_top = any(role_of(cell.text) == role for row in titles[:1] for cell in row[columns[0][0].column + 1 :])
    assets = [column for column in numeric if column is not columns[0]]
    if len(side) > 1 and len(assets) >= (size or 2) and not on_top:
        across, numeric = True, assets
    if not across or not numeric or (len(numeric) < 2 and size is None):
        return columns, _headings(titles, columns, known)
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


def _headings(titles: Rows, columns: Rows, known: Sequence[Cell] | None) -> list[str]:
    """Return the heading of each column, or "" where there is none."""
    first, last = columns[0], columns[-1]
    words = [cell.text for row in titles[:1] for cell in row if cell.text]
    if len(columns) == 1 and role_of(
        " ".join(words)
    ):  # Blanks have parted a heading such as "Annual vol (%)".
        return [" ".join(words)]
    labelled = holds_words(first) or counts_up(first) or by_number(first, known or ())
    short = len(words) == len(columns) - 1 > 0 and not titles[0][last[0].column].text and last[0].numeric
    if labelled and short and titles[0][first[0].column].text and all(map(role_of, words)):
        return ["", *words]  # R leaves out the corner cell.
    header = header_over(titles, columns) or next(
        ([row[column[0].column] for column in columns] for row in titles if row[last[0].column].text), None
    )
    return [with_unit(cell, titles) for cell in header] if header else [""] * len(columns)


def _starts_with_pandas_heading(lines: Rows, size: int | None) -> bool:
    """Whether the first value is the heading 0 of an unnamed series."""
    if lines[-1][0].text != "0":
        return False
    if len(lines) > 1:
        return not lines[0][0].text
    return len(lines[0]) - 1 == size and all("." in cell.text for cell in lines[0][1:])

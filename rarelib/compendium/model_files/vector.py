"""Find a vector, and its labels, in a table."""

from collections.abc import Sequence

from rarelib.compendium.model_files.cells import Cell, Rows
from rarelib.compendium.model_files.labelled import Line, is_total, numbers_rows, role_of, with_unit
from rarelib.compendium.model_files.labels import by_number, check_distinct, counts_up, is_shuffled, overlap
from rarelib.compendium.model_files.table import columns_of, could_be_labels, header_over, holds_words


def find_vector(
    titles: Rows, body: Rows, role: str, size: int | None, known: Sequence[Cell]
) -> tuple[Line, list[Cell] | None, list[Line]]:
    """Return the values, the cells of their labels, and the rows and columns that are neither.

    `role` picks among several headed columns. `size` and `known`, the length and labels that the covariance
    has, tell labels that are numbers from values.
    """
    lines, headings = _lines(titles, body, role, size, known)
    rest: list[Line] = []
    if len(lines[0]) > 1 and _starts_with_pandas_heading(lines, size):
        lines = [line[1:] for line in lines]
    if len(lines[0]) > 1 and any(is_total(line[-1].text) and not overlap(line[-1:], known) for line in lines):
        total = [line[-1] for line in lines]
        rest.append((next(cell.text for cell in total if cell.wordy), total))
        lines = [line[:-1] for line in lines]
    roles = [role_of(heading) for heading in headings]
    fitting = (role, "variance") if role == "vol" else (role,)
    numeric = [i for i, line in enumerate(lines) if not holds_words(line) and any(c.numeric for c in line)]
    headed = (
        [i for i, heading in enumerate(headings) if role_of(heading, qualified=False) == role]
        or [i for i in numeric if roles[i] == role]
        or [i for i in numeric if roles[i] in fitting]
    )
    index = _index(lines, headings, numeric, bool(headed), known)
    if index is not None:
        numeric.remove(index)
        headed = [i for i in headed if i != index]
    chosen = headed or numeric
    if not chosen:
        slip = next((cell for cell in lines[-1] if not cell.numeric), body[0][0])
        raise ValueError(f"{slip} is not a number")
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
    _check_not_row_numbers(values, headings[chosen[0]], titles, body, role)
    names = [line for line in lines if holds_words(line) and line is not values]
    # Text after the values is a remark, unless it matches the covariance's labels.
    names = [line for line in names if line[0][1:3] < values[0][1:3] or overlap(line, known)]
    if index is not None:
        # Shuffled row numbers say more than names that the covariance lacks.
        telling = numbers_rows(headings[index]) and is_shuffled(lines[index])
        telling = telling and bool(by_number(lines[index], known))
        names.insert(0 if telling else len(names), lines[index])
    labels = max(names, key=lambda line: (overlap(line, known), _is_labels(line, known)), default=None)
    if labels:
        check_distinct(labels)
    others = [
        (heading, line)
        for heading, line in zip(headings, lines, strict=True)
        if line is not values and line is not labels and not (counts_up(line) and numbers_rows(heading))
    ]
    return (headings[chosen[0]], values), labels, others + rest


def _is_labels(line: list[Cell], known: Sequence[Cell]) -> bool:
    return could_be_labels(line) or bool(by_number(line, known))


def _index(
    lines: Rows, headings: list[str], numeric: list[int], headed: bool, known: Sequence[Cell]
) -> int | None:
    """Return which of the `numeric` lines holds labels. `headed` says that a heading marks the values."""
    if len(numeric) < 2:
        return None
    for i in numeric:
        if headings[i] and numbers_rows(headings[i]) and by_number(lines[i], known):
            return i
    first = lines[0]
    if numeric[0] or role_of(headings[0]) and not numbers_rows(headings[0]):  # "var" may mean variable.
        return None
    if counts_up(first) or by_number(first, known):
        return 0
    fits = headed or overlap(first, known) or any(cell.wordy for cell in first)
    return 0 if fits and could_be_labels(first) else None


def _check_not_row_numbers(values: list[Cell], heading: str, titles: Rows, body: Rows, role: str) -> None:
    """Refuse whole numbers that stand to the left of an empty column which should hold the values."""
    is_alone = len(values) > 1 and len(columns_of(body)) <= 1
    if not (is_alone and numbers_rows(heading) and could_be_labels(values)):
        return
    for cell in titles[0][values[0].column + 1 :] if titles else ():
        if cell.text and (not heading or role_of(cell.text) == role):
            raise ValueError(f"there are no numbers under {cell}, only row numbers beside them")


def _lines(
    titles: Rows, body: Rows, role: str, size: int | None, known: Sequence[Cell]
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
    if titles and not titles[0][first].text and body[-1][first].text.isdigit() and 1 < len(places) != size:
        places = places[1:] if all(titles[0][j].text for j in places[1:]) else places  # A row number.
    rows = [[row[j] for j in places] for row in body]
    header = header_over(titles, [list(column) for column in zip(*rows, strict=True)])
    if header is None and titles and sum(bool(cell.text) for cell in titles[0]) > len(places):
        header = [titles[0][j] for j in places]
    return ([header, *rows], ["", *headings]) if header else (rows, headings)


def _headings(titles: Rows, columns: Rows, known: Sequence[Cell]) -> list[str]:
    """Return the heading of each column, or "" where there is none."""
    first, last = columns[0], columns[-1]
    words = [cell.text for row in titles[:1] for cell in row if cell.text]
    # Blanks may have parted a heading such as "Annual vol (%)".
    if len(columns) == 1 and role_of(" ".join(words)):
        return [" ".join(words)]
    labelled = holds_words(first) or counts_up(first) or by_number(first, known)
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

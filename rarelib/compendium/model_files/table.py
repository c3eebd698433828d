"""Find the table among a file's titles and notes, and read the numbers in it."""

import contextlib
import itertools
import math
import re
from collections.abc import Sequence
from decimal import Decimal

import numpy as np

from rarelib.compendium.model_files.cells import MISSING, Cell, Rows, cell_at
from rarelib.compendium.model_files.numerals import CURRENCY, readings

# What programs write in place of a number that they could not compute.
_FAILED = r"(?i)#[A-Z/0]+[!?]?|n/?a|nan|null|none|-?inf"
_ONES = str.maketrans("23456789", "1" * 8)


def find_table(rows: Rows) -> tuple[Rows, Rows, Rows]:
    """Return the rows of text above the table, nearest first, its rows of numbers, and remarks that hold numbers.

    The first two are all of one width.
    """
    rows = [row for row in rows if not all(re.fullmatch(r":?[-=_+ ]*:?", cell.text) for cell in row)]
    comments = {row[0].row for row in rows if re.match(r"#(\s|$)|//|% ", row[0].text)}

    def has_numbers(row: list[Cell]) -> bool:
        values = [cell.text for cell in row if cell.text][1:]
        failed = bool(values) and all(re.fullmatch(_FAILED, text) for text in values)
        return row[0].row not in comments and (failed or any(cell.numeric for cell in row))

    blocks: list[tuple[Rows, Rows]] = []
    above: Rows = []
    for row in rows:
        if not has_numbers(row):
            above.append(row)
        elif blocks and all(r[0].row in comments or _repeats(r, blocks[-1][0]) for r in above):
            blocks[-1][1].append(row)
            above = []
        else:
            blocks.append((above, [row]))
            above = []
    if not blocks:
        formula = next((cell for row in rows for cell in row if cell.text.startswith("=")), None)
        raise ValueError(_not_a_number(formula) if formula else "it holds no numbers")
    sizes = [sum(cell.numeric for row in body for cell in row) for _, body in blocks]
    main = sizes.index(max(sizes))
    for i, (_, body) in enumerate(blocks):
        if i != main and not (2 * sizes[i] < sizes[main] and _is_remark(body, rows)):
            gap = [cell for cell in blocks[max(i, main)][0][-1] if cell.text]
            raise ValueError(
                f"{gap[-1]} interrupts the numbers; it must be a number, with one table to a file"
            )
    titles, body = blocks[main]
    titles = [_uncomment(row) if row[0].row in comments else row for row in titles[::-1]]
    width = max(map(len, titles + body))

    def pad(row: list[Cell]) -> list[Cell]:
        return row + [Cell("", row[0].row, j) for j in range(len(row), width)]

    remarks = [pad(row) for i, (_, block) in enumerate(blocks) if i != main for row in block]
    return [pad(row) for row in titles if row], [pad(row) for row in body], remarks


def _repeats(row: list[Cell], earlier: Rows) -> bool:
    return any([cell.text for cell in row] == [cell.text for cell in other] for other in earlier)


def _uncomment(row: list[Cell]) -> list[Cell]:
    """Drop a comment sign, which numpy.savetxt puts before a header."""
    first = row[0].text.lstrip("#/% ")
    return [row[0]._replace(text=first), *row[1:]] if first else row[1:]


def _is_remark(block: Rows, rows: Rows) -> bool:
    """Whether rows such as "Year:, 2024" stand apart from the table, by a colon or an empty row."""
    filled = [[cell for cell in row if cell.text] for row in block]
    lines = {row[0].row for row in rows}
    before, after = block[0][0].row - 1, block[-1][0].row + 1
    apart = any(min(lines) < line < max(lines) and line not in lines for line in (before, after))
    return all(len(row) <= 2 and (apart or row[0].text.endswith(":")) for row in filled)


def columns_of(body: Rows) -> Rows:
    """Return the columns that are not empty."""
    return [list(column) for column in zip(*body, strict=True) if any(cell.text for cell in column)]


def holds_words(line: Sequence[Cell]) -> bool:
    """Whether a row or column is text rather than numbers with a slip in them."""
    others = [cell for cell in line if not cell.numeric]
    return sum(cell.wordy for cell in others) > len(line) - len(others)


def could_be_labels(line: Sequence[Cell]) -> bool:
    """Whether the cells are distinct words or whole numbers, as row numbers and some tickers are."""
    distinct = len({cell.text for cell in line}) == len(line)
    return distinct and all(cell.wordy or cell.text.isdigit() or cell.text == "NA" for cell in line)


def header_over(titles: Rows, columns: Rows) -> list[Cell] | None:
    """Return the labels of these columns, from the rows of text above them, if there are any."""
    places = [column[0].column for column in columns]
    headers = []
    for row in titles:
        header = [row[j] for j in places]
        filled = [cell for cell in row if cell.text]
        if all(cell.text for cell in header):
            headers.append(header)
        elif len(filled) == len(places) > 1:  # R and pandas leave out the corner cell.
            headers.append(filled)
        elif len(filled) > 1 and sum(bool(cell.text) for cell in header) > max(len(places) / 2, 1):
            headers.append(header)
    # A second row of headings, with units, repeats itself.
    return next(itertools.chain(filter(could_be_labels, headers), headers), None)


def _not_a_number(cell: Cell) -> str:
    if cell.text.startswith("="):
        return f"{cell} is a formula with no stored value; open the file in a spreadsheet and save it again"
    if re.match(r"\d{4}-\d\d-\d\d|\d\d?[-./ ]+[A-Z][a-zä]{2}\b", cell.text):
        return f"{cell} is a date, perhaps made by a spreadsheet out of a number; type the number again"
    return f"{cell} is not a number"


def numbers_in(
    cells: Sequence[Cell], delimiter: str | None, decimal: str | None, around: Rows
) -> list[Decimal]:
    """Return the numbers in the cells.

    One such as 1,250 is read with the decimal mark that the others use, or else the rows `around` them.
    """
    found = [{".": Decimal(c.text), ",": Decimal(c.text)} if c.native else readings(c.text) for c in cells]
    marks = {decimal} if decimal else {next(iter(options)) for options in found if len(options) == 1}
    if not marks and not all(cell.native for cell in cells):
        nearby = [readings(cell.text) for row in around for cell in row if not cell.native]
        marks = {next(iter(options)) for options in nearby if len(options) == 1}
        marks = marks if len(marks) == 1 else set()
    numbers = []
    for cell, options in zip(cells, found, strict=True):
        if not options:
            raise ValueError(_not_a_number(cell))
        if decimal and decimal not in options:
            raise ValueError(f"{cell} is not a number with the decimal mark {decimal!r}")
        values = set(options.values())
        usual = "," if delimiter == ";" else "."
        if len(values) > 1 and len(marks) == 1:
            values = {options[mark] for mark in marks}
        elif len(values) > 1 and not marks and usual in cell.text:
            values = {options[usual]}
        if len(values) > 1:
            raise ValueError(
                f"{cell} is {options['.']:f} with a decimal point but {options[',']:f} with a decimal comma; "
                "say which with --decimal point or --decimal comma"
            )
        numbers.append(values.pop())
        if math.isinf(numbers[-1]):
            raise ValueError(f"{cell} is too large")
    return numbers


def floats_in(
    grid: np.ndarray, rows: np.ndarray, columns: list[int], delimiter: str | None, decimal: str | None
) -> np.ndarray:
    """Read part of a grid of text as `numbers_in` would, with NaN for what is missing.

    Cells that differ only in their digits are read alike, so one of each pattern settles how to read millions.
    """

    def parse(places: Sequence[int]) -> list[Decimal]:
        cells = [cell_at(grid, rows[k // len(columns)], columns[k % len(columns)]) for k in places]
        return numbers_in(cells, delimiter, decimal, [])

    texts = grid[rows][:, columns].ravel()
    given = np.flatnonzero([text.lower() not in MISSING for text in texts])
    joined, values = "\0".join(texts[given]), np.full(len(texts), np.nan)
    # A zero before a mark is kept apart, since 0,250 can only be a quarter.
    patterns = joined.replace("0,", "z,").replace("0.", "z.").replace("0", "1").translate(_ONES).split("\0")
    samples = list(dict(zip(patterns, given.tolist(), strict=False)).values())
    pairs = list(zip(texts[samples], parse(samples), strict=True))
    for mark, other in (".,", ",."):
        if all(readings(text).get(mark) == number for text, number in pairs):
            plain = CURRENCY.sub("", joined) if any(CURRENCY.search(text) for text, _ in pairs) else joined
            for grouping in (other, " ", "'", "\u00a0", "\u202f"):
                plain = plain.replace(grouping, "")
            with contextlib.suppress(ValueError):  # Rarer spellings are read one by one.
                values[given] = list(map(float, plain.replace(mark, ".").split("\0")))
                break
    else:
        values[given] = parse(given.tolist())
    return values.reshape(len(rows), len(columns))

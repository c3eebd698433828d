"""Find the dates in a table of prices, and tell from the headings which columns hold the prices."""

import re

import numpy as np
import pandas as pd

from rarelib.compendium.model_files import dates
from rarelib.compendium.model_files.cells import Cell, Rows, cell_at
from rarelib.compendium.model_files.labels import check_distinct, counts_up, key
from rarelib.compendium.model_files.table import header_over, holds_words

_ASSET = re.compile(r"(.* )?(id|ticker|tic|symbol|asset|name|code|isin|cusip|permno|ric|security|stock)s?")
_SAMPLE = 60  # rows that show what a column holds
# The kinds of price, with the best first.
_PRICES = (
    r"adj(usted)? (clos(e|ing)( price)?|price)|adj(usted)?$|close adj(usted)?",
    r"clos(e|ing)( price|/last)?|schluss(kurs)?|cl[oô]ture|cierre|zamkni[eę]cie",
    r"(px )?last( price)?|price|(dly)?prc(cd)?|kurs|zuletzt|dernier|[uú]ltimo",
)
_OTHERS = re.compile(r"\b(open|high|low|vol(ume)?|dividends?)\b")
_VOLUME = re.compile(r"\b[vw]olumen?\b")


def date_column(grid: np.ndarray) -> int | None:
    """Return which column of a grid of text holds dates, if any does. Plain numbers need a heading to count."""
    best, most = None, (False, 1)
    for j, column in enumerate(grid[:_SAMPLE].T):
        headed = any(dates.HEADING.fullmatch(text) for text in column)
        if headed or j < 3 or j == grid.shape[1] - 1:
            texts = [text for text in column if headed or not re.fullmatch(r"\d{5}(\.\d+)?", text)]
            count = sum(bool(dates.moments(text)) for text in texts)
            if count > 1 and 2 * count > sum(map(bool, column)) - 3 and (headed, count) > most:
                best, most = j, (headed, count)
    return best


def find_columns(
    grid: np.ndarray, rows: np.ndarray, titles: Rows, dated: int
) -> tuple[dict[int, str], int | None, list[str]]:
    """Return the columns of prices with their assets, the column that names the asset of each row if any, and notes."""
    filled = [j for j in range(grid.shape[1]) if j != dated and grid[rows, j].any()]
    columns = {j: [cell_at(grid, i, j) for i in rows[:_SAMPLE]] for j in filled}
    headings = {j: [key(row[j].text).strip("<>") for row in titles if row[j].text] for j in filled}
    words = [j for j in filled if holds_words(columns[j])]
    whole = [
        j for j in filled if j in words or not any(re.search(r"[.,]0*[1-9]", c.text) for c in columns[j])
    ]
    days = pd.factorize(grid[rows, dated])[0]
    repeating = [j for j in whole if days.max() + 1 < len(rows) or len(set(grid[rows, j])) == 1]
    ids = [j for j in repeating if any(map(_ASSET.fullmatch, headings[j][:2]))]
    for j in words:
        if dates.moments(columns[j][0].text) and np.any(grid[rows, j] != grid[rows, dated]):
            raise ValueError(
                f"{columns[j][0]} starts a second column of dates; give all the assets the same one"
            )
    numbers = [j for j in filled if j not in words + ids and (headings[j] or not counts_up(columns[j]))]
    if not numbers:
        raise ValueError("it has dates, but no prices beside them")
    empty = [j for j in range(grid.shape[1]) if j not in (dated, *filled) and titles and titles[0][j].text]
    names, notes = _choose(titles, [[cell_at(grid, rows[0], j)] for j in sorted(numbers + empty)])
    counts = {j: len(pd.unique(days + len(rows) * pd.factorize(grid[rows, j])[0])) for j in ids + words}
    asset = max(counts, key=counts.__getitem__, default=None)
    if asset is not None and (len(names) > 1 or asset not in ids and counts[asset] == days.max() + 1):
        asset = None
    if asset is not None and asset not in ids:
        notes.append(f"column {columns[asset][0].letters} is taken to name the assets")
    unused = [columns[j][0].letters for j in filled if j not in (asset, *numbers)]
    return names, asset, notes + [f"columns with no prices are not used: {listed(unused)}"] * bool(unused)


def _choose(titles: Rows, columns: Rows) -> tuple[dict[int, str], list[str]]:
    """Return the name of the asset in each column that holds its best kind of price, and a note on the choice."""
    places = [column[0].column for column in columns]
    above = [[row[j] for j in places] for row in titles if any(row[j].text for j in places)]
    header = header_over(titles, columns) or (above or [[Cell(str(j), 0, j) for j in places]])[0]
    if dates.HEADING.fullmatch(header[0].text):  # A row is too long, so the headings seemed shifted.
        header = above[0]
    # Where fields such as Close repeat, another row names the assets. A merged cell has its text at the left.
    rows = [_filled([cell.text for cell in row]) for row in above]
    fields = next((row for row in rows if any(text and not _kind(text)[1] for text in row)), [])
    names_one = any(key(row[0].text) == "ticker" for row in titles)
    if fields and len(rows) > 1 and (len(set(fields)) < len(fields) or names_one):
        names = next(row for row in rows if row is not fields)
    else:
        check_distinct(header)
        fields = [cell.text for cell in header]
        names = [_kind(text)[1] for text in fields]
        priced = [key(name) for name, text in zip(names, fields, strict=True) if name != text]
        others = [key(text) for text in fields if text in names and _OTHERS.search(key(text))]
        is_shared = len(set(priced)) < len(priced) or any(
            name in other for name in priced for other in others
        )
        if priced and len(others) > 2 and not is_shared:  # It is one asset, with headings such as "4. close".
            names = [""] * len(names)
        elif not is_shared and "" not in priced:  # The headings are the assets, even "T. Rowe Price".
            volumes = [text for text in fields if _VOLUME.search(key(text))]
            assets = {j: text for j, text in zip(places, fields, strict=True) if text not in volumes}
            return assets, [f"volumes are not used: {listed(volumes)}"] * bool(volumes)
    best: dict[str, tuple[int, int, str]] = {}
    for j, name, field in zip(places, names, fields, strict=True):
        if (rank := _kind(field)[0]) < len(_PRICES) and (name == "" or "" not in names):
            if best.setdefault(name, (rank, j, field))[0] == rank and best[name][1] != j:
                raise ValueError(f"two columns hold the {field} of {name!r}; remove one")
            best[name] = min(best[name], (rank, j, field))
    used = [field for _, _, field in best.values()]
    unused = [field for field in fields if field not in used]
    note = f"the prices are those headed {listed(used)}, and not {listed(unused)}"
    return {j: name or field for name, (_, j, field) in best.items()}, [note] * bool(unused)


def _kind(heading: str) -> tuple[int, str]:
    """Return the rank of the kind of price that a heading such as "AAA.Close" names, and the rest of the heading."""
    for rank, pattern in enumerate(_PRICES):
        words = pattern.replace(" ", "[ ._]*")
        if found := re.search(rf"(?i)(?<![^\W_])({words})(?![^\W_])", heading):
            return rank, (heading[: found.start()] + heading[found.end() :]).strip(" ._:,*'\"()[]<>")
    return len(_PRICES), heading


def _filled(texts: list[str]) -> list[str]:
    return list(pd.Series(texts).replace("", None).ffill().fillna(""))


def listed(names: list[str]) -> str:
    """Name up to eight distinct things, and count the rest."""
    names = list(dict.fromkeys(names))
    return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")

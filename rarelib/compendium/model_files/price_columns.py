"""Tell from the headings of a table which columns hold the prices, and of which assets."""

import re

import numpy as np
import pandas as pd

from rarelib.compendium.model_files import dates
from rarelib.compendium.model_files.cells import Cell, Rows, cell_at
from rarelib.compendium.model_files.labels import check_distinct, counts_up, key
from rarelib.compendium.model_files.table import header_over, holds_words

_ASSET = re.compile(r"(.* )?(id|ticker|tic|symbol|asset|name|code|isin|cusip|permno|ric|security|stock)s?")
# The kinds of price, with the best first.
_PRICES = (
    r"adj(usted)? (clos(e|ing)( price)?|price)|adj(usted)?$|close adj(usted)?",
    r"clos(e|ing)( price|/last)?|schluss(kurs)?|cl[oô]ture|cierre|zamkni[eę]cie",
    r"(px )?last( price)?|price|(dly)?prc(cd)?|kurs|zuletzt|dernier|[uú]ltimo",
)
_OTHERS = re.compile(r"\b(open|high|low|vol(ume)?|dividends?)\b")
_FRACTION = re.compile(r"[.,]0*[1-9]")
_VOLUME = re.compile(r"\b[vw]olumen?\b")


def find_columns(
    grid: np.ndarray, rows: np.ndarray, titles: Rows, dated: int, days: np.ndarray
) -> tuple[dict[int, str], int | None, list[str]]:
    """Return the columns of prices with their assets, the column that names the asset of each row if any, and notes.

    `days` numbers the distinct dates of the `rows`.
    """
    filled = [j for j in range(grid.shape[1]) if j != dated and grid[rows, j].any()]
    columns = {j: [cell_at(grid, i, j) for i in rows[: dates.SAMPLE]] for j in filled}
    headings = {j: [key(row[j].text).strip("<>") for row in titles if row[j].text] for j in filled}
    words = [j for j in filled if holds_words(columns[j])]
    whole = [j for j in filled if j in words or not any(_FRACTION.search(c.text) for c in columns[j])]
    repeating = [j for j in whole if days.max() + 1 < len(rows) or len(set(grid[rows, j])) == 1]
    ids = [j for j in repeating if any(map(_ASSET.fullmatch, headings[j][:2]))]
    for j in words:
        if dates.moments(columns[j][0].text) and np.any(grid[rows, j] != grid[rows, dated]):
            raise ValueError(f"{columns[j][0]} starts a second column of dates; all assets must share one")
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
    """Return the name of the asset in each column that holds its best kind of price, and a note on the choice.

    A *field* is a heading such as Close or Volume. It may name its asset too, or another row may do so.
    """
    places = [column[0].column for column in columns]
    above = [[row[j] for j in places] for row in titles if any(row[j].text for j in places)]
    header = header_over(titles, columns) or (above or [[Cell(str(j), 0, j) for j in places]])[0]
    if dates.HEADING.fullmatch(header[0].text):  # A row is too long, so the headings seemed shifted.
        header = above[0]
    rows = [_filled([cell.text for cell in row]) for row in above]
    fields = next((row for row in rows if any(text and not _kind(text)[1] for text in row)), [])
    names_one = any(key(row[0].text) == "ticker" for row in titles)
    if fields and len(rows) > 1 and (len(set(fields)) < len(fields) or names_one):
        return _best_prices(places, next(row for row in rows if row is not fields), fields)
    check_distinct(header)
    fields = [cell.text for cell in header]
    if names := _assets_in(fields):
        return _best_prices(places, names, fields)
    volumes = [text for text in fields if _VOLUME.search(key(text))]
    assets = {j: text for j, text in zip(places, fields, strict=True) if text not in volumes}
    return assets, [f"volumes are not used: {listed(volumes)}"] * bool(volumes)


def _assets_in(headings: list[str]) -> list[str]:
    """Return the asset that each field names. Return nothing if the headings are assets, as "T. Rowe Price" is."""
    names = [_kind(text)[1] for text in headings]
    priced = [key(name) for name, text in zip(names, headings, strict=True) if name != text]
    others = [key(text) for text in headings if text in names and _OTHERS.search(key(text))]
    if len(set(priced)) < len(priced) or any(name in other for name in priced for other in others):
        return names  # An asset has several fields.
    if priced and len(others) > 2:  # There is one asset, with headings such as "4. close".
        return [""] * len(names)
    return names if "" in priced else []


def _best_prices(places: list[int], names: list[str], fields: list[str]) -> tuple[dict[int, str], list[str]]:
    """Keep the best kind of price for each asset. The three lists have an entry for each column."""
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
    """Repeat the text of merged cells, which only the leftmost of them holds."""
    return list(pd.Series(texts).replace("", None).ffill().fillna(""))


def listed(names: list[str]) -> str:
    """Name up to eight distinct things, and count the rest."""
    names = list(dict.fromkeys(names))
    return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")

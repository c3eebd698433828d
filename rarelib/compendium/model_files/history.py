"""Recognise a table of prices or returns that was given as a covariance, and say how to make one from it."""

import re
from pathlib import Path

from rarelib.compendium.model_files.cells import Cell, Rows
from rarelib.compendium.model_files.labels import overlap
from rarelib.compendium.model_files.numerals import readings

_MONTH = r"(jan|feb|m[aä]r|apr|ma[iy]|ju[nl]|aug|sep|o[ck]t|nov|de[cz])[a-z]*"
_DATE = re.compile(
    rf"\d{{1,4}}([-/.])\d\d?\1\d{{1,4}}([ T].*)?|(19|20)\d\d([-/ ]?[QMW]?\d\d?(\d\d)?)?|(\d\d?/|Q\d[- ]?)\d{{4}}"
    rf"|(\d{{1,4}}[-./ ]*)?{_MONTH}[-./ ]*\d[\d, ]*",
    re.IGNORECASE,
)
_TIME = re.compile(r"dates?|datum|datetime|time(stamp)?|day|week|month|quarter|year|period", re.IGNORECASE)


def explain(rows: Rows, file: Path, sheet: str | None, delimiter: str | None) -> str:
    """Return what the rows look like and the pandas line for their covariance, or "" if they are no history."""
    rows = [row for row in rows if sum(bool(cell.text) for cell in row) > 1]
    found = _by_date(rows)
    if not found:
        return ""
    dates, across = found
    corner = dates[0]
    body = [row for row in rows if row[0].row >= corner.row + across]
    index = corner.column - across  # Before the second column there may be row numbers.
    skipped = [0, 1] if index == 1 else [max(index, 0)]
    cells = [cell for row in body for cell in row if cell.numeric and cell.column not in skipped]
    if not cells:
        return ""
    if len({cell.text for cell in dates}) < len(dates):
        return (
            "it looks like a list of prices or returns by date, not a covariance; pivot it to a column for each "
            "asset, and save the .cov() of the log returns"
        )
    marks = [mark for mark in ".," if all(cell.native or mark in readings(cell.text) for cell in cells)]
    mark = marks[-1 if delimiter == ";" else 0] if marks else "."
    values = [float(cell.text if cell.native else readings(cell.text).get(mark, 0)) for cell in cells]
    header = [row[0].row for row in rows if row[0].row < corner.row + across]
    options = {
        "sheet_name": sheet,
        "sep": {",": None, " ": r"\s+"}.get(delimiter or ",", delimiter),
        "decimal": "," if mark == "," else None,
        "skiprows": header[-1] if header else corner.row,
    }
    table = f"pd.read_{'csv' if delimiter else 'excel'}({str(file)!r}"
    table += "".join(f", {name}={value!r}" for name, value in options.items() if value)
    table += f"{'' if header else ', header=None'}, index_col={skipped if index == 1 else skipped[0]})"
    table += ".T" * across
    if any("%" in cell.text for cell in cells):
        table += ".replace({',': '.', ' ?%': 'e-2'}, regex=True).astype(float)"
    if min(values) > 0 and (max(values) > 0.5 or len(values) > 20):
        kind, logs, caveat = "prices", f"np.log({table}).diff()", ""
    else:
        kind, table = ("returns in per cent", f"{table} / 100") if min(values) < -1 else ("returns", table)
        logs, caveat = f"np.log1p({table})", " Leave out np.log1p if they are log returns already."
    return (
        f"it looks like a table of {kind} by date, from {corner}, not a covariance. To get that of the log returns, "
        f"run `{logs}.dropna().cov().to_csv({f'{file.stem}_cov.csv'!r})`.{caveat} "
        "That is for one step between dates; multiply it by the number of steps to your horizon"
    )


def _by_date(rows: Rows) -> tuple[list[Cell], bool] | None:
    """Return the dates down the side or along the top, and whether they run across. A covariance has them on both."""
    for j in range(max(map(len, rows), default=0)):
        column = [row[j] for row in rows if j < len(row)]
        headed = [i for i, cell in enumerate(column) if _TIME.fullmatch(cell.text)]
        dates = [cell for cell in column if _DATE.fullmatch(cell.text)]
        if 2 * len(dates) < len(column):
            dates = column[headed[0] + 1 :] if headed else []
        if len(dates) > 1:
            above = [cell for row in rows for cell in row if cell.row < dates[0].row]
            return None if 2 * overlap(dates, above) >= len(dates) else (dates, False)
    for row in rows[:2]:
        dates = [cell for cell in row if _DATE.fullmatch(cell.text)]
        if len(dates) > max(1, len(row) - 2):
            return dates, True
    return None

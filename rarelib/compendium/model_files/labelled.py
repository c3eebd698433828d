"""What a file holds, and what the heading of a row or column says about the role and the unit of its numbers."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from decimal import Decimal

import numpy as np

from rarelib.compendium.model_files.cells import Cell, Rows
from rarelib.compendium.model_files.labels import key

FilePath = str | os.PathLike[str]
Line = tuple[str, list[Cell]]  # a heading, and the cells of its row or column
Parser = Callable[[list[Cell]], list[Decimal]]

SPREADS = ("vol", "variance")
UNUSED = "{} is not used"
_POWERS = {"%": -2, "bp": -4}  # the power of ten that each unit stands for
LARGEST_VOL = 5  # of a logarithm; a larger one is more likely in per cent
_ROLES = {
    "mean": r"means?|mu|μ",
    "weights": r"weights?|weightings?|w|wg?ts?|exposures?|gewicht(e|ung)?|poids",
    "vol": r"vol[as]?|volatilit(y|ies|ät|é|à)|volatilidad|sigmas?|σ|s ?ds?|stds?"
    r"|(s|st|std|standard) ?dev(iation)?s?( ?[sp])?|standardabweichung|[eé]cart type",
    "variance": r"vars?|variances?|varianz|(sigma|σ|vol|sd) ?(2|sq|squared)",
}
_QUALIFIER = (
    r"log|ln|returns?|of|in|y|i|asset|portfolio|expected|implied|hist|historical|reali[sz]ed"
    r"|ann|annual|annuali[sz]ed|yearly|monthly|weekly|daily|p ?a|\d+ ?[dwmy]|pct|per ?cent(age)?|bps?|d ?b"
)
_UNITS = {"%": r"%|pct|per ?cent", "bp": r"\bbps?\b|basis point", "dB": r"\bdb\b"}
_NUMBERING = r"id|i|idx|index|row|n[or]|number|#|var|variable|term|asset|unnamed: 0"
_TOTAL = r"(grand )?totale?s?:?|sum(me|a)?:?|gesamt:?"


@dataclass(frozen=True)
class Labelled:
    """What one file holds, or one row or column of it.

    `reordered` marks a matrix whose columns were not in the order of its rows. `others` are the rows or columns
    beside the values that have a `role`, in the same order. `name` says where the values are, `digit` is the size
    of their finest digit, and `fault` is why they cannot be used as they stand.
    """

    values: np.ndarray
    cells: list[Cell] | None = None
    reordered: bool = False
    notes: list[str] = field(default_factory=list)
    others: list[Labelled] = field(default_factory=list)
    role: str = ""
    name: str = ""
    digit: float = 0.0
    fault: str = ""

    @property
    def labels(self) -> tuple[str, ...] | None:
        """The names of the entries, if the file has any."""
        return tuple(cell.text for cell in self.cells) if self.cells else None


def name_of(path: FilePath, line: Line) -> str:
    """Return a name such as "column C ('vol') of mean.csv"."""
    heading, cells = line
    across = len(cells) > 1 and cells[0].row == cells[-1].row
    place = f"row {cells[0].row + 1}" if across else f"column {cells[0].letters}"
    return f"{place} ({heading!r}) of {path}" if heading else f"{place} of {path}"


def last_digit(number: Decimal) -> float:
    """Return the size of the last digit that was written."""
    return 10.0 ** min(int(number.as_tuple().exponent), 300)


def read_line(path: FilePath, line: Line, role: str, parse: Parser) -> Labelled:
    """Read a row or column. The unit in its heading applies to cells with none, but weights keep theirs."""
    heading, cells = line
    name, unit, numbers = name_of(path, line), unit_of(heading), parse(cells)
    bare = {cell: number for cell, number in zip(cells, numbers, strict=True) if number and not cell.per_cent}
    power = 0 if role == "weights" else _POWERS.get(unit, 0)
    numbers = [n.scaleb(power) if cell in bare else n for cell, n in zip(cells, numbers, strict=True)]
    notes = []
    if unit and bare:
        notes = [f"{name} is divided by {10**-power:,}" if power else f"{name} is not converted from {unit}"]
    fault = _unit_in_doubt(bare, unit, role) if role in SPREADS and bare else ""
    for cell, number in zip(cells, numbers, strict=True):
        if role in SPREADS and number < 0:
            fault = f"{cell} is a volatility or a variance, and cannot be negative"
    values, digit = np.array(numbers, dtype=float), min(map(last_digit, numbers))
    fault = fault and f"{path}: {fault}"
    return Labelled(values, notes=notes, role=role, name=name, digit=digit, fault=fault)


def _unit_in_doubt(bare: dict[Cell, Decimal], unit: str, role: str) -> str:
    """Say why volatilities or variances that have no unit of their own can be read in two ways, if they can."""
    cell = max(bare, key=bare.__getitem__)
    if unit == "dB" or (unit and role == "variance"):
        return f"{cell} is in {unit}; give that of the natural logarithm, with no unit in the heading"
    if unit == "%" and bare[cell] < 1:
        return (
            f"{cell} may be {bare[cell]:f}% or {100 * bare[cell]:f}%; "
            "write % in each cell, or give fractions with no % in the heading"
        )
    if not unit and bare[cell] > LARGEST_VOL ** (2 if role == "variance" else 1):
        return (
            f"{cell} may be in per cent; give fractions, or volatilities under the heading 'vol (%)'. "
            "If it is really so large, give the covariance matrix"
        )
    return ""


def read_others(path: FilePath, lines: Sequence[Line], parse: Parser) -> list[Labelled]:
    """Read those of the lines that have a role. A bad cell is only recorded, as the line may not be needed."""
    others = []
    for line in lines:
        heading, cells = line
        if (role := role_of(heading)) and any(re.search(r"\d", cell.text) for cell in cells):
            try:
                others.append(read_line(path, line, role, parse))
            except ValueError as error:
                unknown, fault = np.full(len(cells), np.nan), f"{path}: {error}"
                others.append(Labelled(unknown, role=role, name=name_of(path, line), fault=fault))
    return others


def role_of(heading: str, qualified: bool = True) -> str:
    """Return "mean", "weights", "vol", "variance" or "". Unless `qualified`, words such as "annual" rule it out.

    Examples
    --------
    >>> [role_of(heading) for heading in ("Std. Dev. (%)", "annualVol", "σ²", "VaR", "Volume")]
    ['vol', 'vol', 'variance', '', '']
    """
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub(r"(?<=.)[(\[].*", "", heading))
    words = " ".join(re.findall(r"\w+", key(spaced)))
    before, after = (f"(({_QUALIFIER}) )*", f"(log)?( ({_QUALIFIER}))*") if qualified else ("", "")
    for role, names in _ROLES.items():
        if re.fullmatch(f"{before}(log ?)?({names}){after}", words):
            return role
    return ""


def numbers_rows(heading: str) -> bool:
    """Whether a heading, or the lack of one, suits row numbers."""
    return not heading or bool(re.fullmatch(_NUMBERING, key(heading)))


def is_total(heading: str) -> bool:
    """Whether a heading marks a sum of the other entries."""
    return bool(re.fullmatch(_TOTAL, key(heading)))


def unit_of(heading: str) -> str:
    """Return "%", "bp", "dB" or ""."""
    return next((unit for unit, pattern in _UNITS.items() if re.search(pattern, key(heading))), "")


def with_unit(heading: Cell, titles: Rows) -> str:
    """Return a heading, with the % that a row of units has under it, or that a blank has parted from it."""
    below = [row[heading.column].text for row in titles if row[0].row > heading.row]
    after = [c.text for row in titles for c in row if (c.row, c.column) == (heading.row, heading.column + 1)]
    units = [text for text in below if "%" in text] + [text for text in after if text in ("(%)", "[%]")]
    return " ".join([heading.text, *units])

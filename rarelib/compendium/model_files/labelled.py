"""What a file holds, and the values of one headed row or column in their unit."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from decimal import Decimal

import numpy as np

from rarelib.compendium.model_files.cells import Cell
from rarelib.compendium.model_files.headings import role_of, unit_of

FilePath = str | os.PathLike[str]
Line = tuple[str, list[Cell]]  # a heading, and the cells of its row or column
Parser = Callable[[list[Cell]], list[Decimal]]

SPREADS = ("vol", "variance")
UNUSED = "{} is not used"
_POWERS = {"%": -2, "bp": -4}
LARGEST_VOL = 5  # of a logarithm; a larger one is more likely in per cent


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
    return Labelled(
        values, notes=notes, role=role, name=name, digit=digit, fault=fault and f"{path}: {fault}"
    )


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
                unknown = np.full(len(cells), np.nan)
                others.append(
                    Labelled(unknown, role=role, name=name_of(path, line), fault=f"{path}: {error}")
                )
    return others

"""Match the labels of rows, columns and files by name, or by number."""

import re
import unicodedata
from collections.abc import Sequence

from rarelib.compendium.model_files.cells import Cell

# What programs put before the number of a row or column that has no name.
_STEMS = {"", "v", "x", "y", "var", "col", "column", "row", "unnamed"}


def key(label: str) -> str:
    """Return a label without what programs change in passing: case, spacing and leading zeros."""
    plain = re.sub(r"[\s._]+", " ", unicodedata.normalize("NFKC", label).casefold()).strip()
    return plain.lstrip("0") or "0" if plain.isdigit() else plain


def counts_up(labels: Sequence[Cell]) -> bool:
    """Whether these are the 0, 1, 2... or V1, V2... that programs give to what has no name."""
    digits = [re.sub(r"^(V|Var|Column|Unnamed: )", "", cell.text) for cell in labels]
    return any(digits == [str(first + i) for i in range(len(labels))] for first in (0, 1))


def numbers_of(labels: Sequence[Cell]) -> list[int]:
    """Return the numbers in labels that differ only by a number, such as V3, V1, V2, and otherwise nothing."""
    parts = [re.fullmatch(r"(\D*)(\d{1,18})(?:\.0|\W*)", cell.text) for cell in labels]
    numbers = [int(part[2]) for part in parts if part]
    alike = len({part[1] for part in parts if part}) == 1 and len(set(numbers)) == len(labels)
    return numbers if alike else []


def is_shuffled(labels: Sequence[Cell]) -> bool:
    """Whether the labels differ only by a number, and are not in its order."""
    return numbers_of(labels) != sorted(numbers_of(labels))


def by_number(labels: Sequence[Cell], wanted: Sequence[Cell]) -> list[int] | None:
    """Return where in `labels` each of `wanted` is, if they number the same things, from 0 or from 1.

    One of the two may have a stem of its own, as Asset 1, Asset 2 have, if it is in order.
    """
    ours, theirs = numbers_of(labels), numbers_of(wanted)
    if not ours or len(ours) != len(theirs):
        return None
    named = [line for line in (labels, wanted) if re.sub(r"[\W\d]", "", key(line[0].text)) not in _STEMS]
    whole = all(min(line) <= 1 and max(line) - min(line) == len(line) - 1 for line in (ours, theirs))
    if len(named) == 2 or any(map(is_shuffled, named)) or not (whole or set(ours) == set(theirs)):
        return None
    places = {number - min(ours): i for i, number in enumerate(ours)}
    return [places[number - min(theirs)] for number in theirs]


def overlap(labels: Sequence[Cell], others: Sequence[Cell] | None) -> int:
    """Return how many labels the two lists share."""
    return len({key(cell.text) for cell in labels} & {key(cell.text) for cell in others or ()})


def check_distinct(labels: Sequence[Cell]) -> None:
    """Refuse labels that are empty or repeated."""
    seen: dict[str, Cell] = {}
    for cell in labels:
        if not cell.text:
            raise ValueError(f"{cell} needs a label, as the others have one")
        if seen.setdefault(cell.text, cell) is not cell:
            raise ValueError(f"{cell} repeats the label in {seen[cell.text]}")


def match(labels: Sequence[Cell], wanted: Sequence[Cell], here: str, there: str) -> list[int] | None:
    """Return where in `labels` each of `wanted` is, or None if one list counts up and the other has names.

    `here` and `there` say where the two lists come from, for the message when they differ.
    """
    ours, theirs = [cell.text for cell in labels], [cell.text for cell in wanted]
    if set(ours) != set(theirs) and all(len(set(map(key, names))) == len(names) for names in (ours, theirs)):
        ours, theirs = list(map(key, ours)), list(map(key, theirs))
    if set(ours) == set(theirs):
        places = {name: i for i, name in enumerate(ours)}
        return [places[name] for name in theirs]
    if order := by_number(labels, wanted):
        return order
    if counts_up(labels) or counts_up(wanted):
        return None
    extra = [cell for cell, name in zip(labels, ours, strict=True) if name not in theirs]
    absent = [cell for cell, name in zip(wanted, theirs, strict=True) if name not in ours]
    causes = [f"{cell} of {here} is not in {there}" for cell in extra[:1]]
    causes += [f"{cell} of {there} is not in {here}" for cell in absent[:1]]
    foreign = extra and absent and not (extra[0].text + absent[0].text).isascii()
    hint = "; if they are the same word, name the code page with --encoding" if foreign else ""
    raise ValueError(f"the labels differ: {', and '.join(causes)}{hint}")

"""What a notebook run saved and claimed, kept as ``records/<notebook>.json`` beside its results."""

import json
import re
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from rarelib.compendium import catalogue
from rarelib.compendium.atomic import write_atomic

FORMAT = 1  # of a record; it changes only if an older rarelib would misread the file
NAME = r"\w[\w.-]*"  # a plain file name, which cannot lead out of its folder


@dataclass(frozen=True)
class Item:
    """A table or a figure. `rows` is the length of a table."""

    caption: str
    assumed: bool
    files: list[str]
    rows: int | None = None


@dataclass(frozen=True)
class Claim:
    """A statement in words, and whether a computation bore it out."""

    kind: str
    statement: str
    holds: bool
    evidence: str


@dataclass
class Record:
    """One run of one notebook. `changed` has the parameters that differ from their defaults."""

    notebook: str
    profile: str
    seed: int
    changed: dict[str, Any]
    items: dict[str, Item] = field(default_factory=dict)
    claims: dict[str, Claim] = field(default_factory=dict)

    @property
    def changed_settings(self) -> list[str]:
        """The changed parameters other than sample sizes: with any, the experiments are not the papers'."""
        return [name for name in self.changed if name != "n" and not name.endswith("_n")]

    @property
    def is_ours(self) -> bool:
        """Whether it is the run of a notebook of the compendium, or of one of its results alone."""
        return catalogue.is_our_name(self.notebook) or (
            self.notebook in self.items and self.notebook in results()
        )

    def save(self, out: Path) -> Path:
        """Write the record into the output folder `out`, and return its path."""
        text = json.dumps({"format": FORMAT, **asdict(self)}, indent=1, ensure_ascii=False, default=str)
        path = out / "records" / f"{self.notebook}.json"
        write_atomic(path, text + "\n")
        return path


def load(folder: Path) -> list[Record]:
    """Read the records in ``folder/records``, in the order of the notebooks.

    A result that was made alone has a record under its own id, which replaces its entry in its notebook's record.
    """
    runs = [_read(path) for path in sorted((folder / "records").glob("*.json"))]
    alone = {run.notebook for run in runs if run.notebook in run.items}
    for run in runs:
        if catalogue.is_our_name(run.notebook):
            run.items = {id: item for id, item in run.items.items() if id not in alone}
    return runs


def results() -> dict[str, tuple[str, str]]:
    """Return the notebook and the caption of each table and figure of the compendium, as they are committed."""
    runs = load(catalogue.notebook_folder().parent / "figures")
    return {id: (run.notebook, item.caption) for run in runs for id, item in run.items.items()}


def _read(path: Path) -> Record:
    try:
        fields = json.loads(path.read_text(encoding="utf-8"))
        if (version := fields.pop("format")) != FORMAT:
            raise ValueError(f"its format is {version}, and this version of rarelib reads {FORMAT}")
        items = {id: Item(**item) for id, item in fields.pop("items").items()}
        claims = {id: Claim(**claim) for id, claim in fields.pop("claims").items()}
        record = Record(**fields, items=items, claims=claims)
        for name in (record.notebook, *items, *(file for item in items.values() for file in item.files)):
            if not re.fullmatch(NAME, name):
                raise ValueError(f"{name!r} is not a plain file name")
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"cannot read the record {path} ({error}); run its notebook again") from None
    return record

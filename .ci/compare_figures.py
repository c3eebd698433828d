"""Check that the committed tables, and the data behind the committed figures, are what a new run makes.

    python .ci/compare_figures.py figures OUT

OUT is the folder of `rarelib reproduce --profile paper`. Timings are left out, and rounding is allowed for.
"""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from rarelib.compendium.lab import records
from rarelib.compendium.refresh.rewrite import TIMING_COLUMN

RTOL = 1e-5  # processors differ by about 1e-7 in a tilt that an optimiser found, and so in the estimate
ATOL = 1e-9  # for errors and tail indices, which are nothing but rounding below this
# Rounding can tip one of auto's choices. That row is then another random draw, with another error bar.
BY_AUTO = ("auto_race", "auto_gain", "sln_formulas")
MOST_REDRAWN = 0.02  # as a share of a table's rows; one row is always allowed


def differences(committed: Path, out: Path) -> Iterator[str]:
    """Describe each way in which the folder `committed` is not the run in `out`."""
    old, new = ({run.notebook: run for run in records.load(folder)} for folder in (committed, out))
    for name in sorted(old.keys() ^ new.keys()):
        yield f"{name} is only in {committed if name in old else out}"
    for name in sorted(old.keys() & new.keys()):
        if summary(old[name]) != summary(new[name]):
            yield f"records/{name}.json has other settings, results, captions or verdicts"
    files = [{path.name for path in folder.glob("*.[cp][sn][vg]")} for folder in (committed, out / "figures")]
    for name in sorted(files[0] ^ files[1]):
        yield f"{name} is only in {committed if name in files[0] else out}"
    for name in sorted(files[0] & files[1] - {"scorecard.csv"}):  # `rarelib verify` makes that from the rest.
        if name.endswith(".csv") and (fault := compare(committed / name, out / "figures" / name)):
            yield f"{name}: {fault}"


def summary(run: records.Record) -> tuple:
    """A record without the evidence of its claims, which quotes timings and rounded numbers."""
    verdicts = {id: (claim.statement, claim.holds) for id, claim in run.claims.items()}
    return run.profile, run.seed, run.changed, run.items, verdicts


def compare(committed: Path, made: Path) -> str:
    """Name the first cell in which two tables differ, or return "" if they do not."""
    old, new = pd.read_csv(committed), pd.read_csv(made)
    if list(old) != list(new) or len(old) != len(new):
        return "it has other rows or columns"
    differs = pd.DataFrame(
        {name: differ(old[name], new[name]) for name in old if not TIMING_COLUMN.search(name)}
    )
    wrong = differs.any(axis=1)
    by_auto = committed.stem in BY_AUTO or old.get("method", pd.Series("", old.index)) == "auto"
    redrawn = differs.filter(like="rel_error").any(axis=1) & by_auto
    if "log_estimate" in old:
        noise = np.hypot(old["rel_error"], new["rel_error"])
        redrawn &= differs["log_estimate"] & ((old["log_estimate"] - new["log_estimate"]).abs() < 4 * noise)
    if redrawn.sum() <= max(1, MOST_REDRAWN * len(old)):
        wrong &= ~redrawn
    if not wrong.any():
        return ""
    row = wrong.idxmax()
    name = differs.loc[row].idxmax()
    first = f"line {row + 2} has {name} = {old[name][row]}, but the run gives {new[name][row]}"
    return f"{first} (rows that differ: {wrong.sum()})"


def differ(old: pd.Series, new: pd.Series) -> np.ndarray:
    """Say which entries of a column differ by more than rounding. Text and whole numbers must be equal."""
    kinds = {old.dtype.kind, new.dtype.kind}
    if "f" not in kinds or not kinds <= {"f", "i"}:
        return (old.fillna("") != new.fillna("")).to_numpy()
    name = str(old.name)
    if name.startswith("log_"):  # An absolute change in a logarithm is a relative change in its number.
        return ~np.isclose(old, new, rtol=1e-10, atol=RTOL, equal_nan=True)
    is_difference = "error" in name or name == "tail_index"
    return ~np.isclose(old, new, rtol=RTOL, atol=ATOL * is_difference, equal_nan=True)


if __name__ == "__main__":
    found = list(differences(*map(Path, sys.argv[1:])))
    advice = "The committed results are stale: run `make refresh`."
    print(*found, advice if found else "The committed results are those of this run.", sep="\n")
    sys.exit(bool(found))

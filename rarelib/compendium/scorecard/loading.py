"""Find a folder's results and read them back, saying what is absent or unreadable."""

from pathlib import Path

import pandas as pd

from rarelib.compendium import csv_tables, papers
from rarelib.compendium.lab import records
from rarelib.compendium.scorecard.verdicts import CONFIRMED, MISSING, UNEXPLAINED, Finding

_NUMBERS = ("gamma", "rho", "estimate", "log_estimate", "rel_error", "n", "seconds")
_TRUTH = ("truth", "log_truth", "truth_rel_error")
_OPTIONAL = ("dof", "variance_ess", "tail_index", "slides_rel_error")
_TIDY = {"method", "quantity", "reliable", *_NUMBERS, *_TRUTH}
_SAME_ESTIMATE = ["method", "estimate", "log_estimate", "rel_error", "log_truth", "reliable"]


def locate(folder: Path) -> tuple[Path, list[records.Record]]:
    """Return the folder that holds the tables and figures, and the records of the runs that made them."""
    if not folder.is_dir():
        raise ValueError(f"there is no folder {folder}; run 'rarelib reproduce --out {folder}' first")
    if (folder / "figures").is_dir():
        return folder / "figures", records.load(folder) or records.load(folder / "figures")
    return folder, records.load(folder) or records.load(folder.resolve().parent)


def load(figures: Path, id: str, run: records.Record | None) -> tuple[Finding, pd.DataFrame | None]:
    """Say whether a result is all there, and read it, or the data behind a figure, if that is a tidy table."""
    if run is None or id not in run.items:
        return Finding(MISSING, f"Run the notebook {papers.RESULTS[id]}."), None
    item = run.items[id]
    for name in item.files:
        if not (figures / name).is_file() or not (figures / name).stat().st_size:
            return Finding(MISSING, f"There is no {name}. Run the notebook {run.notebook}."), None
    finding = Finding(CONFIRMED)
    if run.changed_settings and id in papers.RESULTS:
        changed = ", ".join(run.changed_settings)
        finding = Finding(MISSING, f"The run changed {changed}, so it is not the paper's experiment.")
    # The data behind a reader's own figure may have any shape.
    name = item.files[-1 if run.is_ours else 0]
    if not name.endswith(".csv"):
        return finding, None
    try:
        whole = csv_tables.read_csv(figures / name)
        table = _tidy(whole, required=len(papers.reference(id)) > 0)
    except ValueError as error:
        return Finding(UNEXPLAINED, f"Cannot read {name}: {error}."), None
    if item.rows is not None and len(whole) != item.rows:
        verdict = MISSING if len(whole) < item.rows else UNEXPLAINED
        finding = Finding(verdict, f"It has {len(whole)} rows, and the notebook wrote {item.rows}.")
    elif table is not None and id in papers.RESULTS and item.rows and not run.changed and _all_doubted(table):
        why = "No estimate in it is called reliable, so the truth can check nothing."
        finding = Finding(UNEXPLAINED, why)
    return finding, table


def without_repeats(found: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """Leave out the estimates that an earlier result has too, as when a figure draws a table."""
    seen: set[str] = set()
    fresh = {}
    for id, table in found.items():
        keys = list(map(repr, table[_SAME_ESTIMATE].itertuples(index=False, name=None)))
        fresh[id] = table.loc[[key not in seen for key in keys]]
        seen.update(keys)
    return fresh


def _tidy(table: pd.DataFrame, required: bool) -> pd.DataFrame | None:
    if lacking := _TIDY - set(table):
        if required:
            raise ValueError(f"it lacks the column {min(lacking)}")
        return None
    if len(table) and table["reliable"].dtype != bool:
        raise ValueError("the column reliable must be True or False")
    numeric = [name for name in (*_NUMBERS, *_TRUTH, *_OPTIONAL) if name in table]
    return table.astype(dict.fromkeys(numeric, float) | {"reliable": bool})


def _all_doubted(table: pd.DataFrame) -> bool:
    return table["rel_error"].notna().any() and not table["reliable"].any()

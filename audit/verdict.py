"""The targets, and a family's figures beside them."""

import numpy as np
import pandas as pd
from scipy import stats

from audit.family import MUST_ANSWER

MOST_MISSES = 0.07  # the share of runs that may be reliable and yet miss their 95 % interval
MOST_ERRORS = 6.0  # standard errors by which a reliable run may never be off
CHANCE = 0.01  # a count of misses fails if a family at MOST_MISSES would exceed it less often than this


def score(runs: pd.DataFrame) -> pd.DataFrame:
    """Add to each run whether it is reliable, how many errors off it is, and whether it misled."""
    reliable = runs["outcome"].isin(["answered", "short"])
    with np.errstate(all="ignore"):
        change = np.expm1(runs["log_truth"] - runs["log_value"])
        gap = change.where(runs["same_sign"], change + 2).abs() - runs["truth_error"]
        off = (gap / runs["rel_error"]).where(~(gap <= 0), 0.0).fillna(np.inf)
    missed = reliable & (off > stats.t.ppf(0.975, runs["dof"]))
    return runs.assign(reliable=reliable, errors_off=off, missed=missed)


def allowed_misses(runs: int) -> int:
    """Return the most misses that sampling noise can explain, by a one-sided binomial test."""
    return int(stats.binom.isf(CHANCE, runs, MOST_MISSES))


def width(runs: pd.DataFrame) -> float:
    """Return how many times wider the error bars are than the scatter of the repeats, for the median model.

    Only reliable runs that sampled count. The scatter of a few repeats tends to be too small, and we correct for that.
    """
    sampled = runs[runs["reliable"] & (runs["n"] > 0)]
    models = sampled.assign(variance=sampled["rel_error"] ** 2).groupby("model")
    scatter, dof = models["log_value"].var(), models.size() - 1
    ratios = models["variance"].mean() / scatter * stats.chi2.median(dof) / dof
    return float(np.sqrt(ratios[scatter > 0].median()))


def by_family(runs: pd.DataFrame) -> pd.DataFrame:
    """Return a row of figures for each family of scored runs, with the targets that it fails."""
    rows = []
    for (group, name), part in runs.groupby(["group", "family"], sort=False):
        trusted = part.loc[part["reliable"], "errors_off"]
        row = {
            "group": group,
            "family": name,
            "runs": len(part),
            "reliable": len(trusted),
            "answered": int((part["outcome"] == "answered").sum()),
            "missed": int(part["missed"].sum()),
            "allowed": allowed_misses(len(part)),
            "median_errors_off": trusted.median(),
            "worst_errors_off": trusted.max(),
            "width": width(part),
            "must_answer": MUST_ANSWER[group],
            "seconds": part["seconds"].mean(),
        }
        failures = {
            "misses": row["missed"] > row["allowed"],
            "far off": row["worst_errors_off"] >= MOST_ERRORS,
            "answers": row["answered"] < row["must_answer"] * row["runs"],
            "crashes": (part["outcome"] == "crashed").any(),
        }
        rows.append(row | {"fails": ", ".join(target for target, failed in failures.items() if failed)})
    return pd.DataFrame(rows)

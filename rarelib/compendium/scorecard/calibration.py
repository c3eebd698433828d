"""Are the error bars of the right size? The misses from the truth say so, from both sides.

A single estimate passes more easily the wider its error bar is. But the misses of honest estimates, in units of
their error bars, are standard normal, so the sum of their squares is chi-squared. A sum that is too small shows
error bars that are too wide, and one that is too large shows error bars that are too narrow, or a bias.
"""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from rarelib.compendium.scorecard import verdicts
from rarelib.compendium.scorecard.rule import Rule
from rarelib.compendium.scorecard.verdicts import BIASED, CONFIRMED, NOT_COMPARABLE, UNEXPLAINED, Finding, Row

_ALLOWANCE = 10  # an RE below this over n is mostly the library's allowance for what n draws cannot show
_SHARPER_TRUTH = 3  # times as precise as the estimate; a truth's error is a bound, and would shrink the miss
_MUST_TELL = 10  # a group that could not tell error bars this many times too wide confirms nothing


def calibrate(found: dict[str, pd.DataFrame]) -> Iterator[tuple[Row, Finding]]:
    """Judge each method in each table, each table as a whole, and each method over all its tables."""
    if not found:
        return
    estimates = pd.concat([table.assign(table=id) for id, table in found.items()], ignore_index=True)
    # A price repeats the miss of its probability.
    pooled = _misses(estimates).drop_duplicates(["table", "method", "miss"])
    groups = [
        (dict(zip(keys, values, strict=True)), group["miss"].to_numpy())
        for keys, varying in ((["table", "method"], None), (["table"], "method"), (["method"], "table"))
        for values, group in pooled.groupby(keys, sort=False)
        if varying is None or group[varying].nunique() > 1
    ]
    for about, scores in groups:
        yield about, judge(Rule(len(groups)), scores)


def judge(rule: Rule, scores: np.ndarray) -> Finding:
    """Judge misses that are standard normal if their error bars are honest. `ours` is their root mean square."""
    count, size = len(scores), math.sqrt(np.mean(scores**2))
    most, least = np.sqrt(special.chdtri(count, [rule.chance, 1 - rule.chance]) / count)
    figures = f"Root mean square miss: {size:.2g} error bars. Allowed for {count}: {least:.2g} to {most:.2g}."
    verdict, why = CONFIRMED, ""
    if size < least:
        verdict, why = UNEXPLAINED, "The error bars are too wide. "
    elif size > most:
        verdict, why = UNEXPLAINED, "The error bars are too narrow, or the estimates biased. "
    elif least * _MUST_TELL < 1:
        verdict, why = NOT_COMPARABLE, "Too few estimates to tell error bars that are too wide. "
    return Finding(verdict, why + figures, size)


def _misses(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table, method and miss of each estimate whose error bar claims to be a measured standard error."""
    error = table["rel_error"]
    rows = table[
        table["reliable"]
        & ~table["method"].isin(BIASED)
        & np.isfinite(table[["log_estimate", "log_truth", "rel_error"]]).all(axis=1)
        & (error * table["n"] > _ALLOWANCE)
        & (error > _SHARPER_TRUTH * table["truth_rel_error"].fillna(0))
    ]
    ratio = (rows["log_estimate"] - rows["log_truth"]) / rows["rel_error"]
    dof = [verdicts.estimate_of(row).dof for row in rows.to_dict("records")]
    # Student's law, made normal.
    miss = -special.ndtri(special.stdtr(dof, -ratio.abs()))
    return rows[["table", "method"]].assign(miss=miss.round(7))

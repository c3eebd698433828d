"""Verdicts on single numbers. An explanation applies only where the numbers bear it out."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from rarelib.compendium.papers import RECONSTRUCTED, SAMPLE_SIZES
from rarelib.compendium.scorecard.rule import ERROR_BAR_SLACK, ROUND_OFF, TOO_WIDE, Measured, Rule

Row = Mapping[Any, Any]

REPRODUCED = "reproduced"  # our number agrees with a printed one
FITTED = "fitted"  # it agrees too, but we chose the settings to make it so
CONFIRMED = "confirmed"  # one of our own checks holds
DIFFERS = "differs"  # the numbers disagree, for a reason that we can show
NOT_COMPARABLE = "not comparable"  # the comparison is no evidence either way
UNEXPLAINED = "unexplained"  # the numbers disagree, and we do not know why
MISSING = "missing"  # there is no result to judge
VERDICTS = (REPRODUCED, FITTED, CONFIRMED, DIFFERS, NOT_COMPARABLE, UNEXPLAINED, MISSING)  # best first
FAILURES = (UNEXPLAINED, MISSING)

#: Estimators that are biased by design, shown to make that point.
BIASED = ("mcmc_poster",)
#: Rivals with a tuning parameter θ whose printed values are not on record.
LOST_THETA = ("variance_boosted", "isve")

_Z95 = 1.959964  # standard errors in half of a 95 % interval
_NEVER_NEGATIVE = ("cdf", "sf", "pdf", "probability", "price")
_ROUGHEST_TRUTH = 1e-3  # the largest relative error of a true value that can be held to a reference value
_NO_EVIDENCE = "The error bars are too wide to tell a factor of 2."


@dataclass(frozen=True)
class Finding:
    """A verdict. `difference` and `allowed` are between logarithms, so 0.01 is about 1 %."""

    verdict: str
    explanation: str = ""
    ours: float = math.nan
    truth: float = math.nan
    difference: float = math.nan
    allowed: float = math.nan


def judge_published(rule: Rule, number: Row, printed: dict[str, float], row: Row) -> Finding:
    """Judge a printed `number` by our `row`. `printed` has all that the paper prints for that estimate."""
    if number["field"] == "wnrv":
        why = "A timing: it depends on the machine and the program."
        return Finding(NOT_COMPARABLE, why, float(f"{row['rel_error'] ** 2 * row['seconds']:.1e}"))
    # The factors that turn a relative error into each printed form of it.
    forms = {"rel_error_pct": 100.0, "ci95_half_width": _Z95 * printed.get("estimate", math.nan)}
    rounding = -math.log1p(-number["unit"] / 2 / number["value"])
    if number["field"] == "estimate":
        error = next((printed[field] / factor for field, factor in forms.items() if field in printed), 0.0)
        finding = _estimate(rule, number, Measured(log(number["value"]), error, slack=rounding), row)
    else:
        finding = _error_bar(rule, number, forms[number["field"]], rounding, row)
    is_fit = finding.verdict == REPRODUCED and number["table"] in RECONSTRUCTED
    return replace(finding, verdict=FITTED) if is_fit else finding


def judge_truth(rule: Rule, row: Row) -> Finding:
    """Judge one of our estimates by the true value in its row."""
    ours, truth = estimate_of(row), truth_of(row)
    found = _compare(rule, ours, truth, row["estimate"], row["truth"])
    if row["reliable"]:
        if not rule.agree(ours, truth):
            return found(UNEXPLAINED, "An estimate called reliable misses the truth.")
        if rule.allowed(ours, truth) > TOO_WIDE:
            return found(NOT_COMPARABLE, _NO_EVIDENCE)
        return found(CONFIRMED)
    if rule.overshoots(ours, truth):
        return found(UNEXPLAINED, "It lies too far above the truth for heavy-tailed weights to be the cause.")
    return found(NOT_COMPARABLE, "Its diagnostics say that this error bar is not reliable.")


def judge_reference(rule: Rule, reference: Row, row: Row) -> Finding:
    """Judge the true value in one of our rows by the reference value, which was computed by other means."""
    ours, theirs = truth_of(row), Measured(log(reference["value"]), slack=reference["rel_tolerance"])
    found = _compare(rule, ours, theirs, row["truth"], reference["value"])
    if math.isnan(ours.log):
        return found(MISSING, "The row has no true value.")
    if ours.error > _ROUGHEST_TRUTH:
        return found(UNEXPLAINED, "Our true value is too rough to serve as one.")
    why = "Our true value misses the reference value."
    return found(CONFIRMED) if rule.agree(ours, theirs) else found(UNEXPLAINED, why)


def defect(row: Row) -> str:
    """Say what makes a row of a tidy table contradict itself, if anything."""
    if math.isnan(row["log_estimate"]):
        return "The estimate is missing."
    # A negative estimate needs a negative truth.
    sign = -1 if row["estimate"] < 0 and row["quantity"] not in _NEVER_NEGATIVE else 1
    for name in ("estimate", "truth"):
        value, logarithm = sign * row[name], row[f"log_{name}"]
        beyond_floats = max(log(value), logarithm) < -700 or min(log(value), logarithm) > 700
        absent = math.isnan(value) and math.isnan(logarithm)
        if not (absent or beyond_floats or abs(log(value) - logarithm) <= ROUND_OFF):
            return f"The columns {name} and log_{name} contradict each other."
    if row["rel_error"] < 0 or row["n"] < 0:
        return "A relative error or a sample size is negative."
    if row["reliable"] and row["n"] > 0 and not math.isfinite(row["rel_error"]):
        return "A simulation called reliable has no error bar."
    return ""


def estimate_of(row: Row) -> Measured:
    """Return our estimate in a row of a tidy table. A formula has no error."""
    return Measured(row["log_estimate"], _or(row["rel_error"], 0.0), _dof(row))


def truth_of(row: Row) -> Measured:
    """Return the true value in a row of a tidy table."""
    return Measured(row["log_truth"], _or(row["truth_rel_error"], 0.0))


def error_bar_of(row: Row, rel_error: float, paper_n: int) -> tuple[Measured, float]:
    """Return our relative error as it would be at the paper's sample size, and the noise in the paper's.

    A variance that rests on k draws has relative error 1/√k, and its square root half of that.
    """
    draws = min(_or(row.get("variance_ess", math.nan), math.inf), _dof(row) / 2)
    noise, shrink = 0.5 / math.sqrt(max(draws, 1.0)), math.sqrt(row["n"] / paper_n)
    return Measured(log(rel_error * shrink), noise, slack=ERROR_BAR_SLACK), noise * shrink


def log(value: float) -> float:
    """Return the logarithm: −∞ at 0, and NaN below."""
    return math.log(value) if value > 0 else -math.inf if value == 0 else math.nan


def _dof(row: Row) -> float:
    return max(_or(row.get("dof", math.nan), math.inf), 1.0)


def _or(value: float, default: float) -> float:
    return default if math.isnan(value) else value


def _compare(
    rule: Rule, a: Measured, b: Measured, ours: float, truth: float = math.nan
) -> Callable[..., Finding]:
    """Return a finding that only lacks its verdict and explanation."""
    return partial(Finding, ours=ours, truth=truth, difference=a.log - b.log, allowed=rule.allowed(a, b))


def _estimate(rule: Rule, number: Row, paper: Measured, row: Row) -> Finding:
    ours, truth = estimate_of(row), truth_of(row)
    found = _compare(rule, ours, paper, row["estimate"], row["truth"])
    if rule.agree(ours, paper):
        if rule.allowed(ours, paper) > TOO_WIDE:
            return found(NOT_COMPARABLE, _NO_EVIDENCE)
        return found(REPRODUCED)

    # A formula is its own truth. The printed digits must be the truth's first digits.
    is_formula = math.isnan(row["rel_error"])
    exact = row["estimate"] if is_formula else row["truth"]
    if 0 <= exact - number["value"] < number["unit"] and (is_formula or rule.agree(ours, truth)):
        return found(DIFFERS, "The printed digits are cut off rather than rounded.")

    if row["method"] in LOST_THETA and not any(rule.overshoots(side, truth) for side in (ours, paper)):
        if not row["reliable"]:
            why = "most runs miss the draws that matter, and fall short"
            return found(NOT_COMPARABLE, f"The rival's error bar is itself noise: {why}.")
        if rule.agree(ours, truth) and not rule.agree(paper, truth):
            return found(DIFFERS, "Ours agrees with the truth. The printed estimate falls short of it.")
    return found(UNEXPLAINED, "Our estimate and the printed one are too far apart.")


def _error_bar(rule: Rule, number: Row, factor: float, rounding: float, row: Row) -> Finding:
    paper_n, rel_error = SAMPLE_SIZES[number["table"]], row["rel_error"]
    if math.isnan(rel_error) or not row["n"] > 0:
        return Finding(MISSING, "The row has no relative error, or no sample size.")
    ours, noise = error_bar_of(row, rel_error, paper_n)
    paper = Measured(log(number["value"] / factor), noise, slack=rounding)
    found = _compare(rule, ours, paper, factor * math.exp(ours.log))
    if row["method"] == "m_estimator":
        # A formula has none of the noise of an error bar that was measured.
        formula, _ = error_bar_of({"n": row["n"]}, row.get("slides_rel_error", math.nan), paper_n)
        if rule.agree(replace(formula, error=0.0), replace(paper, error=0.0)):
            why = "The printed figure is that of the slides' formula, which is not the real error."
            return found(DIFFERS, why)
        return found(UNEXPLAINED, "The slides' formula does not give the printed relative error.")
    if rule.allowed(ours, paper) > TOO_WIDE or math.isinf(rel_error) and not row["reliable"]:
        return found(NOT_COMPARABLE, "The error bar is itself noise: a handful of draws carry the variance.")
    if rule.agree(ours, paper):
        return found(REPRODUCED)
    # From a tail index of 1/2 on, the sample variance keeps growing with the number of draws.
    unsettled = not row["reliable"] or row.get("tail_index", 0.0) >= 0.5
    if unsettled and ours.log < paper.log and row["n"] < paper_n:
        why = "Our shorter run has not met the largest weights, and understates its error."
        return found(NOT_COMPARABLE, why)
    if row["method"] in LOST_THETA and ours.log < paper.log and rule.agree(estimate_of(row), truth_of(row)):
        why = "The paper's θ is not on record. Ours gives a smaller error, which the truth bears out."
        return found(DIFFERS, why)
    return found(UNEXPLAINED, "Our relative error and the printed one are too far apart.")

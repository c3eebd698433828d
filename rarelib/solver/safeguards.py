"""The checks that are applied to an estimate from outside the estimator that made it.

An estimator judges its error bar by its own weights, and those cannot show a part of the event that no draw reached.
So the solver passes the estimate through `guarded`, together with whatever else is known about the problem. A
safeguard may widen the error bar or add a doubt. It never changes the value.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from rarelib.core.diagnostics import RULE_OF_THREE, check_even_weights, rounding_error
from rarelib.core.estimate import ADVICE, Estimate, annotate, doubt, format_percent, widen

BOUND = "_bound"  # ends the name of a diagnostic that is in the units of its estimate
DISAGREEMENT = 3.5  # standard errors between two estimates; honest ones differ so once in 2,000 times

_OUT_OF_BOUNDS = 4.0  # standard errors; a tight bound then gives one false alarm in 30,000
_BOUND_ROUNDING = 100  # rounding errors allowed in a bound, which is a difference of rounded terms
_BOUNDED_HITS = 200  # expected weights at their bound, from which an average is normal whatever their law
_CUT_DRAWS = RULE_OF_THREE / 2  # two standard errors of this over n allow for the draws that may be missing
_TOLERATED_BIAS = 0.5  # standard errors; a 95 % interval with this bias still covers 92 % of the time
_MOST_UNREACHED = 0.05  # of the event; a larger unreached share is doubted however wide the error bar is


def guarded(
    estimate: Estimate,
    *,
    log_max_weight: float | None = None,
    unseen_fall: float = 1.0,
    truncated: bool = False,
    distrust_even_weights: bool = False,
    unreached: Callable[[Estimate], float] | None = None,
    second_opinion: Callable[[], Estimate] | None = None,
    log_bounds: tuple[float, float] | None = None,
) -> Estimate:
    """Apply each safeguard for which there is evidence. The two that take work are skipped once there is a doubt.

    Parameters
    ----------
    log_max_weight
        The logarithm of a bound on the weights, if the estimate is their plain average.
    unseen_fall
        The share of that bound by which the weights fall short of it, in a region that is too rare for the draws.
        By default they may fall to 0 there.
    truncated
        Whether the weights fall to 0 on some set. If they are all but equal, the draws may have missed that set.
    distrust_even_weights
        Whether nearly constant weights may hide rare, large ones.
    unreached
        A function that measures the share of the event that lay out of the reach of the estimate's draws.
    second_opinion
        A function that makes a short, independent estimate of the same quantity by another method.
    log_bounds
        The logarithms of a lower and an upper bound that the true value is proven to obey.
    """
    if log_max_weight is not None:
        estimate = _allow_for_unseen(estimate, log_max_weight, unseen_fall)
    if truncated and estimate.n - estimate.diagnostics["ess"] < _CUT_DRAWS**2:
        estimate = replace(estimate, rel_error=max(estimate.rel_error, _CUT_DRAWS / estimate.n))
    if distrust_even_weights:
        estimate = check_even_weights(estimate)
    if unreached is not None and estimate.reliable:
        estimate = _check_reach(estimate, unreached(estimate))
    if second_opinion is not None and estimate.reliable:
        estimate = _cross_check(estimate, second_opinion())
    return estimate if log_bounds is None else _check_bounds(estimate, *log_bounds)


def _allow_for_unseen(estimate: Estimate, log_bound: float, fall: float) -> Estimate:
    """Widen the error bar of an average of bounded weights by what a region that no draw reached can hold.

    Such a region has a probability of about 1/n. The weights can be nearly constant except there, and then
    their spread says nothing. They may rise to the bound there, or `fall` below it by that share of it. The bound
    also settles any doubt about a few extreme weights.
    """
    acceptance = math.exp(min(estimate.log_value - log_bound, 0.0))
    estimate = annotate(estimate, acceptance=acceptance, log_upper_bound=log_bound)
    move = max(fall, 1 - acceptance)
    if not estimate.reliable and acceptance * estimate.n >= _BOUNDED_HITS:
        return widen(replace(estimate, doubts=""), 2 * move / (acceptance * estimate.n))
    return widen(estimate, move / estimate.n)


def _check_reach(estimate: Estimate, share: float) -> Estimate:
    """Doubt an estimate if the share of the event that its draws could not reach rivals its standard error."""
    estimate = annotate(estimate, unseen_share=share)
    if share <= min(_TOLERATED_BIAS * estimate.rel_error, _MOST_UNREACHED):
        return estimate
    reason = f"Its draws never reached a part of the event that holds {format_percent(share)} of it or so."
    return doubt(estimate, f"{reason} Use method='auto'.")


def _cross_check(estimate: Estimate, other: Estimate) -> Estimate:
    """Doubt an estimate that another one contradicts."""
    gap = other.log_value - estimate.log_value
    allowed = DISAGREEMENT * math.hypot(estimate.rel_error, other.rel_error)
    # An estimate that is itself in doubt tends to come out low, so it still counts if it finds more.
    if (other.reliable or gap > 0) and abs(gap) > allowed:
        return doubt(estimate, f"A short run of another method gives {other}. Use method='auto'.")
    return estimate


def _check_bounds(estimate: Estimate, log_lower: float, log_upper: float) -> Estimate:
    """Doubt an estimate that lies clearly outside bounds that the truth must obey."""
    tightest = min(log_upper, estimate.diagnostics.get("log_upper_bound", math.inf))
    estimate = annotate(estimate, log_lower_bound=log_lower, log_upper_bound=tightest)
    if not math.isfinite(estimate.log_value) or math.isnan(estimate.rel_error):
        return estimate
    slack = _OUT_OF_BOUNDS * estimate.rel_error + _BOUND_ROUNDING * rounding_error(estimate.log_value)
    advice = ADVICE if estimate.n else "Check it by a method that samples."
    if estimate.log_value + math.log1p(slack) < log_lower:
        return doubt(estimate, f"It lies below a proven lower bound: part of the event was missed. {advice}")
    if slack < 1 and estimate.log_value + math.log1p(-slack) > log_upper:
        return doubt(estimate, f"It lies above a proven upper bound. {advice}")
    return estimate


def unsampled(estimate: Estimate) -> Estimate:
    """Give a quadrature that stands in for a sampler the diagnostics that its caller may look up."""
    blank = dict.fromkeys(["ess", "variance_ess", "tail_index", "largest_share", "unseen_share"], math.nan)
    return annotate(estimate, hits=0, fell_short=False, **blank)


def without_bounds(estimate: Estimate) -> dict[str, Any]:
    """Return an estimate's diagnostics less its bounds, which do not hold for a quantity derived from it."""
    return {name: value for name, value in estimate.diagnostics.items() if not name.endswith(BOUND)}

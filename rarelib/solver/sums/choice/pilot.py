"""Choosing a plan by a pilot, and running it on fresh points."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rarelib.core.diagnostics import MIN_ESS, MOST_DISTANT, UNDERFLOW, rounding_error, summarise
from rarelib.core.estimate import ADVICE, Estimate, affine, annotate, doubt
from rarelib.core.run import DEFAULT_RTOL, Run
from rarelib.core.sampling import (
    FIRST_ROUND,
    REPLICATES,
    allocate,
    default_budget,
    extend,
    finished,
    sample_strata,
)
from rarelib.core.tally import Tally
from rarelib.lognormal.terms import Terms
from rarelib.solver.probes import unseen_error
from rarelib.solver.sums.bounds import Bounds
from rarelib.solver.sums.choice.plans import SIDES, Plan, plans
from rarelib.solver.sums.choice.shortcut import exact_if_cheaper

# Draws in the first round are halved while they cost more than this, in coordinates, down to the least.
_FIRST_WORK, _LEAST_FIRST = 2**20, 1024
_PILOT_REPLICATES = 8  # fewer and longer than the estimate's, to show what Sobol points will gain
_CHEAP = 2**16  # a plan that promises to finish within this many draws is taken without trying the others
_RETRIAL = 64  # a long run first spends one part in this many on trying each plan again,
_RETRIAL_SIZES = 2**13, 2**16  # unless that would say little more than the pilot, and up to a limit

# The draws are divided by the spread that the pilot saw, by the routes' masses, and evenly. The last two are
# defensive, since a pilot is most wrong about the routes that it sampled least.
_BY_SPREAD, _BY_MASS, _EVENLY = 0.6, 0.3, 0.1
_LEAST_SPREAD = 0.1  # of its mean, whatever the pilot saw of a route
_SOBOL_POWER = 2 / 3  # Sobol errors fall like 1/n, which makes this power of the spread the best allocation

# Up to this tail index the weights have a third moment, and a pilot's variance means something.
_LIGHT_TAIL = 0.3
_TAIL_PENALTY = 6.0  # per unit of index beyond, on the log-variance: a factor of 3 where the variance ends
_SOUND_TAIL = 0.45  # just inside a finite variance
_BEATEN = 5.0  # standard errors; pilots' errors are rough, and a false alarm would discard the best plan
_FINEST_GAP = 1e-5  # pilots that differ by less than this agree, whatever errors they claim
_MOST_DRAWS = 50.0  # as a logarithm; keeps a hopeless plan's forecast finite

_UNREACHED = (
    "No route to the threshold was found. The terms may offset each other so exactly that the sum cannot get "
    "there, and then the value is right. Quantiles at falling probabilities show where the sum ends."
)


class _Trial(NamedTuple):
    plan: Plan
    estimate: Estimate  # of the plan's own quantity
    plain_error: float  # the relative error that pseudo-random points would have had
    log_variance: float  # of one draw, halfway between pseudo-random and Sobol points
    shares: np.ndarray  # how to divide draws among the strata


def at_level(terms: Terms, level: float, run: Run, quantity: str) -> Estimate:
    """Estimate "cdf", "sf", "pdf", "put" for E(γ − S)⁺, or "call" for E(S − γ)⁺, in the unit of γ's level.

    The terms are long or mixed, and their constant is left out.
    """
    bounds = Bounds(terms, level)
    if level <= terms.floor:
        return annotate(_one_sided(bounds, quantity, above=True), plan="bounds", routes=0)
    if known := _out_of_reach(bounds, quantity):
        return annotate(bounds.checked(known, quantity), plan="bounds", routes=0)
    if known := exact_if_cheaper(terms, level, bounds, run, quantity):
        return annotate(bounds.checked(known, quantity), plan="exact", routes=0)
    scaled = bounds.scaled
    if not (trials := _pilot(scaled, quantity, bounds, run.child(0))):
        known = _one_sided(bounds, quantity, above=bool(scaled.levels(scaled.mean[:, None]) > 0))
        if terms.rank > 1:  # on a single line the search misses nothing
            known = doubt(replace(known, rel_error=math.inf), _UNREACHED)
        return annotate(known, plan="bounds", routes=0)
    best = min(trials, key=lambda trial: _rank(trial, trials))
    estimate = _estimate(bounds, quantity, best, trials, run.child(1))
    return annotate(bounds.checked(estimate, quantity), plan=best.plan.name, routes=len(best.shares))


def _estimate(bounds: Bounds, quantity: str, best: _Trial, trials: list[_Trial], run: Run) -> Estimate:
    """Run the best plan on fresh points, unless it had no rival and its trial was a first round that sufficed."""
    plan, first = best.plan, _first_round(best.plan)
    if len(trials) == 1 and _starts_at_once(plan, run):
        estimate = _convert(bounds, quantity, plan, best.estimate)
        if estimate.reliable and estimate.rel_error <= (run.rtol or 0):
            return finished(estimate, run)
        first *= 2
    strata = [stratum._replace(share=share) for stratum, share in zip(plan.strata, best.shares, strict=True)]
    conclude = partial(_conclude, bounds, quantity, plan, trials)
    return sample_strata(strata, run, sobol=True, conclude=conclude, first=first)


def _first_round(plan: Plan) -> int:
    return min(max(2 ** int(math.log2(_FIRST_WORK / plan.cost)), _LEAST_FIRST), FIRST_ROUND)


def _starts_at_once(plan: Plan, run: Run) -> bool:
    """Return whether a plan's trial can be a first round. With one stratum, it has no draws to divide."""
    affordable = (run.n or math.inf) >= _first_round(plan)
    return len(plan.strata) == 1 and run.rtol is not None and run.sobol is not False and affordable


def _one_sided(bounds: Bounds, quantity: str, above: bool) -> Estimate:
    """Answer for a sum that is always above the threshold, or always below it."""
    if quantity not in (("sf", "call") if above else ("cdf", "put")):
        return Estimate(-math.inf)
    log_value = bounds.lower[quantity] if quantity in ("put", "call") else 0.0
    return Estimate(log_value, rounding_error(log_value))


def _out_of_reach(bounds: Bounds, quantity: str) -> Estimate | None:
    """Answer from the bounds alone if one side of the threshold is too unlikely for floats to work with."""
    left, right = SIDES["cdf" if quantity == "pdf" else quantity]
    rare = min(left, right, key=bounds.upper.__getitem__)
    if quantity not in (rare, "pdf"):
        return None if bounds.upper[rare] > UNDERFLOW else _one_sided(bounds, quantity, rare == left)
    if bounds.upper[rare] > -(MOST_DISTANT**2) / 2:
        return None
    reason = f"The threshold is over {MOST_DISTANT:,.0f} standard deviations out. Take the value as 0."
    return doubt(Estimate(bounds.upper[rare], math.inf), reason)


def _pilot(terms: Terms, quantity: str, bounds: Bounds, run: Run) -> list[_Trial]:
    """Try the plans until one is plainly good enough. If the run will be long, try them all again at length."""
    budget = run.n or default_budget(terms.dim)
    trials: list[_Trial] = []
    needed = math.inf
    for plan in plans(terms, quantity, run):
        masses = np.array([stratum.share for stratum in plan.strata]) ** _SOBOL_POWER
        size, replicates = _first_round(plan), REPLICATES
        if trials or not _starts_at_once(plan, run):  # choosing should cost less than estimating
            size, replicates = size // 2, _PILOT_REPLICATES
        trials.append(trial := _try(plan, masses, size, run.child(1, len(trials)), replicates))
        found = trial.estimate.diagnostics
        if found["ess"] > MIN_ESS and found["tail_index"] < _SOUND_TAIL:
            log_wanted = _convert(bounds, quantity, plan, trial.estimate).log_value
            log_wanted += math.log(run.rtol or DEFAULT_RTOL)
            needed = min(needed, math.exp(min(trial.log_variance - 2 * log_wanted, _MOST_DRAWS)))
        if min(needed, budget) <= _CHEAP and needed < math.inf:
            return trials
    size, (least, most) = int(min(needed, budget)) // _RETRIAL, _RETRIAL_SIZES
    if size < least:
        return trials
    return [_try(t.plan, t.shares, min(size, most), run.child(2, i)) for i, t in enumerate(trials)]


def _try(plan: Plan, shares: np.ndarray, n: int, run: Run, replicates: int = _PILOT_REPLICATES) -> _Trial:
    found: dict[int, Tally] = {}
    sizes = np.maximum(allocate(shares, n, replicates), 2)
    extend(found, plan.strata, sizes, replicates, run)
    tallies = list(found.values())
    estimate = _summary(plan, tallies)
    if not math.isfinite(estimate.log_value):
        return _Trial(plan, estimate, math.inf, math.inf, shares)
    units = np.exp(np.array([t.scale for t in tallies]) - estimate.log_value)
    means = units * np.array([t.mean for t in tallies])
    variances = units**2 * np.array([t.central[0] / t.n for t in tallies])
    plain_error = max(math.sqrt(variances @ (1 / sizes) / replicates), estimate.rel_error)
    log_variance = math.log(plain_error * estimate.rel_error * estimate.n) + 2 * estimate.log_value
    seen = np.sqrt(variances + (_LEAST_SPREAD * means) ** 2) ** _SOBOL_POWER
    shares = _BY_SPREAD * seen / seen.sum() + _BY_MASS * shares / shares.sum() + _EVENLY / len(shares)
    return _Trial(plan, estimate, plain_error, log_variance, shares)


def _summary(plan: Plan, tallies: list[Tally]) -> Estimate:
    """Add up a plan's strata, with an error bar that allows for what its draws and its routes leave out."""
    estimate = summarise(tallies, smooth=True)
    if not math.isfinite(estimate.log_value):
        return estimate
    unseen = math.hypot(unseen_error(plan.probes, tallies, estimate.log_value), plan.neglected)
    estimate = annotate(
        replace(estimate, rel_error=math.hypot(estimate.rel_error, unseen)), unseen_share=unseen
    )
    # A few towering weights are no cause for doubt once the error bar allows for more than the largest of them.
    allowed_for = estimate.diagnostics["ess"] >= MIN_ESS and unseen > estimate.diagnostics["largest_share"]
    return replace(estimate, doubts="") if allowed_for else estimate


def _rank(trial: _Trial, trials: list[_Trial]) -> tuple[bool, bool, float]:
    """Order plans by cost, but never for a small error bar alone: a plan that misses mass comes out low."""
    if not math.isfinite(trial.log_variance):
        return True, True, math.inf
    low = _beaten(trial.plan, trial.estimate.log_value, trial.plain_error, trials)
    found = trial.estimate.diagnostics
    heaviness = _TAIL_PENALTY * max(found["tail_index"] - _LIGHT_TAIL, 0)
    return low, found["ess"] < MIN_ESS, trial.log_variance + math.log(trial.plan.cost) + heaviness


def _beaten(plan: Plan, log_value: float, error: float, trials: list[_Trial]) -> bool:
    """Return whether a pilot for the same quantity found clearly more than this value."""
    for other in trials:
        if other.plan.quantity == plan.quantity and -math.inf < log_value < other.estimate.log_value:
            ratio = math.exp(log_value - other.estimate.log_value)
            if 1 - ratio > _BEATEN * math.hypot(other.plain_error, ratio * error, _FINEST_GAP):
                return True
    return False


def _conclude(
    bounds: Bounds, quantity: str, plan: Plan, trials: list[_Trial], tallies: list[Tally]
) -> Estimate:
    estimate = _summary(plan, tallies)
    if _beaten(plan, estimate.log_value, estimate.rel_error, trials):
        estimate = doubt(estimate, f"One of its pilots found more of the event. {ADVICE}")
    return _convert(bounds, quantity, plan, estimate)


def _convert(bounds: Bounds, quantity: str, plan: Plan, estimate: Estimate) -> Estimate:
    """Turn an estimate from the other side into the one asked for: by the complement, or by put-call parity."""
    if plan.quantity == quantity:
        return estimate
    if quantity in ("cdf", "sf"):
        return affine(estimate, 1.0, -1)
    return affine(estimate, bounds.forward if quantity == "call" else -bounds.forward)

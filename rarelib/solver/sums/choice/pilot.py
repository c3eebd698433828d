"""The default method for a log-normal sum: choose a plan by pilot runs, and run it on fresh points.

A plan that misses a part of the event comes out low, and often with a small error bar. So the pilot runs are compared
by their values first, and only then by their variances.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rarelib.core.diagnostics import MIN_ESS, MOST_DISTANT, UNDERFLOW, rounding_error, summarise
from rarelib.core.estimate import ADVICE, Estimate, affine, annotate, doubt, widen
from rarelib.core.run import DEFAULT_RTOL, Run
from rarelib.core.sampling import FIRST_ROUND, allocate, default_budget, extend, sample_strata
from rarelib.core.tally import Tally
from rarelib.lognormal.terms import Terms
from rarelib.solver.probes import spike_error, unseen_error
from rarelib.solver.sums.bounds import Bounds
from rarelib.solver.sums.choice.plans import SIDES, Plan, plans
from rarelib.solver.sums.choice.shortcut import exact_if_cheaper

_MANY_TERMS = 200  # with more terms, a draw is so costly that the first round is cut to a quarter
_PILOT_REPLICATES = 8  # fewer and longer than the estimate's, to show what Sobol points will gain
_CHEAP = 2**16  # a plan that promises to finish within this many draws is taken without trying the others
_RETRIAL = 64  # a long run first spends one draw in this many on a second pilot run of each plan
_LEAST_RETRIAL = 2**13  # draws; a shorter second pilot run would say little more than the first
_MOST_RETRIAL = 2**16  # draws; a longer one would not change the choice
_BY_SPREAD = 0.6  # of the draws go to the strata in proportion to the spread that the pilot run saw
_BY_MASS = 0.3  # of the draws follow the strata's masses, since a pilot run misjudges the lighter strata
_EVENLY = 0.1  # of the draws are spread evenly, since the masses are only rough
_LEAST_SPREAD = 0.1  # of a stratum's mean; a smaller spread in a pilot run may be luck
_SOBOL_POWER = 2 / 3  # Sobol errors fall like 1/n, which makes this power of the spread the best allocation
_LIGHT_TAIL = 0.3  # up to this tail index the weights have a third moment, so a pilot's variance is sound
_TAIL_PENALTY = 6.0  # on the log-variance, per unit of index beyond that; it triples a barely finite one
_SOUND_TAIL = 0.45  # a pilot run forecasts the draws only if its tail index shows a finite variance
_BEATEN = 5.0  # standard errors; a pilot's error is rough, and a false alarm would discard the best plan
_FINEST_GAP = 1e-5  # pilot runs that differ by less than this agree, whatever errors they claim
_LOG_MOST_DRAWS = 50.0  # keeps a hopeless plan's forecast finite

_NO_ROUTE = (
    "No route to the threshold was found. The terms may offset each other so exactly that the sum cannot get "
    "there, and then the value is right. Quantiles at falling probabilities show where the sum ends."
)


class _Pilot(NamedTuple):
    """What a pilot run of one plan found."""

    plan: Plan
    estimate: Estimate  # of the plan's own quantity, which may be the other tail
    plain_error: float  # the relative error that pseudo-random points would have had
    log_variance: float  # of one draw; the mean of the logarithms for pseudo-random and Sobol points
    shares: np.ndarray  # how to divide draws among the strata


def at_level(terms: Terms, level: float, run: Run, quantity: str) -> Estimate:
    """Estimate "cdf", "sf", "pdf", "put" for E(γ − S)⁺, or "call" for E(S − γ)⁺, at the threshold γ of a level.

    The terms are long or mixed, and their constant is left out. The result is in the level's unit: see `Terms`.
    """
    bounds = Bounds(terms, level)
    if level <= terms.floor:
        return annotate(_one_sided(bounds, quantity, above=True), plan="bounds", routes=0)
    if known := _out_of_reach(bounds, quantity):
        return annotate(bounds.checked(known, quantity), plan="bounds", routes=0)
    if known := exact_if_cheaper(terms, level, bounds, run, quantity):
        return annotate(bounds.checked(known, quantity), plan="exact", routes=0)
    scaled = bounds.scaled
    if not (pilots := _pilot_runs(scaled, quantity, bounds, run.child(0))):
        known = _one_sided(bounds, quantity, above=bool(scaled.levels(scaled.mean[:, None]) > 0))
        if terms.rank > 1:  # With rank 1 there is only one line, so the search misses nothing.
            known = doubt(replace(known, rel_error=math.inf), _NO_ROUTE)
        return annotate(known, plan="bounds", routes=0)
    best = min(pilots, key=lambda pilot: _rank(pilot, pilots))
    plan = best.plan
    strata = [stratum._replace(share=share) for stratum, share in zip(plan.strata, best.shares, strict=True)]
    conclude = partial(_conclude, bounds, quantity, plan, pilots)
    estimate = sample_strata(strata, run.child(1), sobol=True, conclude=conclude, first=_first_round(scaled))
    return annotate(bounds.checked(estimate, quantity), plan=plan.name, routes=len(strata))


def _first_round(terms: Terms) -> int:
    return FIRST_ROUND // 4 if terms.dim > _MANY_TERMS else FIRST_ROUND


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


def _pilot_runs(terms: Terms, quantity: str, bounds: Bounds, run: Run) -> list[_Pilot]:
    """Try the plans until one is plainly good enough. If the run will be long, try them all again at length."""
    budget = run.n or default_budget(terms.dim)
    pilots: list[_Pilot] = []
    needed = math.inf
    for plan in plans(terms, quantity, run):
        masses = np.array([stratum.share for stratum in plan.strata]) ** _SOBOL_POWER
        pilots.append(pilot := _pilot_run(plan, masses, _first_round(terms) // 2, run.child(1, len(pilots))))
        found = pilot.estimate.diagnostics
        if found["ess"] > MIN_ESS and found["tail_index"] < _SOUND_TAIL:
            log_wanted = _convert(bounds, quantity, plan, pilot.estimate).log_value
            log_wanted += math.log(run.rtol or DEFAULT_RTOL)
            needed = min(needed, math.exp(min(pilot.log_variance - 2 * log_wanted, _LOG_MOST_DRAWS)))
        if min(needed, budget) <= _CHEAP and needed < math.inf:
            return pilots
    size = min(int(min(needed, budget)) // _RETRIAL, _MOST_RETRIAL)
    if size < _LEAST_RETRIAL:
        return pilots
    return [_pilot_run(t.plan, t.shares, size, run.child(2, i)) for i, t in enumerate(pilots)]


def _pilot_run(plan: Plan, shares: np.ndarray, n: int, run: Run) -> _Pilot:
    """Run a plan briefly, and work out how its draws should be divided among its strata."""
    found: dict[int, Tally] = {}
    sizes = np.maximum(allocate(shares, n, _PILOT_REPLICATES), 2)
    extend(found, plan.strata, sizes, _PILOT_REPLICATES, run)
    tallies = list(found.values())
    estimate = _summary(plan, tallies)
    if not math.isfinite(estimate.log_value):
        return _Pilot(plan, estimate, math.inf, math.inf, shares)
    units = np.exp(np.array([t.scale for t in tallies]) - estimate.log_value)
    means = units * np.array([t.mean for t in tallies])
    variances = units**2 * np.array([t.central[0] / t.n for t in tallies])
    plain_error = max(math.sqrt(variances @ (1 / sizes) / _PILOT_REPLICATES), estimate.rel_error)
    log_variance = math.log(plain_error * estimate.rel_error * estimate.n) + 2 * estimate.log_value
    seen = np.sqrt(variances + (_LEAST_SPREAD * means) ** 2) ** _SOBOL_POWER
    shares = _BY_SPREAD * seen / seen.sum() + _BY_MASS * shares / shares.sum() + _EVENLY / len(shares)
    return _Pilot(plan, estimate, plain_error, log_variance, shares)


def _summary(plan: Plan, tallies: list[Tally]) -> Estimate:
    """Add up a plan's strata, with an error bar that allows for what its draws and its routes leave out."""
    estimate = summarise(tallies, smooth=True)
    if not math.isfinite(estimate.log_value):
        return estimate
    spikes = [spike_error(tally, estimate.log_value) for tally in tallies if plan.grazing]
    unseen = math.hypot(unseen_error(plan.probes, tallies, estimate.log_value), plan.neglected, *spikes)
    estimate = annotate(widen(estimate, unseen), unseen_share=unseen)
    # A few very large weights are no cause for doubt if the error bar allows for more than the largest of them.
    allowed_for = estimate.diagnostics["ess"] >= MIN_ESS and unseen > estimate.diagnostics["largest_share"]
    return replace(estimate, doubts="") if allowed_for else estimate


def _rank(pilot: _Pilot, pilots: list[_Pilot]) -> tuple[bool, bool, float]:
    """Return a key that is least for the best plan. A plan whose value is too low comes last, however precise."""
    if not math.isfinite(pilot.log_variance):
        return True, True, math.inf
    low = _beaten(pilot.plan, pilot.estimate.log_value, pilot.plain_error, pilots)
    found = pilot.estimate.diagnostics
    heaviness = _TAIL_PENALTY * max(found["tail_index"] - _LIGHT_TAIL, 0)
    return low, found["ess"] < MIN_ESS, pilot.log_variance + heaviness


def _beaten(plan: Plan, log_value: float, error: float, pilots: list[_Pilot]) -> bool:
    """Return whether a pilot run for the same quantity found clearly more than this value."""
    for other in pilots:
        if other.plan.quantity == plan.quantity and -math.inf < log_value < other.estimate.log_value:
            ratio = math.exp(log_value - other.estimate.log_value)
            if 1 - ratio > _BEATEN * math.hypot(other.plain_error, ratio * error, _FINEST_GAP):
                return True
    return False


def _conclude(
    bounds: Bounds, quantity: str, plan: Plan, pilots: list[_Pilot], tallies: list[Tally]
) -> Estimate:
    """Turn the tallies into an estimate of the quantity that was asked for."""
    estimate = _summary(plan, tallies)
    if _beaten(plan, estimate.log_value, estimate.rel_error, pilots):
        estimate = doubt(estimate, f"One of its pilots found more of the event. {ADVICE}")
    return _convert(bounds, quantity, plan, estimate)


def _convert(bounds: Bounds, quantity: str, plan: Plan, estimate: Estimate) -> Estimate:
    """Turn an estimate from the other side into the one asked for: by the complement, or by put-call parity."""
    if plan.quantity == quantity:
        return estimate
    if quantity in ("cdf", "sf"):
        return affine(estimate, 1.0, -1)
    return affine(estimate, bounds.forward if quantity == "call" else -bounds.forward)

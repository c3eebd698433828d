"""Choosing a plan by a pilot, and running it on fresh points."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rarelib.core.diagnostics import summarise
from rarelib.core.estimate import ADVICE, Estimate, affine, annotate, doubt
from rarelib.core.run import DEFAULT_RTOL, Run
from rarelib.core.sampling import allocate, default_budget, extend, sample_strata
from rarelib.core.tally import Tally
from rarelib.lognormal.auto.plans import Plan, plans
from rarelib.lognormal.terms import Terms

PILOT = 2048  # draws
_PILOT_REPLICATES = 8
_CHEAP = 2**16  # a plan that promises to finish within this many draws is taken without trying the others


class _Trial(NamedTuple):
    plan: Plan
    estimate: Estimate  # of the plan's own quantity
    plain_error: float  # the relative error that pseudo-random points would have had
    log_variance: float  # of one draw, halfway between pseudo-random and Sobol points
    shares: np.ndarray  # how to divide draws among the strata


def auto(terms: Terms, gamma: float, run: Run, quantity: str) -> Estimate:
    """Estimate "cdf", "sf", "pdf", "put" for E(γ − S)⁺, or "call" for E(S − γ)⁺."""
    scaled = replace(terms, mean=terms.mean - math.log(gamma))
    trials = _pilot(scaled, quantity, run.child(0))
    best = min(trials, key=lambda trial: _rank(trial, trials))
    strata = [
        stratum._replace(share=share) for stratum, share in zip(best.plan.strata, best.shares, strict=True)
    ]
    conclude = partial(_conclude, scaled, quantity, best.plan, trials)
    estimate = sample_strata(strata, run.child(1), sobol=True, conclude=conclude)
    power = {"pdf": -1, "put": 1, "call": 1}.get(quantity, 0)
    estimate = replace(estimate, log_value=estimate.log_value + power * math.log(gamma))
    return annotate(estimate, plan=best.plan.name, routes=len(strata))


def _pilot(terms: Terms, quantity: str, run: Run) -> list[_Trial]:
    """Try the plans until one is plainly good enough. If the run will be long, try them all again at length."""
    budget = run.n or default_budget(terms.dim)
    trials: list[_Trial] = []
    needed = math.inf
    for plan in plans(terms, quantity, run):
        trials.append(
            trial := _try(
                plan, np.array([s.share for s in plan.strata]) ** (2 / 3), PILOT, run.child(1, len(trials))
            )
        )
        if _sound(trial):
            wanted = _convert(terms, quantity, plan, trial.estimate).log_value + math.log(
                run.rtol or DEFAULT_RTOL
            )
            needed = min(needed, math.exp(min(trial.log_variance - 2 * wanted, 50)))
        if min(needed, budget) <= _CHEAP and needed < math.inf:
            return trials
    size = int(min(needed, budget)) // 64
    if size < 4 * PILOT:
        return trials
    return [_try(t.plan, t.shares, min(size, 32 * PILOT), run.child(2, i)) for i, t in enumerate(trials)]


def _try(plan: Plan, shares: np.ndarray, n: int, run: Run) -> _Trial:
    found: dict[int, Tally] = {}
    sizes = np.maximum(allocate(shares, n, _PILOT_REPLICATES), 2)
    extend(found, plan.strata, sizes, _PILOT_REPLICATES, run)
    tallies = list(found.values())
    estimate = summarise(tallies)
    if not math.isfinite(estimate.log_value):
        return _Trial(plan, estimate, math.inf, math.inf, shares)
    units = np.exp(np.array([t.scale for t in tallies]) - estimate.log_value)
    means = units * np.array([t.mean for t in tallies])
    variances = units**2 * np.array([t.central[0] / t.n for t in tallies])
    plain_error = max(math.sqrt(variances @ (1 / sizes) / _PILOT_REPLICATES), estimate.rel_error)
    log_variance = math.log(plain_error * estimate.rel_error * estimate.n) + 2 * estimate.log_value
    # Sobol errors fall like 1/n, which makes the power 2/3 of the spread the best allocation.
    seen = (variances + 0.01 * means**2) ** (1 / 3)
    return _Trial(
        plan, estimate, plain_error, log_variance, 0.7 * seen / seen.sum() + 0.3 * shares / shares.sum()
    )


def _sound(trial: _Trial) -> bool:
    found = trial.estimate.diagnostics
    return found["ess"] > 50 and found["tail_index"] < 0.45


def _rank(trial: _Trial, trials: list[_Trial]) -> tuple[bool, bool, float]:
    """Order plans by cost, but never for a small error bar alone: a plan that misses mass comes out low."""
    if not math.isfinite(trial.log_variance):
        return True, True, math.inf
    low = any(
        other.plan.quantity == trial.plan.quantity
        and _gap(other.estimate, other.plain_error, trial.estimate, trial.plain_error) > 5
        for other in trials
    )
    found = trial.estimate.diagnostics
    heaviness = 6 * max(found["tail_index"] - 0.3, 0)
    return low, found["ess"] < 50, trial.log_variance + math.log(trial.plan.cost) + heaviness


def _gap(a: Estimate, a_error: float, b: Estimate, b_error: float) -> float:
    """Return by how many standard errors a lies above b."""
    if not math.isfinite(a.log_value + b.log_value):
        return 0.0
    ratio = math.exp(min(b.log_value - a.log_value, 50))
    return (1 - ratio) / math.hypot(a_error, ratio * b_error, 1e-5)


def _conclude(
    terms: Terms, quantity: str, plan: Plan, trials: list[_Trial], tallies: list[Tally]
) -> Estimate:
    estimate = summarise(tallies, smooth=True)
    estimate = replace(estimate, rel_error=math.hypot(estimate.rel_error, plan.neglected))
    for trial in trials:
        rival = trial.plan.quantity == plan.quantity and trial.plan is not plan
        if rival and _gap(trial.estimate, trial.plain_error, estimate, estimate.rel_error) > 6:
            estimate = doubt(estimate, f"The pilot of another estimator found more of the event. {ADVICE}")
            break
    return _convert(terms, quantity, plan, estimate)


def _convert(terms: Terms, quantity: str, plan: Plan, estimate: Estimate) -> Estimate:
    """Turn an estimate from the other side into the one asked for: by the complement, or by put-call parity."""
    if plan.quantity == quantity:
        return estimate
    if quantity in ("cdf", "sf"):
        return affine(estimate, 1.0, -1)
    forward = float(np.exp(terms.mean + terms.sd**2 / 2).sum()) - 1
    return affine(estimate, forward if quantity == "call" else -forward)

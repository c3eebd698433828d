"""Estimate each term's mean in a tail, by size-biasing.

Weighting the law of Y by exp(Yᵢ) moves its mean by the i-th column of Σ. So E[Xᵢ; event] is E[Xᵢ] times the probability
of the event under that moved law. Each term thus gets a rare-event estimate of its own.
"""

import math
from dataclasses import replace

import numpy as np

from rarelib.core.diagnostics import rounding_error
from rarelib.core.estimate import ADVICE, Estimate, doubt
from rarelib.core.progress import progress
from rarelib.core.run import Run
from rarelib.core.sampling import finished
from rarelib.lognormal.terms import Terms
from rarelib.solver.safeguards import DISAGREEMENT, without_bounds
from rarelib.solver.sums.thresholds import Method, at_threshold

_OWN_SHARE = 0.9  # of rtol, for each term's own probability
_COMMON_SHARE = 0.4  # of rtol, for the event's probability; the two squares add up to less than 1
_FALSE_ALARM = DISAGREEMENT + 1  # standard errors; one alarm would doubt every term, so it is made rarer


def tail_means(method: Method, terms: Terms, x: float, run: Run, tail: str) -> list[Estimate]:
    """Estimate the mean of each signed term, given the event of the "cdf" or the "sf" at x."""

    def estimate(terms: Terms, quantity: str, index: int, share: float) -> Estimate:
        return at_threshold(method, terms, x, run.child(index, rtol=run.rtol and share * run.rtol), quantity)

    event = estimate(terms, tail, 0, _COMMON_SHARE)
    if event.log_value == -math.inf:
        sign = ">" if tail == "sf" else "≤"
        reason = f"S {sign} {x:g} has probability 0, so there is nothing to share out."
        raise ValueError(f"{reason} {event.doubts}".strip())
    moved: list[Estimate] = []
    with progress() as show:
        for i, column in enumerate(terms.cov):
            moved.append(estimate(replace(terms, mean=terms.mean + column), tail, 2 + i, _OWN_SHARE))
            draws = sum(one.n for one in moved)
            show(draws, draws * terms.dim // len(moved))
    log_means = terms.mean + terms.sd**2 / 2
    if moved and math.isfinite(x):
        # E[S − x; event] is a call, or minus a put.
        excess = estimate(terms, "call" if tail == "sf" else "put", 1, _OWN_SHARE)
        with np.errstate(divide="ignore"):
            log_sizes = np.r_[log_means, np.log(abs(terms.constant - x)), 0.0]
        signs = np.r_[terms.signs, np.sign(terms.constant - x), -1 if tail == "sf" else 1]
        *moved, event, _ = _reconciled([*moved, event, excess], log_sizes, signs)
    each_term = zip(terms.signs.tolist(), log_means.tolist(), moved, strict=True)
    return [_ratio(*one, event, run) for one in each_term]


def _reconciled(estimates: list[Estimate], log_sizes: np.ndarray, signs: np.ndarray) -> list[Estimate]:
    """Adjust independent estimates so that Σ sign · size · estimate = 0, as the true values must.

    Each moves by its share of the variance. That is least squares, so no error grows. If the sum is too far from 0,
    they are all doubted instead.
    """
    logs, errors = log_sizes + [e.log_value for e in estimates], np.array([e.rel_error for e in estimates])
    if not all(e.reliable for e in estimates) or not errors.any():
        return estimates
    parts = signs * np.exp(logs - logs.max())
    gap, noise = parts.sum(), np.linalg.norm(parts * errors)
    if abs(gap) > _FALSE_ALARM * noise + rounding_error(logs.max()) * len(parts):
        reason = f"The contributions do not add up to the conditional mean. {ADVICE}"
        return [doubt(estimate, reason) for estimate in estimates]
    steps = -gap * parts * (errors / max(noise, abs(gap) / _FALSE_ALARM, 1e-300)) ** 2
    moves = zip(estimates, steps, strict=True)
    return [replace(e, log_value=e.log_value + math.log1p(step)) for e, step in moves]


def _ratio(sign: float, log_mean: float, moved: Estimate, event: Estimate, run: Run) -> Estimate:
    """Return a term's mean given the event: its plain mean, times the moved probability over the event's own."""
    log_value = log_mean + moved.log_value - event.log_value
    estimate = replace(
        moved,
        log_value=log_value,
        sign=int(sign),
        rel_error=math.hypot(moved.rel_error, event.rel_error, rounding_error(log_mean)),
        doubts=moved.doubts or event.doubts,
        diagnostics=without_bounds(moved),
    )
    return finished(estimate, run)

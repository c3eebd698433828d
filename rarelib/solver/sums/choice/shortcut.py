"""`auto` takes `exact` in place of sampling if the caller left that open, and a count of operations favours it."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from rarelib.core.estimate import Estimate
from rarelib.core.run import DEFAULT_RTOL, Run
from rarelib.core.sampling import FIRST_ROUND, default_budget
from rarelib.lognormal.terms import Terms
from rarelib.solver.safeguards import unsampled
from rarelib.solver.sums.bounds import Bounds
from rarelib.solver.sums.choice.plans import draw_cost
from rarelib.solver.sums.exact.one_factor import additions, one_factor
from rarelib.solver.sums.exact.quadrature import at_levels

# Costs in coordinates of a draw, fitted once to timings, so that no choice depends on a clock.
_SAMPLING_START, _EXACT_START, _ADDITION = 400_000, 100_000, 70_000
_DEPTH = 500.0  # minus the log-probability at which an addition costs twice as much
_DRAWS, _SOBOL_GAIN = 2**16, 1.5  # skewed terms need about 2¹⁶ (0.001 / rtol)^1.5 draws
# A term's own deviation, beside its whole one and by itself. Below either, the quadrature is slow or loses digits.
_THIN, _THINNEST = 0.01, 1e-4
_LEAST_SKEW = 0.1  # of those draws, for terms that a common factor leaves nearly normal


def exact_if_cheaper(terms: Terms, level: float, bounds: Bounds, run: Run, quantity: str) -> Estimate | None:
    """Return a quantity by quadrature, or None if it should be sampled.

    The count takes the caller's own `rtol`, so that the steps of a search choose alike and share their convolutions.
    """
    if run.free_rtol is None or terms.mixed or terms.singular:
        return None
    if (count := additions(terms.mean, terms.cov)) == math.inf:
        return None
    own = one_factor(terms.cov)[1]
    if np.any(own < np.maximum(_THIN * terms.sd, _THINNEST)):
        return None
    depth = -min(bounds.upper["cdf"], bounds.lower["sf"])
    laws = 2 if quantity in ("put", "call") else 1
    cost = laws * (_EXACT_START + _ADDITION * count) * (1 + depth / _DEPTH)
    if cost > _SAMPLING_START + _draws(terms, own, depth, run.free_rtol) * draw_cost(terms, 1):
        return None
    (estimate,) = at_levels(terms.mean, terms.cov, np.array([level]), quantity)
    sound = estimate.reliable and estimate.rel_error <= run.free_rtol and math.isfinite(estimate.log_value)
    return unsampled(estimate) if sound else None


def _draws(terms: Terms, own: np.ndarray, depth: float, rtol: float) -> float:
    """Forecast a sampler's draws from how far the event bends the terms' own parts, as in `plans`."""
    shares = special.softmax(terms.mean)
    skew = 2 * depth * np.sum((shares * own**2) ** 2) / (shares @ terms.cov @ shares)
    draws = _DRAWS * np.clip(skew, _LEAST_SKEW, 1) * (DEFAULT_RTOL / rtol) ** _SOBOL_GAIN
    return min(max(draws, FIRST_ROUND), default_budget(terms.dim))

"""Decide whether `auto` should integrate a sum exactly in place of sampling it.

It may do so only if the caller gave neither `n` nor `points`. It then compares the work of the two ways, counted in
coordinates of a draw. The costs were fitted to timings once, so that no choice depends on a clock.
"""

import math

import numpy as np
from scipy import special

from rarelib.core.estimate import Estimate
from rarelib.core.run import DEFAULT_RTOL, Run
from rarelib.core.sampling import FIRST_ROUND, default_budget
from rarelib.lognormal.terms import Terms
from rarelib.solver.safeguards import unsampled
from rarelib.solver.sums.bounds import Bounds
from rarelib.solver.sums.exact import at_levels, convolutions, one_factor

_SAMPLING_START = 400_000  # the work of a sampler's set-up, pilot run and probes
_CONVOLUTION = 70_000  # the work of adding two laws
_DEEP = 500.0  # minus the log-probability at which a convolution takes twice as long
_SKEWED_DRAWS = 2**16  # what a sampler needs for the default rtol, if the event skews the terms
_LEAST_SKEW = 0.1  # of those draws are needed even if the terms stay nearly normal
_SOBOL_GAIN = 1.5  # the draws grow like this power of 1 / rtol
_THIN = 0.01  # of a term's standard deviation; if the common factor leaves it less, the quadrature is slow
_THINNEST = 1e-4  # if the factor leaves a term a smaller standard deviation, the quadrature loses digits


def exact_if_cheaper(terms: Terms, level: float, bounds: Bounds, run: Run, quantity: str) -> Estimate | None:
    """Return a quantity by quadrature, or None if it should be sampled.

    The choice rests on the caller's own `rtol`. So all the steps of a quantile's search choose alike.
    """
    if run.free_rtol is None or terms.mixed or terms.singular:
        return None
    try:
        loadings, own = one_factor(terms.cov)
    except ValueError:
        return None
    if np.any(own < np.maximum(_THIN * terms.sd, _THINNEST)):
        return None
    depth = -min(bounds.upper["cdf"], bounds.lower["sf"])
    laws = 2 if quantity in ("put", "call") else 1
    cost = laws * _CONVOLUTION * (1 + convolutions(terms.mean, own, loadings)) * (1 + depth / _DEEP)
    each_draw = 5 + terms.dim + terms.dim**2 / 250  # its overhead, its coordinates, and a matrix product
    if cost > _SAMPLING_START + _draws(terms, own, depth, run.free_rtol) * each_draw:
        return None
    (estimate,) = at_levels(terms.mean, terms.cov, np.array([level]), quantity)
    sound = estimate.reliable and estimate.rel_error <= run.free_rtol and math.isfinite(estimate.log_value)
    return unsampled(estimate) if sound else None


def _draws(terms: Terms, own: np.ndarray, depth: float, rtol: float) -> float:
    """Forecast the draws that a sampler needs, from how far the event skews the terms' own parts."""
    shares = special.softmax(terms.mean)
    skew = 2 * depth * np.sum((shares * own**2) ** 2) / (shares @ terms.cov @ shares)
    draws = _SKEWED_DRAWS * np.clip(skew, _LEAST_SKEW, 1) * (DEFAULT_RTOL / rtol) ** _SOBOL_GAIN
    return min(max(draws, FIRST_ROUND), default_budget(terms.dim))

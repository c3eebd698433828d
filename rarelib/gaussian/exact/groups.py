"""The probability of a box without Monte Carlo, where the covariance allows it.

The coordinates are split into independent groups. Each must be a single coordinate, have one common factor, or
be a Markov chain in the given order. Each integral is refined until it settles; its last change is its error.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special

from rarelib.core.diagnostics import rounding_error
from rarelib.core.estimate import Estimate, doubt
from rarelib.core.run import Run
from rarelib.gaussian.box import Box
from rarelib.gaussian.exact import markov
from rarelib.numerics.interval import all_moments, log_probability
from rarelib.numerics.special import LOG_SQRT_2PI

_DROP = 45.0  # the integrand is followed until its logarithm has fallen by this much


def exact(box: Box, run: Run) -> Estimate:
    """Return the probability of a box that is not empty, or refuse a covariance with none of the structures."""
    from scipy.sparse.csgraph import connected_components

    _, labels = connected_components(box.corr != 0, directed=False)
    sizes = np.bincount(labels)
    alone = sizes[labels] == 1
    log_value = float(log_probability(box.lower[alone], box.upper[alone], box.width[alone]).sum())
    error = 0.0
    for label in np.flatnonzero(sizes > 1):
        log_part, change = _group(box.take(np.flatnonzero(labels == label)))
        log_value, error = log_value + log_part, error + change
    estimate = Estimate(min(log_value, 0.0), error + rounding_error(log_value) + 1e-14 * box.dim)
    reason = "The quadrature did not settle to three digits. Use method='auto'."
    return estimate if error < 1e-3 else doubt(estimate, reason)


def _group(box: Box) -> tuple[float, float]:
    box.require_full_rank("method='exact'")
    # Rounding in the correlations is magnified by the inverse of the smallest conditional variance.
    if (loadings := _loadings(box.corr)) is not None:
        log_value, change = _refine(_over_factor(box, loadings), levels=9)
        spare = 1 - np.max(loadings**2)
    elif markov.is_markov(box.corr):
        log_value, change = _refine(markov.propagator(box), levels=3)
        spare = 1 - np.max(np.diag(box.corr, 1) ** 2)
    else:
        raise ValueError(
            "method='exact' needs independent groups of coordinates, each with one common factor (such as equal "
            "positive correlations) or Markov (such as a Brownian path); this covariance is not of that kind. "
            "Use method='auto'"
        )
    return log_value, change + 1e-15 * (1 + abs(log_value)) / spare


def _refine(integral: Callable[[int], float], levels: int) -> tuple[float, float]:
    value = integral(0)
    for level in range(1, levels):
        previous, value = value, integral(level)
        if abs(value - previous) < 1e-10 + rounding_error(value):
            break
    return value, abs(value - previous)


def _loadings(corr: np.ndarray) -> np.ndarray | None:
    """Return a with corr[i, j] = a[i] a[j] off the diagonal and every |a[i]| < 1, if there is one."""
    if len(corr) == 2:
        return math.sqrt(abs(corr[0, 1])) * np.sign(corr[0])
    if not corr.all() or not (square := corr[0, 1] * corr[0, 2] / corr[1, 2]) > 0:
        return None
    loadings = corr[0] / math.sqrt(square)
    loadings[0] = math.sqrt(square)
    fitted = np.outer(loadings, loadings)
    np.fill_diagonal(fitted, 1.0)
    spare = 1 - np.max(loadings**2)
    return loadings if spare > 1e-14 and np.abs(fitted - corr).max() <= 1e-15 + 1e-13 * spare else None


def _over_factor(box: Box, loadings: np.ndarray) -> Callable[[int], float]:
    """Return the integral of φ(t) Π P(interval k | factor = t), as a function of the level of refinement.

    The integrand is log-concave, so any sharp edge is at its peak or at an end of its support. The tanh-sinh
    rule on each side of the peak crowds its nodes at just those places.
    """
    from scipy.optimize import brentq

    sd = np.sqrt((1 - loadings) * (1 + loadings))
    (lower, upper, width), pull = np.array([box.lower, box.upper, box.width]) / sd, loadings / sd

    def log_integrand(t: np.ndarray | float) -> np.ndarray:
        centre = np.multiply.outer(t, pull)
        return log_probability(lower - centre, upper - centre, width).sum(axis=-1) - np.square(t) / 2

    def slope(t: float) -> float:
        peak, _, beyond, _ = all_moments(lower - t * pull, upper - t * pull, width)
        return float(pull @ (peak + beyond)) - t

    root = partial(brentq, xtol=1e-14, maxiter=500)
    reach = 2 * abs(slope(0.0)) + 1  # the slope falls at least as fast as −t
    top = root(slope, -reach, reach)
    floor = log_integrand(top) - _DROP
    spans = [root(lambda s: log_integrand(top + s) - floor, 0.0, side) for side in (-11.0, 11.0)]

    def integral(level: int) -> float:
        step = 0.125 / 2**level
        s = np.arange(-3.25, 3.25 + step / 2, step)
        share = special.expit(np.pi * np.sinh(s))
        log_weights = np.log(step * np.pi * np.cosh(s) * share * special.expit(-np.pi * np.sinh(s)))
        terms = [log_integrand(top + span * share) + log_weights + math.log(abs(span)) for span in spans]
        return float(special.logsumexp(terms)) - LOG_SQRT_2PI

    return integral

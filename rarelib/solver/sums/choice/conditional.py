"""The density of a wide sum, by letting each term in turn fill the gap that the others leave.

Given the others, term k makes S equal to the threshold at one value, where its density is known. Any one term would
give an unbiased estimate, but a poor one where it is small. So each counts by its share of the squared slope of S
there, and all are worked out from the same plain draw. The threshold is 1 throughout.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from rarelib.core.draws import Draws, to_normal
from rarelib.core.sampling import Stratum
from rarelib.lognormal.terms import Terms
from rarelib.numerics.special import LOG_SQRT_2PI
from rarelib.solver.probes import Layout

_VANISHED = -100.0  # smaller logarithms are cut off, since subnormal numbers are slow


def conditional_stratum(terms: Terms) -> tuple[Stratum, Layout]:
    """Return the estimator of the density of ln S, and how it makes Y."""
    terms = terms.reordered(np.argsort(-np.round(terms.mean + terms.sd, 6), kind="stable"))
    lower = terms.factor.lower
    inverse = np.linalg.inv(lower)
    sd = 1 / np.linalg.norm(inverse, axis=0)[:, None]  # of each term given the others
    kernel = partial(_log_weights, terms.mean[:, None], lower, lower - sd**2 * inverse.T, sd)
    return Stratum(kernel, terms.dim), Layout(terms.mean, lower)


def _log_weights(
    mean: np.ndarray, lower: np.ndarray, predictor: np.ndarray, sd: np.ndarray, draws: Draws
) -> np.ndarray:
    z = to_normal(draws.uniform())
    x = np.exp(np.clip(mean + lower @ z, _VANISHED, 1.0))  # any term above 1 leaves the others no gap
    gaps, squares = np.maximum(1 - (x.sum(axis=0) - x), 0.0), (sd * x) ** 2
    scores = (np.log(np.maximum(gaps, 1e-100)) - mean - predictor @ z) / sd
    slopes, others = sd * gaps, np.maximum(squares.sum(axis=0) - squares, 1e-100)
    densities = np.exp(np.maximum(-(scores**2) / 2, _VANISHED)) * slopes / (slopes**2 + others)
    with np.errstate(divide="ignore"):
        return np.log(densities.sum(axis=0)) - LOG_SQRT_2PI

"""Exact draws of the terms given S ≤ γ, for any covariance."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from scipy import special

from rarelib.core.run import Run
from rarelib.lognormal.left_tilt import half_space
from rarelib.lognormal.paths import BLOCK, Acceptor
from rarelib.lognormal.terms import Terms
from rarelib.numerics.factor import correlate
from rarelib.solver.sums.choice.pilot import at_level

_INSIDE = 1e-6  # of ln S; a threshold this near the median is in the body


def from_half_space(terms: Terms, gamma: float, pilot: Run) -> tuple[Acceptor, float]:
    """Return a sampler for terms that cannot be drawn one at a time, as some follow from the others.

    It proposes from the least half-space that holds the event, or from the whole space if Z = 0 is in the event.
    """
    distance, normal = -math.inf, np.zeros(terms.dim)
    if np.logaddexp.reduce(terms.mean) > math.log(gamma) + _INSIDE:
        _, distance, normal = half_space(terms, gamma)
    log_half = float(special.log_ndtr(-distance))
    log_value = at_level(terms, math.log(gamma), pilot, "cdf").log_value
    return partial(_inside, terms, gamma, normal, log_half), log_value - log_half


def _inside(
    terms: Terms, gamma: float, normal: np.ndarray, log_half: float, rng: np.random.Generator
) -> np.ndarray:
    z = rng.standard_normal((terms.dim, BLOCK))
    z += np.outer(normal, special.ndtri_exp(log_half - rng.standard_exponential(BLOCK)) - normal @ z)
    y = correlate(terms.factor, terms.mean, z)
    return np.exp(y[:, terms.levels(y) <= math.log(gamma)])

"""Exact draws of the terms given S ≤ γ, when the covariance is singular.

The paper's sampler draws one term at a time, which fails if some terms follow from the others. This one proposes from
the least half-space that holds the event, or from the whole space if Z = 0 is in the event.
"""

import math
from functools import partial

import numpy as np
from scipy import special

from rarelib.core.rejection import by_rejection
from rarelib.core.run import Run
from rarelib.lognormal.left_tilt import half_space
from rarelib.lognormal.terms import Terms
from rarelib.numerics.factor import correlate
from rarelib.solver.sums.choice.pilot import at_level

_AT_THE_MEDIAN = 1e-6  # of ln S; a threshold this near the median needs no half-space


def sample_singular(terms: Terms, gamma: float, size: int, run: Run) -> np.ndarray:
    """Return `size` independent draws of the terms given S ≤ gamma, a row each."""
    level, distance, normal = math.log(gamma), -math.inf, np.zeros(terms.dim)
    if np.logaddexp.reduce(terms.mean) > level + _AT_THE_MEDIAN:
        _, distance, normal = half_space(terms, gamma)
    log_half = float(special.log_ndtr(-distance))
    # Counting would take too long to show a low acceptance rate, so a rough estimate of the event gives it.
    log_event = at_level(terms, level, run.child(0, n=2**16, rtol=0.2), "cdf").log_value
    proposer = partial(_accepted, terms, level, normal, log_half, math.exp(min(log_event - log_half, 0.0)))
    return by_rejection(proposer, (size, terms.dim), terms.dim, run.child(1), f"S ≤ {gamma:g}")


def _accepted(
    terms: Terms,
    level: float,
    normal: np.ndarray,
    log_half: float,
    rate: float,
    size: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, float]:
    z = rng.standard_normal((terms.dim, size))
    z += np.outer(normal, special.ndtri_exp(log_half - rng.standard_exponential(size)) - normal @ z)
    y = correlate(terms.factor, terms.mean, z)
    return np.exp(y[:, terms.levels(y) <= level].T), rate * size

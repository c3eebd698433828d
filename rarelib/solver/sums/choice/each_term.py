"""The plan "each term": the density of a sum of volatile terms, by conditional Monte Carlo.

Given the other terms, term k fills the gap to the threshold at one value, where its density is known. Any one term
would give an unbiased estimate, but a poor one where its gap is small. So each term counts by its share of the squared
slope of S there, and all the terms use the same plain draw. The threshold is 1 throughout.
"""

from functools import partial

import numpy as np

from rarelib.core.draws import Draws, to_normal
from rarelib.core.sampling import Stratum
from rarelib.lognormal.terms import Terms
from rarelib.numerics.special import LOG_SQRT_2PI, LOG_TINY
from rarelib.solver.probes import Layout


def each_term_stratum(terms: Terms) -> tuple[Stratum, Layout]:
    """Return the sampler and its layout. The largest terms get the first Sobol coordinates, which are the best."""
    terms = terms.reordered(np.argsort(-np.round(terms.mean + terms.sd, 6), kind="stable"))
    lower = terms.factor.lower
    inverse = np.linalg.inv(lower)
    sd = 1 / np.linalg.norm(inverse, axis=0)[:, None]  # of each term's logarithm, given the others
    predictor = lower - sd**2 * inverse.T  # turns a draw into each logarithm's mean, given the others
    kernel = partial(_log_weights, terms.mean[:, None], lower, predictor, sd)
    return Stratum(kernel, terms.dim), Layout(terms.mean, lower)


def _log_weights(
    mean: np.ndarray, lower: np.ndarray, predictor: np.ndarray, sd: np.ndarray, draws: Draws
) -> np.ndarray:
    z = to_normal(draws.uniform())
    x = np.exp(np.clip(mean + lower @ z, LOG_TINY, 1.0))  # Any term above 1 leaves the others no gap.
    gaps, squares = np.maximum(1 - (x.sum(axis=0) - x), 0.0), (sd * x) ** 2
    scores = (np.log(np.maximum(gaps, 1e-100)) - mean - predictor @ z) / sd
    slopes, others = sd * gaps, np.maximum(squares.sum(axis=0) - squares, 1e-100)
    densities = np.exp(np.maximum(-(scores**2) / 2, LOG_TINY)) * slopes / (slopes**2 + others)
    with np.errstate(divide="ignore"):
        return np.log(densities.sum(axis=0)) - LOG_SQRT_2PI

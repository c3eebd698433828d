"""The M-estimator of normalising constants: section 3 of Botev and Ridder.

Chemists know the same estimator as MBAR. Statisticians know it as Vardi's biased sampling, or as Geyer's reverse
logistic regression.
"""

import math
from itertools import islice
from typing import NamedTuple

import numpy as np

from rarelib.core.estimate import Estimate
from rarelib.mestimation.covariance import Mixture, unsampled
from rarelib.mestimation.equations import MAX_ITERATIONS, SOLVERS
from rarelib.mestimation.pool import Pool, first_guess


class Solution(NamedTuple):
    """The solution of the M-estimator's equations."""

    log_constants: np.ndarray  # ln ℓ for each density, up to one constant that they all share
    mixture: Mixture
    unsampled: dict[int, Estimate]  # ℓ/n for each density that has no draws
    iterations: int


def solve(pool: Pool, method: str) -> Solution:
    """Solve for the densities that have draws. The others follow by importance sampling from their mixture."""
    counts, guess = pool.counts, first_guess(pool)
    base = np.log(counts[pool.sampled]) - guess
    shifts = list(islice(SOLVERS[method](pool, base), MAX_ITERATIONS[method]))
    mixture = Mixture(counts, base, shifts[-1])
    others = dict(zip(np.flatnonzero(counts == 0).tolist(), unsampled(pool, mixture), strict=True))
    log_constants = np.empty(len(counts))
    log_constants[counts > 0] = guess - mixture.shift
    log_constants[counts == 0] = [estimate.log_value + math.log(counts.sum()) for estimate in others.values()]
    if log_constants[0] == -math.inf:
        raise ValueError("no draw has a positive weight under the first density, so there is no ratio to it")
    return Solution(log_constants, mixture, others, len(shifts))

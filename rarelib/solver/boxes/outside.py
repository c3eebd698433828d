"""The probability of a nearly certain box, through the rare event of leaving it.

Owen, Maximov and Chertkov (2019), "Importance sampling the union of rare events with an application to power
systems analysis". Choose a face in proportion to the probability of crossing it, draw X beyond that face, and
weigh the draw by the union bound over the number of faces that it crosses.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from rarelib.core.draws import Draws, to_normal
from rarelib.core.estimate import Estimate, affine
from rarelib.core.run import Run
from rarelib.core.sampling import sample
from rarelib.gaussian.box import Box
from rarelib.numerics.factor import Factor, correlate, factorise_any
from rarelib.solver.safeguards import guarded

NEARLY_CERTAIN = 0.1  # if the union bound on the outside is below this, the outside is the easier event
_LEAST_LOG = -700.0  # a smaller outside is subnormal, and the box is certain to every digit
_COARSEST = 0.01  # the outside is always estimated this well, since it is what the caller may be after


def crossings(bounds: np.ndarray) -> np.ndarray:
    """Return the probability of crossing each lower and each upper face of `Box.bounds`, with shape (m, 2, d)."""
    return special.ndtr(bounds[:, :2] * [[1], [-1]])


def by_complement(box: Box, run: Run) -> Estimate:
    """Estimate the probability of a box as one minus that of its outside."""
    log_faces = special.log_ndtr(np.concatenate([box.lower, -box.upper]))
    log_union = float(special.logsumexp(log_faces))
    if log_union < _LEAST_LOG:
        return Estimate(0.0)
    if run.rtol is not None:  # An error in the outside counts only in proportion to its size.
        run = replace(run, rtol=min(run.rtol * math.exp(-log_union) / 2, _COARSEST))
    kernel = partial(_log_weights, box, factorise_any(box.corr), log_faces, log_union)
    outside = sample(kernel, box.dim + 2, run, sobol=True)
    return affine(guarded(outside, log_max_weight=log_union), 1, -1)


def _log_weights(
    box: Box, factor: Factor, log_faces: np.ndarray, log_union: float, draws: Draws
) -> np.ndarray:
    u, columns = draws.uniform(), np.arange(draws.size)
    edges = np.cumsum(np.exp(log_faces - log_union))
    face = np.searchsorted(edges, u[0] * edges[-1])
    k, sign = face % box.dim, np.where(face < box.dim, 1.0, -1.0)
    beyond = sign * special.ndtri_exp(log_faces[face] + np.log(u[1]))
    x = correlate(factor, np.zeros(box.dim), to_normal(u[2:]))
    x += box.corr[k].T * (beyond - x[k, columns])
    crossed = (x < box.lower[:, None]) | (x > box.upper[:, None])
    crossed[k, columns] = True
    return log_union - np.log(crossed.sum(axis=0))

"""The probability that a Gaussian Markov chain, such as a Brownian path, stays in a box.

In standard units X[k+1] = r[k] X[k] + √(1 − r[k]²) Z. The density of the paths that are still in the box is
carried from date to date on Gauss–Legendre nodes, as a logarithm. The grids are refined until the result
settles, and its last change is its error.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from rarelib.core.diagnostics import rounding_error
from rarelib.gaussian.box import Box
from rarelib.numerics.jit import compiled
from rarelib.numerics.special import LOG_SQRT_2PI, exp
from rarelib.solver.boxes.saddle import minimax_tilt

_MOST_NODES = 2 * 10**7  # over all dates, on the coarsest grids; more would take minutes
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)  # enough for a panel of 4 standard deviations
_DROP = 45.0  # terms this far below the largest, in the logarithm, are left out
_REFINEMENTS = 3  # grids that are tried; the second nearly always agrees with the first


def is_markov(corr: np.ndarray) -> bool:
    """Return whether each correlation is the product of those between the neighbours on the way."""
    steps = np.diag(corr, 1)
    misfit = np.triu(corr[:-1, 1:] - corr[:-1, :-1] * steps)
    return bool(np.all(np.abs(misfit) <= 2e-15 + 1e-13 * (1 - steps**2)))


def grids(box: Box) -> tuple[np.ndarray, ...]:
    """Return r, √(1 − r²) and the finest feature of the integrand at each date, and the nodes of the first grids."""
    r = np.append(0.0, np.diag(box.corr, 1))
    sd = np.sqrt((1 - r) * (1 + r))
    detail = np.minimum(sd, np.append(sd[1:], 1.0))
    return r, sd, detail, np.sum(12 * np.minimum(box.width, 18.0) / (4 * detail), axis=-1)


def integrate(box: Box, bounds: np.ndarray) -> np.ndarray:
    """Return two rows for `bounds` with the covariance of `box`: log-probabilities, and their relative errors."""
    boxes = (replace(box, lower=lower, upper=upper, width=width) for lower, upper, width in bounds)
    return np.reshape([_refine(one) for one in boxes], (-1, 2)).T


def _refine(box: Box) -> tuple[float, float]:
    """Return the log-probability of one box and its error, from grids that get both finer and wider."""
    r, sd, detail, nodes = grids(box)
    if nodes > _MOST_NODES:
        raise ValueError("neighbours are too strongly correlated for method='exact'; use method='auto'")
    # The saddle point says where the paths in the box run, and how steeply their density leaves each bound.
    tilt = minimax_tilt(box, reorder=False)
    centre, layer = tilt.centre * tilt.scale, tilt.scale / (np.abs(tilt.slope) + 1)
    value = math.inf
    for refinement in range(_REFINEMENTS):
        x = log_density = log_weights = np.zeros(1)
        fineness, reach = 1.5**refinement, 9.0 + 2 * refinement
        for k in range(box.dim):
            start, stop = max(box.lower[k], centre[k] - reach), min(box.upper[k], centre[k] + reach)
            length = box.width[k] if box.width[k] < reach else stop - start
            offsets, weights = _panels(length, 4 * detail[k] / fineness, 2 * layer[k] / fineness)
            following = start + offsets
            log_density = _step(r[k] * x / sd[k], log_density, log_weights, following / sd[k], r[k] < 0)
            log_density -= math.log(sd[k]) + LOG_SQRT_2PI
            x, log_weights = following, np.log(weights) + math.log(length)
        previous, value = value, float(special.logsumexp(log_density + log_weights))
        if abs(value - previous) < 1e-10 + rounding_error(value):
            break
    # Rounding in the correlations is magnified by the inverse of the smallest conditional variance.
    return value, abs(value - previous) + 1e-15 * (1 + abs(value)) / sd.min() ** 2


def _panels(length: float, widest: float, narrowest: float) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes on [0, length] and weights that sum to 1, on panels that halve towards both ends."""
    count = max(math.ceil(length / widest), 2)
    halvings = max(math.ceil(math.log2(length / count) - math.log2(narrowest)), 0)
    graded = np.append(0.5**halvings, 0.5 ** np.arange(halvings, 0, -1))
    sizes = np.concatenate([graded, np.ones(count - 2), graded[::-1]])[:, None] / count
    nodes = np.cumsum(sizes, axis=0) + sizes * (_NODES - 1) / 2
    return length * nodes.ravel(), (sizes * _WEIGHTS / 2).ravel()


@compiled
def _step(
    means: np.ndarray, log_density: np.ndarray, log_weights: np.ndarray, targets: np.ndarray, reverse: bool
) -> np.ndarray:
    """Return ln Σ_i exp(log_density[i] + log_weights[i] − (target − means[i])²/2) for each target.

    The density is log-concave, so the terms that matter form one window, which moves one way with the target.
    """
    out, terms = np.empty(targets.size), np.empty(means.size)
    first, last = 0, 0
    for count in range(targets.size):
        j = targets.size - 1 - count if reverse else count
        top, last = -math.inf, first
        while last < means.size:
            terms[last] = log_density[last] - 0.5 * (targets[j] - means[last]) ** 2
            if terms[last] < top - _DROP:
                break
            top, last = max(top, terms[last]), last + 1
        while terms[first] < top - _DROP:
            first += 1
        window, weights = terms[first:last], log_weights[first:last]
        for i in range(window.size):
            window[i] = exp(window[i] - top + (weights[i] - log_weights[0]))
        total = 0.0
        for i in range(window.size):
            total += window[i]
        out[j] = top + log_weights[0] + math.log(total)
    return out

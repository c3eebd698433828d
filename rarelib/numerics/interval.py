"""The standard normal on many intervals at once: probabilities and moments, however far or narrow."""

from __future__ import annotations

import math

import numpy as np

from rarelib.numerics.jit import compiled
from rarelib.numerics.special import LOG_SQRT_2PI, exp

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(40)
_DROP = 38.0  # the density is followed until its logarithm has fallen by this much


@compiled
def moments(lower: float, upper: float, width: float) -> tuple[float, float, float, float]:
    """Describe Z given lower < Z < upper, relative to the point p of the interval that is nearest to 0.

    Return p, ln P(lower < Z < upper) + p²/2, the mean of Z − p, and the variance. The closed forms subtract
    nearly equal numbers far out and on narrow intervals; Gauss–Legendre quadrature about p does not.
    """
    peak = min(max(0.0, lower), upper)
    reach = 2 * _DROP / (abs(peak) + math.sqrt(peak * peak + 2 * _DROP))
    left = min(width if peak == upper else peak - lower, reach)
    # Both ends may have rounded to the peak, and the width then counts once.
    right = min(width if peak == lower < upper else upper - peak, reach)
    half = 0.5 * (left + right)
    density = np.empty(_NODES.size)
    for i in range(_NODES.size):
        t = half * (1.0 + _NODES[i]) - left
        density[i] = _WEIGHTS[i] * exp(-t * (peak + 0.5 * t))
    mass = mean = variance = 0.0
    for i in range(_NODES.size):
        mass += density[i]
        mean += density[i] * _NODES[i]
    mean /= mass
    for i in range(_NODES.size):
        variance += density[i] * (_NODES[i] - mean) ** 2
    log_mass = math.log(mass) + math.log(half) - LOG_SQRT_2PI
    return peak, log_mass, half * (1.0 + mean) - left, half * half * variance / mass


@compiled
def all_moments(lower: np.ndarray, upper: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Return the four results of `moments` as rows, for flat arrays of intervals."""
    out = np.empty((4, lower.size))
    for i in range(lower.size):
        out[0, i], out[1, i], out[2, i], out[3, i] = moments(lower[i], upper[i], width[i])
    return out


def log_probability(lower: np.ndarray, upper: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Return ln P(lower < Z < upper) for arrays that broadcast to the shape of `lower`."""
    flat = (np.broadcast_to(array, lower.shape).flatten() for array in (lower, upper, width))
    peak, log_mass, _, _ = all_moments(*flat)
    return np.minimum(log_mass - peak**2 / 2, 0.0).reshape(lower.shape)

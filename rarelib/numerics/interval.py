"""The standard normal on many intervals at once: probabilities and moments, however far or narrow."""

import math

import numpy as np

from rarelib.numerics.jit import compiled, inlined
from rarelib.numerics.special import LOG_SQRT_2PI, exp, log, scaled_tail

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(40)
_DROP = 38.0  # the density is followed until its logarithm has fallen by this much
_SERIES_WIDTH = 0.03  # below it, a difference of two tails loses two digits, and the series is good to 1e-13
_DOUBLINGS = 200  # Newton's method at least doubles a centre that is far from its solution
PINNED = 1e-5  # a narrower interval pins the mean so tightly that it no longer tells the centre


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


@compiled
def minimax_terms(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Return three rows: min_m [(m − V)²/2 + ln P(m)], its slope in V, and minus its curvature.

    P(m) is the probability that N(m, 1) gives to an interval about V, whose bounds are measured from V. At the minimum,
    N(m, 1) has the mean V on the interval. Newton's method from m = V never overshoots that minimum.
    """
    out = np.empty((3, lower.size))
    for k in range(lower.size):
        m, a, b = 0.0, lower[k], upper[k]
        if b - a < PINNED:  # A plain barrier serves to keep V inside.
            out[0, k], out[1, k], out[2, k] = math.log(-a * b), -1 / a - 1 / b, 1 / a**2 + 1 / b**2
            continue
        for _ in range(_DOUBLINGS):
            _, log_mass, beyond, variance = moments(a - m, b - m, b - a)
            anchor = min(max(m, a), b)
            out[0, k] = log_mass + anchor * (m - anchor / 2)
            m -= (anchor + beyond) / variance
            if (anchor + beyond) ** 2 < 1e-20 * variance:
                break
        out[1, k], out[2, k] = -m, max(1 / variance - 1, 0.0)
    return out


def log_probability(lower: np.ndarray, upper: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Return ln P(lower < Z < upper) for arrays that broadcast to the shape of `lower`."""
    flat = (np.broadcast_to(array, lower.shape).flatten() for array in (lower, upper, width))
    return all_log_probabilities(*flat).reshape(lower.shape)


@compiled
def all_log_probabilities(lower: np.ndarray, upper: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Return ln P(lower < Z < upper) for flat arrays of intervals."""
    out = np.empty(lower.size)
    for i in range(lower.size):
        out[i] = min(log_between(lower[i], upper[i], width[i]), 0.0) if width[i] > 0.0 else -math.inf
    return out


@inlined
def log_between(lower: float, upper: float, width: float) -> float:
    """Return ln P(lower < Z < upper), without a branch."""
    near, far = (lower, upper) if lower > -upper else (-upper, -lower)
    inner, outer = scaled_tail(abs(near)), scaled_tail(abs(far))
    middle = near + 0.5 * width
    outer *= exp(-width * middle if near > 0.0 else -0.5 * far * far)
    mass = (inner if near > 0.0 else 1.0 - exp(-0.5 * near * near) * inner) - outer
    h2, m2 = 0.25 * width * width, middle * middle
    series = 1.0 + (m2 - 1.0) * h2 / 6.0 + (m2 * m2 - 6.0 * m2 + 3.0) * h2 * h2 / 120.0
    narrow = (width < _SERIES_WIDTH) & (width * middle < _SERIES_WIDTH)
    exponent = 0.5 * m2 + LOG_SQRT_2PI if narrow else (0.5 * near * near if near > 0.0 else 0.0)
    return log(width * series if narrow else mass) - exponent

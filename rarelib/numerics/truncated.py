"""The standard normal on an interval: its probability, and draws by inversion, however far or narrow.

Every draw is an increasing function of its uniform number, as quasi-Monte Carlo needs.
"""

import math

import numpy as np

from rarelib.numerics.jit import compiled
from rarelib.numerics.special import LOG_SQRT_2PI, exp, log, log_ndtr, ndtri, ndtri_row, scaled_tail, tails

_FAR = 25.0  # beyond it, a tail times a uniform number may underflow, so logarithms take over
_SERIES_WIDTH = 0.01  # below it, a difference of two tails loses digits, so a series takes over


@compiled
def between(lower: float, upper: float, width: float, u: float) -> tuple[float, float]:
    """Return the u-quantile of Z given lower < Z < upper, and the logarithm of that event's probability.

    `width` is upper − lower. It is passed apart because shifting both ends can round it away.
    An empty interval gives a finite draw and the logarithm −∞.
    """
    if not width > 0.0:
        return (lower if abs(lower) < math.inf else 0.0), -math.inf
    middle = lower + 0.5 * width
    if width * max(1.0, abs(middle)) < _SERIES_WIDTH:
        h2, m2, slope = 0.25 * width * width, middle * middle, -middle * width
        series = (m2 - 1.0) * h2 / 6.0 + (m2 * m2 - 6.0 * m2 + 3.0) * h2 * h2 / 120.0
        share = math.log1p(u * math.expm1(slope)) / slope if abs(slope) > 1e-17 else u
        s = (share - 0.5) * width
        log_p = math.log(width) - 0.5 * m2 - LOG_SQRT_2PI + math.log1p(series)
        return lower + share * width + s * (s * s - h2) / 6.0, log_p
    sign, v = 1.0, 1.0 - u
    if lower > -upper:
        sign, lower, upper, u, v = -1.0, -upper, -lower, v, u
    if upper > -_FAR:
        below, (inside, above) = tails(lower)[0], tails(upper)
        inside -= below
        z, log_p = ndtri(below + u * inside, above + v * inside), log(inside)
    else:
        log_upper = log_ndtr(upper)
        ratio = exp(log_ndtr(lower) - log_upper)
        z, log_p = upper, log_upper + math.log1p(-ratio)
        target = log_upper + log(u + v * ratio)
        for _ in range(5):  # Newton's method on ln Φ, which is nearly straight here
            z -= (log_ndtr(z) - target) * scaled_tail(-z) * math.sqrt(2 * math.pi)
    return sign * min(max(z, lower), upper), log_p


@compiled
def draw_below(upper: np.ndarray, u: np.ndarray, z: np.ndarray, log_p: np.ndarray) -> None:
    """Fill `z` with draws given Z < upper, and `log_p` with ln Φ(upper). The four rows must not overlap.

    For Z > lower, pass −lower and negate the draws.
    """
    far = 0
    product = np.empty(z.size)
    for i in range(z.size):
        log_p[i], z[i] = tails(upper[i] if upper[i] > -_FAR else 0.0)
        far += not upper[i] > -_FAR
    for i in range(z.size):
        p, q = u[i] * log_p[i], z[i] + (1.0 - u[i]) * log_p[i]
        z[i], product[i] = p - q, p * q
    for i in range(z.size):
        log_p[i] = log(log_p[i])
    ndtri_row(z, product)
    if far:
        _draw_far_below(upper, u, z, log_p)


@compiled
def _draw_far_below(upper: np.ndarray, u: np.ndarray, z: np.ndarray, log_p: np.ndarray) -> None:
    """Redo the far entries of `draw_below`, gathered so that Newton's method on ln Φ is vectorised."""
    where, x, target, n = np.empty(z.size, np.int64), np.empty(z.size), np.empty(z.size), 0
    for i in range(z.size):
        where[n], x[n], target[n] = i, -upper[i], u[i]
        n += not upper[i] > -_FAR
    t, log_scaled = np.empty(n), np.empty(n)
    for k in range(n):
        log_scaled[k], target[k] = log(scaled_tail(x[k])), log(target[k])
        t[k] = x[k] * math.sqrt(1.0 - 2.0 * target[k] / (x[k] * x[k]))
    for _ in range(2):
        for k in range(n):
            scaled = scaled_tail(t[k])
            excess = log(scaled) - log_scaled[k] - 0.5 * (t[k] - x[k]) * (t[k] + x[k]) - target[k]
            t[k] += excess * scaled * math.sqrt(2 * math.pi)
    for k in range(n):
        empty = not x[k] < math.inf
        z[where[k]] = 0.0 if empty else -max(t[k], x[k])
        log_p[where[k]] = -math.inf if empty else log_scaled[k] - 0.5 * x[k] * x[k]


@compiled
def draw_between(
    lower: np.ndarray, upper: np.ndarray, width: float, u: np.ndarray, z: np.ndarray, log_p: np.ndarray
) -> None:
    """Fill `z` and `log_p` as `between` would. `width` is common to the row, or NaN if it varies."""
    below, above = np.empty(z.size), np.empty(z.size)
    for i in range(z.size):
        below[i], z[i] = tails(lower[i])
    for i in range(z.size):
        log_p[i], above[i] = tails(upper[i])
    for i in range(z.size):
        inside = z[i] - above[i] if lower[i] > 0.0 else log_p[i] - below[i]
        p, q = below[i] + u[i] * inside, above[i] + (1.0 - u[i]) * inside
        z[i], below[i], log_p[i] = p - q, p * q, log(inside)
    ndtri_row(z, below)
    for i in range(z.size):
        gap = upper[i] - lower[i] if math.isnan(width) else width
        if not (lower[i] < _FAR and upper[i] > -_FAR and gap > _SERIES_WIDTH):
            z[i], log_p[i] = between(lower[i], upper[i], gap, u[i])

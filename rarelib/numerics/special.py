"""exp, log and the normal distribution, written so that loops over draws compile to vector instructions.

The C library's versions branch, and so handle one number at a time. These use only arithmetic and
selection. Each is good to 1e-13 relative error over the whole range of a float. They are for use inside
compiled loops; outside them, use SciPy. Several short loops run faster than one long one.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy.polynomial import chebyshev
from scipy import special

from rarelib.numerics.jit import compiled, inlined

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
LOG_TINY = -100.0  # loops cut smaller logarithms off here, since arithmetic on subnormal numbers is slow
LOG_HUGE = 300.0  # loops cut larger logarithms off here, so that sums of squares stay finite
STILL = 1e-100  # a loop treats a smaller speed as 0, so that dividing by it cannot overflow
_LN2_HIGH = math.floor(math.log(2) * 2**32) / 2**32  # few enough bits that k * _LN2_HIGH is exact
_LN2_LOW = 1.9082149292705877e-10
_ROUND = 1.5 * 2**52  # adding it leaves the nearest integer in the low bits


def _polynomial(coefficients: Sequence[float]) -> Any:
    """Return compiled code for a polynomial, by Estrin's scheme, whose products can run side by side."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        fused = ("contract",)
        power, terms = arguments[0], [context.get_constant(types.float64, float(c)) for c in coefficients]
        while len(terms) > 1:
            pairs = zip(terms[::2], terms[1::2], strict=False)
            merged = [builder.fadd(a, builder.fmul(b, power, flags=fused), flags=fused) for a, b in pairs]
            terms, power = merged + terms[2 * len(merged) :], builder.fmul(power, power)
        return terms[0]

    return intrinsic(lambda typing, x: (types.float64(types.float64), generate))


def _fit(function: Callable[[np.ndarray], np.ndarray], degree: int) -> Any:
    """Return the polynomial that interpolates a function at the Chebyshev points of [-1, 1]."""
    odd = 2 * np.arange(degree + 1) + 1
    cosines = np.cos(np.pi / (2 * degree + 2) * (np.outer(np.arange(degree + 1), odd) % (4 * degree + 4)))
    series = np.array([math.fsum(row) for row in cosines * function(cosines[1])]) * 2 / (degree + 1)
    series[0] /= 2
    return _polynomial(chebyshev.cheb2poly(series).tolist())


def _bitcast(source: Any, target: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(target))

    return intrinsic(lambda typing, x: (target(source), generate))


_bits, _float = _bitcast(types.float64, types.int64), _bitcast(types.int64, types.float64)
_exp_series = _polynomial([1 / math.factorial(k) for k in range(1, 14)])
_atanh_series = _polynomial([2 / (2 * k + 1) for k in range(10)])


@inlined
def exp(x: float) -> float:
    """Return e to the power x."""
    x = -750.0 if x < -750.0 else x
    x = 710.0 if x > 710.0 else x
    rounded = x * (1 / math.log(2)) + _ROUND
    k = rounded - _ROUND
    r = (x - k * _LN2_HIGH) - k * _LN2_LOW
    # 2**k is applied in two halves, so that results near underflow and overflow come out right.
    biased = _bits(rounded) - _bits(_ROUND) + 2046
    half = (biased & 0xFFF) >> 1
    return (1.0 + r * _exp_series(r)) * _float(half << 52) * _float((biased - half) << 52)


@inlined
def log(x: float) -> float:
    """Return the natural logarithm of x."""
    tiny = x < 1e-300
    shifted = _bits(x * 2.0**100 if tiny else x) + (_bits(1.0) - _bits(math.sqrt(0.5)))
    k = _float(((shifted >> 52) & 0x7FF) + _bits(_ROUND)) - (_ROUND + (1123.0 if tiny else 1023.0))
    m = _float((shifted & (2**52 - 1)) + _bits(math.sqrt(0.5)))
    s = (m - 1.0) / (m + 1.0)
    result = k * math.log(2) + s * _atanh_series(s * s)
    result = result if x < math.inf else x
    return result if x > 0.0 else (-math.inf if x == 0.0 else math.nan)


def _scaled_tail(t: np.ndarray) -> np.ndarray:
    x = 4 * (1 + t) / (1 - t)
    return (x + 4) * special.erfcx(x / math.sqrt(2)) / 2


_tail_series = _fit(_scaled_tail, 22)


@inlined
def scaled_tail(x: float) -> float:
    """Return exp(x²/2) P(Z > x) for x ≥ 0."""
    inverse = 1.0 / (x + 4.0)
    return inverse * _tail_series(1.0 - 8.0 * inverse)


@inlined
def tails(x: float) -> tuple[float, float]:
    """Return P(Z < x) and P(Z > x), each with full relative accuracy."""
    small = exp(-0.5 * x * x) * scaled_tail(abs(x))
    return (small if x < 0.0 else 1.0 - small), (1.0 - small if x < 0.0 else small)


@inlined
def log_ndtr(x: float) -> float:
    """Return ln P(Z < x)."""
    scaled = scaled_tail(abs(x))
    small = exp(-0.5 * x * x) * scaled
    rest = 1.0 - small
    logarithm = log(scaled if x < 0.0 else rest)
    return logarithm - 0.5 * x * x if x < 0.0 else logarithm + ((1.0 - rest) - small) * (1.0 + small)


def _quantile_ratio(w: np.ndarray) -> np.ndarray:
    """Return h(w), where the quantile with tails p and q is (p − q) h(w) and w = −ln(4pq)."""
    gap = np.sqrt(-np.expm1(-w))
    central, far = math.sqrt(2) * special.erfinv(gap), -special.ndtri_exp(-w - np.log(2 + 2 * gap))
    return np.where(w < 1, central, far) / gap


def _far_ratio(t: np.ndarray) -> np.ndarray:
    root = 1 / (_FAR_CENTRE + _FAR_RADIUS * t)
    return _quantile_ratio(root**2) / root


_FAR = 10.0  # one polynomial in 1/(w + 10) serves up to here, and one in 1/√w down to the smallest float
_FAR_CENTRE = (_FAR**-0.5 + 745**-0.5) / 2  # the middle of that range of 1/√w
_FAR_RADIUS = (_FAR**-0.5 - 745**-0.5) / 2  # half of its length
_near_series = _fit(lambda t: _quantile_ratio(40 / (t + 3) - 10), 23)
_far_series = _fit(_far_ratio, 29)


@inlined
def _near(w: float) -> float:
    return _near_series(40.0 / (w + 10.0) - 3.0)


@inlined
def _far(w: float) -> float:
    root = math.sqrt(w)
    return root * _far_series((1 / _FAR_RADIUS) / root - _FAR_CENTRE / _FAR_RADIUS)


@inlined
def ndtri(p: float, q: float) -> float:
    """Return the z with P(Z < z) = p and P(Z > z) = q. Both are positive, and p + q = 1."""
    w = -log(4.0 * p * q)
    return (p - q) * (_near(w) if w <= _FAR else _far(w))


@compiled
def ndtri_row(gap: np.ndarray, product: np.ndarray) -> None:
    """Overwrite `gap`, a row of p − q, with the quantiles. `product` holds pq and is used up."""
    far = 0
    for i in range(gap.size):
        product[i] = -log(4.0 * product[i])
        far += product[i] > _FAR
    for i in range(gap.size):
        gap[i] *= _near(product[i]) if product[i] <= _FAR else 1.0
    if far:
        for i in range(gap.size):
            gap[i] *= _far(product[i]) if product[i] > _FAR else 1.0


@compiled
def uniform_to_normal(u: np.ndarray) -> None:
    """Overwrite a flat array of numbers in (0, 1) with their normal quantiles."""
    product = np.empty(512)
    for start in range(0, u.size, 512):
        row = u[start : start + 512]
        for i in range(row.size):
            product[i] = row[i] * (1.0 - row[i])
            row[i] = 2.0 * row[i] - 1.0
        ndtri_row(row, product)


@compiled
def log_sum_exp(y: np.ndarray) -> np.ndarray:
    """Return ln Σ exp(y) down each column of a (d, m) array."""
    top, total = np.full(y.shape[1], -1e300), np.zeros(y.shape[1])
    for j in range(y.shape[0]):
        for i in range(top.size):
            top[i] = y[j, i] if y[j, i] > top[i] else top[i]
    for j in range(y.shape[0]):
        for i in range(top.size):
            total[i] += exp(y[j, i] - top[i])
    for i in range(top.size):
        total[i] = top[i] + log(total[i])
    return total

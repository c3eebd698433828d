"""The tails of sums of independent steps, for laws whose sums are known."""

import itertools
import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np
from scipy import integrate, optimize, special, stats


def mix(m: int, chance: float, log_tails: np.ndarray) -> float:
    """Average ln P(S > x | k of the m steps are of the rare kind), given for each k, over the binomial k."""
    return float(special.logsumexp(stats.binom.logpmf(np.arange(m + 1), m, chance) + log_tails))


def gamma_tail(shape: float, x: float) -> float:
    """Return ln P(gamma(shape) > x) by quadrature in ln x, which keeps its digits for a shape in the millions."""
    nodes, weights = np.polynomial.legendre.leggauss(20)

    def log_integral(low: float, high: float) -> float:
        edges = np.linspace(low, high, 401)
        t = np.add.outer(edges[:-1], (edges[1] - edges[0]) * (nodes + 1) / 2)
        return special.logsumexp(shape * (t - np.expm1(t)), b=weights * (edges[1] - edges[0]))

    cut, reach = math.log1p((x - shape) / shape), 30 / math.sqrt(shape)
    above, below = log_integral(cut, max(cut, 0) + reach), log_integral(min(cut, 0) - reach, cut)
    return float(special.log_expit(above - below))


def histogram_tail(counts: list[int], m: int, x: float) -> float:
    """Return ln P(S > x) for steps that are uniform within unit bins from 0, in exact arithmetic."""
    ways = np.ones(1, dtype=object)
    for _ in range(m):
        ways = np.convolve(ways, np.array(counts, dtype=object))

    def uniforms_exceed(y: Fraction) -> Fraction:  # Irwin and Hall's formula
        room = min(m - y, Fraction(m))
        terms = ((-1) ** j * math.comb(m, j) * (room - j) ** m for j in range(m + 1) if room > j)
        return sum(terms, Fraction(0)) / math.factorial(m)

    total = sum(count * uniforms_exceed(Fraction(x) - start) for start, count in enumerate(ways))
    return math.log(total.numerator) - math.log(total.denominator) - m * math.log(sum(counts))


def laplace_tail(m: int, x: float) -> float:
    """Return ln P(S > x), x > 0. The negative parts cancel j of the m exponential phases of the positive ones."""
    j = np.arange(m)
    return float(special.logsumexp(stats.nbinom.logpmf(j, m, 0.5) + stats.gamma.logsf(x, m - j)))


def two_steps_tail(law: Any, x: float) -> tuple[float, float]:
    """Return ln P(Y₁ + Y₂ > x), and a bound on its error. Either both exceed x / 2, or just one does."""
    low, high = max(law.support()[0], x - law.support()[1]), x / 2
    marks = np.r_[law.ppf(0.1 ** np.arange(1, 17)), law.isf(0.1 ** np.arange(0.5, 17, 0.5))]
    edges = np.unique(np.clip(np.r_[low, marks, x - marks, high], low, high))
    parts = [
        integrate.quad(lambda y: law.pdf(y) * law.sf(x - y), a, b, epsabs=0, epsrel=1e-10, full_output=1)[:2]
        for a, b in itertools.pairwise(edges)
    ]
    value, error = 2 * np.sum(parts, axis=0) + [law.sf(high) ** 2, 0]
    return math.log(value), error / value + 1e-10


def compound_tail(count: Any, log_tail: Callable[[np.ndarray, float], np.ndarray], x: float) -> float:
    """Return ln P(S > x) for a random count, from ``log_tail(m, x)`` for each number m of steps from 1."""
    m = np.arange(min(count.support()[1], 20_000) + 1)
    with np.errstate(divide="ignore"):
        log_p = count.logpmf(m)
        m = m[(log_p > -400) & (m > 0)]
        terms = np.append(log_p[m.astype(int)] + log_tail(m, x), log_p[0] if x < 0 else -np.inf)
    return float(special.logsumexp(terms))


def compound_quantile(count: Any, log_tail: Callable[[np.ndarray, float], np.ndarray], p: float) -> float:
    """Return the x > 0 at which `compound_tail` is ln p."""

    def miss(t: float) -> float:
        return max(compound_tail(count, log_tail, math.exp(t)) - math.log(p), -100.0)

    high = next(t for t in range(0, 400, 2) if miss(t) < 0)
    return math.exp(optimize.brentq(miss, high - 2 if high else -200, high, xtol=1e-14))

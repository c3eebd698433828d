"""Sums of claims with limits, deductibles and atoms, by Panjer's recursion and by closed forms. None uses an FFT."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate, special, stats

Tail = Callable[[np.ndarray], np.ndarray]


def panjer(masses: np.ndarray, count: Any) -> np.ndarray:
    """Return P(S = k) for each k below the length of `masses`, for a Poisson or negative binomial count."""
    mean, a = count.mean(), 1 - count.mean() / count.var()  # P(N = m) = (a + b / m) P(N = m − 1)
    b = mean * (1 - a) - a
    paying = mean * (1 - masses[0])
    sums = np.zeros(len(masses))
    sums[0] = (
        math.exp(-paying) if count.dist.name == "poisson" else (1 + paying / count.args[0]) ** -count.args[0]
    )
    backwards = np.ascontiguousarray([masses[:0:-1], (masses * np.arange(len(masses)))[:0:-1]])
    for k in range(1, len(masses)):
        plain, weighted = backwards[:, -k:] @ sums[:k]
        sums[k] = (a * plain + b * weighted / k) / (1 - a * masses[0])
    return sums


def rounded_bounds(tail: Tail, count: Any, x: float, cells: int = 2**13) -> tuple[float, float]:
    """Return proven bounds on P(S > x), from rounding every claim down and up to a multiple of x / cells."""
    tails = tail(np.linspace(0, x, cells + 1))
    down = -np.diff(tail(np.nextafter(x / cells * np.arange(1, cells + 2), 0)), prepend=1.0)
    return 1 - panjer(down, count).sum(), 1 - panjer(-np.diff(tails, prepend=1.0), count).sum()


class Recursion(NamedTuple):
    """P(S > x) and E(x − S)⁺, with bounds on their absolute errors."""

    tail: float
    tail_error: float
    put: float
    put_error: float

    def log_tail(self) -> tuple[float, float]:
        """Return ln P(S > x) and a bound on its error."""
        return math.log(self.tail), self.tail_error / self.tail


def recursive(tail: Tail, count: Any, x: float, limit: float = math.inf, cells: int = 2**10) -> Recursion:
    """Add up claims that exceed z with the probability ``tail(z)``, and pay at most the limit.

    Each claim is shared between two multiples of x / cells, of which the limit must be one. That is repeated with two,
    four and eight times the cells, and Richardson's rule removes the errors of first and second order.
    """
    nodes, weights = np.polynomial.legendre.leggauss(6)

    def level(size: int) -> list[float]:
        h, top = x / size, round(min(limit / x, 2) * size)
        averages = tail(h * np.add.outer(np.arange(size + 1), (nodes + 1) / 2)) @ weights / 2
        averages[0] = integrate.quad(tail, 0, h, epsabs=0, epsrel=1e-12, full_output=1)[0] / h
        averages[top:] = 0.0
        sums, atom = panjer(-np.diff(averages, prepend=1.0), count), 0.0
        if size % top == 0:  # Some claims at the limit, with all others paying nothing, make an atom at x.
            atoms = np.zeros(size // top + 1)
            atoms[:2] = 1 - tail(0.0), tail(limit)
            atom = panjer(atoms, count)[-1]
        return [1 - sums[:-1].sum() - (sums[-1] + atom) / 2, h * np.cumsum(sums[:-1]).sum()]

    values = np.array([level(cells * 2**power) for power in range(4)])
    coarse, fine = (8 * values[2:] - 6 * values[1:-1] + values[:-2]) / 3
    errors = 3 * np.abs(fine - coarse) + 1e-13 * (1 + count.mean()) * np.array([1, x])
    return Recursion(fine[0], errors[0], fine[1], errors[1])


def capped_exponential_tail(count: Any, paying: float, limit: float, x: float) -> float:
    """Return ln P(S > x), if a share `paying` of the claims pay a standard exponential amount up to the limit.

    The j claims below the limit have a sum whose density is an exponential times a B-spline of order j.
    """
    m = np.arange(int(count.isf(1e-15) * 2 + 40 + 2 * x / limit))
    payers = stats.binom.pmf(m[:, None], m, paying) @ count.pmf(m)
    whole, part = divmod(round(x / limit, 12), 1)
    nodes, weights = np.polynomial.legendre.leggauss(60)
    # In units of the limit, t has nodes on each unit interval, and again on its part beyond x.
    starts = np.array([0.0, part])[:, None, None]
    t, weights = m[:, None] + starts + (1 - starts) * (nodes + 1) / 2, (1 - starts) * weights / 2
    density, total = limit * np.exp(-limit * t) * (t < 1), payers[m > whole] @ np.exp(-limit * m[m > whole])
    for j in m[1:]:
        cells, ends = (density * weights).sum(axis=2)
        beyond = ends + np.append(np.cumsum(cells[:0:-1])[::-1], 0.0)
        k = m[: len(m) - j]  # the claims at the limit
        tails = np.where(k <= whole, beyond[np.clip(int(whole) - k, 0, None)], cells.sum())
        total += (payers[j + k] * special.binom(j + k, k) * np.exp(-limit * k)) @ tails
        shifted = np.pad(density[:, :-1], [(0, 0), (1, 0), (0, 0)]) * math.exp(-limit)
        density = limit * (t * density + (j + 1 - t) * shifted) / j
    return math.log(total)


def discrete_sums(masses: np.ndarray, count: Any, size: int) -> np.ndarray:
    """Return P(S = k) for k below `size`, if a claim is k with the probability ``masses[k]``."""
    if hasattr(count, "dist"):
        return panjer(np.pad(masses, (0, size))[:size], count)
    sums = np.ones(1)
    for _ in range(count):
        sums = np.convolve(sums, masses)
    return np.pad(sums, (0, size))[:size]


def few_amounts_tail(amounts: np.ndarray, means: np.ndarray, x: float) -> float:
    """Return ln P(S > x) for positive amounts that each come a Poisson number of times, independently."""
    totals, chances = np.zeros(1), np.ones(1)
    for amount, mean in zip(amounts[:-1], means[:-1], strict=True):
        reach = 14 * math.sqrt(mean) + 30
        times = np.arange(max(math.floor(mean - reach), 0), mean + reach)
        totals = np.add.outer(totals, amount * times).ravel()
        chances = np.outer(chances, stats.poisson.pmf(times, mean)).ravel()
    most, index = np.unique((x * (1 + 1e-14) - totals) // amounts[-1], return_inverse=True)
    return math.log(chances @ stats.poisson.sf(most, means[-1])[index])


def gamma_sums(count: Any, shape: float, x: float) -> tuple[float, float, float]:
    """Return P(S > x), P(S ≤ x) and E(S − x)⁺ for gamma claims. The count may be fixed, or have a huge mean."""
    if hasattr(count, "dist"):
        top = count.support()[1]
        m = np.arange(
            1, (top if top < math.inf else max(count.mean() + 40 * count.std(), 2 * x / shape)) + 100
        )
        chances, nothing = count.pmf(m), count.pmf(0)
    else:
        m, chances, nothing = np.array([count]), np.ones(1), 0.0
    shapes, chances = m[chances > 1e-60] * shape, chances[chances > 1e-60]
    above = special.gammaincc(shapes, x)
    excess = (shapes - x) * above + x * stats.gamma.pdf(x, shapes)
    return chances @ above, nothing + chances @ special.gammainc(shapes, x), chances @ excess

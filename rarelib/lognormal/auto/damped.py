"""The left tail through the damped law π(y) ∝ f(y) exp(−λS), under which S is typically at the threshold.

The damping is a product over terms. Given the earlier terms, each is drawn from its own exact, skewed factor
times a normal approximation of the later ones. For independent terms that is π itself, in any dimension.
The common shift of all terms is then integrated exactly. The threshold is 1 throughout.
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from rarelib.core.draws import Draws, to_normal
from rarelib.core.sampling import Stratum
from rarelib.lognormal.auto.crossing import integrate
from rarelib.lognormal.auto.routes import Routes
from rarelib.lognormal.terms import Terms
from rarelib.numerics.factor import Factor, factorise, offset
from rarelib.numerics.jit import compiled
from rarelib.numerics.special import LOG_SQRT_2PI, exp, log, ndtri

_LEAST_DAMPING = 1e-3
_EDGE, _CELLS, _LEVELS = 6.5, 104, 17  # each term's quantile table: its reach in normal scores, and its size


def damping_rates(terms: Terms) -> np.ndarray:
    """Return τ = λ E[X] under the best normal approximation of π, with λ set so that E[S] = 1.

    That approximation has mean ν − Στ and precision Σ⁻¹ + diag τ. Newton's method finds its mean for a given
    λ and given variances; those two are updated whenever it is close.
    """
    lower, d = terms.factor.lower, terms.dim
    z, inflation, rate, narrowing = np.zeros(d), np.zeros(d), 1.0, 0.0

    def objective(z: np.ndarray) -> tuple[float, float, np.ndarray]:
        y = terms.mean + inflation + lower @ z
        sizes = np.exp(y - y.max())
        h = y.max() + math.log(sizes.sum())
        return z @ z / 2 + rate * h, h, sizes / sizes.sum()

    def precision(shares: np.ndarray) -> np.ndarray:
        return np.eye(d) + rate * (lower.T * shares) @ lower

    for _ in range(200):
        value, h, shares = objective(z)
        gradient = lower.T @ shares
        sides = np.column_stack([z + rate * gradient, gradient])
        step, response = np.linalg.solve(precision(shares) - rate * np.outer(gradient, gradient), sides).T
        decrement, length = step @ sides[:, 0], 1.0
        while length > 1e-8 and objective(z - length * step)[0] > value - 0.25 * length * decrement + 1e-9:
            length /= 2
        z = z - length * step
        if decrement > 0.5:
            continue
        _, h, shares = objective(z)
        # More damping lowers E[S] by moving the mean and by narrowing the law. Near a minimum of S, as in a
        # hedged portfolio, only the second is left.
        fall = gradient @ response + narrowing / rate
        previous, rate = rate, min(max(rate + h / fall, rate / 4, _LEAST_DAMPING), 8 * rate)
        if abs(rate / previous - 1) < 0.3:
            z = z - (rate - previous) * response
            shares = objective(z)[2]
        root = linalg.solve_triangular(np.linalg.cholesky(precision(shares)), lower.T, lower=True)
        change = (root**2).sum(axis=0) / 2 - inflation
        narrowing = rate * np.sum(((root * shares) @ root.T) ** 2) / 2
        if decrement < 1e-4 and abs(rate / previous - 1) < 3e-3 and shares @ np.abs(change) < 3e-3:
            break
        inflation += change / (1 + 0.3 * (inflation + change) * (rate * shares @ terms.sd**2 > 0.1))
    return rate * objective(z)[2]


def left_route(terms: Terms, rates: np.ndarray) -> Routes:
    """Return the single route by which the sum becomes small."""
    shares = rates[None] / rates.sum()
    velocity = shares @ terms.cov
    slope = np.sqrt(velocity @ shares[0])
    return Routes(shares, velocity / slope, slope, -rates.sum() * slope)


class _Proposal(NamedTuple):
    centre: np.ndarray  # of the normal approximation
    factor: Factor  # of its covariance
    rates: np.ndarray
    reach: np.ndarray  # the tables cover conditional means within this of the centre
    tables: np.ndarray  # [term, conditional mean, normal score] -> the term's distance from that mean
    common: np.ndarray  # Σ⁻¹1 / b, which reads off the common shift
    b: float  # √(1ᵀΣ⁻¹1)
    log_constant: float


def damped_stratum(terms: Terms, rates: np.ndarray, quantity: str) -> tuple[Stratum, np.ndarray]:
    """Return the estimator of "cdf", "pdf" or "put" that draws from the damped law, and about how it makes Y."""
    order = np.argsort(-np.round(np.log(rates + 1e-300), 3), kind="stable")
    terms, rates = terms.reordered(order), rates[order]
    lower = terms.factor.lower
    precision_root = np.linalg.cholesky(np.eye(terms.dim) + (lower.T * rates) @ lower)
    root = linalg.solve_triangular(precision_root, lower.T, lower=True)
    factor = factorise(root.T @ root)
    centre, sd = terms.mean - terms.cov @ rates, np.diag(factor.lower)
    reach = 4 * np.linalg.norm(np.tril(factor.lower, -1), axis=1) + 1e-9
    tables = np.empty((terms.dim, _LEVELS, _CELLS + 1))
    _tabulate(centre + math.log(rates.sum()), sd.copy(), rates, reach, tables)
    common = linalg.cho_solve((lower, True), np.ones(terms.dim))
    b = math.sqrt(common.sum())
    log_constant = -rates @ terms.cov @ rates / 2 - np.log(np.diag(lower)).sum()
    proposal = _Proposal(centre, factor, rates, reach, tables, common / b, b, float(log_constant))
    return Stratum(partial(_log_weights, proposal, quantity), terms.dim + (quantity == "put")), factor.lower


@compiled
def _tabulate(
    log_force: np.ndarray, sd: np.ndarray, rates: np.ndarray, reach: np.ndarray, tables: np.ndarray
) -> None:
    """Tabulate the quantiles of each term's normal conditional law, with its own damping made exact."""
    size = 400
    density, below, scores = np.empty(size), np.empty(size), np.empty(size)
    for j in range(sd.size):
        variance = 1.0 / max(1.0 / sd[j] ** 2 - rates[j], 1e-6 / sd[j] ** 2)
        for level in range(_LEVELS):
            if level > 0 and reach[j] < 1e-6:
                for cell in range(_CELLS + 1):
                    tables[j, level, cell] = tables[j, 0, cell]
                continue
            shift = reach[j] * (2.0 * level / (_LEVELS - 1) - 1.0)
            free = variance * (shift / sd[j] ** 2 + rates[j])  # the mean without the term's own damping
            omega = _wright_omega(log_force[j] + free + math.log(variance))
            left = 8.0 * math.sqrt(variance)
            left = min(left, 8.0 * math.sqrt(variance / (1.0 + omega)) + 32.0 * variance / omega)
            right = min(8.0 * math.sqrt(variance / (1.0 + omega)), 2.0 + math.log1p(32.0 * variance / omega))
            step = (left + right) / size
            for i in range(size):
                x = step * (i + 0.5) - left
                density[i] = exp(max(-(0.5 * x * x + omega * (exp(x) - 1.0 - x)) / variance, -300.0))
            total = above = 0.0
            for i in range(size):
                below[i] = total = total + density[i]
            for i in range(size - 2, -1, -1):
                above += density[i + 1]
                scores[i] = ndtri(below[i] / total, above / total)
            i = 0
            for cell in range(_CELLS + 1):
                score = _EDGE * (2.0 * cell / _CELLS - 1.0)
                while i < size - 3 and scores[i + 1] < score:
                    i += 1
                x = step * (i + 1 + (score - scores[i]) / (scores[i + 1] - scores[i])) - left
                tables[j, level, cell] = free - omega + x - shift


@compiled
def _wright_omega(x: float) -> float:
    """Solve w + ln w = x."""
    u = x if x < 1.0 else math.log(x)
    for _ in range(6):
        w = exp(u)
        u -= (w + u - x) / (w + 1.0)
    return max(exp(u), 1e-300)


def _log_weights(proposal: _Proposal, quantity: str, draws: Draws) -> np.ndarray:
    u = draws.uniform()
    log_ratio, total, shift = np.zeros((3, draws.size))
    _draw(proposal, to_normal(u[-len(proposal.rates) :]), log_ratio, total, shift)
    damping, b = proposal.rates.sum(), proposal.b
    unshifted = np.log(total) - (shift - damping / b) / b
    # f/q exp(−λS) estimates the mean of the damping. Swap its mean along this line for the quantity's.
    along = u[0] if quantity == "put" else np.full(draws.size, 0.5)
    exact = integrate(unshifted[None], np.array([1 / b]), -b * float(np.median(unshifted)), quantity, along)
    return (
        proposal.log_constant
        + log_ratio
        - damping * total
        + exact
        - _log_mean_damping(unshifted + math.log(damping), b)
    )


@compiled
def _draw(
    proposal: _Proposal, z: np.ndarray, log_ratio: np.ndarray, total: np.ndarray, shift: np.ndarray
) -> None:
    """Draw the terms in turn. Add up ln(f/q) less its constant, the sum, and the common shift from the centre."""
    m = total.size
    running, mean, move, stretch = np.empty(m), np.empty(m), np.empty(m), np.empty(m)
    for j in range(z.shape[0]):
        offset(proposal.factor, j, z, running, mean)
        table, scale, scores = proposal.tables[j], 0.5 / proposal.reach[j], z[j]
        for i in range(m):
            row = min(max(0.5 + mean[i] * scale, 0.0), 1.0) * (_LEVELS - 1)
            column = (scores[i] + _EDGE) * (_CELLS / (2 * _EDGE))
            level, cell = min(int(row), _LEVELS - 2), min(max(int(column), 0), _CELLS - 1)
            low = table[level, cell] + (row - level) * (table[level + 1, cell] - table[level, cell])
            high = table[level, cell + 1] + (row - level) * (
                table[level + 1, cell + 1] - table[level, cell + 1]
            )
            move[i], stretch[i] = low + (column - cell) * (high - low), (high - low) * (_CELLS / (2 * _EDGE))
        rate, centre, common = proposal.rates[j], proposal.centre[j], proposal.common[j]
        inverse = 1.0 / proposal.factor.lower[j, j]
        for i in range(m):
            x, y = move[i] * inverse, mean[i] + move[i]
            log_ratio[i] += (
                0.5 * (scores[i] * scores[i] - x * x) + log(stretch[i]) + rate * y * (1.0 + 0.5 * y)
            )
            scores[i], move[i] = x, y
        for i in range(m):
            total[i] += exp(centre + move[i])
            shift[i] += common * move[i]


@compiled
def _log_mean_damping(log_force: np.ndarray, b: float) -> np.ndarray:
    """Return ln E exp(−exp(log_force + Z/b)), by the trapezoid rule about each integrand's mode."""
    omega, total = np.empty(log_force.size), np.zeros(log_force.size)
    largest = 0.0
    for i in range(omega.size):
        omega[i] = _wright_omega(log_force[i] - 2.0 * math.log(b))
        largest = max(largest, omega[i])
    step = min(0.7 / math.sqrt(1.0 + largest), 0.3 * b)
    for node in range(-int(8.0 / step), int(8.0 / step) + 1):
        x = node * step
        prior, bend = -0.5 * x * x, b * b * (math.expm1(min(x / b, 300.0)) - x / b)
        for i in range(omega.size):
            total[i] += exp(max(prior - omega[i] * bend, -100.0))
    for i in range(omega.size):
        total[i] = log(total[i] * step) - LOG_SQRT_2PI - b * b * omega[i] * (1.0 + 0.5 * omega[i])
    return total

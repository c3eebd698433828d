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
from rarelib.lognormal.auto.probes import Reach
from rarelib.lognormal.terms import Terms
from rarelib.numerics.factor import Factor, factorise, offset
from rarelib.numerics.jit import compiled
from rarelib.numerics.special import LOG_SQRT_2PI, exp, log, ndtri

# Each term's table of quantiles. The weights use the table's own density, so its coarseness costs no bias.
_EDGE, _CELLS = 6.5, 104  # its reach in normal scores, past any draw's, and cells an eighth of a score wide
_LEVELS, _SHIFTS = 17, 4.0  # conditional means, half a standard deviation apart, and how far out they go
_NODES = 400  # of the quadrature behind one row: four for each cell
_FIXED = 1e-6  # a conditional mean that moves less than this needs one row only
_LEAST_PRECISION = 1e-6  # of a term's own, once its damping is taken out; rounding could leave it negative

_WIDTH = 8.0  # standard deviations of a density that are integrated, where it has fallen to 1e-14
_FALL = _WIDTH**2 / 2  # the same fall, as a logarithm
_STEP, _STEP_IN_B = 0.7, 0.3  # trapezoid steps, in the peak's width and in b, that leave an error below 1e-13
_OMEGA_STEPS = 6  # of Newton's method, which is then at rounding for any argument
_VANISHED = -100.0  # smaller logarithms are cut off, since subnormal numbers are slow


class _Proposal(NamedTuple):
    centre: np.ndarray  # of the normal approximation
    factor: Factor  # of its covariance
    rates: np.ndarray
    reach: np.ndarray  # the tables cover conditional means within this of the centre
    tables: np.ndarray  # [term, conditional mean, normal score] -> the term's distance from that mean
    common: np.ndarray  # Σ⁻¹1 / b, which reads off the common shift
    b: float  # √(1ᵀΣ⁻¹1)
    log_constant: float


def damped_stratum(terms: Terms, rates: np.ndarray, quantity: str) -> tuple[Stratum, Reach]:
    """Return the estimator of "cdf", "pdf" or "put" that draws from the damped law, and about how it makes Y."""
    order = np.argsort(-np.round(np.log(rates + 1e-300), 3), kind="stable")
    terms, rates = terms.reordered(order), rates[order]
    lower = terms.factor.lower
    precision_root = np.linalg.cholesky(np.eye(terms.dim) + (lower.T * rates) @ lower)
    root = linalg.solve_triangular(precision_root, lower.T, lower=True)
    factor = factorise(root.T @ root)
    centre, sd = terms.mean - terms.cov @ rates, np.diag(factor.lower)
    reach = _SHIFTS * np.linalg.norm(np.tril(factor.lower, -1), axis=1) + _FIXED / 1000
    tables = np.empty((terms.dim, _LEVELS, _CELLS + 1))
    _tabulate(centre + math.log(rates.sum()), sd.copy(), rates, reach, tables)
    common = linalg.cho_solve((lower, True), np.ones(terms.dim))
    b = math.sqrt(common.sum())
    log_constant = -rates @ terms.cov @ rates / 2 - np.log(np.diag(lower)).sum()
    proposal = _Proposal(centre, factor, rates, reach, tables, common / b, b, float(log_constant))
    stratum = Stratum(partial(_log_weights, proposal, quantity), terms.dim + (quantity == "put"))
    return stratum, Reach(centre, factor.lower)


@compiled
def _tabulate(
    log_force: np.ndarray, sd: np.ndarray, rates: np.ndarray, reach: np.ndarray, tables: np.ndarray
) -> None:
    """Tabulate the quantiles of each term's normal conditional law, with its own damping made exact."""
    size = _NODES
    density, below, scores = np.empty(size), np.empty(size), np.empty(size)
    for j in range(sd.size):
        variance = 1.0 / max(1.0 / sd[j] ** 2 - rates[j], _LEAST_PRECISION / sd[j] ** 2)
        for level in range(_LEVELS):
            if level > 0 and reach[j] < _FIXED:
                for cell in range(_CELLS + 1):
                    tables[j, level, cell] = tables[j, 0, cell]
                continue
            shift = reach[j] * (2.0 * level / (_LEVELS - 1) - 1.0)
            free = variance * (shift / sd[j] ** 2 + rates[j])  # the mean without the term's own damping
            omega = _wright_omega(log_force[j] + free + math.log(variance))
            left = _WIDTH * math.sqrt(variance)
            left = min(left, _WIDTH * math.sqrt(variance / (1.0 + omega)) + _FALL * variance / omega)
            right = min(
                _WIDTH * math.sqrt(variance / (1.0 + omega)), 2.0 + math.log1p(_FALL * variance / omega)
            )
            step = (left + right) / size
            for i in range(size):
                x = step * (i + 0.5) - left
                density[i] = exp(max(-(0.5 * x * x + omega * (exp(x) - 1.0 - x)) / variance, 3 * _VANISHED))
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
    for _ in range(_OMEGA_STEPS):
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
    step = min(_STEP / math.sqrt(1.0 + largest), _STEP_IN_B * b)
    for node in range(-int(_WIDTH / step), int(_WIDTH / step) + 1):
        x = node * step
        prior, bend = -0.5 * x * x, b * b * (math.expm1(min(x / b, -3 * _VANISHED)) - x / b)
        for i in range(omega.size):
            total[i] += exp(max(prior - omega[i] * bend, _VANISHED))
    for i in range(omega.size):
        total[i] = log(total[i] * step) - LOG_SQRT_2PI - b * b * omega[i] * (1.0 + 0.5 * omega[i])
    return total

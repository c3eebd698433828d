"""How hard to damp the law of Y by exp(−λS), so that S is typically at a threshold of 1.

The answer only steers the left tail's plans, which are unbiased for any λ. So the constants here cost at most
efficiency.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import linalg

from rarelib.lognormal.terms import Terms
from rarelib.solver.sums.lines.routes import Routes

MILD = 0.15  # a damping that adds less than this share to every term's precision leaves them nearly normal
_MILD_STEPS = 25  # an iteration that needs more is barely converging
_LEAST_DAMPING = 1e-3  # above the mean of S none is needed, but the shares must stay defined
_MOST_STEPS = 200  # enough for λ to rise by thirty powers of ten
_ARMIJO, _NOISE, _SHORTEST = 0.25, 1e-9, 1e-8  # a step must gain this share of its promise, up to rounding
_CLOSE, _AT_MINIMUM = 0.5, 1e-4  # Newton decrements: where full steps are safe, and 0.01 standard deviations
_FALL, _RISE = 4.0, 8.0  # the most that λ changes by in one step, since its own Newton step is crude
_LINEAR = 0.3  # after a smaller relative change in λ, the mean is moved along its tangent
_SETTLED = 3e-3  # a change in λ or in the variances this small no longer moves the proposal
# Large variances feed back on the shares, and would oscillate if updated in full.
_BRAKE, _FEEDBACK = 0.3, 0.1
# Shares whose terms offset each other as closely as this give no direction, and are unbalanced.
_OFFSET = 1e-7


def damping_rates(terms: Terms) -> np.ndarray:
    """Return τ = λ E[X] under the best normal approximation of π, with λ set so that E[S] = 1.

    That approximation has mean ν − Στ and precision Σ⁻¹ + diag τ. Newton's method finds its mean for a given
    λ and given variances; those two are updated whenever it is close.
    """
    if (rates := _mild_rates(terms)) is not None:
        return rates
    lower, d = terms.factor.lower, terms.dim
    z, inflation, rate, narrowing = np.zeros(d), np.zeros(d), 1.0, 0.0

    def objective(z: np.ndarray) -> tuple[float, float, np.ndarray]:
        y = terms.mean + inflation + lower @ z
        sizes = np.exp(y - y.max())
        h = y.max() + math.log(sizes.sum())
        return z @ z / 2 + rate * h, h, sizes / sizes.sum()

    def precision(shares: np.ndarray) -> np.ndarray:
        return np.eye(d) + rate * (lower.T * shares) @ lower

    for _ in range(_MOST_STEPS):
        value, h, shares = objective(z)
        gradient = lower.T @ shares
        sides = np.column_stack([z + rate * gradient, gradient])
        step, response = np.linalg.solve(precision(shares) - rate * np.outer(gradient, gradient), sides).T
        decrement, length = step @ sides[:, 0], 1.0
        while (
            length > _SHORTEST
            and objective(z - length * step)[0] > value - _ARMIJO * length * decrement + _NOISE
        ):
            length /= 2
        z = z - length * step
        if decrement > _CLOSE:
            continue
        _, h, shares = objective(z)
        # More damping lowers E[S] by moving the mean and by narrowing the law. Near a minimum of S, as in a
        # hedged portfolio, only the second is left.
        fall = gradient @ response + narrowing / rate + 1e-300
        previous, rate = rate, min(max(rate + h / fall, rate / _FALL, _LEAST_DAMPING), _RISE * rate)
        if abs(rate / previous - 1) < _LINEAR:
            z = z - (rate - previous) * response
            shares = objective(z)[2]
        root = linalg.solve_triangular(np.linalg.cholesky(precision(shares)), lower.T, lower=True)
        change = (root**2).sum(axis=0) / 2 - inflation
        narrowing = rate * np.sum(((root * shares) @ root.T) ** 2) / 2
        if decrement < _AT_MINIMUM and max(abs(rate / previous - 1), shares @ np.abs(change)) < _SETTLED:
            break
        inflation += change / (1 + _BRAKE * (inflation + change) * (rate * shares @ terms.sd**2 > _FEEDBACK))
    return rate * objective(z)[2]


def _mild_rates(terms: Terms) -> np.ndarray | None:
    """Return τ if it narrows every term only a little. Then iterating its equation is enough, at O(d²) a step."""
    variances, rates, moved = terms.sd**2, np.zeros(terms.dim), np.zeros(terms.dim)
    for _ in range(_MILD_STEPS):
        y = terms.mean - moved + variances / (1 + rates * variances) / 2
        sizes = np.exp(y - y.max())
        shares = sizes / sizes.sum()
        velocity = terms.cov @ shares
        # One Newton step along the new shares, from where the old ones lead.
        h = y.max() + math.log(sizes.sum()) + shares @ moved
        rate = max(h / max(shares @ velocity, 1e-300), _LEAST_DAMPING)
        if not rate * np.max(shares * variances) < MILD:
            return None
        if (rate * shares - rates) @ (rate * velocity - moved) < _AT_MINIMUM and rates.any():
            return rate * shares
        rates, moved = rate * shares, rate * velocity
    return None


def left_route(terms: Terms, rates: np.ndarray) -> Routes:
    """Return the single route by which the sum becomes small."""
    shares, lower = rates[None] / rates.sum(), terms.factor.lower
    if np.linalg.norm(shares @ lower) < _OFFSET * shares[0] @ terms.sd:
        shares[0, np.argmax(shares * terms.sd)] *= 1 + _OFFSET * terms.dim
    slope = np.linalg.norm(shares @ lower, axis=1)
    return Routes.of(shares, shares @ lower @ lower.T / slope, slope, -rates.sum() * slope, call=False)

"""Find how hard to damp the law of Y by exp(−λS), so that the mean of S is at the threshold of 1.

The answer only steers the plans for the left tail. They are unbiased for any λ, so a rough answer costs only time.
"""

import math

import numpy as np
from scipy import linalg

from rarelib.lognormal.terms import Terms
from rarelib.solver.sums.lines.routes import Routes

MILD = 0.15  # a damping that adds less than this share to every term's precision leaves them nearly normal
_MILD_STEPS = 25  # of the quick iteration; one that needs more is barely converging
_LEAST_DAMPING = 1e-3  # none is needed above the mean of S, but the terms' shares must stay defined
_MOST_STEPS = 200  # enough for λ to rise by thirty powers of ten
_HALVINGS = 28  # of a step, which is then too short to matter
_ARMIJO = 0.25  # a step is accepted if it gains this share of what Newton's method promises
_NOISE = 1e-9  # the rounding that is forgiven in that gain
_FULL_STEPS = 0.5  # the Newton decrement below which full steps are safe, so that λ may move too
_AT_MINIMUM = 1e-4  # the Newton decrement at which the mean is right to 0.01 standard deviations
_MOST_FALL = 4.0  # the factor by which λ may fall in one step, since its own Newton step is crude
_MOST_RISE = 8.0  # the factor by which it may rise, which is larger since it starts at 1
_LINEAR = 0.3  # after a smaller relative change in λ, the mean can be moved along its tangent
_SETTLED = 3e-3  # a change in λ or in the variances this small no longer moves the proposal
_FEEDBACK = 0.1  # with more damping than this, the variances feed back on the shares, and would oscillate
_BRAKE = 0.3  # slows their updates in proportion to their size, which stops that oscillation
_OFFSETTING = 1e-7  # shares whose terms cancel this closely give no direction, so we change them a little


def damping_rates(terms: Terms) -> np.ndarray:
    """Return the rates τᵢ = λ E[Xᵢ] under the best normal fit to the damped law, with λ such that E[S] = 1.

    If Y has the mean ν, that fit has the mean ν − Στ and the precision Σ⁻¹ + diag τ. Newton's method finds its mean for
    a given λ and given variances. Those two are updated whenever the mean is close.
    """
    if (rates := _mild_rates(terms)) is not None:
        return rates
    lower, d = terms.factor.lower, terms.dim
    # `rate` is λ. `inflation` is half of each variance, by which a term's log-mean exceeds its log-median.
    z, inflation, rate, narrowing = np.zeros(d), np.zeros(d), 1.0, 0.0

    def objective(z: np.ndarray) -> tuple[float, float, np.ndarray]:
        """Return minus the damped log-density at Y = ν + inflation + Lz, and ln S and the terms' shares there."""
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
        decrement = step @ sides[:, 0]
        for length in 0.5 ** np.arange(_HALVINGS):
            if objective(z - length * step)[0] <= value - _ARMIJO * length * decrement + _NOISE:
                break
        z = z - length * step
        if decrement > _FULL_STEPS:
            continue
        _, h, shares = objective(z)
        # More damping lowers E[S] by moving the mean and by narrowing the law. Near a minimum of S, as in a
        # hedged portfolio, only the second is left.
        fall = gradient @ response + narrowing / rate + 1e-300
        previous, rate = rate, min(max(rate + h / fall, rate / _MOST_FALL, _LEAST_DAMPING), _MOST_RISE * rate)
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
    if np.linalg.norm(shares @ lower) < _OFFSETTING * shares[0] @ terms.sd:
        shares[0, np.argmax(shares * terms.sd)] *= 1 + _OFFSETTING * terms.dim
    slope = np.linalg.norm(shares @ lower, axis=1)
    return Routes.of(shares, shares @ lower @ lower.T / slope, slope, -rates.sum() * slope, call=False)

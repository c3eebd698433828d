"""Choose the cap, the tilt and the period of the lattices for one threshold, and bound the errors that they leave.

A step above the *cap* is counted as the cap. That changes nothing if such a step passes the threshold anyway.

The FFT works on a circle, so sums that lie one *period* apart are mixed up. Tilting the law by exp(θS) makes the sums
on one side count for less. It also makes those near the threshold large beside the FFT's rounding errors. A positive
tilt yields the upper tail. A negative tilt, which is also called damping, yields the lower one.

All the choices and bounds come from Chernoff's inequality, P(S > x) ≤ exp(K(θ) − θx) for θ ≥ 0, where
K(θ) = ln E exp(θS). For θ ≤ 0 the same expression bounds P(S ≤ x).
"""

import math
from typing import NamedTuple

import numpy as np

from rarelib.numerics.lookup import LARGEST
from rarelib.solver.walks.count import Count
from rarelib.solver.walks.discrete import coarsened, tilted_moments
from rarelib.solver.walks.lattice.payment import SAME, Payment

MOST_POINTS = 2**21  # in one period, which takes about half a second
ROUNDING = 20 * math.ulp(1.0)  # the error that each step may add to the transform of the sum

# The goals for two errors are these shares of rtol times Chernoff's bound, which may be far above the probability.
_ROUNDING_GOAL = 1e-5
_ALIASING_GOAL = 1e-7  # for the sums that lie a period away
_DISCRETE_RTOL = 1e-6  # discrete steps get at least this precision, since it costs them little
_INWARDS = 6.0  # the period also serves thresholds at which the tail is about e to this power times as large
_MARGIN = 0.01  # of the range of a step, which the first guess at a quantile keeps from the ends of the sum
_ZOOMS = 4  # each adds tilts around the best one so far, at a finer spacing
_RELATIVE = 5e-13  # the relative error that fitting may leave in the tail of a step
_BLOCKS = 300  # the panels' errors are bounded in about this many blocks
_SAFETY = 10.0  # on the bounds for the cap and the period, which come from a coarse copy of the law


class _Cumulants(NamedTuple):
    """For each tilt θ: K(θ), the logarithm of the tilted mean count, and K(θ) for all the steps but one."""

    theta: np.ndarray
    k: np.ndarray
    log_count: np.ndarray
    others: np.ndarray


def _cumulants(payment: Payment, count: Count, cap: float, x: float | None = None) -> _Cumulants:
    """Return the cumulants at tilts of every size and both signs. Given an x, more lie near its best tilt."""
    values, masses = coarsened(np.minimum(payment.points, cap), payment.masses)

    def at(theta: np.ndarray) -> np.ndarray:
        log_m = tilted_moments(values, masses, theta)[0]
        k, log_count = count.generating.tilted(log_m)
        table = np.array([theta, k, log_count, k + log_count - log_m - math.log(count.generating.mean)])
        return table[:, np.isfinite(table).all(axis=0)]

    size = np.abs(values).max() or 1.0
    sizes = np.geomspace(1e-9 / size, 1e6 / (np.ptp(values) or size), 80)
    table = at(np.r_[-sizes[::-1], 0.0, sizes])
    for zoom in range(0 if x is None else _ZOOMS):
        best = table[0, np.argmin(table[1] - table[0] * x)]
        table = np.hstack([table, at(best * (1 + np.linspace(-0.6, 0.6, 12) / 6**zoom))])
    return _Cumulants(*table)


def _largest_step(payment: Payment, count: Count, log_p: float) -> float:
    """Return about the size that all the steps stay below with the probability exp(log_p)."""
    tails = np.cumsum(payment.masses[::-1])[::-1]
    below = int(np.sum(tails > -math.expm1(log_p / count.generating.mean)))
    return float(payment.points[max(below - 1, int(np.argmax(payment.points > payment.points[0])))])


def first_guess(payment: Payment, count: Count, p: float, upper: bool) -> float:
    """Return a threshold at which the upper or the lower tail is roughly p."""
    largest = _largest_step(payment, count, math.log1p(-p) if upper else math.log(p))
    found = _cumulants(payment, count, largest)
    side = found.theta > 0 if upper else found.theta < 0
    quantiles = (found.k[side] - math.log(p)) / found.theta[side]
    guess = quantiles.min() if upper else max(quantiles.max(), largest if payment.lower >= 0 else -math.inf)
    # An aim at the very end of the range would get an extreme tilt.
    lowest, highest = count.ends(payment.lower, payment.upper)
    margin = _MARGIN * (largest - payment.points[0])
    return float(np.clip(guess, lowest + margin, highest - margin))


class Layout:
    """The cap, the tilt and the period that suit the threshold `aim`."""

    def __init__(self, payment: Payment, count: Count, aim: float, rtol: float) -> None:
        self.payment, self.count, self.ends = payment, count, count.ends(payment.lower, payment.upper)
        rtol = min(rtol, _DISCRETE_RTOL) if payment.discrete else rtol
        self.cap = _cap(payment, count, aim, rtol)
        self.unit = payment.unit(self.cap, (self.cap - min(payment.points[0], 0)) / MOST_POINTS)
        if payment.discrete:  # The cap must be a point of the lattice too.
            self.unit = self.unit or abs(self.cap) or 1.0
            on_lattice = self.unit * math.ceil(self.cap / self.unit)
            self.cap = min(on_lattice + abs(on_lattice) * SAME / 10, payment.end)
        theta, k, log_count, others = _cumulants(payment, count, self.cap, aim)
        bounds = k - theta * aim
        # Tails are divided by a *scale*, so that they cannot underflow. It bounds the smaller tail at the aim.
        self.log_scale = float(bounds.min())

        # Take the shortest period among the tilts that keep rounding errors small. A stronger tilt bounds the sums
        # that lie a period further out, and the tilt itself those that lie a period further in.
        rounding = math.log(ROUNDING) + np.logaddexp(0, log_count) + bounds - self.log_scale
        rounding[(theta == 0) | (theta == theta.min()) | (theta == theta.max())] = np.inf
        fit = theta[rounding <= max(math.log(rtol * _ROUNDING_GOAL), rounding.min() + 1)]
        goal = self.log_scale + math.log(rtol * _ALIASING_GOAL)
        gaps = (theta - fit[:, None]) * np.sign(fit[:, None])
        outwards = np.where(gaps > 0, (bounds - goal) / gaps, np.inf).min(axis=1) + _INWARDS / np.abs(fit)
        periods = np.maximum(outwards, -goal / np.abs(fit)).clip(min=self.cap - payment.points[0])
        best = np.lexsort((np.abs(fit), periods))[0]
        self.aim, self.tilt, self.period = aim, float(fit[best]), float(periods[best])

        # If the tail of each step has a small relative error, then the sum's upper tail has at most their total.
        relative = _RELATIVE * (self.tilt > 0 and not payment.discrete)
        self.relative_error = 2 * relative * math.exp(log_count[theta == self.tilt][0])

        # Each bound on an error at x is the least exp(intercept − θx) over the tilts.
        capped, each_step = payment.tail(self.cap), math.log(count.generating.mean) + others
        self._theta = theta
        self._intercepts = {
            "count": np.where(theta == 0, np.log(count.generating.lost), np.inf),
            "cap": np.where(theta <= 0, each_step + theta * self.cap + np.log(_SAFETY * capped), np.inf),
            "law": each_step + _log_tilted_error(payment, self.cap, theta, relative),
            "period": np.where(gaps[best] > 0, k - gaps[best] * self.period + math.log(_SAFETY), np.inf),
        }

    def errors(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """Return bounds on the errors of a tail at x that no finer lattice would lessen, by their cause."""
        slopes = np.multiply.outer(x, self._theta) + self.log_scale
        errors = {
            cause: np.exp(np.fmin.reduce(lines - slopes, axis=-1))
            for cause, lines in self._intercepts.items()
        }
        errors["period"] += _SAFETY * np.exp(-abs(self.tilt) * self.period - self.log_scale)
        return errors


def _cap(payment: Payment, count: Count, x: float, rtol: float) -> float:
    """Return a step that is enough to pass x, with some room to spare, even if the other steps are unusually low."""
    least = payment.points[0]
    generous = 2 * max(x, 0) - (count.generating.mean + 1) * min(least, 0)
    theta, k, _, others = _cumulants(payment, count, generous)
    bounds, damped = k - theta * x, theta < 0
    log_unlikely = bounds[theta <= 0].min() + math.log(rtol * _ROUNDING_GOAL)
    needed = x - np.max((others[damped] - log_unlikely) / theta[damped])
    needed = max(needed, min(x, _largest_step(payment, count, -1.0)))  # The other steps are capped too.
    # A far tail leaves less room, since its tilt favours a capped step more strongly.
    room = abs(needed - (least if count.least else min(least, 0))) / (4 - bounds.min() / 4)
    return float(min(needed + room, payment.end))


def _log_tilted_error(payment: Payment, cap: float, theta: np.ndarray, relative: float) -> np.ndarray:
    """Return for each tilt the logarithm of the largest exp(θz) times the tail's error at z, beyond a relative one."""
    starts = payment.offset + payment.edges[:-1]
    used = max(int(np.searchsorted(starts, cap)), 1)
    blocks = np.arange(0, used, 1 + used // _BLOCKS)
    ends = np.r_[max(payment.lower, -LARGEST), starts[blocks[1:]], cap]
    errors = (payment.errors[:used] - relative * payment.series[:, :used].sum(axis=0)).clip(min=0)
    log_errors, exponents = np.log(np.maximum.reduceat(errors, blocks)), np.outer(theta, ends)
    largest = np.maximum(exponents[:, :-1], exponents[:, 1:])
    return np.fmax.reduce(log_errors + largest, axis=1, initial=-np.inf)

"""The order of the coordinates and the tilt that make sequential sampling from a box nearly exact.

Botev (2017), "The normal law under linear restrictions: simulation and estimation via minimax tilting".

Write X = LZ and divide each row by its diagonal entry: V = Z + NZ with N strictly lower triangular. Draw each
Z_k in turn from N(μ_k, 1), truncated so that V_k is in its interval. The log-weight of the draw is

    ψ(Z; μ) = ‖μ‖²/2 − μᵀZ + Σ_k ln P_k(μ_k + (NZ)_k),

where P_k(m) is the probability that N(m, 1) gives to interval k. The minimax tilt has the smallest max_Z ψ.

It is found here through the dual problem. Take any centres m, and let η_k be the slope of ln P_k at m_k. Each
ln P_k is concave and lies under its tangent, so that with μ = Nᵀη the terms in Z cancel, and

    ψ(Z; μ) ≤ ‖η + Nᵀη‖²/2 + Σ_k [ln P_k(m_k) − η_k²/2 − η_k m_k]    for every Z.

The right side is convex in η, and its minimum is the saddle point. Because the bound holds at every iterate,
a solver that stopped early would cost efficiency but never exactness.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from rarelib.gaussian.box import Box
from rarelib.numerics.factor import Factor, as_factor
from rarelib.numerics.interval import all_moments
from rarelib.numerics.jit import compiled
from rarelib.numerics.truncated import between

# The bound holds at every iterate, so these cost at most efficiency.
_TURNS, _STEPS = 6, 25  # of each kind of Newton step; a well-scaled box needs under ten steps in all
_HALVINGS = 60  # of a damped step, by when it is below rounding
_SETTLED = 1e-6  # a relative step this small changes the bound by its square
_LONG_CHAIN = 32  # dimensions, from which two parents are quicker than a dense row
_NO_PARENT = 1e-11  # a regression weight this small is rounding
_TIE = 1e-9  # log-probabilities closer than this are taken in order, so that every processor picks the same


class Tilt(NamedTuple):
    """A tilted sequential sampler. Its k-th variable is V_k = X[order[k]] / scale[k]."""

    order: np.ndarray
    scale: np.ndarray
    factor: Factor  # I + N
    parents: np.ndarray  # with `pulls`, the short form of N that `_two_parents` describes
    pulls: np.ndarray
    bounds: np.ndarray  # the rows lower, upper and width, for V
    shift: np.ndarray  # μ
    centre: np.ndarray  # V at the saddle point
    slope: np.ndarray  # η
    log_bound: float  # no log-weight is larger, and so neither is the log-probability
    settled: bool  # whether the solver converged

    @property
    def rounding(self) -> float:
        """The error that rounding may leave in a log-weight, whose terms can be far larger than their sum."""
        return 1e-14 * (10 + len(self.shift) + abs(self.log_bound) + float(self.shift @ self.shift))


def minimax_tilt(box: Box, *, reorder: bool = True) -> Tilt:
    """Return the minimax sampler of a box that is not empty."""
    order, lower = tightest_first(box) if reorder else (np.arange(box.dim), np.linalg.cholesky(box.corr))
    scale = np.diag(lower).copy()
    unit = lower / scale[:, None]
    bounds = np.array([box.lower[order], box.upper[order], box.width[order]]) / scale
    point, settled = _minimise(unit, bounds)
    shift = point.slope @ np.tril(unit, -1)
    factor = as_factor(unit)
    return Tilt(
        order,
        scale,
        factor,
        *_two_parents(factor),
        bounds,
        shift,
        point.mean,
        point.slope,
        point.bound,
        settled,
    )


def _two_parents(factor: Factor) -> tuple[np.ndarray, np.ndarray]:
    """Return (d, 2) arrays such that (NZ)[k] = pulls[k] @ V[parents[k]], or empty ones if that does not pay.

    Reordering fills the factor of a Markov chain. Yet each date still depends only on the nearest date drawn
    on either side of it, so a draw can cost O(d).
    """
    d = len(factor.lower)
    if d > _LONG_CHAIN and not factor.structured:
        regression = np.eye(d) - solve_triangular(factor.lower, np.eye(d), lower=True, unit_diagonal=True)
        ranked = np.argpartition(np.abs(regression), d - 3, axis=1)[:, -3:]
        weights = np.take_along_axis(regression, ranked, axis=1)
        if np.abs(weights[:, 0]).max() < _NO_PARENT:
            return ranked[:, 1:].copy(), weights[:, 1:].copy()
    return np.empty((0, 2), dtype=np.intp), np.empty((0, 2))


class _Point(NamedTuple):
    """The centres m, the moments of N(m, 1) on the intervals, and the bound on ψ that they give."""

    centre: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    slope: np.ndarray
    bound: float
    noise: float  # the rounding error of the bound


def _evaluate(unit: np.ndarray, bounds: np.ndarray, centre: np.ndarray) -> _Point:
    lower, upper, width = bounds
    peak, log_mass, beyond, variance = all_moments(lower - centre, upper - centre, width)
    anchor, slope = np.minimum(np.maximum(centre, lower), upper), peak + beyond
    z = slope @ unit
    # The module's formula, with the squares of `peak`, which can be huge, cancelled by hand.
    bound = (z @ z - beyond @ beyond) / 2 + log_mass.sum() - slope @ anchor
    noise = 1e-14 * (len(z) + np.abs(log_mass).sum() + np.abs(slope) @ (np.abs(anchor) + 1))
    return _Point(centre, anchor + beyond, variance, slope, float(bound), float(noise))


def _minimise(unit: np.ndarray, bounds: np.ndarray) -> tuple[_Point, bool]:
    """Solve mean(m) = (I + N)(I + N)ᵀ η(m) by Newton's method. Return the best point, and whether it is a solution.

    Full steps nearly always converge, even where the bound has a narrow curved valley, but they can cycle.
    Steps that are halved until the bound falls cannot cycle, but they crawl along such a valley. So the two
    kinds take turns, each from the best point so far.
    """
    cov = unit @ unit.T
    best = _evaluate(unit, bounds, np.zeros(len(unit)))
    for damped in (False, True) * _TURNS:
        point = best
        for _ in range(_STEPS):
            jacobian = cov * (1 - point.variance)
            jacobian.flat[:: len(unit) + 1] += point.variance
            try:
                step = np.linalg.solve(jacobian, cov @ point.slope - point.mean)
            except np.linalg.LinAlgError:
                break
            size = np.max(np.abs(step) / (1 + np.abs(point.centre)))
            for halvings in range(_HALVINGS if damped else 1):
                trial = _evaluate(unit, bounds, point.centre + step * 0.5**halvings)
                if trial.bound <= point.bound + point.noise:
                    break
            point = trial
            best = point if point.bound <= best.bound + best.noise else best
            if size < _SETTLED:
                return best, True
    return best, False


def tightest_first(box: Box) -> tuple[np.ndarray, np.ndarray]:
    """Return an order of the coordinates, and the Cholesky factor in that order.

    Next comes the coordinate whose interval is least likely when those before it are at their conditional
    medians (Gibson, Glasbey and Elston 1994, with the median for the mean).
    """
    order, upper = np.arange(box.dim), np.zeros((box.dim, box.dim))
    _pivot(box.corr, np.array([box.lower, box.upper, box.width]), order, upper)
    return order, np.ascontiguousarray(upper.T)


@compiled
def _pivot(corr: np.ndarray, bounds: np.ndarray, order: np.ndarray, upper: np.ndarray) -> None:
    d = order.size
    mean, variance = np.zeros(d), np.ones(d)
    for j in range(d):
        best, least, median = j, math.inf, 0.0
        for i in range(j, d):
            c = order[i]
            sd = math.sqrt(variance[c])
            z, log_p = between(
                (bounds[0, c] - mean[c]) / sd, (bounds[1, c] - mean[c]) / sd, bounds[2, c] / sd, 0.5
            )
            if i == j or log_p < least - _TIE * (1.0 - least):
                best, least, median = i, log_p, z
        order[j], order[best] = order[best], order[j]
        row, sd = upper[j, j + 1 :], math.sqrt(variance[order[j]])
        for i in range(row.size):
            row[i] = corr[order[j], order[j + 1 + i]]
        for k in range(j):
            upper[k, j], upper[k, best] = upper[k, best], upper[k, j]
            weight, earlier = upper[k, j], upper[k, j + 1 :]
            for i in range(row.size):
                row[i] -= weight * earlier[i]
        upper[j, j] = sd
        for i in range(row.size):
            c = order[j + 1 + i]
            row[i] /= sd
            mean[c] += row[i] * median
            variance[c] = max(variance[c] - row[i] * row[i], 1e-16)

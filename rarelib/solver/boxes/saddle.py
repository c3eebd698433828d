"""The sequential sampler of a box, with the order and the tilt that make its weights nearly constant.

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

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from rarelib.core.draws import Draws
from rarelib.gaussian.box import Box
from rarelib.numerics.factor import Factor, as_factor, offset
from rarelib.numerics.interval import all_log_probabilities, all_moments
from rarelib.numerics.jit import compiled
from rarelib.numerics.truncated import between, draw_below, draw_between

_TURNS = 6  # of each kind of Newton step; nearly every box needs only the first turn
_STEPS = 25  # in a turn; a well-scaled box needs under ten
_HALVINGS = 60  # of a damped step, by when it is below rounding
_LAST_STEP = 1e-6  # a relative step this small changes the bound by its square
_LONG_CHAIN = 32  # dimensions, from which two parents are quicker than a dense row of N
_NO_PARENT = 1e-11  # a regression weight this small is rounding
_TIE = 1e-9  # log-probabilities closer than this are taken in order, so that every processor picks the same


class Tilt(NamedTuple):
    """A tilted sequential sampler. Its k-th variable is V_k = X[order[k]] / scale[k]."""

    order: np.ndarray
    scale: np.ndarray
    factor: Factor  # I + N
    chain: tuple[np.ndarray, np.ndarray]  # the short form of N from `_two_parents`
    bounds: np.ndarray  # the rows lower, upper and width, for V
    shift: np.ndarray  # μ
    centre: np.ndarray  # V at the saddle point
    slope: np.ndarray  # η
    log_bound: float  # no log-weight is larger, and so neither is the log-probability
    settled: bool  # whether the solver converged

    def log_weights(self, draws: Draws) -> np.ndarray:
        """Return the log-weights of a block of proposals."""
        return self.propose(draws.uniform())

    def propose(self, z: np.ndarray) -> np.ndarray:
        """Overwrite a (d, m) array of uniform numbers with proposals Z, and return their log-weights ψ."""
        return _propose(self, z)


@compiled
def _propose(tilt: Tilt, z: np.ndarray) -> np.ndarray:
    m, bounds, (parents, pulls) = z.shape[1], tilt.bounds, tilt.chain
    v = np.zeros((len(parents), m))
    psi, running, centre = np.zeros(m), np.empty(m), np.empty(m)
    low, high, step, log_p = np.empty(m), np.empty(m), np.empty(m), np.empty(m)
    for j in range(z.shape[0]):
        if parents.size:
            for i in range(m):
                centre[i] = pulls[j, 0] * v[parents[j, 0], i] + pulls[j, 1] * v[parents[j, 1], i]
        else:
            offset(tilt.factor, j, z, running, centre)
        mu, sign = tilt.shift[j], 1.0
        lower, upper = bounds[0, j] - mu, bounds[1, j] - mu
        if upper == math.inf:
            sign, lower, upper = -1.0, -upper, -lower
        for i in range(m):
            low[i], high[i] = lower - sign * centre[i], upper - sign * centre[i]
        if lower == -math.inf:
            draw_below(high, z[j], step, log_p)
        else:
            draw_between(low, high, bounds[2, j], z[j], step, log_p)
        for i in range(m):
            z[j, i] = mu + sign * step[i]
            psi[i] += log_p[i] - mu * (0.5 * mu + sign * step[i])
        for i in range(m if parents.size else 0):
            v[j, i] = z[j, i] + centre[i]
    return psi


def weight_rounding(tilt: Any) -> float:
    """Return the rounding error of a log-weight of a `Tilt` or a `Folded`. Its terms can be far larger than it is."""
    return 1e-14 * (10 + len(tilt.order) + abs(tilt.log_bound) + float(tilt.shift @ tilt.shift))


def minimax_tilt(box: Box, *, reorder: bool = True) -> Tilt:
    """Return the minimax sampler of a box that is not empty."""
    order, lower = _tightest_first(box) if reorder else (np.arange(box.dim), np.linalg.cholesky(box.corr))
    scale = np.diag(lower).copy()
    unit = lower / scale[:, None]
    bounds = np.array([box.lower[order], box.upper[order], box.width[order]]) / scale
    point, settled = _minimise(unit, bounds)
    shift, factor = point.slope @ np.tril(unit, -1), as_factor(unit)
    chain = _two_parents(factor)
    return Tilt(order, scale, factor, chain, bounds, shift, point.mean, point.slope, point.bound, settled)


def _two_parents(factor: Factor) -> tuple[np.ndarray, np.ndarray]:
    """Return (d, 2) arrays such that (NZ)[k] = pulls[k] @ V[parents[k]], or empty ones if that does not pay.

    Reordering makes the factor of a Markov chain dense. Yet each date still depends only on the nearest date that
    has been drawn on either side of it, so a draw can cost O(d).
    """
    if (d := len(factor.lower)) > _LONG_CHAIN and not factor.structured:
        regression = np.eye(d) - solve_triangular(factor.lower, np.eye(d), lower=True, unit_diagonal=True)
        ranked = np.argpartition(np.abs(regression), d - 3, axis=1)[:, -3:]
        pulls = np.take_along_axis(regression, ranked, axis=1)
        if np.abs(pulls[:, 0]).max() < _NO_PARENT:
            return ranked[:, 1:].copy(), pulls[:, 1:].copy()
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
    # This is the formula at the top of the file. The squares of `peak` can be huge, so they are cancelled by hand.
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
            if size < _LAST_STEP:
                return best, True
    return best, False


def _tightest_first(box: Box) -> tuple[np.ndarray, np.ndarray]:
    """Return an order of the coordinates, and the Cholesky factor in that order.

    Next comes the coordinate whose interval is least likely when those before it are at their conditional
    medians (Gibson, Glasbey and Elston 1994, with the median for the mean).
    """
    order, lower, left = np.empty(box.dim, int), np.zeros((box.dim, box.dim)), np.arange(box.dim)
    bounds, variance = box.bounds[0], np.ones(box.dim)  # of the coordinates that are left
    for j in range(box.dim):
        sd = np.sqrt(variance)
        low, high, width = bounds / sd
        log_p = all_log_probabilities(low, high, width)
        least = log_p[log_p.argmin()]
        i = (log_p <= least + _TIE * (1 - least)).argmax()
        column = (box.corr[left[i]] - lower[:, :j] @ lower[left[i], :j])[left] / sd[i]
        order[j], column[i], rest = left[i], sd[i], left != left[i]
        lower[left, j] = column
        bounds[:2] -= column * between(low[i], high[i], width[i], 0.5)[0]
        variance = np.maximum(variance - column**2, 1e-16)
        left, bounds, variance = left[rest], bounds.compress(rest, axis=1), variance[rest]
    return order, lower[order]

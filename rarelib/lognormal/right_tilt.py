"""Where to move the mean of Y = ln X so that a large sum becomes common.

Botev, Salomone and Mackinlay, "Fast and accurate computation of the distribution of sums of dependent
log-normals", equations (11) and (13). Neither program is convex: the sum can be large because one term is
huge or because all are largish, and each way has a local minimum of its own. Any shift leaves the estimators
unbiased, so a search that stops early costs variance only.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special

from rarelib.lognormal.asymptotics import exchangeable
from rarelib.lognormal.terms import Terms

_MAX_STEPS = 60


def nearest_points(terms: Terms, level: float, steps: int = 300) -> tuple[np.ndarray, np.ndarray]:
    """Return shifts, a row each, to locally most likely points of {ln S ≥ level}, and their squared lengths.

    There is a start at each term and one between them all. A step replaces ln S by its tangent plane, which
    lies below it, and goes to the nearest point beyond that plane.
    """
    d = terms.dim
    weights = np.vstack([np.eye(1 if exchangeable(terms) else d, d), special.softmax(terms.mean)])
    shifts, squares, moving = np.zeros_like(weights), np.full(len(weights), np.inf), np.arange(len(weights))
    for _ in range(steps):
        w = weights[moving]
        direction = w @ terms.cov
        gap = np.maximum(level - w @ terms.mean - special.entr(w).sum(axis=1), 0)
        scale = gap / np.sum(direction * w, axis=1)
        gain = squares[moving] - gap * scale
        shifts[moving], squares[moving] = scale[:, None] * direction, gap * scale
        weights[moving] = special.softmax(terms.mean + shifts[moving], axis=1)
        if not len(moving := moving[gain > 1e-9]):
            break
    return shifts, squares


def tilts(terms: Terms, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Solve program (13) for each term k from two starts. Return the better and the other shifts, as rows."""
    d = terms.dim
    precision = linalg.cho_solve((terms.factor.lower, True), np.eye(d))
    programs = [_Program(terms, precision, precision.sum(axis=1), level, k) for k in range(d)]
    starts = nearest_points(replace(terms, mean=programs[0].log_means), level, steps=6)[0]
    if not exchangeable(terms):
        best, other = zip(*map(_Program.solve, programs, starts), strict=True)
        return np.array(best), np.array(other)
    first, second = (np.where(np.eye(d, dtype=bool), mu[0], mu[-1]) for mu in programs[0].solve(starts[0]))
    return first, second


@dataclass(frozen=True)
class _Program:
    """Program (13) for term k, in the gaps u_j = ln E X_k − ln E X_j ≥ 0 that hold after the shift.

    Given the gaps, the best common height is a closed form, so that only the bounds u ≥ 0 remain.
    """

    terms: Terms
    precision: np.ndarray
    row_sums: np.ndarray
    level: float
    k: int

    @property
    def log_means(self) -> np.ndarray:
        return self.terms.mean + self.terms.sd**2 / 2

    def solve(self, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the shifts reached from `start` and from equal terms, the better first."""
        heights = self.log_means + start
        first = self._descend(np.maximum(heights[self.k] - heights, 0), None)
        second = self._descend(np.zeros(len(start)), first)
        return (second[1], first[1]) if second[0] < first[0] - 1e-6 else (first[1], second[1])

    def _at(self, gaps: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, np.ndarray, float]:
        """Return the cost, the shift, Σ⁻¹ shift, the height's gradient, and the sum's Lagrange multiplier."""
        sizes = np.exp(-gaps)
        sizes[self.k] = math.exp(-min(self.terms.cov[self.k, self.k] / 2, 700))
        base, total = gaps + self.log_means, self.row_sums.sum()
        needed, cheapest = self.level - math.log(sizes.sum()), self.row_sums @ base / total
        shift = max(needed, cheapest) - base
        pull = self.precision @ shift
        slope = sizes / sizes.sum() if needed > cheapest else self.row_sums / total
        return shift @ pull / 2, shift, pull, slope, max(needed - cheapest, 0) * total

    def _descend(self, gaps: np.ndarray, known: tuple[float, np.ndarray] | None) -> tuple[float, np.ndarray]:
        """Run Bertsekas's (1982) projected Newton method, or stop on coming near a `known` minimum."""
        point, scale = self._at(gaps), np.diag(self.precision)
        for _ in range(_MAX_STEPS):
            cost, shift, pull, slope, multiplier = point
            if known and cost > known[0] - 1e-6 and cost + known[0] - pull @ known[1] < 0.5:
                return known
            gradient = multiplier * slope - pull
            step = gradient / scale
            free = gaps > np.minimum(step, 1e-3)
            free[self.k], step[self.k] = False, 0
            if free.any():
                step[free] = self._newton_step(np.flatnonzero(free), gradient[free], slope[free], multiplier)
            for halvings in range(30):
                trial = np.maximum(gaps - step / 2**halvings, 0)
                if (point := self._at(trial))[0] <= cost + 1e-12 * (1 + cost):
                    break
            else:
                return cost, shift
            gaps = trial
            if cost - point[0] < 1e-7:
                break
        return point[0], point[1]

    def _newton_step(
        self, free: np.ndarray, gradient: np.ndarray, slope: np.ndarray, multiplier: float
    ) -> np.ndarray:
        """Solve with the Hessian, leaving out the sum's curvature where that makes it indefinite."""
        for curvature in (multiplier, 0.0):
            partner = (self.row_sums.sum() + curvature) / 2 * slope - self.row_sums[free]
            hessian = self.precision.take(free, 0).take(free, 1).T
            hessian = linalg.blas.dsyr2(1.0, slope, partner, a=hessian, lower=True, overwrite_a=True)
            hessian[np.diag_indices(len(free))] -= curvature * slope
            _, step, failed = linalg.lapack.dposv(hessian, gradient, lower=True, overwrite_a=True)
            if not failed:
                return step
        return gradient / np.diag(self.precision)[free]

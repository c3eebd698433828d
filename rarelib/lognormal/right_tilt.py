"""Where to move the mean of Y = ln X so that a large sum becomes common.

Botev, Salomone and Mackinlay, "Accurate computation of the distribution of sums of dependent
log-normals", equations (11) and (13). Neither program is convex: the sum can be large because one term is
huge or because all are largish, and each way has a local minimum of its own. Both are solved by replacing
ln S with its tangent plane wᵀY − wᵀ ln w, again and again. The plane lies below ln S, so every step is feasible
and lowers the cost. Any shift leaves the estimators unbiased: a search that stops early costs variance only.
"""

import math

import numpy as np
from scipy import linalg, special

from rarelib.lognormal.asymptotics import exchangeable
from rarelib.lognormal.terms import Terms

_MAX_STEPS = 200
_MAX_PIVOTS = 25


def nearest_points(terms: Terms, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Return shifts, a row each, to locally most likely points of {ln S ≥ level}, and their squared lengths.

    There is a start at each term and one between them all. Exchangeable terms need only the first and last.
    """
    d = terms.dim
    weights = np.vstack([np.eye(1 if exchangeable(terms) else d, d), special.softmax(terms.mean)])
    shifts, squares, moving = np.zeros_like(weights), np.full(len(weights), np.inf), np.arange(len(weights))
    for _ in range(_MAX_STEPS):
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
    if exchangeable(terms):  # The shifts for the first term then give a row for each.
        best, other = _Program(terms, level, 0).solve()
        own = np.eye(terms.dim, dtype=bool)
        return np.where(own, best[0], best[-1]), np.where(own, other[0], other[-1])
    solutions = np.array([_Program(terms, level, k).solve() for k in range(terms.dim)])
    return solutions[:, 0], solutions[:, 1]


class _Program:
    """Program (13) for term k: minimise μᵀΣ⁻¹μ/2 given that the sum reaches γ and X_k has the largest mean.

    With the sum linearised it is a quadratic program, solved in its dual by guessing the terms whose means
    tie with that of X_k. The guess and its Cholesky factor carry over from step to step, so most steps cost
    two products with Σ.
    """

    def __init__(self, terms: Terms, level: float, k: int) -> None:
        self.cov, self.k = terms.cov, k
        log_means = terms.mean + terms.sd**2 / 2
        self.leads = log_means - log_means[k]  # μ_k − μ_j must be at least this
        self.logs = log_means - level  # the sum is Σ exp(logs + μ), in units of γ
        self.logs[k] = terms.mean[k] - level
        self._tie(np.zeros(terms.dim, dtype=bool))

    def solve(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the shifts reached from X_k alone and from equal terms, the better first."""
        d = len(self.logs)
        first = self._descend(np.eye(1, d, self.k)[0], None)
        second = self._descend(np.full(d, 1 / d), first)
        return (second[1], first[1]) if second[0] < first[0] - 1e-3 else (first[1], second[1])

    def _descend(self, w: np.ndarray, known: tuple[float, np.ndarray] | None) -> tuple[float, np.ndarray]:
        """Return the cost and shift at a local minimum, or a `known` one on coming close to it."""
        cost = math.inf
        for _ in range(_MAX_STEPS):
            shift, pull = self._project(w)
            previous, cost = cost, shift @ pull / 2
            if known and cost > known[0] - 1e-3 and cost + known[0] - pull @ known[1] < 0.5:
                return known
            if previous - cost < 1e-5 * (1 + cost):
                break
            logs = self.logs + shift
            w = np.exp(logs - logs.max())
            w /= w.sum()
        return cost, shift

    def _project(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the cheapest shift μ that reaches the tangent plane with slopes w, and Σ⁻¹μ."""
        k, along, gap = self.k, self.cov @ w, -(w @ self.logs) - special.entr(w).sum()
        for pivots in range(_MAX_PIVOTS + 1):
            tied = self.tied
            overlap = along[k] - along[tied]
            sides = np.array([self.leads[tied], overlap]).T
            base, slope = (linalg.lapack.dpotrs(self.factor, sides)[0] if len(sides) else sides).T
            push = max(gap - overlap @ base, 0) / (w @ along - overlap @ slope)
            multipliers = base - push * slope
            pull = push * w
            pull[tied] -= multipliers
            pull[k] += multipliers.sum()
            shift = self.cov @ pull
            wanted = shift[k] - shift < self.leads - 1e-9
            wanted[tied] = multipliers > -1e-9
            if pivots == _MAX_PIVOTS or np.array_equal(wanted, tied):
                break
            self._tie(wanted if pivots < _MAX_PIVOTS - 1 else self._exact_ties(w, gap))
        return shift, pull

    def _tie(self, tied: np.ndarray) -> None:
        """Factorise the covariance of the differences Y_k − Y_j over the tied terms."""
        index, row = np.flatnonzero(tied), self.cov[self.k]
        gram = self.cov.take(index, 0).take(index, 1)
        gram -= row[index] - row[self.k]
        gram -= row[index, None]
        self.tied, self.factor = tied, linalg.lapack.dpotrf(gram.T, overwrite_a=True, clean=False)[0]

    def _exact_ties(self, w: np.ndarray, gap: float) -> np.ndarray:
        """Find the ties by non-negative least squares, which is slower than guessing but cannot cycle."""
        from scipy import optimize

        d = len(w)
        normals, bounds = np.eye(1, d, self.k) - np.eye(d), self.leads.copy()
        normals[self.k], bounds[self.k] = w, gap
        root = (normals @ np.linalg.cholesky(self.cov)).T
        multipliers = optimize.nnls(root, np.linalg.solve(root.T, bounds), maxiter=50 * d)[0]
        return (multipliers > 0) & (np.arange(d) != self.k)

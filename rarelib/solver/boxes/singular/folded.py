"""The sequential sampler of a box whose covariance is singular, or nearly so.

Genz and Kwong (2000), "Numerical evaluation of singular multivariate normal distributions". Z is rotated so that
X = LZ with one pivot for each variable, as in a Cholesky factor. Every other coordinate is folded into the
interval of the last variable on which it loads. That only shortens the intervals, so the bound of `barrier` holds.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from rarelib.core.draws import Draws
from rarelib.gaussian.box import Box
from rarelib.numerics.interval import log_probability
from rarelib.numerics.truncated import draw_between
from rarelib.solver.boxes.singular.barrier import Program, saddle_point
from rarelib.solver.boxes.singular.polytope import NOISE, Polytope

_TIE = 1e-7  # scores closer than this are taken in order, so that every processor picks the same
_NO_BETTER = 0.01  # of the log-bound; the second order must gain more, for the same reason
_UNFOLDED_WIDTH = 1e-6  # a narrower interval would lose its width if others were folded into it
_FARTHEST = 100.0  # standard deviations past the saddle point; a draw there has no weight, and could overflow
_ROWS_PER_DRAW = 16  # folded rows that take as long as drawing one variable
_CHUNK = 2**17  # coordinates at a time, to fit the cache


class Folded(NamedTuple):
    """A tilted sequential sampler. Variable k is bounded by the rows starts[k] to starts[k + 1], its pivot first."""

    root: np.ndarray  # L, in the order of the box
    order: np.ndarray  # the pivots and the other bounded coordinates, by variable
    rows: np.ndarray  # their rows of L, each divided by its last entry
    bounds: np.ndarray  # lower ends, upper ends and widths, for those rows
    starts: np.ndarray
    centre: np.ndarray  # Z at the saddle point
    shift: np.ndarray  # μ
    log_bound: float  # no log-weight is larger, and so neither is the log-probability

    @classmethod
    def of(cls, box: Box) -> Folded:
        """Return the sampler with the least bound, out of two orders.

        The first order starts with the faces at the design point. The second is chosen at the first's saddle point.
        """
        polytope = Polytope.of(box)
        if (found := polytope.inner_point()) is None:
            raise ValueError(
                "the box has probability 0: the covariance is singular, and the bounds of coordinates that "
                "depend on each other are contradictory, or leave no room between them. Relax a bound"
            )
        inner, active = found
        pivots, axes = _tightest_first(polytope, inner, active)
        first = _in_order(box, polytope, inner, pivots, axes)
        second = _in_order(box, polytope, inner, *_tightest_first(polytope, axes @ first.centre, active[:0]))
        return second if second.log_bound < first.log_bound - _NO_BETTER else first

    @property
    def rank(self) -> int:
        return len(self.shift)

    @property
    def cost(self) -> int:
        """The work of a proposal, in variables drawn."""
        return self.rank + len(self.rows) // _ROWS_PER_DRAW

    def log_weights(self, draws: Draws) -> np.ndarray:
        """Return the log-weights of a block of proposals."""
        return self.propose(draws.uniform())

    def propose(self, z: np.ndarray) -> np.ndarray:
        """Overwrite a (rank, m) array of uniform numbers with proposals Z, and return their log-weights."""
        m, reach = z.shape[1], _FARTHEST + np.linalg.norm(self.centre)
        psi, step, log_p = np.zeros(m), np.empty(m), np.empty(m)
        for k, mu in enumerate(self.shift):
            pivot, stop = self.starts[k : k + 2]
            low, high = self._interval(z[:k], pivot, pivot + 1)
            floor, ceiling = self._interval(z[:k], pivot + 1, stop)
            if (width := self.bounds[2, pivot]) > _UNFOLDED_WIDTH:
                low, high, width = np.maximum(low, floor), np.minimum(high, ceiling), math.nan
            draw_between(low - mu, high - mu, width, z[k], step, log_p)
            alive = (log_p > -math.inf) & (np.abs(mu + step) < reach)
            if width <= _UNFOLDED_WIDTH:
                alive &= (floor <= mu + step) & (mu + step <= ceiling)
            z[k] = np.where(alive, mu + step, self.centre[k])
            psi += np.where(alive, log_p + mu * (0.5 * mu - z[k]), -math.inf)
        return psi

    def _interval(self, z: np.ndarray, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the interval that some rows leave to the variable after those in `z`."""
        low, high = np.full(z.shape[1], -math.inf), np.full(z.shape[1], math.inf)
        size = max(_CHUNK // z.shape[1], 1)
        for first in range(start, stop, size):
            part = slice(first, min(first + size, stop))
            known = self.rows[part, : len(z)] @ z
            low = np.maximum(low, (self.bounds[0, part, None] - known).max(axis=0))
            high = np.minimum(high, (self.bounds[1, part, None] - known).min(axis=0))
        return low, high


def _tightest_first(polytope: Polytope, z: np.ndarray, active: np.ndarray) -> tuple[list[int], np.ndarray]:
    """Return the pivots, and as columns the orthonormal axes that they span in turn.

    Next comes the row whose interval is least likely when the variables before it are as at the point z, but
    `active` rows go before the others. Of rows that are all but certain, it is the one with most variance left.
    """
    rest, lower, upper = polytope.root.copy(), polytope.lower, polytope.upper
    pivots: list[int] = []
    axes, known = np.empty((len(z), len(z))), np.zeros(len(rest))
    for k in range(len(z)):
        sd = np.sqrt(np.einsum("ij,ij->i", rest, rest))
        active = active[sd[active] > NOISE]
        free = active if len(active) else np.flatnonzero(sd > NOISE)
        log_p = log_probability(*np.array([lower - known, upper - known, upper - lower])[:, free] / sd[free])
        tight = free[log_p <= log_p.min() + _TIE * (1 - log_p.min())]
        pivots.append(int(tight[np.argmax(sd[tight] >= sd[tight].max() * (1 - _TIE))]))
        axis = rest[pivots[-1]] - axes[:k] @ rest[pivots[-1]] @ axes[:k]
        axis /= np.linalg.norm(axis)
        loads = rest @ axis
        rest = blas.dger(-1.0, axis, loads, a=rest.T, overwrite_a=True).T
        axes[k], known = axis, known + loads * (axis @ z)
    return pivots, axes.T


def _in_order(box: Box, polytope: Polytope, inner: np.ndarray, pivots: list[int], axes: np.ndarray) -> Folded:
    """Return the sampler with these pivots. The polytope and its inner point are rotated to the pivots' axes."""
    polytope = polytope._replace(root=polytope.root @ axes)
    root, rank = polytope.root, len(pivots)
    last = rank - 1 - np.argmax(np.abs(root[:, ::-1]) > NOISE, axis=1)
    last[pivots] = np.arange(rank)
    other = ~np.isin(np.arange(box.dim), pivots)
    order = np.lexsort((other, last))
    order = order[(box.bounded | ~other)[order]]
    scale = root[order, last[order]]
    rows, starts = root[order] / scale[:, None], np.searchsorted(last[order], np.arange(rank + 1))
    ends = np.sort(np.array([box.lower, box.upper])[:, order] / scale, axis=0)
    bounds = np.vstack([ends, box.width[order] / np.abs(scale)])

    own, (faces, normals, offsets) = starts[:-1], polytope.faces()
    lower, upper = np.array([polytope.lower, polytope.upper])[:, pivots] / scale[own]
    program = Program(np.tril(rows[own]), lower, upper, normals[other[faces]], offsets[other[faces]])
    centre, shift, log_bound = saddle_point(program, inner @ axes, bounds[:, own])
    # This integrates the last variable out, which averages the weights and so keeps their bound.
    shift[-1] = 0.0
    return Folded(root, order, rows, bounds, starts, centre, shift, log_bound)

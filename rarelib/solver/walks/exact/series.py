"""The exact tail for a random count N: the sum over m of P(N = m) times the tail of m steps.

With a closed form every term is added. By convolution each term costs a curve, but the logarithm of the tail is
smooth in m. So long runs of counts are interpolated and checked at further counts, and runs that cannot matter are
only bounded.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rarelib.core.diagnostics import rounding_error
from rarelib.core.estimate import Estimate, doubt
from rarelib.core.refinement import refine
from rarelib.numerics.convolution import SIDES, convolve
from rarelib.numerics.log_curve import log_law
from rarelib.solver.walks.count import Cases, log_total
from rarelib.solver.walks.exact.closed_forms import convolving, law_of_sum, log_tails
from rarelib.solver.walks.exact.iid_sum import ROUGH, UNDERFLOWS, checked_curve, is_whole
from rarelib.walk.step import Step, quiet

_PIECES = 16  # of a run of counts: a polynomial goes through every other end, and the rest check it
_TOLERANCE = 1e-8  # the share of the sum that interpolation and neglect may leave in doubt
_SAFETY = 3.0  # the polynomial may miss by this much more between the checks than at them
_NOISY = 4  # a sum that needs this many times the panels of its parts is fitting noise
_UNDERFLOW = -700.0  # a closed form can lose a log-probability below this


class _Curves:
    """The laws of sums of steps on one grid. Each is made once, by one convolution of two earlier ones."""

    def __init__(self, step: Step, floor: float, tol: float) -> None:
        self.floor, self.tol, self.reach = floor, tol, [-math.inf, math.inf]
        self._made: dict[int, np.ndarray | None] = {1: checked_curve(step.law, floor, tol, self.reach)}

    def of(self, m: int) -> np.ndarray:
        """Return the curve of m steps. A failure is kept too, since it takes long."""
        if m not in self._made:
            part = min(m & -m, m // 2)  # the lowest binary digit of m, or half of a power of two
            first, second = self.of(m - part), self.of(part)
            made, converged = convolve(first, second, self.floor, self.tol)
            sound = (
                converged and len(made) < _NOISY * (len(first) + len(second)) and is_whole(made, m, self.tol)
            )
            self._made[m] = made if sound else None
        if (curve := self._made[m]) is None:
            raise ValueError(ROUGH)
        return curve


class Series:
    """The exact tails of one step law. It keeps its curves, which serve any threshold."""

    def __init__(self, step: Step) -> None:
        self._step = step
        self._grids: dict[tuple[float, float], _Curves] = {}

    def tail(self, cases: Cases, log_known: float, x: float, upper: bool, depth: float = 0.0) -> Estimate:
        """Add the cases' terms of P(S > x), or of P(S ≤ x), to a known part. `depth` guesses minus its logarithm."""
        if closed := self._closed_form(cases, log_known, upper):
            return closed
        with convolving(self._step):
            return self._convolved(cases, log_known, x, upper, depth)

    def _closed_form(self, cases: Cases, log_known: float, upper: bool) -> Estimate | None:
        step = self._step
        if (law := law_of_sum(step, cases.m)) is None:
            return None
        nudge = 4 * np.spacing(np.abs(cases.b) + cases.m * abs(step.loc) / step.scale)  # the rounding of b
        with quiet():
            tails = [log_tails(law, b, upper) for b in (cases.b, cases.b - nudge)]
        log_value, nudged = (log_total(np.append(cases.log_p + tail, log_known)) for tail in tails)
        log_lost = log_total(cases.log_p[tails[0] == -np.inf]) + _UNDERFLOW
        if not log_lost < log_value + math.log(_TOLERANCE):
            return None
        error = rounding_error(log_value) + abs(nudged - log_value) + math.exp(log_lost - log_value)
        return Estimate(log_value, error)

    def _convolved(self, cases: Cases, log_known: float, x: float, upper: bool, depth: float) -> Estimate:
        step, most = self._step, int(cases.m[-1])
        slack = outside = 0.0

        def excess(m: np.ndarray) -> np.ndarray:
            return np.log(np.maximum((x - m * step.loc) / step.scale - m * step.lower, 0.0))

        def log_tail(curves: _Curves, counts: np.ndarray) -> np.ndarray:
            side, tails = SIDES["sf" if upper else "cdf"], np.full(len(counts), 0.0 if upper else -np.inf)
            points = excess(counts)
            for i in np.flatnonzero(points > -np.inf):
                tails[i] = log_law(curves.of(int(counts[i])), points[i : i + 1], side)[0]
            return tails

        def compute(floor: float, tol: float) -> tuple[np.ndarray, np.ndarray]:
            nonlocal slack, outside
            grid = floor - math.ceil(math.log(most)), tol
            curves = self._grids[grid] = self._grids.get(grid) or _Curves(step, *grid)
            terms, log_slack = _terms(partial(log_tail, curves), cases, log_known, floor)
            log_value, points = log_total(np.append(terms, log_known)), excess(cases.m)
            within = (curves.reach[0] + np.log(cases.m) < points) & (points < curves.reach[1])
            slack, outside = np.exp(np.array([log_slack, log_total(terms[~within])]) - log_value).tolist()
            return np.array([log_value]), np.array([True])

        (estimate,) = refine(compute, depth, most)
        estimate = replace(estimate, rel_error=estimate.rel_error + slack + outside)
        return doubt(estimate, UNDERFLOWS) if outside > _TOLERANCE else estimate


class _Run(NamedTuple):
    """The counts above `start` and up to `stop`, with the logarithm of what their terms may be off by."""

    log_slack: float
    start: int
    stop: int


def _terms(
    log_tail: Callable[[np.ndarray], np.ndarray], cases: Cases, log_known: float, floor: float
) -> tuple[np.ndarray, float]:
    """Return the logarithms of the terms, and of a bound on their total error. The worst run is refined first."""
    terms = np.full(len(cases.m), -np.inf)

    def inside(start: int, stop: int) -> slice:
        return slice(*np.searchsorted(cases.m, [start, stop], side="right"))

    def filled(start: int, stop: int) -> _Run:
        m, _, log_p = cases.take(inside(start, stop))
        tails, miss = (log_tail(m), 0.0) if len(m) <= _PIECES else _interpolated(log_tail, m, start, stop)
        terms[inside(start, stop)] = log_p + tails
        highest = np.minimum(tails + miss, 0.0)
        return _Run(log_total(log_p + highest + np.log(-np.expm1(-2 * miss))), start, stop)

    # Runs that double in length stand unread until their whole probability matters.
    ends = [0, *(_PIECES * 2**i for i in range(int(cases.m[-1] // _PIECES).bit_length() + 1))]
    unread = {_Run(cases.take(inside(*pair)).log_mass, *pair) for pair in pairwise(ends)}
    runs = sorted(unread)
    while True:
        log_slack = log_total([run.log_slack for run in runs])
        if log_slack <= max(log_total(terms), log_known, floor - 1) + math.log(_TOLERANCE):
            return terms, log_slack
        _, start, stop = worst = runs.pop()
        cuts = [start, stop] if worst in unread else [start, (start + stop) // 2, stop]
        unread.discard(worst)
        runs = sorted(runs + [filled(*pair) for pair in pairwise(cuts)])


def _interpolated(
    log_tail: Callable[[np.ndarray], np.ndarray], m: np.ndarray, start: int, stop: int
) -> tuple[np.ndarray, float]:
    """Return the log-tails of counts m from a polynomial in ln m, and how far it may miss."""
    nodes = np.arange(start, stop + 1, (stop - start) // _PIECES)
    values = log_tail(nodes)
    if not np.isfinite(values).all():
        return np.full(len(m), values.clip(_UNDERFLOW).min()), math.inf
    fit = np.polynomial.Chebyshev.fit(np.log(nodes[::2]), values[::2], _PIECES // 2)
    return np.minimum(fit(np.log(m)), 0.0), _SAFETY * float(np.abs(fit(np.log(nodes)) - values).max())

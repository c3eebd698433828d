"""The exact tail of a walk: the sum over m of P(N = m) times the tail of m steps.

With a closed form every term is added. By convolution each term costs a curve, but the logarithm of the tail is smooth
in m. So long ranges of counts are interpolated and checked at further counts. Ranges that cannot matter are bounded.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rarelib.core.estimate import Estimate, doubt
from rarelib.core.refinement import refine
from rarelib.numerics.convolution import SIDES
from rarelib.numerics.log_curve import log_law
from rarelib.solver.walks.count import Cases
from rarelib.solver.walks.discrete import log_total
from rarelib.solver.walks.exact.closed_forms import CLOSED_FORMS, LOG_UNDERFLOW, TOLERANCE, closed_form
from rarelib.solver.walks.exact.curves import ROUGH, Curves
from rarelib.walk.step import Step, quiet

_LogTail = Callable[[np.ndarray], np.ndarray]  # from counts to the logarithms of their tails

_PIECES = 16  # of a range of counts; a polynomial goes through every other end, and the rest check it
_SAFETY = 3.0  # the polynomial may miss by this many times more between the checks than at them
_UNDERFLOWS = "The step's density underflows here. Give it an accurate logpdf."


class Series:
    """The exact tails of one step law. It keeps its curves, which serve any threshold."""

    def __init__(self, step: Step) -> None:
        self._step = step
        self._grids: dict[tuple[float, float], Curves] = {}

    def tail(self, cases: Cases, log_known: float, x: float, upper: bool, depth: float) -> Estimate:
        """Add the cases' terms of P(S > x), or of P(S ≤ x), to the known part. Refuse if no exact method applies."""
        step = self._step
        if closed := closed_form(step, cases, log_known, upper):
            return closed
        if step.lower == -math.inf or step.upper < math.inf or not hasattr(step.law, "ppf"):
            raise ValueError(
                f"method='exact' does not apply to {step.name} here: it needs a closed form ({CLOSED_FORMS}), or "
                "a frozen law whose steps are bounded below and not above; use method='auto'"
            )
        try:
            with quiet():
                return self._convolved(cases, log_known, x, upper, depth)
        except ArithmeticError as error:
            raise ValueError(f"method='exact' cannot evaluate the density of {step.name}: {error}") from None

    def _convolved(self, cases: Cases, log_known: float, x: float, upper: bool, depth: float) -> Estimate:
        step, most = self._step, int(cases.m[-1])
        # `slack` is the relative error from `_terms`, and `outside` the share that lies beyond the curves' reach.
        slack = outside = 0.0

        def log_excess(m: np.ndarray) -> np.ndarray:
            return np.log(np.maximum((x - m * step.loc) / step.scale - m * step.lower, 0.0))

        def log_tail(curves: Curves, counts: np.ndarray) -> np.ndarray:
            side, tails = SIDES["sf" if upper else "cdf"], np.full(len(counts), 0.0 if upper else -np.inf)
            points = log_excess(counts)
            for i in np.flatnonzero(points > -np.inf):
                curve, sound = curves.of(int(counts[i]))
                if not sound and len(cases.m) > 1:  # A whole series of rough curves would take too long.
                    raise ValueError(ROUGH)
                tails[i] = log_law(curve, points[i : i + 1], side)[0]
            return tails

        def compute(floor: float, tol: float) -> tuple[np.ndarray, np.ndarray]:
            nonlocal slack, outside
            grid = floor - math.ceil(math.log(most)), tol
            curves = self._grids[grid] = self._grids.get(grid) or Curves(step, *grid)
            terms, log_slack = _terms(partial(log_tail, curves), cases, log_known, floor)
            log_value, points = log_total(np.append(terms, log_known)), log_excess(cases.m)
            within = (curves.reach[0] + np.log(cases.m) < points) & (points < curves.reach[1])
            slack, outside = np.exp(np.array([log_slack, log_total(terms[~within])]) - log_value).tolist()
            return np.array([log_value]), np.array([len(cases.m) > 1 or curves.of(most)[1]])

        (estimate,) = refine(compute, depth, most)
        estimate = replace(estimate, rel_error=estimate.rel_error + slack + outside)
        return doubt(estimate, _UNDERFLOWS) if outside > TOLERANCE else estimate


class _Range(NamedTuple):
    """The counts above `start` and up to `stop`, and the logarithm of a bound on the error of their terms."""

    log_slack: float
    start: int
    stop: int


def _terms(log_tail: _LogTail, cases: Cases, log_known: float, floor: float) -> tuple[np.ndarray, float]:
    """Return the logarithms of the terms, and of a bound on their total error. The worst range is refined first."""
    terms = np.full(len(cases.m), -np.inf)

    def inside(start: int, stop: int) -> slice:
        return slice(*np.searchsorted(cases.m, [start, stop], side="right"))

    def filled(start: int, stop: int) -> _Range:
        m, _, log_p = cases.take(inside(start, stop))
        tails, miss = (log_tail(m), 0.0) if len(m) <= _PIECES else _interpolated(log_tail, m, start, stop)
        terms[inside(start, stop)] = log_p + tails
        highest = np.minimum(tails + miss, 0.0)
        return _Range(log_total(log_p + highest + np.log(-np.expm1(-2 * miss))), start, stop)

    # The first ranges double in length. Until one is read, its slack is the whole probability of its counts.
    ends = [0, *(_PIECES * 2**i for i in range(int(cases.m[-1] // _PIECES).bit_length() + 1))]
    unread = {_Range(cases.take(inside(*pair)).log_mass, *pair) for pair in pairwise(ends)}
    ranges = sorted(unread)
    while True:
        log_slack = log_total([one.log_slack for one in ranges])
        if log_slack <= max(log_total(terms), log_known, floor - 1) + math.log(TOLERANCE):
            return terms, log_slack
        _, start, stop = worst = ranges.pop()
        cuts = [start, stop] if worst in unread else [start, (start + stop) // 2, stop]
        unread.discard(worst)
        ranges = sorted(ranges + [filled(*pair) for pair in pairwise(cuts)])


def _interpolated(log_tail: _LogTail, m: np.ndarray, start: int, stop: int) -> tuple[np.ndarray, float]:
    """Return the log-tails of counts m from a polynomial in ln m, and how far it may miss."""
    nodes = np.arange(start, stop + 1, (stop - start) // _PIECES)
    values = log_tail(nodes)
    if not np.isfinite(values).all():
        return np.full(len(m), values.clip(LOG_UNDERFLOW).min()), math.inf
    fit = np.polynomial.Chebyshev.fit(np.log(nodes[::2]), values[::2], _PIECES // 2)
    return np.minimum(fit(np.log(m)), 0.0), _SAFETY * float(np.abs(fit(np.log(nodes)) - values).max())

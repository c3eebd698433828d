"""Quantiles of a walk, from its tails alone.

The sum may have no density to divide by: it can have an atom at 0, and stretches where its tail is flat. So the search
finds three points: one where the tail meets its target, and two flanks where it is clearly above and clearly below. The
quantile lies between the flanks, and their distance turns the tail's error into that of x. A sampled tail is made more
precise, round by round, until that error meets rtol.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rarelib.core.diagnostics import rounding_error
from rarelib.core.estimate import Estimate, annotate, doubt, signed
from rarelib.core.run import Run
from rarelib.core.sampling import finished
from rarelib.numerics.lookup import Curve
from rarelib.solver.safeguards import without_bounds
from rarelib.solver.walks.compound import Compound, OutOfReach
from rarelib.solver.walks.count import log_total
from rarelib.solver.walks.search import NOISIEST, Axis, Search, first_guess
from rarelib.walk.step import Step, quiet

Tail = Callable[[Run, float], Estimate]

_ROUGH, _ROUGH_DRAWS = 0.02, 2**15  # the precision of the tail in the first round, and its budget
_ROUNDS, _GAIN = 8, 10.0  # each round makes the tail at most this many times more precise
_AIM = 0.75  # of rtol, so that a round seldom just misses it
_HOPELESS = 2**23  # draws; a quantile that would need more, even at an error of 1/n, is not pursued unasked
_FLANK = 5.0  # errors from the target to a flank
# Slopes that differ by this factor show a flat stretch, and then only the flanks can be trusted.
_UNEVEN = 3.0
_TIE = 1e-12  # an edge of the atom that is this close to p differs from it by rounding alone
_VAGUE = 0.1  # a larger relative error is too lopsided for one error bar, unless x is near a change of sign
_AT_THE_END = 1e-9  # this near a finite end of the support, a quantile needs no tail, which rounding may hide
_STRIDE = 0.5  # the first stride of the search, in spreads of the sum
_LOST = "The search lost the quantile, which may be too near an end of the support. Use a less extreme p."
_FLAT = "The tail hardly changes here, as in a gap of the law or below the smallest float. Move p."
_AT_AN_EDGE = (
    "The quantile is 0 or near it: p is too close to an edge of the chance of no steps to tell. "
    "Lower rtol, or move p."
)


class _Round(NamedTuple):
    """What one round of the search found."""

    estimate: Estimate
    tail: Estimate  # at the middle point
    width: float  # the change in x for each unit of ln P
    stride: float  # the change in v for about two errors of the tail


def quantile(walk: Compound, method: str, p: float, run: Run) -> Estimate:
    """Estimate the least x with P(S > x) ≤ p, from the smaller of the two tails."""
    support: Step | Curve = walk.step
    with suppress(ValueError):  # The table knows if a law stops short of its declared ends.
        support = walk.table.curve
    lowest, highest = walk.ends(support, walk.count.least)
    if p in (0, 1) or lowest == highest:
        estimate = _valued(Estimate(0.0), lowest if p else highest, 0.0)
    else:
        estimate = _inner(walk, method, p, run, *walk.ends(support, max(walk.count.least, 1)))
    return annotate(estimate, signed=lowest < 0)


def _inner(walk: Compound, method: str, p: float, run: Run, low: float, high: float) -> Estimate:
    """Find a quantile that is 0, or lies between `low` and `high`."""
    upper = p <= 0.5
    target, end = (math.log(p), high) if upper else (math.log(1 - p), low)

    def at_the_end(x: float) -> bool:
        return math.isclose(x, end, rel_tol=_AT_THE_END)

    def tail(run: Run, x: float) -> Estimate:
        try:
            return walk.tail(method, x, run, upper, -target)
        except OutOfReach as refusal:  # The search may overshoot, and then needs only to know that it did.
            if at_the_end(x):
                return Estimate(-math.inf)
            if refusal.log_bound > target - _FLANK * NOISIEST:
                raise
            return doubt(Estimate(refusal.log_bound, NOISIEST), _LOST)

    if walk.count.log_none > target + math.log(_TIE):
        found = _at_the_atom(tail, walk.count.log_none, target, upper, run.child(0))
        if isinstance(found, Estimate):
            return found
        low, high = (max(low, 0.0), high) if found > 0 else (low, min(high, 0.0))
    axis, start = first_guess(walk, low, high, target, 1 if upper else -1)
    estimate = _refined(tail, axis, start, target, run.child(1))
    if at_the_end(estimate.value):
        estimate = replace(estimate, rel_error=estimate.rel_error + _AT_THE_END)
    if estimate.reliable and estimate.rel_error > _VAGUE and not low < 0 < high:
        estimate = doubt(estimate, _FLAT)
    return finished(estimate, run) if estimate.n else estimate


def _at_the_atom(tail: Tail, log_atom: float, target: float, upper: bool, run: Run) -> Estimate | int:
    """Return the sign of the quantile or, if it is 0, its estimate."""
    outwards = 1 if upper else -1
    for i, options in enumerate([_rough(run), run]):
        outside = tail(options.child(i), 0.0 if upper else -math.ulp(0.0))  # the tail without the atom
        near, far = outside.log_value, log_total([outside.log_value, log_atom])
        margin = outside.rel_error * (_FLANK if outside.n else 1.0)
        far_margin = margin * math.exp(near - far) + rounding_error(far)
        if target < near - margin:
            return outwards
        if target > far + far_margin:
            return -outwards
        zero = replace(_valued(outside, 0.0, 0.0), doubts="")
        if margin < _TIE or near + margin < target < (far - far_margin if outside.reliable else log_atom):
            return zero
    return doubt(zero, _AT_AN_EDGE)


def _rough(run: Run) -> Run:
    return replace(run, n=min(run.n or _ROUGH_DRAWS, _ROUGH_DRAWS), rtol=_ROUGH)


def _refined(tail: Tail, axis: Axis, start: float, target: float, run: Run) -> Estimate:
    """Locate the quantile from ever more precise tails."""
    options, last = _rough(run), None
    for i in range(_ROUNDS):
        last = _round(Search(partial(tail, options.child(i)), axis, target), axis, start, target, last)
        estimate, start = last.estimate, axis.v(last.estimate.value)
        if not last.tail.n or (i and not run.rtol):
            break
        if run.rtol is None:
            options = run
            continue
        error, excess = last.tail.rel_error, estimate.rel_error / run.rtol
        stuck = (
            not estimate.reliable
            or last.tail.diagnostics.get("fell_short")
            or error > 2 * (options.rtol or 0)
        )
        # No precision meets a relative tolerance on a quantile that is 0.
        hopeless = run.n is None and last.tail.n * excess > _HOPELESS
        if (estimate.reliable and excess <= 1) or (i and (stuck or hopeless)):
            break
        options = replace(run, rtol=min(error * max(_AIM / excess, 1 / _GAIN), _ROUGH))
    return estimate


def _round(search: Search, axis: Axis, start: float, target: float, last: _Round | None) -> _Round:
    """Find the middle point and the flanks, and from them the quantile and its error."""
    v = [search.find(errors, start, last.stride if last else _STRIDE) for errors in (0.0, -_FLANK, _FLANK)]
    v = [v[1], v[0], v[2]]  # in the order of rising tails
    x, tails = np.array([axis.x(one) for one in v]), [search.tail(one) for one in v]
    middle, gaps = tails[1], np.array([one.log_value - target for one in tails])
    with quiet():
        widths = np.nan_to_num(np.abs(np.diff(x) / np.diff(gaps)))
        even = widths.max() < _UNEVEN * min(widths.min(), last.width if last else math.inf)
    value = np.interp(0.0, gaps, x) if np.isfinite(gaps).all() else x[1]
    # An exact tail has a bound for its error, and the flanks give one for x.
    error = middle.rel_error * widths.max() if middle.n and even else np.abs(x - value).max()
    estimate = _valued(middle, value, error + axis.resolution(v[1]))
    if not gaps[0] <= 0 <= gaps[2]:
        estimate = doubt(replace(estimate, rel_error=math.inf), _LOST)
    elif middle.reliable:
        estimate = replace(estimate, doubts=tails[0].doubts or tails[2].doubts)
    return _Round(estimate, middle, widths.max(), max(np.ptp(v) / _FLANK, _TIE))


def _valued(tail: Estimate, x: float, error: float) -> Estimate:
    """Return the estimate of a quantile, with the draws and the diagnostics of the tail behind it."""
    x = float(x) or float(error) * _TIE  # an uncertain 0 needs a size to carry its error
    return signed(replace(tail, diagnostics=without_bounds(tail)), x, float(error))

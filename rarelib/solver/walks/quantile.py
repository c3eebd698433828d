"""Quantiles of a walk, from its tails alone.

The sum may have no density to divide by: it can have an atom at 0, and stretches where its tail is flat. So the search
finds three points. At the middle one the tail meets its target, and at two *flanks* it is clearly above and below. The
quantile lies between the flanks, and their distance turns the tail's error into that of x. A sampled tail is made more
precise, round by round, until that error meets rtol.
"""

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
from rarelib.numerics.lookup import Knots
from rarelib.solver.safeguards import without_bounds
from rarelib.solver.walks.compound import Compound, OutOfReach
from rarelib.solver.walks.discrete import log_total
from rarelib.solver.walks.search import NOISIEST, Axis, Search, first_guess
from rarelib.walk.step import Step, quiet

Tail = Callable[[Run, float], Estimate]

PILOT_RTOL = 0.02  # the first round is a pilot run, which only has to get near the quantile
_PILOT_DRAWS = 2**15  # the budget for each tail in the pilot run, which is nearly always enough
_ROUNDS = 8  # these can make the tail more precise than any budget allows
_GAIN = 10.0  # each round makes the tail at most this many times more precise, so that it starts nearby
_AIM = 0.75  # a round aims at this share of rtol, so that it seldom just misses
_HOPELESS = 2**23  # draws; a quantile that would need more, even at an error of 1/n, is not pursued unasked
_FLANK = 5.0  # errors of the tail from the target to a flank, so that noise cannot put it on the wrong side
_UNEVEN = 3.0  # slopes that differ by this factor show a flat stretch, where only the flanks can be trusted
_SAME_P = 1e-12  # an edge of the atom that is this close to p differs from it by rounding alone
_VAGUE = 0.1  # a larger relative error is too lopsided for one error bar, unless x is near a change of sign
_AT_THE_END = 1e-9  # this near a finite end of the support, a quantile needs no tail, which rounding may hide
_FIRST_STRIDE = 0.5  # in spreads of the sum, which is about how far the first guess is off
_LOST = "The search lost the quantile, which may be too near an end of the support. Use a less extreme p."
_FLAT_TAIL = "The tail hardly changes here, as in a gap of the law or below the smallest float. Move p."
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


def quantile(walk: Compound, method: str, p: float, run: Run, upper: bool = True) -> Estimate:
    """Estimate the least x with P(S > x) ≤ p if `upper`, and otherwise with P(S ≤ x) ≥ p."""
    support: Step | Knots = walk.step
    with suppress(ValueError):  # The table knows if a law stops short of its declared ends.
        support = walk.table.knots
    lowest, highest = walk.ends(support, walk.count.least)
    if p in (0, 1) or lowest == highest:
        estimate = _valued(Estimate(0.0), lowest if (p == 1) == upper else highest, 0.0)
    else:
        smaller = (p, upper) if p <= 0.5 else (1 - p, not upper)
        estimate = _inner(walk, method, *smaller, run, *walk.ends(support, max(walk.count.least, 1)))
    return annotate(estimate, signed=lowest < 0)


def _inner(walk: Compound, method: str, p: float, upper: bool, run: Run, low: float, high: float) -> Estimate:
    """Find a quantile that is 0, or lies between `low` and `high`."""
    target, end = math.log(p), high if upper else low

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

    log_atom = log_total(walk.count.log_p[walk.count.m == 0])  # the chance of no steps
    if log_atom > target + math.log(_SAME_P):
        found = _at_the_atom(tail, log_atom, target, upper, run.child(0))
        if isinstance(found, Estimate):
            return found
        low, high = (max(low, 0.0), high) if found > 0 else (low, min(high, 0.0))
    axis, start = first_guess(walk, low, high, target, 1 if upper else -1)
    estimate = _refined(tail, axis, start, target, run.child(1))
    if at_the_end(estimate.value):
        estimate = replace(estimate, rel_error=estimate.rel_error + _AT_THE_END)
    if estimate.reliable and estimate.rel_error > _VAGUE and not low < 0 < high:
        estimate = doubt(estimate, _FLAT_TAIL)
    return finished(estimate, run) if estimate.n else estimate


def _at_the_atom(tail: Tail, log_atom: float, target: float, upper: bool, run: Run) -> Estimate | int:
    """Compare the target with the tails on both sides of the atom. Return the quantile if it is 0, or its sign."""
    outwards = 1 if upper else -1
    for i, options in enumerate([pilot(run), run]):
        outside = tail(options.child(i), 0.0 if upper else -math.ulp(0.0))  # the tail without the atom
        near, far = outside.log_value, log_total([outside.log_value, log_atom])
        margin = outside.rel_error * (_FLANK if outside.n else 1.0)
        far_margin = margin * math.exp(near - far) + rounding_error(far)
        if target < near - margin:
            return outwards
        if target > far + far_margin:
            return -outwards
        zero = replace(_valued(outside, 0.0, 0.0), doubts="")
        if margin < _SAME_P or near + margin < target < (far - far_margin if outside.reliable else log_atom):
            return zero
    return doubt(zero, _AT_AN_EDGE)


def pilot(run: Run) -> Run:
    """Return the options for a rough tail."""
    return replace(run, n=min(run.n or _PILOT_DRAWS, _PILOT_DRAWS), rtol=PILOT_RTOL)


def _refined(tail: Tail, axis: Axis, start: float, target: float, run: Run) -> Estimate:
    """Locate the quantile in rounds. After the pilot run, each asks the tails for the precision that x lacks."""
    options, last = pilot(run), None
    for i in range(_ROUNDS):
        last = _round(Search(partial(tail, options.child(i)), axis, target), axis, start, target, last)
        estimate, start = last.estimate, axis.v(last.estimate.value)
        if not last.tail.n or (i and not run.rtol):
            break
        if run.rtol is None:
            options = run
            continue
        error, excess = last.tail.rel_error, estimate.rel_error / run.rtol
        fell_short = last.tail.diagnostics.get("fell_short") or error > 2 * (options.rtol or 0)
        stuck = fell_short or not estimate.reliable
        # No precision meets a relative tolerance on a quantile that is 0.
        hopeless = run.n is None and last.tail.n * excess > _HOPELESS
        if (estimate.reliable and excess <= 1) or (i and (stuck or hopeless)):
            break
        options = replace(run, rtol=min(error * max(_AIM / excess, 1 / _GAIN), PILOT_RTOL))
    return estimate


def _round(search: Search, axis: Axis, start: float, target: float, last: _Round | None) -> _Round:
    """Find the middle point and the flanks, and from them the quantile and its error."""
    stride = last.stride if last else _FIRST_STRIDE
    v = [search.find(errors, start, stride) for errors in (0.0, -_FLANK, _FLANK)]
    v = [v[1], v[0], v[2]]  # in the order of rising tails
    x, tails = np.array([axis.x(one) for one in v]), [search.tail(one) for one in v]
    middle, gaps = tails[1], np.array([one.log_value - target for one in tails])
    with quiet():
        widths = np.nan_to_num(np.abs(np.diff(x) / np.diff(gaps)))
        even = widths.max() < _UNEVEN * min(widths.min(), last.width if last else math.inf)
    value = np.interp(0.0, gaps, x) if np.isfinite(gaps).all() else x[1]
    # A sampled tail's error is carried to x by the slope. Otherwise the distance to the flanks bounds the error of x.
    error = middle.rel_error * widths.max() if middle.n and even else np.abs(x - value).max()
    estimate = _valued(middle, value, error + axis.resolution(v[1]))
    if not gaps[0] <= 0 <= gaps[2]:
        estimate = doubt(replace(estimate, rel_error=math.inf), _LOST)
    elif middle.reliable:
        estimate = replace(estimate, doubts=tails[0].doubts or tails[2].doubts)
    return _Round(estimate, middle, widths.max(), max(np.ptp(v) / _FLANK, _SAME_P))


def _valued(tail: Estimate, x: float, error: float) -> Estimate:
    """Return the estimate of a quantile, with the draws and the diagnostics of the tail behind it."""
    x = float(x) or float(error) * _SAME_P  # an uncertain 0 needs a size to carry its error
    return signed(replace(tail, diagnostics=without_bounds(tail)), x, float(error))

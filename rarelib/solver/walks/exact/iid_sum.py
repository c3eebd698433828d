"""The law of a sum of identical steps that are bounded below, by convolution."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from rarelib.core.estimate import Estimate, doubt
from rarelib.core.refinement import refine
from rarelib.numerics.convolution import SIDES, add_up
from rarelib.numerics.log_curve import (
    LEFT,
    MARGIN,
    MAX_PANELS,
    NODES,
    RIGHT,
    WIDTH,
    continue_ends,
    fit_panel,
    log_law,
    log_mass,
)
from rarelib.solver.walks.bounds import has_mass_beyond
from rarelib.walk.step import Step

ROUGH = (
    "method='exact' needs a step density that is smooth, has no gap or isolated part, and can be evaluated far "
    "into both tails; use method='auto'"
)
UNDERFLOWS = "The step's density underflows here. Give it an accurate logpdf."
_MASS = 30  # tolerances by which a curve's mass may differ from 1, for each step in it
_SAME = 1e-6  # densities this close differ by the fit alone
_CHECKS = 200  # points at which a step's curve is compared with the law's own sf


def iid_sum(step: Any, count: int, thresholds: Any, quantity: str = "sf") -> list[Estimate]:
    """Return the cdf, tail or density of the sum of `count` independent steps, without Monte Carlo.

    Parameters
    ----------
    step
        A frozen SciPy law on (a, inf), a finite, with a smooth density.
    count
        Number of steps.
    thresholds
        Where to evaluate, all at once.
    quantity
        ``"cdf"``, ``"sf"`` or ``"pdf"``.

    Returns
    -------
    list of Estimate
        One for each threshold. `rel_error` is a bound from grid refinement.

    Examples
    --------
    >>> from scipy import stats
    >>> print(f"{iid_sum(stats.lomax(2), 5, [100.0])[0].value:.6e}")
    5.341453e-04
    """
    start, end = (float(x) for x in step.support())
    if not (math.isfinite(start) and end == math.inf):
        raise ValueError(
            f"the exact method needs steps on (a, inf) with a finite; these are on ({start}, {end})"
        )
    excess = np.atleast_1d(np.asarray(thresholds, dtype=float)) - count * start
    results = [Estimate(0.0 if quantity == "sf" else -math.inf, method="exact")] * len(excess)
    inside = np.flatnonzero(excess > 0)
    if not len(inside):
        return results
    points = np.log(excess[inside])
    reach = [-math.inf, math.inf]

    def compute(floor: float, tol: float) -> tuple[np.ndarray, np.ndarray]:
        floor -= math.log(count)
        single = checked_curve(step, floor, tol, reach)
        curve, converged = add_up([single], [count], floor, tol)
        converged &= is_whole(curve, count, tol)
        return log_law(curve, points, SIDES[quantity]), np.full(len(points), converged)

    for i, t, estimate in zip(inside, points, refine(compute, 0.0, count), strict=True):
        if not reach[0] + math.log(count) < t < reach[1]:
            estimate = doubt(estimate, UNDERFLOWS)
        results[i] = replace(estimate, log_value=estimate.log_value - float(t) * (quantity == "pdf"))
    return results


def checked_curve(step: Any, floor: float, tol: float, reach: list[float]) -> np.ndarray:
    """Return the curve of a step's excess over its lower end, and narrow `reach` to where SciPy delivered it."""
    single = _step_curve(step, float(step.support()[0]), floor, tol)
    if single is None or not is_whole(single, 1, tol) or _lacks_tail(single, Step.of(step), floor):
        raise ValueError(ROUGH)
    for side in range(2):  # Where SciPy gave out early, the curve is only an extrapolation.
        edge = single[-side, 1 - side]
        if log_law(single, np.array([edge]), 2)[0] > floor - MARGIN / 2:
            reach[side] = edge
    return single


def is_whole(curve: np.ndarray, count: int, tol: float) -> bool:
    """Return whether the density of a sum of `count` steps integrates to 1."""
    return abs(log_mass(curve)) < _MASS * count * tol


def _lacks_tail(curve: np.ndarray, step: Step, floor: float) -> bool:
    """Return whether the law's sf knows of mass that the curve lacks, however little of the total that is."""

    def fitted(y: Any, quantity: str) -> np.ndarray:
        return np.exp(log_law(curve, np.log((np.atleast_1d(y) - step.lower) * step.scale), SIDES[quantity]))

    def tail(y: Any) -> Any:
        return step.tail_bounds(np.atleast_1d(y))[0] - fitted(y, "sf") - math.exp(floor - MARGIN / 2)

    def density(y: float) -> float:
        return step.law.pdf(y) - (1 + _SAME) * fitted(y, "pdf")[0] / (y - step.lower)

    y = step.lower + np.exp(np.linspace(curve[0, RIGHT], curve[-1, LEFT], _CHECKS)) / step.scale
    y = y[y > step.lower]
    lacking = y[tail(y) > 0]
    return bool(len(lacking)) and has_mass_beyond(lacking[-1], lambda y: tail(y)[0], density)


def _step_curve(step: Any, start: float, floor: float, tol: float) -> np.ndarray | None:
    """Return the curve of ln(step - start), or None if its density is too rough for one."""

    def log_density(t: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.asarray(step.logpdf(start + np.exp(t)) + t)

    low, centre, high = np.log(step.ppf([0.25, 0.5, 0.75]) - start)
    ends = []
    for sign in (-1, 1):
        t = np.unique(np.clip(centre + sign * (high - low) * 1.02 ** np.arange(-100, 800), -700, 700))[::sign]
        values = log_density(t)
        # A logpdf that is the logarithm of a pdf loses its digits just before the pdf underflows.
        broken = ~np.isfinite(values)
        if broken.any():
            broken |= values - t < -700
        usable = np.argmax(broken) if broken.any() else len(t)
        if usable == 0:
            return None
        last = min(usable - 1, int(np.argmax(np.append(values < floor - MARGIN, True))))
        if np.any(values[last + 1 :] > max(values[last], floor - MARGIN / 2)):  # it rises again, past a gap
            return None
        ends.append(t[last])
    panels, pending = [np.empty(WIDTH)], [(ends[0], ends[1])]
    while pending:
        left, right = pending.pop()
        panel, values = np.empty(WIDTH), log_density(left + (right - left) * (1 + NODES) / 2)
        if len(panels) > MAX_PANELS or right - left < 1e-4 * (high - low) or not np.isfinite(values).all():
            return None
        if fit_panel(panel, left, right, values, floor, tol) <= 1:
            panels.append(panel)
        else:
            pending += [((left + right) / 2, right), (left, (left + right) / 2)]
    curve = np.array([*panels, np.empty(WIDTH)])
    continue_ends(curve, floor)
    return curve

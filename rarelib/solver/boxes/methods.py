"""The methods for one box, and the cases that are settled before any of them is called."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from rarelib.core.diagnostics import MOST_DISTANT
from rarelib.core.estimate import Estimate, annotate, doubt
from rarelib.core.run import Run
from rarelib.gaussian.asymptotics import asymptotic, savage
from rarelib.gaussian.box import Box
from rarelib.gaussian.shift import crude, mean_shift
from rarelib.solver.boxes.choice import auto, exact_where_cheaper
from rarelib.solver.boxes.exact.groups import LOST_IN_ROUNDING, exact, judged
from rarelib.solver.boxes.reduction import without_copies
from rarelib.solver.boxes.singular.polytope import contradictory
from rarelib.solver.safeguards import guarded, unsampled

METHODS: dict[str, Callable[[Box, Run], Estimate]] = {
    "auto": auto,
    "mean_shift": mean_shift,
    "crude": crude,
    "exact": exact,
    "asymptotic": partial(asymptotic, probability=auto),
    "savage": savage,
}


def one_box(method: str, box: Box, run: Run) -> Estimate:
    """Estimate the probability of a box, without its free and its repeated coordinates."""
    if box.empty or not box.bounded.any():
        return planned(method, Estimate(-math.inf if box.empty else 0.0))
    if (distance := float(box.distance)) > MOST_DISTANT:
        reason = f"The box is {distance:.2g} standard deviations out; this is only an upper bound."
        return planned(method, doubt(Estimate(-(distance**2) / 2, math.inf), reason), "bounds")
    part = box.take(np.flatnonzero(box.bounded))
    part = part if part.regular else without_copies(part)[0]
    if part.empty:
        return planned(method, Estimate(-math.inf))
    lower, upper = part.log_bounds()
    log_bounds = float(lower), float(upper)
    if method == "auto":
        found = guarded(judged(exact_where_cheaper(part, run)), log_bounds=log_bounds)
        if found.reliable or found.log_value < LOST_IN_ROUNDING:
            return planned(method, found)
    # The samplers need a point that is clear of the faces, which rounding can hide even at full rank.
    if (method != "exact" or part.rank < part.dim) and contradictory(part):
        return planned(method, Estimate(-math.inf))
    estimate = METHODS[method](part, run)
    log_max_weight = estimate.diagnostics["log_upper_bound"] if method in ("mean_shift", "crude") else None
    return guarded(estimate, log_max_weight=log_max_weight, log_bounds=log_bounds)


def planned(method: str, estimate: Estimate, plan: str = "exact") -> Estimate:
    """Note how the default method came by an estimate without sampling."""
    return annotate(unsampled(estimate), plan=plan, acceptance=math.nan) if method == "auto" else estimate

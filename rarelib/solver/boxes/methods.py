"""Choose how to find the probability of one box, and apply the safeguards to the result."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from rarelib.core.diagnostics import MOST_DISTANT
from rarelib.core.estimate import Estimate, annotate, doubt
from rarelib.core.run import Run
from rarelib.gaussian.asymptotics import asymptotic, savage
from rarelib.gaussian.box import Box
from rarelib.gaussian.shift import crude, mean_shift
from rarelib.solver.boxes.exact.groups import LOST_IN_ROUNDING, exact, integrate, judged, rules
from rarelib.solver.boxes.outside import NEARLY_CERTAIN, by_complement, crossings
from rarelib.solver.boxes.reduction import without_copies
from rarelib.solver.boxes.singular.polytope import contradictory
from rarelib.solver.boxes.tilted import tilted
from rarelib.solver.safeguards import guarded, unsampled

_FEW_NODES = 1500  # a Markov chain on so few nodes is integrated as quickly as a sampler is set up
_NODE_COST = 100  # scales the limit on the nodes, so that quadrature and sampling take equally long there
_LEAST_OUTSIDE = 1e-6  # a smaller outside would lose its digits in the quadrature of a large group


def auto(box: Box, run: Run) -> Estimate:
    """Multiply the probabilities of independent coordinates. Otherwise sample the box, or its outside."""
    if np.count_nonzero(box.corr) == box.dim:
        return annotate(exact(box, run), plan="exact")
    if crossings(box.bounds).sum() < NEARLY_CERTAIN:
        return annotate(by_complement(box, run), plan="outside")
    return annotate(tilted(box, run), plan="tilted")


METHODS: dict[str, Callable[[Box, Run], Estimate]] = {
    "auto": auto,
    "mean_shift": mean_shift,
    "crude": crude,
    "exact": exact,
    "asymptotic": partial(asymptotic, probability=auto),
    "savage": savage,
}


def exact_where_quick(box: Box, run: Run) -> np.ndarray:
    """Return what `groups.integrate` does for one or many boxes, with NaN for those that are to be sampled.

    Only the grids of a Markov chain can make quadrature slow. They may be larger where sampling is slow too: for
    many coordinates, for strong correlations, and for a small tolerance.
    """
    bounds = box.bounds
    out = np.full((2, len(bounds)), math.nan)
    if run.free_rtol is not None:
        with suppress(ValueError):  # There is no exact rule, or its grids would be too large.
            parts, outside = rules(box), crossings(bounds).sum(axis=(1, 2))
            dependence = np.square(box.corr - np.eye(box.dim)).max(axis=0).sum()
            rtol = run.free_rtol / np.where(outside < NEARLY_CERTAIN, outside + _LEAST_OUTSIDE, 1)
            most_nodes = _FEW_NODES + box.dim * max(dependence, 2) / (_NODE_COST * rtol)
            rows = sum(rule.nodes for rule in parts) < most_nodes
            if not all(rule.keeps_complement for rule in parts):
                rows &= outside > _LEAST_OUTSIDE
            out[:, rows] = integrate(parts, bounds[rows])
    return out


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
        found = guarded(judged(exact_where_quick(part, run)), log_bounds=log_bounds)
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

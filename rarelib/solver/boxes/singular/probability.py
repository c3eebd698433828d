"""The probability of a box whose covariance is singular, or nearly so: a pilot run chooses the sampler."""

from dataclasses import replace

import numpy as np

from rarelib.core.diagnostics import check_variance
from rarelib.core.estimate import Estimate, annotate, doubt, widen
from rarelib.core.run import DEFAULT_RTOL, Run
from rarelib.core.sampling import FIRST_ROUND, default_budget, sample, until_precise
from rarelib.gaussian.box import Box
from rarelib.solver.boxes.saddle import weight_rounding
from rarelib.solver.boxes.singular.folded import Folded
from rarelib.solver.boxes.singular.rays import Rays
from rarelib.solver.safeguards import guarded

_EVEN = 1.0  # a relative variance at which the sequential sampler reaches 0.1 % in a million draws
_GAIN = 4.0  # the weights of rays have no known bound, so their variance must be this many times smaller
_MOST_SENSITIVE = 0.01  # if rounding can move the result this much, so can the eigenvalues taken as 0


def singular(box: Box, folded: Folded, run: Run) -> Estimate:
    """Estimate the probability of a box that is not empty, given its sequential sampler."""
    rays = _better_rays(box, folded, run.child(0))

    def attempt(n: int, run: Run) -> Estimate:
        estimate = sample((rays or folded).log_weights, folded.rank, replace(run, n=n, rtol=None), sobol=True)
        if rays is None:
            return guarded(estimate, log_max_weight=folded.log_bound)
        # Skewed weights give their smallest error bars when they come out low, so allow for one more large one.
        error = estimate.rel_error + estimate.diagnostics["largest_share"]
        return check_variance(annotate(replace(estimate, rel_error=error), log_upper_bound=folded.log_bound))

    estimate = until_precise(attempt, run, first=FIRST_ROUND, budget=default_budget(folded.cost))
    rounding = _sensitivity(box, folded) + (rays.rounding if rays else weight_rounding(folded))
    estimate = annotate(widen(estimate, rounding), rank=folded.rank)
    reason = (
        "It depends on the last digits of the covariance, since the box is far out or thin in a direction with "
        "almost no variance. Restate the model in coordinates that are less strongly correlated."
    )
    return estimate if rounding < _MOST_SENSITIVE else doubt(estimate, reason)


def _better_rays(box: Box, folded: Folded, run: Run) -> Rays | None:
    """Return the sampler along rays, if a pilot run shows that it is much the better one."""

    def variance(sampler: Folded | Rays, rounding: float) -> float:
        pilot = sample(sampler.log_weights, folded.rank, replace(run, n=FIRST_ROUND, rtol=None, sobol=False))
        return pilot.n * pilot.rel_error**2 + (rounding / DEFAULT_RTOL) ** 2

    if folded.rank == 1 or (to_beat := variance(folded, weight_rounding(folded))) < _EVEN:
        return None
    rays = Rays.of(box, folded.root)
    return rays if rays and _GAIN * variance(rays, rays.rounding) < to_beat else None


def _sensitivity(box: Box, folded: Folded) -> float:
    """Return how far the log-probability can move when rounding moves the eigenvalues of the correlations.

    The density's exponent moves with the squared multipliers of the saddle point. Its constant moves too, and
    that counts where an interval is narrower than its pivot's standard deviation.
    """
    multipliers, _, _, singular_values = np.linalg.lstsq(folded.root.T, folded.centre)
    pivots = folded.order[folded.starts[:-1]]
    sd = np.diag(folded.root[pivots])
    steepness = multipliers @ multipliers + np.sum((box.width[pivots] < sd) / sd**2)
    return float(np.finfo(float).eps * singular_values[0] ** 2 * steepness / 2)

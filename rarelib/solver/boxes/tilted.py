"""The probability of a box by minimax tilting (Botev 2017). `saddle` explains the sampler and finds its tilt."""

from dataclasses import replace

import numpy as np
from scipy import special

from rarelib.core.estimate import Estimate
from rarelib.core.run import Run
from rarelib.core.sampling import default_budget, sample, until_precise
from rarelib.gaussian.box import Box
from rarelib.solver.boxes.saddle import Tilt, minimax_tilt, weight_rounding
from rarelib.solver.boxes.singular.folded import Folded
from rarelib.solver.boxes.singular.probability import singular
from rarelib.solver.safeguards import guarded

_FIRST_DRAWS = 2048  # the weights are bounded, so half the usual first round is safe
_PROBES = 512  # about 70 of them lie beyond a plane 3.3 standard deviations out, where 1 of 2,048 draws does
_PROBE_SD = 3.0  # the furthest probes are then about 8 standard deviations out, where a uniform number ends
_ASSUMED_SD = 2.5  # we treat the probes as this wide, so the lowest count for more and the error errs wide


def sampler(box: Box) -> Tilt | Folded:
    """Return a box's minimax sampler, or `Folded` if the covariance is nearly singular or the tilt is not found."""
    tilt = minimax_tilt(box) if box.regular else None
    return tilt if tilt and tilt.settled else Folded.of(box)


def tilted(box: Box, run: Run) -> Estimate:
    """Estimate the probability of a box that is not empty."""
    tilt = sampler(box)
    if isinstance(tilt, Folded):
        return singular(box, tilt, run)

    def attempt(n: int, run: Run) -> Estimate:
        estimate = sample(tilt.log_weights, box.dim, replace(run, n=n, rtol=None), sobol=True)
        # If unseen weights can drop to 0, they add 1/n to the error. Probing pays only if the error is smaller.
        precise = estimate.rel_error * estimate.n < 1
        fall = _unseen_fall(tilt, estimate.n, run.generator(0)) if precise else 1.0
        estimate = guarded(estimate, log_max_weight=tilt.log_bound, unseen_fall=fall)
        return replace(estimate, rel_error=max(estimate.rel_error, weight_rounding(tilt)))

    return until_precise(attempt, run, first=_FIRST_DRAWS, budget=default_budget(box.dim))


def _unseen_fall(tilt: Tilt, n: int, rng: np.random.Generator) -> float:
    """Return the mean relative shortfall from their bound of the lowest 1/n of the weights.

    We sort the probes from the lowest weight up, and convert each rank to the share of real draws that lie lower. The
    log-weight is concave, so it is low only beyond some planes. If a share Φ(−t) of probes that are s times as wide lie
    beyond a plane, a share Φ(−st) of the draws do. For several planes that share is too large, which is the safe side.
    """
    scores = np.clip(_PROBE_SD * rng.standard_normal((len(tilt.shift), _PROBES)), -8, 8)
    falls = -np.expm1(np.sort(tilt.propose(special.ndtr(scores))) - tilt.log_bound)
    shares = special.ndtr(_ASSUMED_SD * special.ndtri(np.linspace(0, 1, _PROBES + 1)))
    return float(falls @ np.diff(np.minimum(n * shares, 1.0)))

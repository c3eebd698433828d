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
_PROBES = 512  # about 70 of them pass any plane that only one draw of the first round would pass
_PROBE_SD = 3.0  # the furthest probes in each direction are then about 8 standard deviations out
_CREDITED_SD = 2.5  # the probes are taken to be narrower than they are, to allow for their small number


def sampler(box: Box) -> Tilt | Folded:
    """Return the minimax sampler of a box. The slower `Folded` takes over where the covariance is too near singular."""
    return tilt if box.regular and (tilt := minimax_tilt(box)).settled else Folded.of(box)


def tilted(box: Box, run: Run) -> Estimate:
    """Estimate the probability of a box that is not empty."""
    tilt = sampler(box)
    if isinstance(tilt, Folded):
        return singular(box, tilt, run)

    def attempt(n: int, run: Run) -> Estimate:
        estimate = sample(tilt.log_weights, box.dim, replace(run, n=n, rtol=None), sobol=True)
        # An error above 1/n hides even the widest allowance for unseen weights, so it needs no probes.
        fall = (
            _unseen_fall(tilt, estimate.n, run.generator(0)) if estimate.rel_error * estimate.n < 1 else 1.0
        )
        estimate = guarded(estimate, log_max_weight=tilt.log_bound, unseen_fall=fall)
        return replace(estimate, rel_error=max(estimate.rel_error, weight_rounding(tilt)))

    return until_precise(attempt, run, first=_FIRST_DRAWS, budget=default_budget(box.dim))


def _unseen_fall(tilt: Tilt, n: int, rng: np.random.Generator) -> float:
    """Return the mean share by which the lowest 1/n of the weights fall short of their bound.

    The weights are probed at draws whose normal scores are s times as wide as usual. The log-weight is concave, so
    it is low only beyond some planes. A plane that a share Φ(−t) of the probes pass is passed by a share Φ(−st) of
    the draws, and for several planes that overstates the share.
    """
    scores = np.clip(_PROBE_SD * rng.standard_normal((len(tilt.shift), _PROBES)), -8, 8)
    falls = -np.expm1(np.sort(tilt.propose(special.ndtr(scores))) - tilt.log_bound)
    shares = special.ndtr(_CREDITED_SD * special.ndtri(np.linspace(0, 1, _PROBES + 1)))
    return float(falls @ np.diff(np.minimum(n * shares, 1.0)))

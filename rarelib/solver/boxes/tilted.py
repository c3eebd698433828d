"""The probability of a box, and exact draws from it, by minimax tilting (Botev 2017; see `saddle`)."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from rarelib.core.draws import Draws
from rarelib.core.estimate import Estimate
from rarelib.core.rejection import accept, by_rejection
from rarelib.core.run import Run
from rarelib.core.sampling import default_budget, sample, until_precise
from rarelib.gaussian.box import Box
from rarelib.numerics.factor import correlate, offset
from rarelib.numerics.jit import compiled
from rarelib.numerics.truncated import draw_below, draw_between
from rarelib.solver.boxes.saddle import Tilt, minimax_tilt
from rarelib.solver.boxes.singular.folded import Folded
from rarelib.solver.boxes.singular.probability import singular
from rarelib.solver.safeguards import guarded

FIRST_DRAWS = 2048  # the weights are bounded, so half the usual first round is safe
_SWAMPED = 0.01  # rounding in a log-weight that would visibly distort the draws
_FLAT = 1e-8  # across an interval this narrow the density is constant


def sampler(box: Box) -> Tilt | Folded:
    """Return the minimax sampler of a box. The slower `Folded` takes over where the covariance is too near singular."""
    return tilt if box.regular and (tilt := minimax_tilt(box)).settled else Folded.of(box)


def tilted(box: Box, run: Run) -> Estimate:
    """Estimate the probability of a box that is not empty."""
    tilt = sampler(box)
    if isinstance(tilt, Folded):
        return singular(box, tilt, run)

    def attempt(n: int, run: Run) -> Estimate:
        estimate = sample(partial(_log_weights, tilt), box.dim, replace(run, n=n, rtol=None), sobol=True)
        estimate = guarded(estimate, log_max_weight=tilt.log_bound)
        return replace(estimate, rel_error=max(estimate.rel_error, tilt.rounding))

    return until_precise(attempt, run, first=FIRST_DRAWS, budget=default_budget(box.dim))


def _log_weights(tilt: Tilt, draws: Draws) -> np.ndarray:
    return _propose(tilt, draws.uniform())


@compiled
def _propose(tilt: Tilt, z: np.ndarray) -> np.ndarray:
    """Overwrite a (d, m) array of uniform numbers with proposals, and return their log-weights ψ.

    The proposals are V if the tilt has parents, and otherwise Z.
    """
    m, bounds, markov = z.shape[1], tilt.bounds, tilt.parents.size > 0
    psi, running, centre = np.zeros(m), np.empty(m), np.empty(m)
    low, high, step, log_p = np.empty(m), np.empty(m), np.empty(m), np.empty(m)
    for j in range(z.shape[0]):
        if markov:
            a, b, first, second = (
                tilt.pulls[j, 0],
                tilt.pulls[j, 1],
                z[tilt.parents[j, 0]],
                z[tilt.parents[j, 1]],
            )
            for i in range(m):
                centre[i] = a * first[i] + b * second[i]
        else:
            offset(tilt.factor, j, z, running, centre)
        mu, sign = tilt.shift[j], 1.0
        lower, upper = bounds[0, j] - mu, bounds[1, j] - mu
        if upper == math.inf:
            sign, lower, upper = -1.0, -upper, -lower
        for i in range(m):
            low[i], high[i] = lower - sign * centre[i], upper - sign * centre[i]
        if lower == -math.inf:
            draw_below(high, z[j], step, log_p)
        else:
            draw_between(low, high, bounds[2, j], z[j], step, log_p)
        for i in range(m):
            z[j, i] = mu + sign * step[i] + (centre[i] if markov else 0.0)
            psi[i] += log_p[i] - mu * (0.5 * mu + sign * step[i])
    return psi


def exact_draws(box: Box, size: int, run: Run) -> np.ndarray:
    """Return `size` independent rows of Y given the box: a proposal is kept with probability exp(ψ − bound)."""
    tilt = sampler(box)
    cost = tilt.cost if isinstance(tilt, Folded) else box.dim
    if tilt.rounding > _SWAMPED:
        raise ValueError(
            "the box is so far out, or the covariance so nearly singular, that rounding swamps the acceptance "
            "rate of exact draws"
        )
    return by_rejection(partial(_accepted, box, tilt), (size, box.dim), cost, run, "this box")


def _accepted(
    box: Box, tilt: Tilt | Folded, block: int, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Return the accepted rows of a block of proposals, and their expected number."""
    z = Draws(len(tilt.shift), block, rng).uniform()
    log_weights = tilt.propose(z) if isinstance(tilt, Folded) else _propose(tilt, z)
    accepted, expected = accept(log_weights, tilt.log_bound, 10 * tilt.rounding, rng)
    kept = np.ascontiguousarray(z[:, accepted])
    y = box.restore(kept.T @ tilt.root.T) if isinstance(tilt, Folded) else _restore(box, tilt, kept, rng)
    return y, expected


def _restore(box: Box, tilt: Tilt, kept: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return rows of Y for columns of proposals."""
    x = np.empty(kept.shape[::-1])
    v = kept if tilt.parents.size else correlate(tilt.factor, np.zeros(box.dim), kept)
    x[:, tilt.order] = v.T * tilt.scale
    y = box.restore(x)
    # Adding up the terms of such a coordinate rounds it to an end of its interval.
    flat = tilt.order[tilt.bounds[2] < _FLAT / (1 + np.abs(tilt.slope))]
    low, high = box.ends[:, flat]
    y[:, flat] = rng.uniform(low, high, size=(len(y), len(flat)))
    return y

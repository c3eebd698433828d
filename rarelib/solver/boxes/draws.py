"""Exact draws from a box, by rejection from its minimax sampler."""

from functools import partial

import numpy as np

from rarelib.core.draws import Draws
from rarelib.core.rejection import accept, by_rejection
from rarelib.core.run import Run
from rarelib.gaussian.box import Box
from rarelib.numerics.factor import correlate
from rarelib.solver.boxes.reduction import given_equalities, without_copies
from rarelib.solver.boxes.saddle import Tilt, weight_rounding
from rarelib.solver.boxes.singular.folded import Folded
from rarelib.solver.boxes.tilted import sampler

_MOST_ROUNDING = 0.01  # in a log-weight; more would visibly distort the draws
_FLAT_WIDTH = 1e-8  # across an interval this narrow the density is constant


def exact_draws(box: Box, size: int, run: Run) -> np.ndarray:
    """Return `size` independent rows of Y given the box. A coordinate with lower == upper is given that value."""
    box = given_equalities(box)
    if box.empty:
        i = box.width.argmin()
        constant = f", but is the constant {box.mean[i]}" if box.sd[i] == 0 else ""
        ends = f"{box.ends[0, i]} to {box.ends[1, i]}"
        raise ValueError(f"the box has probability 0: coordinate {i} runs from {ends}{constant}")
    if box.regular:
        return _draw(box, size, run)
    merged, source, sign = without_copies(box)
    if merged.empty:
        copies = np.flatnonzero(source == merged.width.argmin()).tolist()
        raise ValueError(
            f"the box has probability 0: coordinates {copies} are perfectly correlated, and their bounds "
            "are contradictory, or leave no room between them. Relax a bound"
        )
    return box.restore(sign * _draw(merged, size, run)[:, source])


def _draw(box: Box, size: int, run: Run) -> np.ndarray:
    tilt = sampler(box)
    if weight_rounding(tilt) > _MOST_ROUNDING:
        raise ValueError(
            "the box is so far out, or the covariance so nearly singular, that rounding swamps the acceptance "
            "rate of exact draws"
        )
    cost = tilt.cost if isinstance(tilt, Folded) else box.dim
    return by_rejection(partial(_accepted, box, tilt), (size, box.dim), cost, run, "this box")


def _accepted(box: Box, tilt: Tilt | Folded, size: int, rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """Return the rows of Y that are accepted out of `size` proposals, and their expected number."""
    z = Draws(len(tilt.shift), size, rng).uniform()
    accepted, expected = accept(tilt.propose(z), tilt.log_bound, 10 * weight_rounding(tilt), rng)
    z = np.ascontiguousarray(z[:, accepted])
    if isinstance(tilt, Folded):
        return box.restore(z.T @ tilt.root.T), expected
    x = np.empty(z.shape[::-1])
    x[:, tilt.order] = correlate(tilt.factor, np.zeros(box.dim), z).T * tilt.scale
    y = box.restore(x)
    # In a very narrow interval, rounding would put every draw at an end. So such a coordinate is drawn afresh.
    flat = tilt.order[tilt.bounds[2] < _FLAT_WIDTH / (1 + np.abs(tilt.slope))]
    y[:, flat] = rng.uniform(box.ends[0, flat], box.ends[1, flat], size=(len(y), len(flat)))
    return y, expected

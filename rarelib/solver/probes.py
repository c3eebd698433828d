"""Measure what lies beyond the reach of the draws, by sending each term there on purpose.

A small, volatile term changes nothing in almost every draw. The weights then agree to many digits, and their spread
says nothing of the one draw in a million in which that term decides the event. So a sampler is also evaluated, with
no randomness, where one term at a time is 2 to 8 standard deviations out. Among n draws, the most extreme 3/n of the
probability may well be missing. What it would add to the mean joins the error bar.
"""

from __future__ import annotations

from typing import NamedTuple, cast

import numpy as np
from scipy import special

from rarelib.core.draws import Draws
from rarelib.core.sampling import Stratum
from rarelib.core.tally import Tally

# Nearer in, any run has draws, and further out a uniform number rounds to 1. The weights peak where a term nears
# the threshold, over about a quarter of a standard deviation.
_EDGES = np.linspace(2.0, 8.0, 25)
_LEVELS = np.outer([1, -1], (_EDGES[1:] + _EDGES[:-1]) / 2).ravel()
_CHANCES = np.tile(-np.diff(special.ndtr(-_EDGES)), 2)
_MISSING = 3.0  # the rule of three: an event expected this often is still absent from one run in twenty
_TERMS = 16  # those nearest the threshold are probed, and the last of them stands for all the others
_BUDGET = 2048  # evaluations, as many as the pilot's
_LIGHT = 1e-6  # of the estimate; where a heavier stratum takes over, the probes can see it
_HOPELESS = 30.0  # as a logarithm; keeps the error finite when the draws have missed nearly everything


class Reach(NamedTuple):
    """How a stratum makes the terms: their logarithms at its centre, and their loadings on its last coordinates."""

    centre: np.ndarray
    loadings: np.ndarray


class Extremes(NamedTuple):
    """A stratum's far cells, from the most extreme weight down: their running probability and running excess."""

    log_unit: float
    chances: np.ndarray
    excess: np.ndarray

    def unseen(self, n: int, log_value: float) -> float:
        """Return what the extremes that n draws may lack would add to the mean weight, over exp(log_value)."""
        unit = np.exp(min(self.log_unit - log_value, _HOPELESS))
        return float(unit * np.interp(_MISSING / n, self.chances, self.excess))


class _Fixed(NamedTuple):
    """Chosen points, as normal scores, that a kernel takes in place of `Draws`."""

    scores: np.ndarray

    @property
    def size(self) -> int:
        return self.scores.shape[1]

    def uniform(self) -> np.ndarray:
        return np.ascontiguousarray(special.ndtr(self.scores))


def probe(strata: list[Stratum], reaches: list[Reach]) -> list[Extremes]:
    """Probe the first strata, which are the heaviest."""
    affordable = _BUDGET // (len(_LEVELS) * min(len(reaches[0].centre), _TERMS))
    return [_probe(*pair) for pair in zip(strata[:affordable], reaches, strict=False)]


def _probe(stratum: Stratum, reach: Reach) -> Extremes:
    axes, counts = _axes(stratum.dim, reach)
    centre = np.zeros((stratum.dim, 1))
    scores = np.hstack([centre, np.multiply.outer(axes.T, _LEVELS).reshape(stratum.dim, -1)])
    log_weights = np.asarray(stratum.kernel(cast(Draws, _Fixed(scores))))
    log_unit = max(float(log_weights.max()), -1e300)
    weights = np.exp(log_weights - log_unit)
    changes = np.abs(weights[1:] - weights[0])
    order = np.argsort(-changes)
    chances = np.outer(counts, _CHANCES).ravel()[order]
    return Extremes(log_unit, np.cumsum(np.r_[0, chances]), np.cumsum(np.r_[0, chances * changes[order]]))


def _axes(dim: int, reach: Reach) -> tuple[np.ndarray, np.ndarray]:
    """Return the directions to probe, a row each, and how many terms each stands for."""
    sd = np.linalg.norm(reach.loadings, axis=1)
    moving = np.flatnonzero(sd > 0)
    chosen = moving[np.argsort(np.round(-reach.centre[moving] / sd[moving], 6), kind="stable")[:_TERMS]]
    own = dim - reach.loadings.shape[1]  # a first coordinate may pick a point along the line
    axes = np.zeros((own + len(chosen), dim))
    axes[:own, :own], axes[own:, own:] = np.eye(own), reach.loadings[chosen] / sd[chosen, None]
    counts = np.ones(len(axes))
    counts[-1] += len(moving) - len(chosen)
    return axes, counts


def unseen_error(extremes: list[Extremes], tallies: list[Tally], log_value: float) -> float:
    """Return the relative error that the draws cannot show.

    The missing extremes may be spread over all the strata, of which those with no probes count as like those with.
    Or they may all belong to one, which has few draws. And a very light stratum may be counted twice, since the
    others' draws never come to the part that they leave to it.
    """
    probed, n = list(zip(extremes, tallies, strict=False)), sum(tally.n for tally in tallies)
    shares = [np.exp(tally.scale - log_value) * tally.mean for tally in tallies]
    share = sum(shares[: len(probed)])
    spread = sum(far.unseen(n, log_value) for far, _ in probed) / max(share, len(probed) / len(tallies))
    doubled = max((light for light in shares if light < _LIGHT), default=0.0)
    return float(max(spread, doubled, *(far.unseen(tally.n, log_value) for far, tally in probed)))

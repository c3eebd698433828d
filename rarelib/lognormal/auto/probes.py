"""Measure what lies beyond the reach of the draws, by sending each term there on purpose.

A small, volatile term changes nothing in almost every draw. The weights then agree to many digits, and their spread
says nothing of the one draw in a million in which that term decides the event. So each sampler is also evaluated,
with no randomness, where one term at a time is 2 to 8 standard deviations out. Among n draws, the most extreme 1/n
of the probability is typically missing. What it would add to the mean joins the error bar.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from rarelib.core.draws import Draws
from rarelib.core.sampling import Stratum
from rarelib.core.tally import Tally

_LEVELS = np.arange(2.0, 9.0)  # nearer in, any run has draws; further out, a uniform number rounds to 1
_EDGES = np.linspace(_LEVELS[0], _LEVELS[-1], 25)  # of cells, a quarter of a standard deviation wide
_CHANCES = -np.diff(special.ndtr(-_EDGES))
_TO_CELLS = np.array(
    [np.interp((_EDGES[1:] + _EDGES[:-1]) / 2, _LEVELS, row) for row in np.eye(len(_LEVELS))]
)
_BUDGET = 2048  # evaluations, as many as the pilot's; the heaviest sampler is probed whatever that takes
_DEPTH = 30.0  # a change this far below a probe's largest, in logarithms, is rounding


@dataclass(frozen=True)
class _Fixed(Draws):
    """Chosen points in place of random ones."""

    scores: np.ndarray | None = None

    def uniform(self) -> np.ndarray:
        return np.ascontiguousarray(special.ndtr(self.scores))


class Extremes(NamedTuple):
    """A sampler's far cells, from the most extreme weight down: their running probability and running excess."""

    log_unit: float
    chances: np.ndarray
    excess: np.ndarray

    def log_unseen(self, n: int) -> float:
        """Return the logarithm of what the most extreme 1/n of the probability adds to the mean weight."""
        return self.log_unit + float(np.log(np.interp(1 / n, self.chances, self.excess)))


def probe(strata: list[Stratum], loadings: list[np.ndarray]) -> list[Extremes]:
    """Probe the first strata. A row of a stratum's `loadings` makes one term from its last coordinates."""
    affordable = max(_BUDGET // (2 * len(_LEVELS) * len(loadings[0])), 1)
    return [_probe(*pair) for pair in zip(strata[:affordable], loadings, strict=False)]


def _probe(stratum: Stratum, loadings: np.ndarray) -> Extremes:
    own = stratum.dim - loadings.shape[1]  # a first coordinate may pick a point along the line
    axes = np.vstack([np.eye(own, stratum.dim), np.pad(loadings, ((0, 0), (own, 0)))])
    lengths = np.linalg.norm(axes, axis=1)
    axes = axes[lengths > 0] / lengths[lengths > 0, None]
    scores = np.multiply.outer(axes.T, np.r_[_LEVELS, -_LEVELS]).reshape(stratum.dim, -1)
    scores = np.pad(scores, ((0, 0), (1, 0)))  # the centre comes first
    log_weights = np.asarray(stratum.kernel(_Fixed(*scores.shape, None, scores=scores)))  # type: ignore[arg-type]
    log_unit = max(float(log_weights.max()), -np.finfo(float).max)
    weights = np.exp(log_weights - log_unit)
    changes = np.abs(weights[1:] - weights[0]).reshape(-1, len(_LEVELS))
    log_changes = np.log(changes + np.finfo(float).tiny)
    cells = np.exp(log_changes @ _TO_CELLS).ravel()
    order = np.argsort(-cells)
    chances = np.resize(_CHANCES, len(cells))[order]
    return Extremes(
        log_unit, np.cumsum(np.r_[0, chances]), np.cumsum(np.r_[0, chances * cells[order]]) + 1e-300
    )


def unseen_error(extremes: list[Extremes], tallies: list[Tally], log_value: float) -> float:
    """Return the relative error that the draws cannot show. Strata with no probes count as like those with."""
    pairs = list(zip(extremes, tallies, strict=False))
    log_unseen = np.logaddexp.reduce([2 * (far.log_unseen(tally.n) - log_value) for far, tally in pairs]) / 2
    squares = np.array([np.exp(2 * (tally.scale - log_value)) * tally.mean**2 for tally in tallies])
    others = squares.sum() / max(squares[: len(pairs)].sum(), squares.sum() / len(squares))
    return float(np.exp(min(log_unseen, _DEPTH)) * np.sqrt(others))

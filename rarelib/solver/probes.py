"""Measure what lies beyond the reach of the draws, by sending each term there on purpose.

A small, volatile term changes nothing in almost every draw. The weights then agree to many digits, and their spread
says nothing of the one draw in a million in which that term decides the event. So a stratum's kernel is also evaluated
at probes, where one term is 2 to 8 standard deviations out and the others are as in an ordinary draw. Each probe stands
for a cell of known probability. Among n draws, the cells with the most extreme weights may well be missing, up to a
probability of 3/n. What they would add to the mean joins the error bar.
"""

import math
from typing import NamedTuple, cast

import numpy as np
from scipy import special

from rarelib.core.diagnostics import RULE_OF_THREE, tail_size
from rarelib.core.draws import Draws
from rarelib.core.run import stream
from rarelib.core.sampling import Stratum
from rarelib.core.tally import Tally

# The edges of the cells, in standard deviations. Any run has draws nearer in, and further out a uniform number rounds
# to 1. The weights peak where a term nears the threshold, over about the width of one cell.
_EDGES = np.linspace(2.0, 8.0, 25)
_MIDDLES = np.outer([1, -1], (_EDGES[1:] + _EDGES[:-1]) / 2).ravel()  # of the cells, on both sides
_CHANCES = np.tile(-np.diff(special.ndtr(-_EDGES)), 2)  # of the cells, in the same order
_SEEN = 30.0  # weights that are expected this often are surely drawn, so the error bar has them already
_MOST_TERMS = 16  # those nearest the threshold are probed, and the last of them stands for all the others
_MOST_PROBES = 2048  # for all the strata together, which costs as much as a pilot run
_STEADY_RANK = 8  # the weight of this rank from the top varies little between runs, unlike the largest
_LOG_HOPELESS = 30.0  # keeps the error finite when the draws have missed nearly everything


class Layout(NamedTuple):
    """How a stratum makes the logarithms of the terms: about `centre + loadings @ z`, for its last coordinates z."""

    centre: np.ndarray
    loadings: np.ndarray


class Probes(NamedTuple):
    """The log-weights at a stratum's probes, and the probabilities of their cells."""

    log_weights: np.ndarray
    chances: np.ndarray

    def unseen(self, tally: Tally, n: int, log_value: float) -> float:
        """Return what the extreme weights that n draws may lack would add to the mean, over exp(log_value)."""
        weights = np.exp(np.minimum(self.log_weights - log_value, _LOG_HOPELESS))
        deviations = np.abs(weights - math.exp(tally.scale - log_value) * tally.mean)
        order = np.argsort(-deviations)
        deviations, chances = np.append(deviations[order], 0.0), self.chances[order]
        rarities = np.cumsum(chances)
        excess = deviations[:-1] - deviations[np.searchsorted(rarities, _SEEN / n)]
        return float(excess @ np.clip(RULE_OF_THREE / n - rarities + chances, 0, chances))


class _Chosen(NamedTuple):
    """Chosen points, as normal scores, that a kernel takes in place of `Draws`."""

    scores: np.ndarray

    @property
    def size(self) -> int:
        return self.scores.shape[1]

    def uniform(self) -> np.ndarray:
        return np.minimum(special.ndtr(self.scores), np.nextafter(1, 0), order="C")


def probe(strata: list[Stratum], layouts: list[Layout]) -> list[Probes]:
    """Probe the first strata, which are the heaviest."""
    affordable = _MOST_PROBES // (len(_MIDDLES) * min(len(layouts[0].centre), _MOST_TERMS))
    return [_probe(*pair) for pair in zip(strata[:affordable], layouts, strict=False)]


def _probe(stratum: Stratum, layout: Layout) -> Probes:
    """Take an ordinary draw for each cell, and move it along each axis into that cell.

    The centre would not do in place of these draws. With many terms, no real draw is anywhere near it.
    """
    axes, counts = _axes(stratum.dim, layout)
    ordinary = stream((0, 0, 0, 0)).standard_normal((stratum.dim, len(_MIDDLES)))
    scores = ordinary[:, None] + axes.T[:, :, None] * (_MIDDLES - axes @ ordinary)
    log_weights = stratum.kernel(cast(Draws, _Chosen(scores.reshape(stratum.dim, -1))))
    return Probes(np.asarray(log_weights), np.outer(counts, _CHANCES).ravel())


def _axes(dim: int, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """Return the directions to probe, a row each, and how many terms each stands for."""
    sd = np.linalg.norm(layout.loadings, axis=1)
    moving = np.flatnonzero(sd > 0)
    chosen = moving[np.argsort(np.round(-layout.centre[moving] / sd[moving], 6), kind="stable")[:_MOST_TERMS]]
    own = dim - layout.loadings.shape[1]  # The first coordinates may pick a point along the line, or a term.
    axes = np.zeros((own + len(chosen), dim))
    axes[:own, :own], axes[own:, own:] = np.eye(own), layout.loadings[chosen] / sd[chosen, None]
    counts = np.ones(len(axes))
    counts[-1] += len(moving) - len(chosen)
    return axes, counts


def unseen_error(probes: list[Probes], tallies: list[Tally], log_value: float) -> float:
    """Return the relative error that the draws cannot show, as the largest of three cases.

    The missing extremes may be spread over all the strata, and those without probes are then taken to be like the
    others. They may all belong to one stratum, which has few draws. Or a stratum that holds less than 3/n may be
    counted twice, because the others' draws may never come to the part that they leave to it.
    """
    probed, n = list(zip(probes, tallies, strict=False)), sum(tally.n for tally in tallies)
    shares = [np.exp(tally.scale - log_value) * tally.mean for tally in tallies]
    probed_share = max(sum(shares[: len(probed)]), len(probed) / len(tallies))
    spread = sum(far.unseen(tally, n, log_value) for far, tally in probed) / probed_share
    light = max((share for share in shares if share < RULE_OF_THREE / n), default=0.0)
    doubled = min(light, RULE_OF_THREE / 2 / n)  # Two standard errors of this size cover any light stratum.
    return float(max(spread, doubled, *(far.unseen(tally, tally.n, log_value) for far, tally in probed)))


def spike_error(tally: Tally, log_value: float) -> float:
    """Return the relative error from a spike in a density's weights, which is too narrow for a probe to hit.

    Where a line only grazes the threshold, its weight is infinite. Nearby, the k-th largest weight is a constant plus
    c / √k. We read c off the largest weights. The tip of the spike, which the draws may well lack, then holds 2c.
    """
    top = np.exp(np.sort(tally.largest)[::-1][: tail_size(tally.n)] - log_value) / tally.n
    if len(top) < 2 * _STEADY_RANK:
        return 0.0
    return float(2 * (top[_STEADY_RANK - 1] - top[-1]) / (_STEADY_RANK**-0.5 - len(top) ** -0.5))

"""A second ladder for splitting, which ignores the score's values and so cannot be misled by them.

If two modes are scored in different units, the high scores all belong to one of them, and every run loses the other.
So a second pilot climbs by how far a draw must be stretched to hit the event, which needs only the yes or no. If it
finds hits to which the score does not lead, each draw is ranked by whichever ladder rates it higher.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from rarelib.mestimation.population import Ladder, Score, pilot

_WIDEST = 16.0  # the most that a draw is stretched, which reaches an event 20 standard deviations out
_HALVINGS = 7  # of the stretch; at that distance, the last is still finer than the gap between two levels
_EXTRA_LEVELS = 3  # the second pilot may climb this far past the first; what is rarer still cannot matter
_LAG = math.log(30)  # a part that the score rates this much too common is down to a few draws in a run
_MATTERS = 0.02  # of the probability; less hides within any error bar that splitting can afford
_UNREACHED = 200.0  # the rarity assumed if the first pilot did not arrive: that of 20 standard deviations
_WITNESSES = 200  # hits that are traced back


@dataclass(frozen=True)
class Nearness:
    """The t up to 1 at which z / t enters the event, by bisection. It is above 1 for a hit."""

    score: Score
    threshold: float

    @property
    def dim(self) -> int:
        return self.score.dim

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return np.where(self.score(z) > self.threshold, 2.0, self.outside(z))

    def outside(self, z: np.ndarray) -> np.ndarray:
        """Return the nearness of draws that are not hits."""
        low = np.full(z.shape[:-1], 1 / _WIDEST)
        for gap in (1 - 1 / _WIDEST) * 0.5 ** np.arange(1, _HALVINGS + 1):
            low += gap * (self.score.wherever(z / (low + gap)[..., None]) > self.threshold)
        return low


@dataclass(frozen=True)
class Defended:
    """How rare a draw's score or its nearness is, whichever is more, by two pilots' ladders. Infinite for a hit."""

    nearness: Nearness
    by_score: Ladder
    by_nearness: Ladder

    @property
    def dim(self) -> int:
        return self.nearness.dim

    def __call__(self, z: np.ndarray) -> np.ndarray:
        values = self.nearness.score(z)
        rarity = np.maximum(
            _rarity(self.by_score, values), _rarity(self.by_nearness, self.nearness.outside(z))
        )
        return np.where(values > self.nearness.threshold, math.inf, rarity)


def defend(score: Score, ladder: Ladder, rng: np.random.Generator) -> Defended | None:
    """Return a score that leads to the whole event, or None if the user's own seems to."""
    if len(ladder.levels) == 1 and math.isfinite(ladder.rarities[0]):  # plain draws, which miss nothing
        return None
    nearness = Nearness(score, float(ladder.levels[-1]))
    rarity = ladder.rarities[-1] if math.isfinite(ladder.rarities[-1]) else _UNREACHED
    second, hits = pilot(nearness, 1.0, None, rng, math.ceil(rarity / math.log(10)) + _EXTRA_LEVELS)
    if not len(hits) or len(second.levels) == 1:
        return None
    # Shrunk by a level of nearness, a hit is as rare as that level. A score that leads to it must agree.
    hits = hits[rng.permutation(len(hits))[:_WITNESSES]]
    rated = _rarity(ladder, score.wherever(hits * second.levels[:-1, None, None]))
    hidden = np.mean(np.max(second.rarities[:-1, None] - rated, axis=0) > _LAG)
    if hidden == 0 or math.log(hidden / _MATTERS) < second.rarities[-1] - ladder.rarities[-1]:
        return None
    return Defended(nearness, ladder, second)


def _rarity(ladder: Ladder, values: np.ndarray) -> np.ndarray:
    """Return minus the log-probability of such values, between the ladder's levels. Below the first it is 0."""
    known = np.isfinite(ladder.levels + ladder.rarities)
    if not known.any():
        return np.zeros(values.shape)
    return np.interp(values, ladder.levels[known], ladder.rarities[known], left=0.0)

"""A second ladder for splitting, which ignores the score's values and so cannot be misled by them.

If two modes are scored in different units, the high scores all belong to one of them, and every run loses the other.
So a second pilot climbs by how far a draw must be stretched to hit the event, which needs only the yes or no. If it
finds hits to which the score does not lead, each draw is ranked by whichever ladder rates it higher.
"""

from __future__ import annotations

import math
import sys
import warnings
from dataclasses import dataclass

import numpy as np

from rarelib.core.estimate import Estimate, annotate
from rarelib.core.run import Run
from rarelib.mestimation.fixed_effort import fixed_effort
from rarelib.mestimation.population import (
    SURVIVAL,
    Score,
    Survey,
    pilot,
)

_WIDEST = 16.0  # the most that a draw is stretched, which reaches an event 20 standard deviations out
_HALVINGS = 7  # of the stretch; at that distance, the last is still finer than the gap between two levels
_BEYOND = 1.5  # standard deviations past a plane as rare as the event; a mode further out cannot matter
_EXTRA_LEVELS = 3  # the second pilot may climb this far past the first; what is rarer still cannot matter
_LAG = math.log(10)  # a part that the score rates a whole level too low has few draws, and makes runs skewed
_MATTERS = 0.02  # of the probability; less hides within any error bar that splitting can afford
_RAREST = 200.0  # minus the log-probability of an event 20 standard deviations out
_WITNESSES = 200  # hits that are traced back


@dataclass(frozen=True)
class Nearness:
    """The t up to 1 at which z / t enters the event, by bisection. It is above 1 for a hit."""

    score: Score
    threshold: float
    limit: float  # on each stretched coordinate, since a score may only work within a sensible range

    @property
    def dim(self) -> int:
        return self.score.dim

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return np.where(self.score(z) > self.threshold, 2.0, self.outside(z))

    def outside(self, z: np.ndarray) -> np.ndarray:
        """Return the nearness of draws that are not hits."""
        low = np.full(z.shape[:-1], 1 / _WIDEST)
        for gap in (1 - 1 / _WIDEST) * 0.5 ** np.arange(1, _HALVINGS + 1):
            low += gap * (self.loosely(z / (low + gap)[..., None]) > self.threshold)
        return low

    def loosely(self, z: np.ndarray) -> np.ndarray:
        """Return the score at points that are no normal draws. There a NaN counts as a miss."""
        with np.errstate(all="ignore"):
            values = self.score.function(np.clip(z, -self.limit, self.limit).reshape(-1, self.dim))
        return np.fmax(np.asarray(values, dtype=float), -np.inf).reshape(z.shape[:-1])


@dataclass(frozen=True)
class Defended:
    """How rare a draw's score or its nearness is, whichever is more, by two pilots. Infinite for a hit."""

    nearness: Nearness
    by_score: Survey
    by_nearness: Survey

    @property
    def dim(self) -> int:
        return self.nearness.dim

    def __call__(self, z: np.ndarray) -> np.ndarray:
        values = self.nearness.score(z)
        rarity = np.maximum(self.by_score.rate(values), self.by_nearness.rate(self.nearness.outside(z)))
        return np.where(values > self.nearness.threshold, math.inf, rarity)


def defend(score: Score, first: Survey, rng: np.random.Generator) -> Defended | None:
    """Return a score that leads to the whole event, or None if the user's own seems to."""
    if len(first.ladder.levels) == 1 and len(first.hits):  # plain draws, which miss nothing
        return None
    rarity = min(first.rarity, _RAREST)
    nearness = Nearness(score, float(first.ladder.levels[-1]), math.sqrt(2 * rarity) + _BEYOND)
    most = math.ceil(rarity / -math.log(SURVIVAL)) + _EXTRA_LEVELS
    second = pilot(nearness, 1.0, None, rng, most)
    if not len(second.hits):
        return None
    # Shrunk by a level of nearness, a hit is as rare as that level. A score that leads to it must agree.
    hits, hidden = rng.permutation(second.hits)[:_WITNESSES], False
    for level in second.ladder.levels[:-1]:
        hidden |= second.rate(level) - first.rate(nearness.loosely(hits * level)) > _LAG
    if not np.any(hidden) or math.log(np.mean(hidden) / _MATTERS) < second.rarity - first.rarity:
        return None
    return Defended(nearness, first._replace(hits=hits[:0]), second._replace(hits=hits[:0]))


def probability(score: Score, given: np.ndarray | None, threshold: float, run: Run) -> Estimate:
    if threshold == math.inf:
        return Estimate(-math.inf)
    survey = pilot(score, threshold, given, run.generator(0))
    try:
        if defended := defend(score, survey, run.generator(2)):
            ladder = pilot(defended, sys.float_info.max, None, run.generator(3)).ladder
            return annotate(fixed_effort(defended, ladder, run), defended=True)
    except Exception as error:
        # A score may refuse stretched draws. One that is at fault will raise again below.
        warnings.warn(f"splitting could not look for parts that the score hides: {error!r}", stacklevel=4)
    return annotate(fixed_effort(score, survey.ladder, run), defended=False)

"""Splitting, defended against a score that misleads. Notebook 02 derives splitting itself.

Suppose that an event has two parts, which the score measures in different units. The high scores may then all belong
to one part, and every run loses the other. So a second pilot run ignores the score's values. It ranks a draw by its
*nearness*: how little it must be stretched away from the origin to hit the event. If it finds hits to which the score
does not lead, we rank each draw by its score or by its nearness, whichever is rarer.
"""

import math
import sys
import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np

from rarelib.core.estimate import Estimate, annotate
from rarelib.core.run import Run
from rarelib.mestimation.fixed_effort import fixed_effort
from rarelib.mestimation.population import SURVIVAL, PilotRun, Score, pilot
from rarelib.numerics.search import bisect

_WIDEST = 16.0  # the most that a draw is stretched, which reaches an event 20 standard deviations out
_HALVINGS = 7  # in the search for that stretch; the last is finer than the gap between two levels
_BEYOND = 1.5  # standard deviations past a plane as rare as the event; a part further out cannot matter
_EXTRA_LEVELS = 3  # the second pilot run may climb this far past the first; what is rarer still cannot matter
_LAG = math.log(10)  # a part that the score rates a whole level too low has few draws, and makes runs skewed
_MATTERS = 0.02  # of the probability; less hides within any error bar that splitting can afford
_RAREST = 200.0  # minus the log-probability of an event 20 standard deviations out
_TRACED = 200  # hits that are traced back towards the origin, enough to show a part that matters


@dataclass(frozen=True)
class Nearness:
    """A score: the largest t up to 1 for which z / t is in the event. It is 2 for a draw that hits already."""

    score: Score
    threshold: float
    limit: float  # on each stretched coordinate, since a score may only work within a sensible range

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return np.where(self.score(z) > self.threshold, 2.0, self.outside(z))

    def outside(self, z: np.ndarray) -> np.ndarray:
        """Return the nearness of draws that are not hits."""

        def hits(t: np.ndarray) -> np.ndarray:
            return self.loosely(z / t[:, None]) > self.threshold

        return bisect(hits, np.full(len(z), 1 / _WIDEST), 1.0, _HALVINGS)[0]

    def loosely(self, z: np.ndarray) -> np.ndarray:
        """Return the score at stretched points. The user's function may fail there, so a NaN counts as a miss."""
        with np.errstate(all="ignore"):
            values = self.score.function(np.clip(z, -self.limit, self.limit))
        return np.fmax(np.asarray(values, dtype=float), -np.inf).ravel()


def _defended(nearness: Nearness, by_score: PilotRun, by_nearness: PilotRun, z: np.ndarray) -> np.ndarray:
    """Score a draw by the rarity of its own score or of its nearness, whichever is more. A hit gets infinity."""
    values = nearness.score(z)
    rarity = np.maximum(by_score.rate(values), by_nearness.rate(nearness.outside(z)))
    return np.where(values > nearness.threshold, math.inf, rarity)


def defend(score: Score, first: PilotRun, rng: np.random.Generator) -> Score | None:
    """Return a score that leads to the whole event, or None if the user's own seems to."""
    if len(first.schedule.levels) == 1 and len(first.hits):  # The draws are plain, so they miss nothing.
        return None
    rarity = min(first.rarity, _RAREST)
    nearness = Nearness(score, float(first.schedule.levels[-1]), math.sqrt(2 * rarity) + _BEYOND)
    most = math.ceil(rarity / -math.log(SURVIVAL)) + _EXTRA_LEVELS
    second = pilot(Score(nearness, score.dim), 1.0, None, rng, most)
    if not len(second.hits):
        return None
    # Shrunk by a level of nearness, a hit is as rare as that level. A score that leads to it must agree.
    hits, hidden = rng.permutation(second.hits)[:_TRACED], False
    for level in second.schedule.levels[:-1]:
        hidden |= second.rate(level) - first.rate(nearness.loosely(hits * level)) > _LAG
    if not np.any(hidden) or math.log(np.mean(hidden) / _MATTERS) < second.rarity - first.rarity:
        return None
    scales = first._replace(hits=hits[:0]), second._replace(hits=hits[:0])  # The workers need no hits.
    return Score(partial(_defended, nearness, *scales), score.dim)


def probability(score: Score, given: np.ndarray | None, threshold: float, run: Run) -> Estimate:
    """Estimate the probability that the score passes a threshold, at the `given` levels if there are any."""
    if threshold == math.inf:
        return Estimate(-math.inf)
    first = pilot(score, threshold, given, run.generator(0))
    try:
        if defended := defend(score, first, run.generator(2)):
            schedule = pilot(defended, sys.float_info.max, None, run.generator(3)).schedule
            return annotate(fixed_effort(defended, schedule, run), defended=True)
    except Exception as error:
        # A score may refuse stretched draws. One that is at fault will raise again below.
        warnings.warn(f"splitting could not look for parts that the score hides: {error!r}", stacklevel=4)
    return annotate(fixed_effort(score, first.schedule, run), defended=False)

"""The sampler behind fixed-effort splitting: populations of normal vectors that climb through rising levels.

At each level the survivors seed short Markov chains, all of whose states are kept, as in Au and Beck's (2001)
subset simulation. The proposal √(1 − s²)·z + s·noise leaves the standard normal law unchanged, so a move is
accepted exactly when it stays above the level, and the step s need not shrink with the dimension.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

LENGTH = 10  # states kept from each chain
MOVES = 2  # moves from one kept state to the next
SURVIVAL = 0.1  # the share of the pilot that passes each level
ACCEPTANCE = 0.35  # the pilot tunes the step to this rate
MAX_LEVELS = 300
_PILOT_CHAINS = 200


@dataclass(frozen=True)
class Score:
    """A function of rows of standard normal numbers, with its answers checked."""

    function: Callable[[np.ndarray], Any]
    dim: int

    def __call__(self, z: np.ndarray) -> np.ndarray:
        rows = z.reshape(-1, self.dim)
        values = np.asarray(self.function(rows.copy()))
        if values.shape not in ((len(rows),), (len(rows), 1)) or values.dtype.kind not in "biuf":
            raise ValueError(
                f"score must map an array of shape {rows.shape}, a row for each draw, to {len(rows)} real "
                f"numbers; it returned shape {values.shape} of type {values.dtype}"
            )
        if np.isnan(values).any():
            where = np.array2string(rows[np.isnan(values).argmax()], precision=3, threshold=8)
            raise ValueError(f"score returned NaN at {where}; return -inf where the event cannot happen")
        return values.astype(float).reshape(z.shape[:-1])


class Schedule(NamedTuple):
    """Rising levels, the last of them the threshold, and the chains' step above each but the last."""

    levels: np.ndarray
    steps: np.ndarray


class PilotRun(NamedTuple):
    """What a pilot found. A rarity is minus a log-probability, roughly."""

    schedule: Schedule
    hits: np.ndarray  # its draws in the event
    rarity: float  # of the event; infinite if there were none
    scores: np.ndarray  # rising scores that it met on the way
    rarities: np.ndarray  # of reaching each

    def rate(self, scores: np.ndarray) -> np.ndarray:
        """Return the rarity of reaching any scores."""
        return np.append(0.0, self.rarities)[np.searchsorted(self.scores, scores, side="right")]


def climb(score: Score, schedule: Schedule, runs: int, chains: int, rng: np.random.Generator) -> np.ndarray:
    """Make independent runs side by side, and return their scores with shape (runs, levels, draws).

    A run that has no survivor at some level has scores of −∞ from there on.
    """
    scores = np.full((runs, len(schedule.levels), chains * LENGTH), -np.inf)
    alive, z = np.arange(runs), rng.standard_normal((runs, chains * LENGTH, score.dim))
    scores[:, 0] = values = score(z)
    for t, (level, step) in enumerate(zip(schedule.levels[:-1], schedule.steps, strict=True), start=1):
        passed = (values > level).any(axis=1)
        if not passed.any():
            break
        alive = alive[passed]
        z, values, _ = _regrow(score, z[passed], values[passed], level, step, chains, rng)
        scores[alive, t] = values
    return scores


def _regrow(
    score: Score,
    z: np.ndarray,
    values: np.ndarray,
    level: float,
    step: float,
    chains: int,
    rng: np.random.Generator,
    tune: bool = False,
) -> tuple[np.ndarray, np.ndarray, float]:
    """Grow each run's survivors into a full population. Each seeds the same number of chains, within one."""
    seeds = np.array([np.resize(rng.permutation(np.flatnonzero(row > level)), chains) for row in values])
    runs = np.arange(len(z))[:, None]
    z, values = z[runs, seeds], values[runs, seeds]
    states, scores = [], []
    for _ in range(LENGTH):
        for _ in range(MOVES):
            proposal = math.sqrt(1 - step**2) * z + step * rng.standard_normal(z.shape)
            proposed = score(proposal)
            accepted = proposed > level
            z, values = np.where(accepted[..., None], proposal, z), np.where(accepted, proposed, values)
            if tune:
                step = min(step * math.exp(accepted.mean() - ACCEPTANCE), 1.0)
        states.append(z)
        scores.append(values)
    return np.concatenate(states, axis=1), np.concatenate(scores, axis=1), step


def pilot(
    score: Score,
    threshold: float,
    given: np.ndarray | None,
    rng: np.random.Generator,
    most: int = MAX_LEVELS,
) -> PilotRun:
    """Tune the steps and, unless they are `given`, choose the levels. The pilot's draws are not used again.

    Where the pilot can climb no further, or after the `most` levels, the next level is the threshold itself.
    """
    z = rng.standard_normal((1, _PILOT_CHAINS * LENGTH, score.dim))
    values, step, rarity = score(z), 0.6, 0.0
    levels: list[float] = []
    steps: list[float] = []
    met = []
    while len(levels) < (most - 1 if given is None else len(given)):
        level = _next_level(values[0], threshold) if given is None else given[len(levels)]
        if level >= threshold:
            break
        if (values > level).any():
            met.append(_rarities(values[0], level, rarity))
            rarity -= math.log(np.mean(values > level))
            z, values, step = _regrow(score, z, values, level, step, _PILOT_CHAINS, rng, tune=True)
        levels.append(level)
        steps.append(step)
    met.append(_rarities(values[0], threshold, rarity))
    hits = z[values > threshold]
    rarity = rarity - math.log(len(hits) / values.size) if len(hits) else math.inf
    return PilotRun(Schedule(np.array([*levels, threshold]), np.array(steps)), hits, rarity, *np.hstack(met))


def _rarities(values: np.ndarray, level: float, rarity: float) -> np.ndarray:
    """Return a population's distinct values up to a level, over the rarity of reaching each."""
    distinct, below = np.unique(np.sort(values), return_index=True)  # sorted, so the index counts
    return np.array([distinct, rarity - np.log1p(-below / len(values))])[:, distinct <= level]


def _next_level(values: np.ndarray, threshold: float) -> float:
    """Return a level that about `SURVIVAL` of the values pass, or more if the largest are tied."""
    below = values[values < values.max()]
    if not below.size or np.mean(values > threshold) >= SURVIVAL / 2:
        return threshold
    return float(min(np.sort(values)[-1 - int(SURVIVAL * len(values))], below.max()))

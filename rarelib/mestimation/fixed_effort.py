"""Fixed-effort splitting, as the M-estimator of nested events: section 4 of Botev and Ridder."""

from __future__ import annotations

import math
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rarelib.core import checks
from rarelib.core.diagnostics import UNSEEN_EXTREMES
from rarelib.core.estimate import Estimate, annotate, doubt
from rarelib.core.run import Run, Seed, Workers, estimate_each, stream
from rarelib.core.sampling import until_precise
from rarelib.mestimation.defence import defend
from rarelib.mestimation.nested import nested_log_probabilities
from rarelib.mestimation.population import LENGTH, MAX_LEVELS, Ladder, Score, Scorer, climb, pilot

DEFAULT_RTOL = 0.05
MAX_DIM = 10_000
RUNS = 32  # the fewest independent runs behind an error bar
MAX_SPREAD = 1.0  # standard deviation of the runs over their mean; beyond it they are too skewed to average
_POPULATION = 2**21  # numbers that a task holds at a time


def splitting(
    score: Callable[[np.ndarray], Any],
    dim: int,
    threshold: ArrayLike,
    *,
    levels: ArrayLike | None = None,
    method: str = "auto",
    n: int | None = None,
    rtol: float | None = None,
    rng: Seed = None,
    workers: Workers = None,
) -> Estimate:
    """Estimate P(score(Z) > threshold) for a standard normal vector Z, by fixed-effort splitting.

    The estimate is the mean of at least 32 independent runs, and its error is their spread. The score should
    lead towards the event. A part of it that the high scores avoid is still found if stretching draws away from
    the origin hits it, at eight times the work; ``diagnostics["defended"]`` then says so. No error bar can show a
    part that is missed both ways.

    Parameters
    ----------
    score
        A function from an array of shape (draws, dim) to a number for each draw. It needs no gradient, and
        may jump. Several threads call it at once, unless ``workers=1``.
    dim
        The dimension of Z, up to 10,000.
    threshold
        A number, or an array of them.
    levels
        Rising intermediate levels. By default a pilot run places them so that a tenth of the draws pass each.
    method
        ``"splitting"``, which ``"auto"`` means.
    n
        The number of draws, over all levels and runs; at least 320 a level are made. Each takes up to two
        evaluations of the score, and the pilots take about 40,000 a level. With `rtol`, it is the budget.
    rtol
        The relative standard error to stop at. With neither `n` nor `rtol` it is 0.05.
    rng
        A seed or a generator.
    workers
        The number of threads, by default one for each core, or a ``concurrent.futures`` executor.

    Examples
    --------
    The sum of nine standard normals exceeds 15 with probability 2.87e-7.

    >>> estimate = splitting(lambda z: z.sum(axis=1), 9, 15.0, rng=1)
    >>> f"{estimate.value:.0e}", estimate.reliable
    ('3e-07', True)
    """
    if not callable(score):
        raise ValueError(
            f"score must be a function of an array of shape (draws, dim); got {type(score).__name__}"
        )
    checked = Score(score, checks.count("dim", dim, most=MAX_DIM))
    thresholds = checks.real_array("threshold", threshold, finite=False)
    checks.choice("method", method, ["auto", "splitting"])
    given = None if levels is None else _checked_levels(levels, thresholds)
    run = Run.create(n, DEFAULT_RTOL if n is None and rtol is None else rtol, rng, workers)
    return estimate_each(partial(_estimate, checked, given), thresholds, "splitting", run)


def _checked_levels(levels: ArrayLike, thresholds: np.ndarray) -> np.ndarray:
    given = np.atleast_1d(checks.real_array("levels", levels))
    if given.ndim != 1 or np.any(np.diff(given) <= 0):
        raise ValueError("levels must be a list of numbers, each larger than the one before")
    checks.count("the number of levels", len(given), least=0, most=MAX_LEVELS)
    if given.size and thresholds.size and given[-1] > thresholds.max():
        raise ValueError(f"the level {given[-1]:g} lies above the threshold {thresholds.max():g}")
    return given


def _estimate(score: Score, given: np.ndarray | None, threshold: float, run: Run) -> Estimate:
    if threshold == math.inf:
        return Estimate(-math.inf)
    survey = pilot(score, threshold, given, run.generator(0))
    try:
        if defended := defend(score, survey, run.generator(2)):
            ladder = pilot(defended, sys.float_info.max, None, run.generator(3)).ladder
            return annotate(_climb_until_precise(defended, ladder, run), defended=True)
    except Exception as error:
        # A score may refuse stretched draws. One that is at fault will raise again below.
        warnings.warn(f"splitting could not look for parts that the score hides: {error!r}", stacklevel=4)
    return annotate(_climb_until_precise(score, survey.ladder, run), defended=False)


def _climb_until_precise(score: Scorer, ladder: Ladder, run: Run) -> Estimate:
    budget = min(2**23, 2**28 // score.dim)
    first = 500 * RUNS * len(ladder.levels)
    estimate = until_precise(partial(_attempt, score, ladder), run.child(1), first=first, budget=budget)
    return annotate(estimate, levels=len(ladder.levels))


def _attempt(score: Scorer, ladder: Ladder, n: int, run: Run) -> Estimate:
    """Spend n draws on larger runs, and on more of them once they are as large as memory allows."""
    stages = len(ladder.levels)
    width = LENGTH * max(score.dim, stages)
    most = max(_POPULATION // width, 100)
    runs = max(RUNS, math.ceil(n / (most * LENGTH * stages)))
    chains = max(n // (runs * LENGTH * stages), 1)
    together = min(max(_POPULATION // (chains * width), 1), 8)
    tasks = [((*run.key, i), min(together, runs - i)) for i in range(0, runs, together)]
    log_values = np.concatenate(run.map(partial(_runs, score, ladder, chains), tasks))
    return _average(log_values, runs * chains * LENGTH * stages)


def _runs(score: Scorer, ladder: Ladder, chains: int, task: tuple[tuple[int, ...], int]) -> np.ndarray:
    scores = climb(score, ladder, task[1], chains, stream(task[0]))
    return np.array([nested_log_probabilities(one, ladder.levels)[-1] for one in scores])


def _average(log_values: np.ndarray, n: int) -> Estimate:
    runs, top = len(log_values), float(log_values.max())
    if top == -math.inf:
        reason = (
            "No run reached the threshold, so 0 says little. Check that the score can exceed it and rises"
        )
        return doubt(Estimate(-math.inf, math.inf, n), f"{reason} towards it, or raise n.")
    values = np.exp(log_values - top)
    mean, spread = float(values.mean()), float(values.std(ddof=1) / values.mean())
    # Runs are skewed, so the fourth moment stands in for extreme ones that did not turn up.
    squares = (values / mean - 1) ** 2
    extreme = squares @ squares / (squares.sum() + 1e-300)
    error = math.sqrt(spread**2 / runs + UNSEEN_EXTREMES * extreme / runs**2)
    error = max(error, 1 / n)  # n draws cannot rule out a part of probability 1/n
    estimate = Estimate(
        top + math.log(mean), error, n, dof=runs - 1.0, diagnostics={"runs": runs, "spread": spread}
    )
    if spread > MAX_SPREAD:
        reason = f"Its {runs} runs disagree widely, and a few of them carry the mean."
        return doubt(estimate, f"{reason} Raise n, or use closer levels or a smoother score.")
    return estimate

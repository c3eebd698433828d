"""Fixed-effort splitting, as the M-estimator of nested events: section 4 of Botev and Ridder."""

import math
from functools import partial

import numpy as np

from rarelib.core.diagnostics import UNSEEN_EXTREMES
from rarelib.core.estimate import Estimate, annotate, doubt
from rarelib.core.run import Run, stream
from rarelib.core.sampling import until_precise
from rarelib.mestimation.nested import nested_log_probabilities
from rarelib.mestimation.population import LENGTH, Schedule, Score, climb

RUNS = 32  # the fewest independent runs behind an error bar
MAX_SPREAD = 1.0  # standard deviation of the runs over their mean; beyond it they are too skewed to average
_POPULATION = 2**21  # numbers that a task holds at a time


def fixed_effort(score: Score, schedule: Schedule, run: Run) -> Estimate:
    """Estimate the probability of the last level, as the mean of independent runs that each climb all the levels."""
    budget = min(2**23, 2**28 // score.dim)
    first = 500 * RUNS * len(schedule.levels)
    estimate = until_precise(partial(_attempt, score, schedule), run.child(1), first=first, budget=budget)
    return annotate(estimate, levels=len(schedule.levels))


def _attempt(score: Score, schedule: Schedule, n: int, run: Run) -> Estimate:
    """Spend n draws on larger runs, and on more of them once they are as large as memory allows."""
    stages = len(schedule.levels)
    width = LENGTH * max(score.dim, stages)
    most = max(_POPULATION // width, 100)
    runs = max(RUNS, math.ceil(n / (most * LENGTH * stages)))
    chains = max(n // (runs * LENGTH * stages), 1)
    together = min(max(_POPULATION // (chains * width), 1), 8)
    tasks = [((*run.key, i), min(together, runs - i)) for i in range(0, runs, together)]
    log_values = np.concatenate(run.map(partial(_runs, score, schedule, chains), tasks))
    return _average(log_values, runs * chains * LENGTH * stages)


def _runs(score: Score, schedule: Schedule, chains: int, task: tuple[tuple[int, ...], int]) -> np.ndarray:
    scores = climb(score, schedule, task[1], chains, stream(task[0]))
    return np.array([nested_log_probabilities(one, schedule.levels)[-1] for one in scores])


def _average(log_values: np.ndarray, n: int) -> Estimate:
    runs, top = len(log_values), float(log_values.max())
    if top == -math.inf:
        advice = "Check that the score can exceed it and rises towards it, or raise n."
        nothing = Estimate(-math.inf, math.inf, n)
        return doubt(nothing, f"No run reached the threshold, so 0 says little. {advice}")
    values = np.exp(log_values - top)
    mean, spread = float(values.mean()), float(values.std(ddof=1) / values.mean())
    # Runs are skewed, so the fourth moment stands in for extreme ones that did not turn up.
    squares = (values / mean - 1) ** 2
    extreme = squares @ squares / (squares.sum() + 1e-300)
    error = math.sqrt(spread**2 / runs + UNSEEN_EXTREMES * extreme / runs**2)
    error = max(error, 1 / n)  # n draws cannot rule out a part of probability 1/n
    found = {"runs": runs, "spread": spread}
    estimate = Estimate(top + math.log(mean), error, n, dof=runs - 1.0, diagnostics=found)
    if spread > MAX_SPREAD:
        reason = f"Its {runs} runs disagree widely, and a few of them carry the mean."
        return doubt(estimate, f"{reason} Raise n, or use closer levels or a smoother score.")
    return estimate

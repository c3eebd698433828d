"""The M-estimator for nested events, which has a closed form: equation (7) of Botev and Ridder."""

import numpy as np


def nested_log_probabilities(scores: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return ln P(score > level) for each of several rising levels.

    ``scores[0]`` holds the scores of plain draws, and ``scores[t]`` those of draws given that the score
    exceeds ``levels[t - 1]``. Each factor is the share that passes a level, among all the draws of earlier
    stages that passed the level before. The result is −∞ from the first level that none of them passes.

    Examples
    --------
    >>> np.exp(nested_log_probabilities(np.array([[0, 0, 1, 3], [1, 1, 1, 3]]), np.array([0.5, 2]))).round(3)
    array([0.5  , 0.167])
    """
    reached = np.zeros(len(levels) + 1)  # draws so far, by the number of levels that they pass
    factors = np.zeros(len(levels))
    for t in range(len(levels)):
        reached += np.bincount(np.searchsorted(levels, scores[t]), minlength=len(reached))
        factors[t] = reached[t + 1 :].sum() / max(reached[t:].sum(), 1)
    with np.errstate(divide="ignore"):
        return np.cumsum(np.log(factors))

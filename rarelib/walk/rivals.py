"""The estimators of P(S > b) that the poster's chain is compared with. Each averages independent draws."""

import math
from functools import partial

import numpy as np
from scipy import special

from rarelib.core.draws import Draws
from rarelib.core.estimate import Estimate
from rarelib.core.run import Run
from rarelib.core.sampling import sample
from rarelib.walk.table import Table, logit_of

FRACTION = 0.9  # of the remaining distance, which a forced jump must cover; the method needs it just below 1


def crude(table: Table, m: int, b: float, run: Run) -> Estimate:
    """Count the walks that end above b."""
    return sample(partial(crude_weights, table, b), m, run)


def crude_weights(table: Table, b: float, draws: Draws) -> np.ndarray:
    return np.where(table.quantile(special.logit(draws.uniform())).sum(axis=0) > b, 0.0, -np.inf)


def asmussen_kroese(table: Table, m: int, b: float, run: Run) -> Estimate:
    """Average m·F̄(max(M, b − S)) over the maximum and sum of m − 1 steps: Asmussen and Kroese (2006)."""
    return sample(partial(_asmussen_kroese_weights, table, b), m - 1, run)


def _asmussen_kroese_weights(table: Table, b: float, draws: Draws) -> np.ndarray:
    t = special.logit(draws.uniform())
    needed = np.maximum(t.max(axis=0), table.logit(b - table.quantile(t).sum(axis=0)))
    return math.log(len(t) + 1) + special.log_expit(-needed)


def importance(table: Table, m: int, b: float, run: Run) -> Estimate:
    """Sample from the dynamic mixture of Dupuis, Leder and Wang (2007).

    While the sum is below b, a step with k more to come is, with probability 1/(k + 1), forced to cover
    `FRACTION` of the remaining distance. The last step is forced to finish, which gives it the weight F̄.
    """
    return sample(partial(importance_weights, table, b), 2 * (m - 1), run)


def importance_weights(table: Table, b: float, draws: Draws) -> np.ndarray:
    coins, uniforms = np.split(draws.uniform(), 2)
    total, log_weight = np.zeros(draws.size), np.zeros(draws.size)
    for to_come, coin, u in zip(range(len(coins), 0, -1), coins, uniforms, strict=True):
        jump = table.logit(FRACTION * (b - total))
        chance = ((total < b) & (jump < np.inf)) / (to_come + 1)
        log_tail = np.where(chance > 0, special.log_expit(-jump), 0.0)
        forced = coin < chance
        t = -logit_of(np.log(u) + np.where(forced, log_tail, 0.0))
        with np.errstate(divide="ignore"):
            boost = np.where(forced | (t > jump), np.log(chance) - log_tail, -np.inf)
        log_weight -= np.logaddexp(np.log1p(-chance), boost)
        total += table.quantile(t)
    return log_weight + table.log_sf(b - total)

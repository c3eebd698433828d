"""Chernoff's bound on the chance that n steps, each from the first cells of a law, add up to more than they need.

One tilt cannot serve a law with a rare part beyond a gap: it takes that part up long before it moves the common
steps, so its bound is loose and its draws miss the sums that have few rare steps. Then the sums are sorted by their
number j of rare steps, and each number gets a tilt θ of its own, and a boost λ that makes it typical:

    P(sum > need, j rare steps) ≤ E[exp(θY + λ·[Y is rare])]ⁿ · exp(−θ·need − λj).

If n is random, a tilt serves several values of it at once, and minimises the weighted sum of their bounds.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from rarelib.numerics.jit import compiled
from rarelib.numerics.special import exp
from rarelib.solver.walks.discrete import log_total

_MOST_RARE = 8  # if more rare steps than this are needed, their number varies smoothly and one tilt does well
_WORTH_SORTING = 1.0  # the logarithm of the least gain in the bound that pays for more components


class Tilt(NamedTuple):
    """A law for the steps over the first `cells`. Its cumulant is ln E[exp(θY + λ·[Y is rare])]."""

    cells: int
    theta: float
    boost: float
    cumulant: float
    by_count: np.ndarray  # the logarithms of the bound's terms, one for each number of steps


class Goal(NamedTuple):
    """Numbers `n` of steps, in rising order, with what they `need` to add up to and their weights in the bound."""

    n: np.ndarray
    need: np.ndarray
    log_weights: np.ndarray

    def easiest(self) -> tuple[float, np.ndarray]:
        """Return the least rate that any n needs of each step, and the extra that every n needs beyond that rate."""
        rates = self.need / self.n
        return rates.min(), self.n * (rates - rates.min())


def tilts(log_masses: np.ndarray, midpoints: np.ndarray, gap: int, goal: Goal) -> list[Tilt]:
    """Return tilts whose bounds, added together, bound the whole event. Cells from `gap` on are the rare part."""
    plain = _plain(log_masses, midpoints, goal)
    if not plain or gap >= len(midpoints) or plain[0].theta == 0:
        return plain
    found, most = _plain(log_masses[:gap], midpoints[:gap], goal), int(goal.n[-1])
    for j in range(1, min(most, _MOST_RARE) + 1):
        found += (last := _with_rare(log_masses, midpoints, gap, goal, j))
        if j == most or (last and last[0].theta == 0):  # without a tilt, the bound holds for j or more
            return found if total(found) < total(plain) - _WORTH_SORTING else plain
    return plain


def total(found: list[Tilt]) -> float:
    """Return the logarithm of the sum of the bounds."""
    return log_total([tilt.by_count for tilt in found])


def _plain(log_masses: np.ndarray, midpoints: np.ndarray, goal: Goal) -> list[Tilt]:
    """Return the best single tilt, or none if these cells cannot reach the goal."""
    rate, extra = goal.easiest()
    if not len(midpoints) or midpoints[-1] <= rate:
        return []
    excess = midpoints - rate  # Steps are measured from that rate, so that large terms do not cancel.
    theta = _best_tilt(log_masses, excess, len(excess), 0, goal, extra)
    _, each = _tilted_mean(log_masses, excess, theta)
    terms = goal.log_weights + goal.n * each - theta * extra
    return [Tilt(len(midpoints), theta, 0.0, each + theta * rate, terms)]


def _with_rare(log_masses: np.ndarray, midpoints: np.ndarray, gap: int, goal: Goal, j: int) -> list[Tilt]:
    """Return the best tilt for the sums with j rare steps, or none if those cannot reach the goal."""
    enough = goal.n >= j  # which numbers of steps have room for j rare ones
    if not np.any(enough & ((goal.n - j) * midpoints[gap - 1] + j * midpoints[-1] > goal.need)):
        return []
    rate, extra = goal.easiest()
    excess = midpoints - rate
    log_weights = np.where(enough, goal.log_weights, -np.inf)
    with_places = log_weights + np.log(special.binom(np.maximum(goal.n, j), j))  # any j steps may be rare
    theta = _best_tilt(log_masses, excess, gap, j, goal._replace(log_weights=with_places), extra)
    _, common = _tilted_mean(log_masses[:gap], excess[:gap], theta)
    _, rare = _tilted_mean(log_masses[gap:], excess[gap:], theta)
    steps, _ = _tilted_mean(with_places - theta * extra, goal.n, common)
    # The boost gives the rare part a share of j in n. Without a tilt it may not be negative, so as to cover j or more.
    boost = math.log(j / max(steps - j, 0.5)) + common - rare
    boost = boost if theta else max(boost, 0.0)
    each = float(np.logaddexp(common, rare + boost))
    terms = log_weights + goal.n * each - boost * j - theta * extra
    return [Tilt(len(midpoints), theta, boost, each + theta * rate, terms)]


@compiled
def _tilted_mean(log_masses: np.ndarray, values: np.ndarray, theta: float) -> tuple[float, float]:
    """Return the mean of values whose masses are tilted by exp(θ·value), and the logarithm of their total mass."""
    terms, top = np.empty(values.size), -math.inf
    for i in range(values.size):
        terms[i] = log_masses[i] + theta * values[i]
        top = terms[i] if terms[i] > top else top
    for i in range(values.size):
        terms[i] = exp(terms[i] - top) if terms[i] - top > -700 else 0.0
    mass = moment = 0.0
    for i in range(values.size):
        mass, moment = mass + terms[i], moment + terms[i] * values[i]
    return moment / mass, top + math.log(mass)


@compiled
def _best_tilt(
    log_masses: np.ndarray, excess: np.ndarray, gap: int, j: int, goal: Goal, extra: np.ndarray
) -> float:
    """Return the least θ ≥ 0 at which sums with j rare steps have what they need on average, by bisection on ln θ."""
    terms, surplus = np.empty(extra.size), np.empty(extra.size)

    def suffices(theta: float) -> bool:
        mean, cumulant = _tilted_mean(log_masses[:gap], excess[:gap], theta)
        rare_mean = _tilted_mean(log_masses[gap:], excess[gap:], theta)[0] if j else 0.0
        for i in range(extra.size):
            terms[i] = goal.log_weights[i] + goal.n[i] * cumulant - theta * extra[i]
            surplus[i] = (goal.n[i] - j) * mean + j * rare_mean - extra[i]
        return _tilted_mean(terms, surplus, 0.0)[0] >= 0

    if suffices(0.0):
        return 0.0
    low, high = -700.0, min(30.0 - math.log(excess[-1]), 700.0)
    for _ in range(22):
        middle = (low + high) / 2
        low, high = (low, middle) if suffices(math.exp(middle)) else (middle, high)
    return math.exp(low)

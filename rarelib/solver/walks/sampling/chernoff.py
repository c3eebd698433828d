"""Chernoff's bound on the chance that n steps, each from the first cells of a law, add up to more than they need.

One tilt cannot serve a law with a rare part beyond a gap: it takes that part up long before it moves the common
steps, so its bound is loose and its draws miss the sums that have few rare steps. Then the sums are sorted by their
number j of rare steps, and each number gets a tilt θ of its own, and a boost λ that makes it typical:

    P(sum > need, j rare steps) ≤ E[exp(θY + λ·[Y is rare])]ⁿ · exp(−θ·need − λj).

If n is random, a tilt serves several values of it at once, and minimises the weighted sum of their bounds.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from rarelib.numerics.jit import compiled
from rarelib.numerics.special import exp

_MOST_RARE = 8  # where more rare steps than this are needed they are not lumpy, and one tilt does well
_WORTH_SORTING = 1.0  # the logarithm of the least gain in the bound that pays for more components


class Tilt(NamedTuple):
    """A law for the steps over the first `cells`, its cumulant ln E[exp(θY + λ·[Y is rare])], and its bound."""

    cells: int
    theta: float
    boost: float
    cumulant: float
    log_bound: float
    by_count: np.ndarray  # the logarithms of the bound's terms, one for each number of steps


class Goal(NamedTuple):
    """Numbers `n` of steps, in rising order, with what they `need` to add up to and their weights in the bound."""

    n: np.ndarray
    need: np.ndarray
    log_weights: np.ndarray

    def easiest(self) -> tuple[float, float, np.ndarray]:
        """Return the n and the need that ask least of each step, and what every n needs beyond that rate."""
        rates = self.need / self.n
        i = rates.argmin()
        return self.n[i], self.need[i], self.n * (rates - rates[i])


def tilts(log_masses: np.ndarray, marks: np.ndarray, gap: int, goal: Goal) -> list[Tilt]:
    """Return tilts whose bounds, added together, bound the whole event. Cells from `gap` on are the rare part."""
    plain = _plain(log_masses, marks, goal)
    if not plain or gap >= len(marks) or plain[0].theta == 0:
        return plain
    found, most = _plain(log_masses[:gap], marks[:gap], goal), int(goal.n[-1])
    for j in range(1, min(most, _MOST_RARE) + 1):
        found += (last := _with_rare(log_masses, marks, gap, goal, j))
        if j == most or (last and last[0].theta == 0):  # without a tilt, the bound holds for j or more
            return found if total(found) < total(plain) - _WORTH_SORTING else plain
    return plain


def total(found: list[Tilt]) -> float:
    """Return the logarithm of the sum of the bounds."""
    return float(np.logaddexp.reduce([tilt.log_bound for tilt in found], initial=-np.inf))


def _plain(log_masses: np.ndarray, marks: np.ndarray, goal: Goal) -> list[Tilt]:
    n, need, extra = goal.easiest()
    if not len(marks) or marks[-1] <= need / n:
        return []
    excess = marks - need / n

    def surplus(theta: float) -> float:
        mean, cumulant = _tilted_step(log_masses, excess, theta)
        steps, more = _tilted_count(goal.log_weights, goal.n, extra, cumulant, theta)
        return steps * mean - more

    theta = _best_tilt(surplus, excess[-1])
    each = _cumulant(log_masses, excess, theta)
    terms = goal.log_weights + goal.n * each - theta * extra
    return [Tilt(len(marks), theta, 0.0, each + theta * need / n, np.logaddexp.reduce(terms), terms)]


def _with_rare(log_masses: np.ndarray, marks: np.ndarray, gap: int, goal: Goal, j: int) -> list[Tilt]:
    enough = goal.n >= j
    if not np.any(enough & ((goal.n - j) * marks[gap - 1] + j * marks[-1] > goal.need)):
        return []
    n, need, extra = goal.easiest()
    excess = marks - need / n
    parts = (log_masses[:gap], excess[:gap]), (log_masses[gap:], excess[gap:])
    log_weights = np.where(enough, goal.log_weights, -np.inf)
    with_places = log_weights + np.log(special.binom(np.maximum(goal.n, j), j))

    def surplus(theta: float) -> float:
        (mean, cumulant), (rare_mean, _) = (_tilted_step(*part, theta) for part in parts)
        steps, more = _tilted_count(with_places, goal.n, extra, cumulant, theta)
        return (steps - j) * mean + j * rare_mean - more

    theta = _best_tilt(surplus, excess[-1])
    common, rare = (_cumulant(*part, theta) for part in parts)
    steps, _ = _tilted_count(with_places, goal.n, extra, common, theta)
    boost = math.log(j / max(steps - j, 0.5)) + common - rare
    boost = boost if theta else max(boost, 0.0)
    each = float(np.logaddexp(common, rare + boost))
    terms = log_weights + goal.n * each - boost * j - theta * extra
    return [Tilt(len(marks), theta, boost, each + theta * need / n, np.logaddexp.reduce(terms), terms)]


def _cumulant(log_masses: np.ndarray, excess: np.ndarray, theta: float) -> float:
    with np.errstate(over="ignore"):
        return float(np.logaddexp.reduce(log_masses + theta * excess))


@compiled
def _tilted_step(log_masses: np.ndarray, excess: np.ndarray, theta: float) -> tuple[float, float]:
    """Return the mean excess under a tilt, and the cumulant."""
    terms, top = np.empty(excess.size), -math.inf
    for i in range(excess.size):
        terms[i] = log_masses[i] + theta * excess[i]
        top = terms[i] if terms[i] > top else top
    for i in range(excess.size):
        terms[i] = exp(terms[i] - top) if terms[i] - top > -700 else 0.0
    mass = moment = 0.0
    for i in range(excess.size):
        mass, moment = mass + terms[i], moment + terms[i] * excess[i]
    return moment / mass, top + math.log(mass)


@compiled
def _tilted_count(
    log_weights: np.ndarray, n: np.ndarray, extra: np.ndarray, cumulant: float, theta: float
) -> tuple[float, float]:
    """Return the means of n and of `extra`, weighted by the terms of the bound."""
    if n.size == 1:
        return n[0], extra[0]
    terms = log_weights + n * cumulant - theta * extra
    shares = np.exp(terms - terms.max())
    return (shares * n).sum() / shares.sum(), (shares * extra).sum() / shares.sum()


def _best_tilt(surplus: Callable[[float], float], largest_excess: float) -> float:
    """Return the least θ ≥ 0 at which the tilted steps have what they need on average, by bisection on ln θ."""
    if surplus(0.0) >= 0:
        return 0.0
    low, high = -700.0, min(30.0 - math.log(largest_excess), 700.0)
    for _ in range(22):
        middle = (low + high) / 2
        low, high = (low, middle) if surplus(math.exp(middle)) >= 0 else (middle, high)
    return math.exp(low)

"""A user's number of steps, fixed or random: checked, and tabulated up to the limit on steps."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from rarelib.core import checks
from rarelib.solver.walks.discrete import MASS_SLACK, TINY, discrete_name, log_total, read_discrete
from rarelib.solver.walks.generating import Generating, Listed, Panjer, panjer_form
from rarelib.walk.step import is_discrete, name_of, support_of

MAX_MEAN = 200_000  # the limit on the mean count, which the largest lattice can still resolve
MAX_STEPS = 10_000  # the limit for the series and the samplers, which spend time and memory on each step
MAX_CUT = 5e-4  # the share of an answer that longer walks may hold, which is half of the default rtol
_HORIZONS = 40_000, 320_000, 2_560_000  # how far a pmf is read, until that is many times its mean
_MANY_MEANS = 50  # a geometric tail this far beyond its mean is lost in rounding
_EXAMPLE = "such as stats.poisson(100)"


class Cases(NamedTuple):
    """Counts `m` in rising order. Each has a threshold `b` for the sum of standard steps, and a log-probability."""

    m: np.ndarray
    b: np.ndarray
    log_p: np.ndarray

    @property
    def log_mass(self) -> float:
        """The logarithm of the probability of all the cases."""
        return log_total(self.log_p)

    def take(self, index: Any) -> Self:
        """Return some of the cases."""
        return type(self)(self.m[index], self.b[index], self.log_p[index])


@dataclass(frozen=True)
class Count:
    """The law of the number N of steps."""

    name: str
    generating: Generating
    m: np.ndarray  # the values up to the limit on steps that N can take
    log_p: np.ndarray
    least: int  # the ends of its support
    most: float
    log_beyond: float = -math.inf  # the probability of all other values
    error: float = 0.0  # the relative error of the probabilities
    fixed: bool = False

    @classmethod
    def of(cls, law: Any) -> Self:
        """Check a whole number, a frozen discrete SciPy distribution, or a variable like ``Binomial(n=9, p=0.5)``."""
        if not hasattr(law, "support"):
            steps = checks.count("n_steps", law, most=MAX_MEAN)
            table, log_beyond = (np.array([steps]), np.zeros(1)), -math.inf if steps <= MAX_STEPS else 0.0
            return cls(str(steps), Panjer(steps), *table, steps, steps, log_beyond, fixed=True)
        if not (is_discrete(law) or isinstance(law, type)):
            raise ValueError(
                f"n_steps must be a whole number or a discrete law, {_EXAMPLE}; but "
                f"{name_of(getattr(law, 'dist', law))} is continuous"
            )
        name = discrete_name(law, "n_steps")
        least, most = support_of(law, "n_steps", name)
        known = panjer_form(law)
        for horizon in (MAX_STEPS,) if known else _HORIZONS:
            m, log_p, log_rest = read_discrete(law, least, most, horizon)
            if log_rest == -math.inf or (
                log_rest < math.log(MAX_CUT) and _MANY_MEANS * np.exp(log_p) @ m < horizon
            ):
                break
        if np.any(m < 0):
            raise ValueError(f"n_steps cannot be negative, but {name} can; use a law from 0, {_EXAMPLE}")
        mass = math.exp(log_total(np.append(log_p, log_rest)))
        if np.any(m % 1) or not abs(mass - 1) < MASS_SLACK:
            raise ValueError(
                f"n_steps must be a whole number, but {name} does not put all its probability on whole numbers; "
                f"use a law that does, {_EXAMPLE}"
            )
        generating = known or Listed.of(m, log_p, log_rest)
        if generating.lost > MAX_CUT or generating.mean > MAX_MEAN:
            raise ValueError(
                f"the mean of n_steps = {name} is above the limit of {MAX_MEAN:,} steps; use a law with a smaller "
                "mean or a lighter tail"
            )
        log_beyond = log_total(np.append(log_p[m > MAX_STEPS], log_rest))
        # A law can be narrower than it declares, as poisson(0) is. But a pmf that merely underflows has not ended.
        if len(m) and log_p[0] > TINY:
            least = m[0]
        if len(m) and log_p[-1] > TINY and log_rest == -math.inf:
            most = m[-1]
        elif len(m) and m[-1] < min(most, MAX_STEPS):
            log_beyond = log_total([log_beyond, log_p[-1] + math.log(MAX_STEPS)])
        m, log_p = m[m <= MAX_STEPS].astype(int), log_p[m <= MAX_STEPS]
        # A pmf cancels terms as large as ln N!, so its rounding error grows with the mean count.
        error = abs(mass - 1) + 4 * math.ulp(1.0) * generating.mean * math.log(2 + generating.mean)
        return cls(name, generating, m, log_p, int(least), float(most), log_beyond, error)

    def ends(self, low: float, high: float, least: int | None = None) -> tuple[float, float]:
        """Return the ends of the range of sums, for steps between `low` and `high`, and `least` of them or more."""
        counts = self.least if least is None else least, self.most
        lows, highs = ([m * end if m and end else 0.0 for m in counts] for end in (low, high))
        return min(lows), max(highs)

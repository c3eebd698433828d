"""A user's number of steps, fixed or random: checked, and tabulated up to the limit on steps."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from rarelib.core import checks
from rarelib.walk.step import is_discrete, name_of, quiet, support_of

MAX_STEPS = 10_000  # the limit on steps, since a draw costs time and memory for each
MAX_CUT = 5e-4  # the share of an answer that longer walks may hold, which is half of the default rtol
_HORIZON = 4 * MAX_STEPS  # the pmf is added up this far, since an sf may be no more than one minus a cdf
_MASS_NOISE = 1e-10  # the absolute error that rounding may leave in such an sf
_MASS_SLACK = 1e-6  # probabilities whose sum is further from 1 are no law on the whole numbers
_TINY = -600.0  # a log-probability this small may be followed by others that underflowed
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


def log_total(log_terms: Any) -> float:
    """Return the logarithm of a sum, which may be empty."""
    top = np.max(log_terms, initial=-np.inf)
    return float(top + np.log(np.exp(np.subtract(log_terms, top)).sum())) if np.isfinite(top) else float(top)


@dataclass(frozen=True)
class Count:
    """The law of the number N of steps."""

    name: str
    m: np.ndarray  # the values up to the limit that N can take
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
            steps = checks.count("n_steps", law, most=MAX_STEPS)
            return cls(str(steps), np.array([steps]), np.zeros(1), steps, steps, fixed=True)
        name = _checked_name(law)
        with quiet():
            least, most = support_of(law, "n_steps", name)
            m, log_p, log_rest = _read(law, least, most)
        if np.any(m < 0):
            raise ValueError(f"n_steps cannot be negative, but {name} can; use a law from 0, {_EXAMPLE}")
        mass = math.exp(log_total(np.append(log_p, log_rest)))
        log_beyond = log_total(np.append(log_p[m > MAX_STEPS], log_rest))
        if log_beyond > math.log(MAX_CUT):
            raise ValueError(
                f"n_steps = {name} is above the limit of {MAX_STEPS:,} steps with probability "
                f"{min(math.exp(log_beyond), 1):.2g}; use a law with a smaller mean or a lighter tail"
            )
        if np.any(m % 1) or not abs(mass - 1) < _MASS_SLACK:
            raise ValueError(
                f"n_steps must be a whole number, but {name} does not put all its probability on whole numbers; "
                f"use a law that does, {_EXAMPLE}"
            )
        # A law can be narrower than it declares, as poisson(0) is. But a pmf that merely underflows has not ended.
        least = m[0] if log_p[0] > _TINY else least
        if log_p[-1] > _TINY and log_rest == -math.inf:
            most = m[-1]
        elif m[-1] < min(most, MAX_STEPS):
            log_beyond = log_total([log_beyond, log_p[-1] + math.log(MAX_STEPS)])
        m, log_p = m[m <= MAX_STEPS].astype(int), log_p[m <= MAX_STEPS]
        # A pmf cancels terms as large as ln N!, so its rounding error grows with the mean count.
        mean = np.exp(log_p) @ m
        error = abs(mass - 1) + 4 * math.ulp(1.0) * mean * math.log(2 + mean)
        return cls(name, m, log_p, int(least), float(most), log_beyond, error)


def _checked_name(law: Any) -> str:
    from scipy import stats

    family = getattr(law, "dist", law)
    if isinstance(law, type) or (isinstance(law, stats.rv_discrete) and law.numargs):
        raise ValueError(
            f"n_steps must be a frozen distribution: call {name_of(law)} with its parameters, {_EXAMPLE}"
        )
    if isinstance(family, stats.rv_discrete):
        given = [*map(str, getattr(law, "args", ()))]
        given += [f"{key}={value}" for key, value in getattr(law, "kwds", {}).items()]
        return f"{'rv_discrete' if hasattr(family, 'xk') else name_of(family)}({', '.join(given)})"
    if is_discrete(law):
        return str(law)
    raise ValueError(
        f"n_steps must be a whole number or a discrete law, {_EXAMPLE}; but {name_of(family)} is continuous"
    )


def _read(law: Any, least: float, most: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the possible values up to the horizon, their log-probabilities, and the log-probability of the rest."""
    family, rest = getattr(law, "dist", law), 0.0
    if hasattr(family, "xk"):  # a list of values
        m, log_p = family.xk + (least - family.xk[0]), np.log(family.pk)
    else:
        start = max(least, -_HORIZON)
        m = start + np.arange(max(min(most, _HORIZON) - start, 0) + 1)
        log_p = np.log(law.pmf(m))  # more accurate than most logpmfs, until it underflows
        log_p[log_p < _TINY] = law.logpmf(m[log_p < _TINY])
        if most > m[-1]:
            rest = float(law.sf(m[-1]) if hasattr(law, "sf") else law.ccdf(m[-1]))
    log_rest = math.log(rest) if rest > _MASS_NOISE else -math.inf
    if most > m[-1] and not rest > _MASS_NOISE:  # this much is left by a pmf that falls like m⁻², or faster
        log_rest = float(log_p[-1] + math.log(_HORIZON))
    return m[log_p != -np.inf], log_p[log_p != -np.inf], log_rest

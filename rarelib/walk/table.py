"""A step law as a table, made once from a few thousand values of its cdf and sf.

Compiled loops cannot call SciPy, and many of SciPy's laws invert their cdf by a slow root search, or lose
their far tails to rounding. A table serves them all alike. It ends where the law's sf or cdf stops agreeing with
its density, and is extrapolated from there as a power law. It also records how large its own errors are.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from rarelib.numerics.lookup import Knots, to_logits, to_steps
from rarelib.walk.step import Step, quiet
from rarelib.walk.tabulation import LawReader, applied, tolerance


@dataclass(frozen=True)
class Table:
    """A tabulated law. `nodes` are the logits that SciPy gave, and `errors` has the error between each two."""

    knots: Knots
    nodes: np.ndarray
    errors: np.ndarray

    def logit(self, y: ArrayLike) -> np.ndarray:
        """Return ln(F(y) / F̄(y))."""
        return applied(to_logits, self.knots, y)

    def quantile(self, t: ArrayLike) -> np.ndarray:
        """Return the step whose logit is t."""
        return applied(to_steps, self.knots, t)

    def log_sf(self, y: ArrayLike) -> np.ndarray:
        """Return ln F̄(y)."""
        return special.log_expit(-self.logit(y))

    def mirrored(self) -> Self:
        """Return the table of minus a step."""
        v, t, lower, upper, centre, scale = self.knots
        knots = Knots(-v[::-1], -t[::-1], -upper, -lower, -centre, scale)
        return replace(self, knots=knots, nodes=-self.nodes[::-1], errors=self.errors[::-1])

    def error(self, m: int, b: float, log_value: float) -> float:
        """Return about the largest relative error that the table leaves in P(Sₘ > b), which is exp(log_value)."""
        body = np.diff(special.expit(self.nodes)) @ self.errors
        # An interval's error counts only for the share of the event in which some step lies that far out.
        shares = np.exp(np.minimum(math.log(m) + special.log_expit(-self.nodes[:-1]) - log_value, 0.0))
        tail = (shares * self.errors)[(self.nodes[1:] > 0) & (self.nodes[:-1] < self.logit(b))].max(initial=0)
        unseen = special.expit(self.nodes[0]) if self.knots.lower == -math.inf else 0.0
        return float(m * (body + unseen) + tail)


def logit_of(log_p: np.ndarray) -> np.ndarray:
    """Return ln(p / (1 − p)) from ln p."""
    with np.errstate(divide="ignore"):
        return log_p - np.log(-np.expm1(log_p))


def tabulate(step: Step) -> Table:
    """Tabulate the standard form of a step law."""
    with quiet():
        reader = LawReader(step)
        (left_v, left_t), (right_v, right_t) = reader.march(-1), reader.march(1)
        if min(len(left_v), len(right_v)) < 3 or right_t[0] < left_t[0]:
            raise ValueError(f"the cdf and sf of the step law {step.name} do not rise and fall as they must")
        lower = reader.end(left_v[-1], left_t[-1], step.lower)
        upper = reader.end(right_v[-1], right_t[-1], step.upper)
        if (lower, upper) != (step.lower, step.upper):
            return tabulate(replace(step, lower=lower, upper=upper))
        v, t, errors = reader.refine(np.append(left_v[::-1], right_v), np.append(left_t[::-1], right_t))
    fine_v, fine_t = _continued(*_straightened(v, t))
    errors = errors + tolerance(t[1:])
    return Table(reader.frame._replace(v=fine_v, t=fine_t), np.maximum.accumulate(t), errors)


def _straightened(v: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return enough points of the spline through the nodes for straight lines to follow it."""
    from scipy.interpolate import CubicSpline

    spline = CubicSpline(v, t)
    bend = np.abs(spline(v, 2))
    pieces = np.diff(v) * np.sqrt(np.maximum(bend[1:], bend[:-1]) / (8 * tolerance(t[1:])))
    marks = np.append(0, np.cumsum(np.clip(np.ceil(pieces), 1, 200)))
    fine = np.unique(np.interp(np.arange(marks[-1] + 1), marks, v))
    left = np.minimum(np.searchsorted(v, fine, side="right") - 1, len(v) - 2)
    return fine, np.maximum.accumulate(np.clip(spline(fine), t[left], t[left + 1]))  # no overshoot into a gap


def _continued(v: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Add a knot at each end, along the slope of the table's last piece. Look-ups continue that line."""
    inner = np.interp([v[0] + 0.1, v[-1] - 0.1], v, t)
    low, high = np.maximum([inner[0] - t[0], t[-1] - inner[1]], 1e-6) / 0.1
    return np.r_[v[0] - 1, v, v[-1] + 1], np.r_[t[0] - low, t, t[-1] + high]

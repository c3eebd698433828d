"""A step law as a table, made once from a few thousand values of its cdf and sf.

Compiled loops cannot call SciPy, and many of SciPy's laws invert their cdf by a slow root search, or lose
their far tails to rounding. A table serves them all alike. It ends where the law's sf or cdf stops agreeing
with its density, goes on from there as a power law, and knows how far it can be believed.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from rarelib.walk.loops import LARGEST, Curve, stretch, to_logits, to_steps, unstretch
from rarelib.walk.step import Step, quiet

MAX_LOGIT = 690.0  # a tail probability of 1e-300
_BUDGET = 4000  # values of the law spent on refinement


@dataclass(frozen=True)
class Table:
    """A tabulated law, with the logits of the nodes that came from SciPy and the error between each two."""

    curve: Curve
    nodes: np.ndarray
    errors: np.ndarray

    def logit(self, y: ArrayLike) -> np.ndarray:
        """Return ln(F(y) / F̄(y))."""
        return _apply(to_logits, self.curve, y)

    def quantile(self, t: ArrayLike) -> np.ndarray:
        """Return the step whose logit is t."""
        return _apply(to_steps, self.curve, t)

    def log_sf(self, y: ArrayLike) -> np.ndarray:
        """Return ln F̄(y)."""
        return special.log_expit(-self.logit(y))

    def mirrored(self) -> Table:
        """Return the table of minus a step."""
        v, t, lower, upper, centre, scale = self.curve
        curve = Curve(-v[::-1], -t[::-1], -upper, -lower, -centre, scale)
        return replace(self, curve=curve, nodes=-self.nodes[::-1], errors=self.errors[::-1])

    def error(self, m: int, b: float) -> float:
        """Return about the largest relative error that the table leaves in P(Sₘ > b)."""
        body = np.diff(special.expit(self.nodes)) @ self.errors
        tail = self.errors[(self.nodes[1:] > 0) & (self.nodes[:-1] < self.logit(b))].max(initial=0)
        unseen = special.expit(self.nodes[0]) if self.curve.lower == -math.inf else 0.0
        return float(m * (body + unseen) + tail)


def logit_of(log_p: np.ndarray) -> np.ndarray:
    """Return ln(p / (1 − p)) from ln p."""
    with np.errstate(divide="ignore"):
        return log_p - np.log(-np.expm1(log_p))


def _apply(loop: Callable[[Curve, np.ndarray], None], curve: Curve, x: ArrayLike) -> np.ndarray:
    copy = np.array(x, dtype=float, order="C")
    loop(curve, copy.reshape(-1))
    return copy


def _tolerance(t: np.ndarray) -> np.ndarray:
    return 3e-8 * (1 + np.abs(t) / 5)


def tabulate(step: Step) -> Table:
    """Tabulate the standard form of a step law."""
    with quiet():
        probe = _Probe(step)
        (left_v, left_t), (right_v, right_t) = probe.march(-1), probe.march(1)
        if min(len(left_v), len(right_v)) < 3 or right_t[0] < left_t[0]:
            raise ValueError(f"the cdf and sf of the step law {step.name} do not rise and fall as they must")
        ends = probe.end(left_v[-1], left_t[-1], step.lower), probe.end(right_v[-1], right_t[-1], step.upper)
        if ends != (step.lower, step.upper):
            return tabulate(replace(step, lower=ends[0], upper=ends[1]))
        v, t, errors = probe.refine(np.append(left_v[::-1], right_v), np.append(left_t[::-1], right_t))
    fine_v, fine_t = _continued(*_straightened(v, t))
    errors = errors + _tolerance(t[1:])
    return Table(probe.frame._replace(v=fine_v, t=fine_t), np.maximum.accumulate(t), errors)


class _Probe:
    """Reads a law's logit at chosen values of the stretched coordinate."""

    def __init__(self, step: Step) -> None:
        self.step = step
        self.frame = Curve(np.zeros(2), np.zeros(2), step.lower, step.upper, 0.0, 1.0)
        quartiles = np.asarray(step.ppf(np.array([0.25, 0.5, 0.75])), dtype=float)
        if math.isfinite(step.lower) or math.isfinite(step.upper):
            quartiles = _apply(stretch, self.frame, quartiles)
        if not (np.isfinite(quartiles).all() and quartiles[0] < quartiles[2]):
            raise ValueError(
                f"the quartiles of the step law {step.name} cannot be told apart in floating point"
            )
        self.frame = self.frame._replace(centre=float(quartiles[1]), scale=float(np.ptp(quartiles) / 2))

    def read(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return v as rounding leaves it, the step and its logit, from the smaller of the two tails."""
        y, sign = _apply(unstretch, self.frame, v), np.where(v > 0, -1.0, 1.0)
        tail = np.full(len(v), np.nan)
        for side, function in ((v > 0, self.step.sf), (v <= 0, self.step.cdf)):
            try:
                tail[side] = function(y[side]) if side.any() else 0.0
            except (ArithmeticError, RuntimeError):  # some laws raise far out where others return NaN
                continue
        return _apply(stretch, self.frame, y), y, sign * special.logit(tail)

    def _check(self, v: float, sign: int, before: float) -> tuple[float, float] | None:
        """Return the node at v if its logit moves outwards and, in the tails, agrees with the density."""
        vs, y, t = self.read(v + np.array([-1e-4, 0, 1e-4]))
        if not (sign * before <= sign * t[1] < MAX_LOGIT and abs(y[1]) < LARGEST):
            return None
        if abs(t[1]) > 7:
            log_slope = self.step.law.logpdf(y[1]) - special.log_expit(t[1]) - special.log_expit(-t[1])
            expected = np.exp(log_slope + np.log(np.diff(y)))
            if not np.any((np.abs(np.diff(t) - expected) <= 0.02 * expected) & (np.diff(y) > 0)):
                return None
        return vs[1], t[1]

    def march(self, sign: int) -> tuple[np.ndarray, np.ndarray]:
        """Walk out from the median in growing strides, and find by bisection where the law stops working."""
        nodes, good, bad = [(0.0, -sign * math.inf)], 0.0, math.inf
        while bad - good > 0.01 and len(nodes) < 200:
            trial = good + max(0.13, good / 6) if bad == math.inf else (good + bad) / 2
            if node := self._check(sign * trial, sign, nodes[-1][1]):
                nodes.append(node)
                good = trial
            else:
                bad = trial
        v, t = np.reshape(nodes[1:], (-1, 2)).T
        return v, t

    def end(self, v: float, t: float, declared: float) -> float:
        """Return the end of the support past a last node: the declared one, unless the law stops short of it.

        A histogram with empty outer bins does. An sf that fails is different, since its pdf stays positive.
        """
        tail = self.step.sf if v > 0 else self.step.cdf
        inside, outside = _apply(unstretch, self.frame, [v, v + math.copysign(0.02, v)]).tolist()
        if abs(t) > 15 or outside == declared or tail(outside) != 0 or self.step.law.pdf(outside) != 0:
            return declared
        for _ in range(60):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if tail(middle) > 0 else (inside, middle)
        return outside

    def refine(self, v: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Split the intervals in which a cubic spline misses the law, the most probable errors first."""
        from scipy.interpolate import CubicSpline

        errors, budget = np.ones(len(v) - 1), _BUDGET
        while budget > 0:
            rough = np.flatnonzero((errors > _tolerance(t[1:])) & (np.diff(v) > 1e-7))
            if not rough.size:
                break
            urgency = np.round(np.log(errors[rough]) - np.minimum(np.abs(t[rough]), 20) / 2)
            chosen = np.sort(rough[np.argsort(-urgency, kind="stable")[:256]])
            # Off centre, since a spline is right by symmetry in the middle of a symmetric kink.
            middle, _, found = self.read(0.53 * v[chosen] + 0.47 * v[chosen + 1])
            budget -= max(len(chosen), 50)
            if not np.isfinite(found).all():
                where = (
                    _apply(unstretch, self.frame, middle[~np.isfinite(found)][0]) * self.step.scale
                    + self.step.loc
                )
                raise ValueError(f"the cdf or sf of the step law {self.step.name} fails at {where:.6g}")
            errors[chosen] = np.abs(CubicSpline(v, t)(middle) - found)
            new = (v[chosen] < middle) & (middle < v[chosen + 1])
            at = chosen[new] + 1
            v, t = np.insert(v, at, middle[new]), np.insert(t, at, found[new])
            errors = np.insert(errors, at, errors[at - 1])
        return v, t, errors


def _straightened(v: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return enough points of the spline through the nodes for straight lines to follow it."""
    from scipy.interpolate import CubicSpline

    spline = CubicSpline(v, t)
    bend = np.abs(spline(v, 2))
    pieces = np.diff(v) * np.sqrt(np.maximum(bend[1:], bend[:-1]) / (8 * _tolerance(t[1:])))
    marks = np.append(0, np.cumsum(np.clip(np.ceil(pieces), 1, 200)))
    fine = np.unique(np.interp(np.arange(marks[-1] + 1), marks, v))
    return fine, np.maximum.accumulate(spline(fine))


def _continued(v: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Add a node at each end, along the slope of the last stretch. Look-ups continue that line."""
    inner = np.interp([v[0] + 0.1, v[-1] - 0.1], v, t)
    low, high = np.maximum([inner[0] - t[0], t[-1] - inner[1]], 1e-6) / 0.1
    return np.r_[v[0] - 1, v, v[-1] + 1], np.r_[t[0] - low, t, t[-1] + high]

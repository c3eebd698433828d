"""Reading a step law for its table: how far out its cdf and sf work, and where more nodes are needed.

A table ends where the law's tail stops agreeing with its density. A gap, where both say that nothing is there, is
no end: a rare part of the law may lie beyond it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from rarelib.numerics.lookup import LARGEST, Curve, stretch, unstretch
from rarelib.walk.step import SF_NOISE, Step

MAX_LOGIT = 690.0  # a tail probability of 1e-300
UNDERFLOWING = 600.0  # a table that gets this far was stopped by the range of floats, and not by the law
# A tail that vanishes at once from a smaller logit than this has reached the end of its support.
_ABRUPT = 15.0
_COARSE, _FINE = 0.01, 1e-7  # how closely, in v, the end of the table is found
_STEEPEST = 100.0  # a generous slope, in v, for the log-probability that a sum passes a threshold
_BODY = 7.0  # logits within which any sf is good enough, and needs no check against the density
_NUDGES = 1e-4, 1e-7  # steps in v for that check; the second serves inside a far, narrow part of the law
_AGREEMENT, _ROUNDING = 0.02, 1e-13  # how closely the two must agree, and the noise in a logit
_BUDGET = 5000  # values of the law spent on refinement
_WIDE, _NARROW = 256, 50  # intervals split in a round
_RESERVE = 1250  # of the budget, for narrow rounds: a kink needs many of them, however many intervals are merely noisy


def applied(loop: Callable[[Curve, np.ndarray], None], curve: Curve, x: ArrayLike) -> np.ndarray:
    """Run a loop that overwrites its argument on a copy."""
    copy = np.array(x, dtype=float, order="C")
    loop(curve, copy.reshape(-1))
    return copy


def tolerance(t: np.ndarray) -> np.ndarray:
    """Return the error allowed in a logit."""
    return 3e-8 * (1 + np.abs(t) / 5)


class _Node(NamedTuple):
    v: float
    t: float
    level: bool  # whether the logit is flat here, as it is in a gap between two parts of the law


class Survey:
    """Reads a law's logit at chosen values of the stretched coordinate."""

    def __init__(self, step: Step) -> None:
        self.step = step
        self.frame = Curve(np.zeros(2), np.zeros(2), step.lower, step.upper, 0.0, 1.0)
        quartiles = np.asarray(step.ppf(np.array([0.25, 0.5, 0.75])), dtype=float)
        if math.isfinite(step.lower) or math.isfinite(step.upper):
            quartiles = applied(stretch, self.frame, quartiles)
        if not (np.isfinite(quartiles).all() and quartiles[0] < quartiles[2]):
            raise ValueError(
                f"the quartiles of the step law {step.name} cannot be told apart in floating point"
            )
        self.frame = self.frame._replace(centre=float(quartiles[1]), scale=float(np.ptp(quartiles) / 2))

    def read(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return v as rounding leaves it, the step and its logit, from the smaller of the two tails."""
        y, sign = applied(unstretch, self.frame, v), np.where(v > 0, -1.0, 1.0)
        tail = np.full(len(v), np.nan)
        for side, function in ((v > 0, self.step.sf), (v <= 0, self.step.cdf)):
            try:
                tail[side] = function(y[side]) if side.any() else 0.0
            except (ArithmeticError, RuntimeError):  # some laws raise far out where others return NaN
                continue
        return applied(stretch, self.frame, y), y, sign * special.logit(tail)

    def _check(self, v: float, sign: int, before: float) -> _Node | None:
        """Return the node at v if its logit moves outwards and, in the tails, agrees with the density."""
        for nudge in _NUDGES:
            vs, y, t = self.read(v + np.array([-nudge, 0, nudge]))
            rounding = _ROUNDING * (1 + abs(t[1]))
            if not (sign * before - rounding <= sign * t[1] < MAX_LOGIT and abs(y[1]) < LARGEST):
                return None
            if abs(t[1]) <= _BODY:
                return _Node(vs[1], t[1], False)
            log_slope = self.step.law.logpdf(y[1]) - special.log_expit(t[1]) - special.log_expit(-t[1])
            expected = np.exp(log_slope + np.log(np.diff(y)))
            level = nudge == _NUDGES[0] and expected.max() < rounding / _AGREEMENT
            allowed = _AGREEMENT * expected + level * rounding
            if np.any((np.abs(np.diff(t) - expected) <= allowed) & (np.diff(y) > 0)):
                return _Node(vs[1], t[1], level)
        return None

    def march(self, sign: int) -> tuple[np.ndarray, np.ndarray]:
        """Walk out from the median in growing strides, and find by bisection where the law stops working."""
        nodes = [_Node(0.0, -sign * math.inf, False)]
        bad = self._advance(nodes, sign, math.inf, _COARSE)
        if nodes[-1].level and abs(nodes[-1].t) > _ABRUPT and not self._drops(nodes[-1], sign * bad):
            while nodes[-1].level:  # level for ever is no gap, but an sf that stops falling short of 0
                bad = abs(nodes.pop().v)
            self._advance(nodes, sign, bad, _COARSE, gaps=False)
        elif _ABRUPT < abs(nodes[-1].t) < UNDERFLOWING and self._vanishes(sign * (bad + _COARSE)):
            self._advance(nodes, sign, bad, _FINE)  # a far, narrow part may lie within that last step
        v, t, _ = np.reshape(nodes[1:], (-1, 3)).T
        return v, t

    def _advance(
        self, nodes: list[_Node], sign: int, bad: float, resolution: float, gaps: bool = True
    ) -> float:
        """Add nodes until the last is within `resolution` of a failure, and return how far out that is."""
        good = abs(nodes[-1].v)
        while bad - good > resolution and len(nodes) < 200:
            trial = good + max(0.13, good / 6) if bad == math.inf else (good + bad) / 2
            if (node := self._check(sign * trial, sign, nodes[-1].t)) and (gaps or not node.level):
                nodes.append(node)
                good = trial
            else:
                bad = trial
        return bad

    def _drops(self, node: _Node, v: float) -> bool:
        """Return whether the tail at v has fallen well below its level at a node."""
        y = float(applied(unstretch, self.frame, v))
        inside = self.step.lower < y < self.step.upper
        return inside and (self.step.sf if v > 0 else self.step.cdf)(y) < special.expit(-abs(node.t)) / 2

    def _vanishes(self, v: float) -> bool:
        """Return whether both the tail and the density are 0 at v, but for rounding."""
        y = float(applied(unstretch, self.frame, v))
        return abs((self.step.sf if v > 0 else self.step.cdf)(y)) < SF_NOISE and self.step.law.pdf(y) == 0

    def end(self, v: float, t: float, declared: float) -> float:
        """Return the end of the support past a last node: the declared one, unless the law stops short of it.

        A histogram with empty outer bins does. An sf that fails is different, since its pdf stays positive.
        """
        tail = self.step.sf if v > 0 else self.step.cdf
        beyond = v + math.copysign(2 * _COARSE, v)
        inside, outside = applied(unstretch, self.frame, [v, beyond]).tolist()
        if abs(t) > _ABRUPT or outside == declared or not self._vanishes(beyond):
            return declared
        for _ in range(60):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if tail(middle) > SF_NOISE else (inside, middle)
        return outside

    def refine(self, v: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Split the intervals in which a cubic spline misses the law, the most probable errors first."""
        from scipy.interpolate import CubicSpline

        errors, budget = np.ones(len(v) - 1), _BUDGET
        while budget > 0:
            rough = np.flatnonzero((errors > tolerance(t[1:])) & (np.diff(v) > _FINE))
            if not rough.size:
                break
            urgency = np.round(np.log(errors[rough]) - np.minimum(np.abs(t[rough]), 20) / 2)
            chosen = np.sort(
                rough[np.argsort(-urgency, kind="stable")[: _WIDE if budget > _RESERVE else _NARROW]]
            )
            # Off centre, since a spline is right by symmetry in the middle of a symmetric kink.
            middle, _, found = self.read(0.53 * v[chosen] + 0.47 * v[chosen + 1])
            budget -= max(len(chosen), _NARROW)
            if not np.isfinite(found).all():
                where = (
                    applied(unstretch, self.frame, middle[~np.isfinite(found)][0]) * self.step.scale
                    + self.step.loc
                )
                raise ValueError(f"the cdf or sf of the step law {self.step.name} fails at {where:.6g}")
            errors[chosen] = np.abs(CubicSpline(v, t)(middle) - found)
            new = (v[chosen] < middle) & (middle < v[chosen + 1])
            at = chosen[new] + 1
            v, t = np.insert(v, at, middle[new]), np.insert(t, at, found[new])
            # The curve stays between its nodes, so it errs by no more than they differ.
            errors = np.minimum(np.insert(errors, at, errors[at - 1]), np.abs(np.diff(t)))
        # An error in a very narrow interval only moves steps within it.
        return v, t, np.minimum(errors, np.where(np.diff(v) > _FINE, np.inf, _STEEPEST * _FINE))

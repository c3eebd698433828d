"""Read a step law for its table: find how far out its cdf and sf work, and where more nodes are needed.

A table ends where the law's tail stops agreeing with its density. In a gap, both of them say that there is no mass.
The table does not end there, because a rare part of the law may lie beyond the gap.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from rarelib.numerics.lookup import LARGEST, Knots, stretch, unstretch
from rarelib.numerics.search import bisect
from rarelib.walk.step import SF_NOISE, Step

MAX_LOGIT = 690.0  # a tail probability of 1e-300, which is near the smallest float
UNDERFLOWING = 600.0  # a table that gets this far was stopped by the range of floats, and not by the law
_ABRUPT = 15.0  # a tail that vanishes at once from a smaller logit has reached the end of its support
_COARSE = 0.01  # how closely, in v, the end of the table is usually found
_FINE = 1e-7  # the narrowest interval in v, which still resolves a far and narrow part of the law
_STEEPEST = 100.0  # a generous slope, in v, for the log-probability that a sum passes a threshold
_BODY = 7.0  # within these logits any sf is good enough, and needs no check against the density
_NUDGE = 1e-4  # the difference in v over which the slope of the logit is compared with the density
_AGREEMENT = 0.02  # the relative difference that this comparison allows
_LOGIT_NOISE = 1e-13  # the relative error that rounding leaves in a logit
_REFINEMENTS = 5000  # values of the law that refinement may ask for, since some laws are slow
_LARGE_ROUND = 256  # intervals that are split in one round of refinement, at first
_SMALL_ROUND = 50  # intervals in each later round; a kink needs many rounds, but few splits in each
_RESERVE = 1250  # values of the law that are kept for those later rounds


def applied(loop: Callable[[Knots, np.ndarray], None], knots: Knots, x: ArrayLike) -> np.ndarray:
    """Return the result of a compiled look-up on a copy of x, since the look-up overwrites its argument."""
    copy = np.array(x, dtype=float, order="C")
    loop(knots, copy.reshape(-1))
    return copy


def tolerance(t: np.ndarray) -> np.ndarray:
    """Return the error allowed in a logit."""
    return 3e-8 * (1 + np.abs(t) / 5)


class _Node(NamedTuple):
    v: float
    t: float
    flat: bool  # whether the logit is flat here, as it is in a gap between two parts of the law


class LawReader:
    """Reads a law's logit at chosen values of the stretched coordinate v, which `frame` defines."""

    def __init__(self, step: Step) -> None:
        self.step = step
        self.frame = Knots(np.zeros(2), np.zeros(2), step.lower, step.upper, 0.0, 1.0)
        quartiles = np.asarray(step.ppf(np.array([0.25, 0.5, 0.75])), dtype=float)
        if math.isfinite(step.lower) or math.isfinite(step.upper):
            quartiles = applied(stretch, self.frame, quartiles)
        if not (np.isfinite(quartiles).all() and quartiles[0] < quartiles[2]):
            raise ValueError(f"the quartiles of the step law {step.name} cannot be told apart as floats")
        self.frame = self.frame._replace(centre=float(quartiles[1]), scale=float(np.ptp(quartiles) / 2))

    def read(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return three arrays: v after rounding, the step y at v, and its logit from the smaller of the two tails."""
        y, sign = applied(unstretch, self.frame, v), np.where(v > 0, -1.0, 1.0)
        tail = np.full(len(v), np.nan)
        for side, function in ((v > 0, self.step.sf), (v <= 0, self.step.cdf)):
            with suppress(ArithmeticError, RuntimeError):  # Some laws raise far out, where others return NaN.
                tail[side] = function(y[side]) if side.any() else 0.0
        return applied(stretch, self.frame, y), y, sign * special.logit(tail)

    def _check(self, v: float, sign: int, before: float) -> _Node | None:
        """Return the node at v if its logit moves outwards and, in the tails, agrees with the density."""
        for nudge in (_NUDGE, _FINE):
            vs, y, t = self.read(v + np.array([-nudge, 0, nudge]))
            rounding = _LOGIT_NOISE * (1 + abs(t[1]))
            if not (sign * before - rounding <= sign * t[1] < MAX_LOGIT and abs(y[1]) < LARGEST):
                return None
            if abs(t[1]) <= _BODY:
                return _Node(vs[1], t[1], False)
            log_slope = self.step.law.logpdf(y[1]) - special.log_expit(t[1]) - special.log_expit(-t[1])
            expected = np.exp(log_slope + np.log(np.diff(y)))
            flat = nudge == _NUDGE and expected.max() < rounding / _AGREEMENT
            allowed = _AGREEMENT * expected + flat * rounding
            if np.any((np.abs(np.diff(t) - expected) <= allowed) & (np.diff(y) > 0)):
                return _Node(vs[1], t[1], flat)
        return None

    def march(self, sign: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the v and t of nodes from the median outwards, as far as the law works on the side `sign`."""
        nodes = [_Node(0.0, -sign * math.inf, False)]
        bad = self._advance(nodes, sign, math.inf, _COARSE)
        if nodes[-1].flat and abs(nodes[-1].t) > _ABRUPT and not self._drops(nodes[-1], sign * bad):
            while nodes[-1].flat:  # an sf that stays flat for ever has failed, and shows no gap
                bad = abs(nodes.pop().v)
            self._advance(nodes, sign, bad, _COARSE, gaps=False)
        elif _ABRUPT < abs(nodes[-1].t) < UNDERFLOWING and self._vanishes(sign * (bad + _COARSE)):
            self._advance(nodes, sign, bad, _FINE)  # a far, narrow part may lie within that last stride
        v, t, _ = np.reshape(nodes[1:], (-1, 3)).T
        return v, t

    def _advance(self, nodes: list[_Node], sign: int, bad: float, within: float, gaps: bool = True) -> float:
        """Add nodes by growing strides and then by bisection, up to a failure of the law. Return its |v|."""
        good = abs(nodes[-1].v)
        while bad - good > within and len(nodes) < 200:
            trial = good + max(0.13, good / 6) if bad == math.inf else (good + bad) / 2
            if (node := self._check(sign * trial, sign, nodes[-1].t)) and (gaps or not node.flat):
                nodes.append(node)
                good = trial
            else:
                bad = trial
        return bad

    def _tail(self, v: float, y: float) -> float:
        """Return the law's own tail beyond y, on the side of the median where v lies."""
        return self.step.sf(y) if v > 0 else self.step.cdf(y)

    def _drops(self, node: _Node, v: float) -> bool:
        """Return whether the tail at v has fallen well below its value at a node."""
        y = float(applied(unstretch, self.frame, v))
        return self.step.lower < y < self.step.upper and self._tail(v, y) < special.expit(-abs(node.t)) / 2

    def _vanishes(self, v: float) -> bool:
        """Return whether both the tail and the density are 0 at v, but for rounding."""
        y = float(applied(unstretch, self.frame, v))
        return abs(self._tail(v, y)) < SF_NOISE and self.step.law.pdf(y) == 0

    def end(self, v: float, t: float, declared: float) -> float:
        """Return the end of the support past a last node: the declared one, unless the law stops short of it.

        A histogram with empty outer bins stops short. A law whose sf merely fails does not, since its pdf is positive.
        """
        beyond = v + math.copysign(2 * _COARSE, v)
        inside, outside = applied(unstretch, self.frame, [v, beyond]).tolist()
        if abs(t) > _ABRUPT or outside == declared or not self._vanishes(beyond):
            return declared
        return float(bisect(lambda y: self._tail(v, y) > SF_NOISE, inside, outside, 60)[1])

    def refine(self, v: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Split the intervals in which a cubic spline misses the law, the most probable errors first."""
        from scipy.interpolate import CubicSpline

        errors, budget = np.ones(len(v) - 1), _REFINEMENTS
        while budget > 0:
            rough = np.flatnonzero((errors > tolerance(t[1:])) & (np.diff(v) > _FINE))
            if not rough.size:
                break
            urgency = np.round(np.log(errors[rough]) - np.minimum(np.abs(t[rough]), 20) / 2)
            splits = _LARGE_ROUND if budget > _RESERVE else _SMALL_ROUND
            chosen = np.sort(rough[np.argsort(-urgency, kind="stable")[:splits]])
            # Split off centre, since a spline is right by symmetry in the middle of a symmetric kink.
            middle, y, found = self.read(0.53 * v[chosen] + 0.47 * v[chosen + 1])
            budget -= max(len(chosen), _SMALL_ROUND)
            if not np.isfinite(found).all():
                where = y[~np.isfinite(found)][0] * self.step.scale + self.step.loc
                raise ValueError(f"the cdf or sf of the step law {self.step.name} fails at {where:.6g}")
            errors[chosen] = np.abs(CubicSpline(v, t)(middle) - found)
            new = (v[chosen] < middle) & (middle < v[chosen + 1])
            at = chosen[new] + 1
            v, t = np.insert(v, at, middle[new]), np.insert(t, at, found[new])
            # The table stays between its nodes, so it errs by no more than they differ.
            errors = np.minimum(np.insert(errors, at, errors[at - 1]), np.abs(np.diff(t)))
        # An error in a very narrow interval only moves steps within it.
        return v, t, np.minimum(errors, np.where(np.diff(v) > _FINE, np.inf, _STEEPEST * _FINE))

"""Answer a question at many values from as few lattices as possible, and say why if `rtol` cannot be reached.

The lattices are refined for the most extreme value. Every other value that they serve well enough is read from the
last one. The values that remain are treated in the same way.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from rarelib.core.diagnostics import rounding_error
from rarelib.core.estimate import Estimate, signed
from rarelib.solver.walks.count import Count
from rarelib.solver.walks.lattice.layout import MOST_POINTS, Layout, first_guess
from rarelib.solver.walks.lattice.payment import SAME, Payment
from rarelib.solver.walks.lattice.refinement import TIE, Errors, Lattice, refinements
from rarelib.walk.step import quiet

_AIMS = 12  # layouts that are tried for one quantile, of which the first or the second nearly always serves
_SPARE = (
    4.0  # a shared lattice is this many times more precise than asked, so that it serves the other values too
)
_CAUSES = {
    "spacing": f"a lattice of {MOST_POINTS:,} points is too coarse for it",
    "spikes": "the sum has an atom or a narrow peak there, and no lattice holds all the amounts that make it up; "
    "round the amounts to a coarser unit, or move the threshold a little",
    "rounding": "it is hidden by the rounding errors of the lattice",
    "period": "it is hidden by the rounding errors of the lattice",
    "law": "it depends on probabilities of one step that the law gives too roughly; an sf that is one minus a cdf "
    "has no digits below 1e-16",
    "cap": "it depends on steps beyond {end:.6g}, where the law's sf underflows or fails, or where a discrete law "
    "has had a million values",
    "count": "it depends on the far tail of n_steps, which is too long to be listed",
    "mean": "the law's sf fails beyond {end:.6g}, which is too soon to tell the mean of a step",
}


@dataclass(frozen=True)
class Question:
    """A tail, a quantile or a shortfall of a sum. `upper` says which tail is meant."""

    payment: Payment
    count: Count
    kind: str
    upper: bool

    @quiet()
    def answers(self, values: list[float], rtol: float) -> dict[float, Estimate]:
        """Return the best estimate at each threshold or level. One that misses `rtol` names the cause."""
        found = {value: known for value in values if (known := self.settled(value))}
        pending = sorted(set(values) - set(found), reverse=self.kind == "tail" or not self.upper)
        while pending:
            first, *pending = pending
            found[first], lattice = self._refined(first, rtol / _SPARE if pending else rtol)
            if lattice and pending:
                shared = zip(pending, self._read(lattice, np.array(pending))[0], strict=True)
                found |= {value: estimate for value, estimate in shared if estimate.rel_error <= rtol}
                pending = [value for value in pending if value not in found]
        return {value: self._explained(estimate, rtol) for value, estimate in found.items()}

    def _explained(self, estimate: Estimate, rtol: float) -> Estimate:
        diagnostics = dict(estimate.diagnostics)
        cause = diagnostics.pop("cause", "mean" if self.kind == "shortfall" else "law")
        if estimate.rel_error > rtol:
            diagnostics["limited_by"] = _CAUSES[cause].format(end=self.payment.end)
        if self.kind == "tail":
            ends = estimate.log_value + np.log1p([-min(estimate.rel_error, 1.0), estimate.rel_error])
            diagnostics |= {"log_lower_bound": ends[0], "log_upper_bound": np.fmin(ends[1], 0.0)}
        else:
            diagnostics["signed"] = bool(self._ends[0] < 0)
        return replace(estimate, diagnostics=diagnostics)

    @property
    def _ends(self) -> tuple[float, float]:
        return self.count.ends(self.payment.lower, self.payment.upper)

    @quiet()
    def settled(self, value: float) -> Estimate | None:
        """Return the answer if an end of the sum's range settles it."""
        lowest, highest = self._ends
        if self.kind == "tail":
            if value == lowest == 0 < highest:
                return self._at_zero()
            has_atom = self.payment.lower in self.payment.atoms[0]
            if (
                value >= highest * (1 - math.copysign(SAME, highest))
                or value < lowest
                or (value == lowest and not has_atom)
            ):
                return Estimate(
                    0.0 if (value <= lowest < highest or value < lowest) == self.upper else -math.inf
                )
            return None
        at_lowest = value == (1 if self.upper else 0) or lowest == highest
        if lowest == 0 < highest and value:
            gap = math.log(value) - self._at_zero().log_value
            at_lowest |= gap >= -TIE if self.upper else gap <= TIE
        if self.kind == "quantile":
            end = lowest if at_lowest else highest
            return signed(Estimate(0.0), end, 0.0) if at_lowest or value in (0, 1) else None
        mean, error = self._mean() if lowest < highest else (lowest, 0.0)
        if at_lowest or mean == math.inf:  # Either p is 1, or every outcome outside the share p is 0.
            return signed(Estimate(0.0), mean / value, error / value)
        return None

    def _at_zero(self) -> Estimate:
        """Return the tail at 0 of a sum that cannot be negative, from the chance that every step pays nothing."""
        payment, generating = self.payment, self.count.generating
        pays = (payment.points > 0) | (payment.widths > 0)
        nothing = payment.masses[~pays].sum()
        if not nothing and self.count.least:
            return Estimate(0.0 if self.upper else -math.inf)
        log_nothing = (
            math.log(nothing or 1e-300) if nothing < 0.5 else math.log1p(-payment.masses[pays].sum())
        )
        log_cdf, log_count = generating.tilted(log_nothing)
        log_value = np.log(-np.expm1(log_cdf)) if self.upper else log_cdf
        change = np.exp(log_count) * (nothing and payment.errors[0] / nothing + 10 * SAME * abs(log_nothing))
        error = change * np.exp(log_cdf - log_value) + np.exp(np.log(generating.lost) - log_value)
        return Estimate(float(log_value), float(error) + rounding_error(log_value))

    def _mean(self) -> tuple[float, float]:
        """Return E S and its error."""
        generating, least = self.count.generating, self.payment.points[0]
        excess, unsure = self.payment.excess(least)
        each = least + excess
        if each == math.inf or (generating.mean_lost == math.inf and each > unsure):
            return math.inf, 0.0
        return generating.mean * each, generating.mean * (
            unsure + 10 * SAME * abs(each)
        ) + generating.mean_lost * abs(each)

    def _refined(self, value: float, rtol: float) -> tuple[Estimate, Lattice | None]:
        """Refine until the estimate at one value meets `rtol`. Return the best estimate, and its lattice."""
        best: tuple[Estimate, Lattice | None] = (
            Estimate(-math.inf, math.inf, diagnostics={"cause": "spacing"}),
            None,
        )
        aim = value if self.kind == "tail" else first_guess(self.payment, self.count, value, self.upper)
        for _ in range(_AIMS):
            layout = Layout(self.payment, self.count, aim if self.kind == "tail" else self._inside(aim), rtol)
            for lattice in refinements(layout):
                (estimate,), (x,) = self._read(lattice, np.array([value]))
                best = (estimate, lattice) if estimate.rel_error <= best[0].rel_error else best
                if estimate.rel_error <= rtol:
                    return best
                if self.kind != "tail" and (aim := self._better_aim(lattice, value, x)) != layout.aim:
                    break
                if (
                    estimate.diagnostics["cause"] not in ("spacing", "spikes")
                    and estimate.rel_error > 2 * rtol
                ):
                    return best
            else:
                break
        return best

    def _inside(self, x: float) -> float:
        lowest, highest = self._ends
        return float(
            np.clip(
                x, lowest * (1 + math.copysign(1e-6, lowest)), highest * (1 - math.copysign(1e-6, highest))
            )
        )

    def _better_aim(self, lattice: Lattice, p: float, x: float) -> float:
        """Return where to aim next, if the lattice shows that the quantile x is too far from its own aim."""
        layout, target = lattice.layout, self._target(lattice, np.array(p))
        (tail, _), errors = lattice.tail(np.array([layout.aim, x]))
        if not abs(tail - target) > 2 * sum(errors.values())[0] or abs((x - layout.aim) * layout.tilt) < 1:
            return layout.aim
        if x > layout.aim:  # Capped steps can only have put x too low.
            return x + 8 * (x - layout.aim) * (
                errors["cap"][1] > target / 100 and layout.cap < self.payment.end
            )
        return max(x, self._ends[0] + lattice.levels[-1].spacing)

    def _target(self, lattice: Lattice, p: np.ndarray) -> np.ndarray:
        """Return the lattice's own tail at the quantiles for p, in its unit."""
        return np.exp(
            (np.log(p) if (lattice.layout.tilt > 0) == self.upper else np.log1p(-p))
            - lattice.layout.log_scale
        )

    def _read(self, lattice: Lattice, values: np.ndarray) -> tuple[list[Estimate], np.ndarray]:
        """Return the estimates that one lattice gives, and the thresholds at which it was read."""
        log_scale, x, signs = lattice.layout.log_scale, values, np.ones(len(values), int)
        if self.kind == "tail":
            tails, errors = lattice.tail(x)
            logs = np.minimum(np.log(tails.clip(min=0)) + log_scale, 0.0)
            logs = logs if (lattice.layout.tilt > 0) == self.upper else np.log1p(-np.exp(logs))
            relative = sum(errors.values()) * np.exp(log_scale - logs)
        else:
            x, error = lattice.quantile(self._target(lattice, values))
            amounts, errors = x, lattice.tail(x)[1]
            if self.kind == "shortfall":
                amounts, errors = _shortfalls(lattice, values, x, error)
                error = sum(errors.values())
            logs, signs = np.log(np.abs(amounts)), np.where(amounts < 0, -1, 1)
            relative = np.where(error == 0, 0.0, error / np.abs(amounts))
        relative = np.where(relative == 0, 0.0, relative + rounding_error(logs))
        relative = np.nan_to_num(relative, nan=np.inf, posinf=np.inf)
        causes = np.array(list(errors))[np.nan_to_num(list(errors.values()), nan=np.inf).argmax(axis=0)]
        points = lattice.levels[-1].size
        rows = zip(logs.tolist(), relative.tolist(), signs.tolist(), causes.tolist(), strict=True)
        return [
            Estimate(log_value, error, sign=sign, diagnostics={"lattice_points": points, "cause": cause})
            for log_value, error, sign, cause in rows
        ], x


def _shortfalls(
    lattice: Lattice, p: np.ndarray, q: np.ndarray, q_error: np.ndarray
) -> tuple[np.ndarray, Errors]:
    """Return q + E(S − q)⁺ / p. Its slope in q is 1 − P(S > q) / p, which is nearly 0 at the true quantile."""
    per_p = np.exp(lattice.layout.log_scale - np.log(p))
    excess, errors = lattice.excess(q)
    (before, after), tail_errors = lattice.tail(q + np.outer([-1, 1], q_error))
    drift = q_error * (np.abs(before - after) + sum(tail_errors.values()).sum(axis=0))
    errors[max(tail_errors, key=lambda cause: tail_errors[cause][0, 0])] += drift
    return q + excess * per_p, {cause: error * per_p for cause, error in errors.items()}

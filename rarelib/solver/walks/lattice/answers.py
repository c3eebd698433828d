"""Answer a question at many values from as few lattices as possible, and say why if `rtol` cannot be reached.

The lattices are refined for the most extreme value. Every other value that they serve well enough is read from the
last one. The values that remain are treated in the same way. If the lattices blur a few discrete amounts too much, then
a tail comes from an enumeration instead.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from rarelib.core.diagnostics import rounding_error
from rarelib.core.estimate import Estimate
from rarelib.core.run import DEFAULT_RTOL
from rarelib.solver.walks.count import Count
from rarelib.solver.walks.exact.enumeration import enumerated_tail
from rarelib.solver.walks.lattice.ends import settled
from rarelib.solver.walks.lattice.layout import MOST_POINTS, Layout, first_guess
from rarelib.solver.walks.lattice.panels import SMALLEST
from rarelib.solver.walks.lattice.payment import Payment
from rarelib.solver.walks.lattice.refinement import Lattice, refinements
from rarelib.walk.step import quiet

_AIMS = 12  # layouts that are tried for one quantile, of which the first or the second nearly always serves
_SPARE = 4.0  # a shared lattice is this many times more precise than asked, for the sake of the other values
_CAREFUL = 1e4  # a second layout is this many times stricter about rounding and about the period
_DISCRETE = 1e-9  # an exact level is shared only at this precision, since another one costs little
_BONUS = 0.1  # while a lattice has few points, it is refined to this share of rtol
_CHEAP = 2**15  # the most points that count as few
_POINTS_A_ROW = 4  # a row of an enumeration takes about as long as this many points of a lattice
_ROW_SHARE = 1e-8  # an enumeration drops the rows that hold less than this share of the error that is allowed
_LOG_INVISIBLE = -50.0  # a tail with a smaller log-bound changes no digit of the other tail
_CURABLE = "spacing", "spikes"  # the causes of error that a finer lattice lessens
_CAUSES = {
    "spacing": f"a lattice of {MOST_POINTS:,} points is too coarse for it",
    "spikes": "the sum has an atom or a narrow peak there, which a lattice holds only if the amounts have a common "
    "unit that is not too small; round them, or move the threshold a little",
    "rounding": "it is hidden by the rounding errors of the lattice",
    "period": "it is hidden by sums that the lattice cannot tell from the threshold",
    "law": "the step law is not accurate enough, as when its sf is one minus a cdf, or its cdf falls somewhere",
    "cap": "it depends on steps beyond {end:.6g}, where the step law underflows, fails, or has too many values",
    "count": "it depends on the far tail of n_steps, which is too long to be listed",
    "mean": "the step law gives too little of its tail, up to {end:.6g}, to tell the mean of a step",
}


@dataclass(frozen=True)
class Question:
    """A "tail", a "quantile" or a "shortfall" of a sum. `upper` says which tail is meant."""

    payment: Payment
    count: Count
    kind: str
    upper: bool

    @quiet()
    def answers(self, values: list[float], rtol: float) -> dict[float, Estimate]:
        """Return the best estimate at each threshold or level. One that misses `rtol` names the cause."""
        known = {value: settled(self.payment, self.count, self.kind, self.upper, value) for value in values}
        found = {value: estimate for value, estimate in known.items() if estimate}
        pending = sorted(set(values) - set(found), reverse=self.kind == "tail" or not self.upper)
        # An enumeration serves only one value. So an array keeps to the lattice, until that has failed it once.
        patience = MOST_POINTS // 2
        while pending:
            first, *pending = pending
            if pending:
                found[first], lattice = self._refined(first, rtol / _SPARE, patience)
            else:
                found[first], lattice = self._refined(first, rtol, patience=0)
            if found[first].diagnostics.get("cause") == "enumeration":
                patience = 0
            if lattice and pending:
                shared = zip(pending, self._read(lattice, np.array(pending)), strict=True)
                is_exact = lattice.levels[-1].is_exact and found[first].rel_error < _DISCRETE
                good = min(rtol, _DISCRETE) if is_exact else rtol
                found |= {value: estimate for value, estimate in shared if estimate.rel_error <= good}
                pending = [value for value in pending if value not in found]
        return {value: self._explained(estimate, rtol) for value, estimate in found.items()}

    def _explained(self, estimate: Estimate, rtol: float) -> Estimate:
        """Give an estimate the diagnostics that a user sees."""
        diagnostics = dict(estimate.diagnostics)
        cause = diagnostics.pop("cause", "mean" if self.kind == "shortfall" else "law")
        if not estimate.rel_error <= rtol:
            diagnostics["limited_by"] = _CAUSES[cause].format(end=self.payment.end)
        if self.kind == "tail":
            low, high = estimate.log_value + np.log1p([-min(estimate.rel_error, 1.0), estimate.rel_error])
            diagnostics |= {"log_lower_bound": float(low), "log_upper_bound": float(np.fmin(high, 0.0))}
        else:
            diagnostics["signed"] = bool(self.payment.lower < 0)
        return replace(estimate, diagnostics=diagnostics)

    def _refined(self, value: float, rtol: float, patience: int) -> tuple[Estimate, Lattice | None]:
        """Refine until the estimate at one value meets `rtol`. Return the best estimate, and its lattice.

        Whenever a lattice with more than `patience` points falls short, an enumeration gets about as much time.
        """
        best, best_lattice = Estimate(-math.inf, math.inf, diagnostics={"cause": "spacing"}), None
        aim = value if self.kind == "tail" else first_guess(self.payment, self.count, value, self.upper)
        layout_rtol = rtol
        for attempt in range(_AIMS):
            layout = Layout(self.payment, self.count, aim, layout_rtol)
            if self.kind == "tail" and (layout.tilt > 0) != self.upper and layout.log_scale < _LOG_INVISIBLE:
                generating = self.count.generating
                return Estimate(0.0, generating.mean * self.payment.largest_error + generating.lost), None
            for lattice in refinements(layout):
                (estimate,) = self._read(lattice, np.array([value]))
                if estimate.rel_error > rtol and (size := lattice.levels[-1].size) > patience:
                    estimate = self._enumerated(value, estimate, rtol, size // _POINTS_A_ROW)
                if estimate.rel_error <= best.rel_error:
                    best, best_lattice = estimate, lattice
                if estimate.rel_error > rtol and self.kind != "tail":
                    aim = lattice.better_aim(value, self.upper)
                hopeless = estimate.diagnostics["cause"] not in _CURABLE and estimate.rel_error > 2 * rtol
                goal = rtol if lattice.levels[-1].size > _CHEAP else rtol * _BONUS
                if estimate.rel_error <= goal or hopeless or aim != layout.aim:
                    break
            if best.rel_error <= rtol:
                break
            cause = best.diagnostics["cause"]
            if aim != layout.aim or (not attempt and cause in ("rounding", "period")):
                layout_rtol = rtol / _CAREFUL
            elif cause == "spacing" and layout_rtol < DEFAULT_RTOL:
                layout_rtol = DEFAULT_RTOL  # A looser layout has a shorter period, and so a finer spacing.
            else:
                break
        return best, best_lattice

    def _enumerated(self, x: float, rough: Estimate, rtol: float, budget: int) -> Estimate:
        """Return the tail of discrete claims by enumeration, if that meets `rtol`, and otherwise the `rough` one."""
        if self.kind != "tail" or not self.payment.discrete:
            return rough
        negligible = np.fmax(_ROW_SHARE * min(rtol, 1) * rough.value, SMALLEST)
        found = enumerated_tail(self.payment, self.count, x, self.upper, negligible, budget)
        if found and found.rel_error <= rtol:
            return replace(found, diagnostics={"cause": "enumeration"})
        return rough

    def _read(self, lattice: Lattice, values: np.ndarray) -> list[Estimate]:
        """Return the estimates that one lattice gives. Each has the largest cause of its error as a diagnostic."""
        if self.kind == "tail":
            logs, relative, errors = lattice.log_probability(values, self.upper)
            signs = np.ones(len(values), int)
        else:
            read = lattice.quantile if self.kind == "quantile" else lattice.shortfall
            amounts, error, errors = read(values, self.upper)
            logs, signs = np.log(np.abs(amounts)), np.where(amounts < 0, -1, 1)
            relative = np.where(error == 0, 0.0, error / np.abs(amounts))
        relative = np.where(relative == 0, 0.0, np.fmin(relative + rounding_error(logs), np.inf))
        causes = np.array(list(errors))[np.fmin(list(errors.values()), np.inf).argmax(axis=0)]
        rows = zip(logs.tolist(), relative.tolist(), signs.tolist(), causes.tolist(), strict=True)
        points = {"lattice_points": lattice.levels[-1].size}
        return [
            Estimate(log_value, error, sign=sign, diagnostics=points | {"cause": cause})
            for log_value, error, sign, cause in rows
        ]

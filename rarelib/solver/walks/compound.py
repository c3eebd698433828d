"""Either tail of a sum whose number of steps may be random.

Some counts settle the event: no steps at all, or so many bounded ones that it is certain or impossible. The other cases
go to the exact `series` or to a sampler. Whatever is left out, such as walks above the limit on steps, is bounded and
joins the error.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import special

from rarelib.core.diagnostics import UNSEEN_EXTREMES, rounding_error
from rarelib.core.draws import Draws
from rarelib.core.estimate import Estimate, affine, annotate
from rarelib.core.run import Run
from rarelib.core.sampling import sample
from rarelib.numerics.lookup import Curve
from rarelib.solver.walks.bounds import checked_by_largest
from rarelib.solver.walks.count import MAX_CUT, MAX_STEPS, Cases, Count, log_total
from rarelib.solver.walks.exact.series import Series
from rarelib.solver.walks.sampling.blocks import plan_blocks
from rarelib.solver.walks.sampling.plan import MAX_GUESSWORK, Plan
from rarelib.solver.walks.sampling.tilted import tilted
from rarelib.walk.step import Step, quiet
from rarelib.walk.table import Table, beyond_the_table, tabulate

_NEARLY_CERTAIN, _UNLIKELY = -0.1, -1.0  # log-bounds on an event and its complement, for sampling the latter
# The draws may use a share of rtol, and nearly all of it if the other errors are a slight part of it.
_SAMPLING_SHARE, _NEARLY_ALL, _SLIGHT = 0.85, 0.99, 0.005
_NEGLIGIBLE = 1e-9  # the most of such a complement that may rest on steps beyond the table


class OutOfReach(ValueError):
    """A tail that cannot be estimated, though its logarithm is known to lie below about `log_bound`."""

    def __init__(self, message: str, log_bound: float = 0.0) -> None:
        super().__init__(message)
        self.log_bound = log_bound


class _Event(NamedTuple):
    """A tail as the sampler sees it. All but the plans are logarithms of probabilities."""

    plans: list[Plan]
    known: float
    bound: float
    unsure: float  # what the counts that were left out may hold, and the error of the known part
    guessed: float  # the part of the bound that rests on steps beyond the table


class Compound:
    """The sum S of a `count` of steps."""

    def __init__(self, step: Step, count: Count) -> None:
        self.step, self.count = step, count
        self._series = Series(step)

    @cached_property
    def table(self) -> Table:
        """The table of a standard step."""
        return tabulate(self.step)

    def ends(self, support: Step | Curve, least: int) -> tuple[float, float]:
        """Return the ends of the range of sums of `least` steps or more."""
        low, high = (self.step.loc + self.step.scale * end for end in (support.lower, support.upper))
        counts = least, self.count.most
        lows, highs = ([m * end if m and end else 0.0 for m in counts] for end in (low, high))
        return min(lows), max(highs)

    def tail(self, method: str, x: float, run: Run, upper: bool = True, depth: float = 0.0) -> Estimate:
        """Estimate P(S > x) if `upper`, and otherwise P(S ≤ x). `depth` guesses minus its logarithm."""
        low, high = self.ends(self.step, self.count.least)
        if x < low or x >= high or x == -math.inf:
            return Estimate(0.0 if (x < high) == upper else -math.inf)
        cases, log_known = self._cases(self.step, x, upper)
        if not len(cases.m):
            return self._completed(Estimate(log_known), x, upper)
        if method == "exact":
            return self._completed(self._series.tail(cases, log_known, x, upper, depth), x, upper)
        if method == "auto":
            try:
                exact = self._completed(self._series.tail(cases, log_known, x, upper, depth), x, upper)
                if exact.reliable:
                    return exact
            except OutOfReach:
                raise
            except ValueError:  # the series does not apply
                pass
        estimate = self._completed(self._sampled(method, x, run, upper), x, upper)
        if run.rtol and estimate.rel_error <= run.rtol and estimate.n:
            return annotate(estimate, fell_short=False)
        return estimate

    def _cases(self, support: Step | Curve, x: float, upper: bool) -> tuple[Cases, float]:
        """Return the counts that leave the event open, and the log-probability of those that make it certain."""
        m, log_p = self.count.m, self.count.log_p
        with quiet():
            b = (x - m * self.step.loc) / self.step.scale
            above = np.where(m > 0, b <= m * support.lower, x < 0)
            below = np.where(m > 0, b >= m * support.upper, x >= 0)
        return Cases(m, b, log_p).take(~above & ~below), log_total(log_p[above if upper else below])

    def _log_cut(self, x: float, upper: bool) -> float:
        """Bound the part of the event that has too many steps. If all lead away from it, each must stop short of x."""
        step, count = self.step, self.count
        nearest = step.loc + step.scale * (step.upper if upper else step.lower)
        if count.log_beyond == -math.inf or (nearest > 0 if upper else nearest < 0):
            return count.log_beyond
        with quiet():
            each = (step.sf if upper else step.cdf)((x - step.loc) / step.scale)
            return count.log_beyond + float(np.fmin(count.m[-1] * np.log(each), 0.0))

    def _check_cut(self, log_bound: float, x: float, upper: bool) -> None:
        if (log_cut := self._log_cut(x, upper)) > log_bound + math.log(MAX_CUT):
            raise OutOfReach(
                f"P(S {'>' if upper else '≤'} {x:g}) may depend on walks above the limit of {MAX_STEPS:,} steps: "
                f"n_steps = {self.count.name} has too long a tail for so rare an event. Use a less extreme "
                "threshold, or a count with a smaller mean or a lighter tail",
                log_total([log_bound, log_cut]),
            )

    def _completed(self, estimate: Estimate, x: float, upper: bool) -> Estimate:
        """Add the count's errors to an estimate, and check it."""
        if estimate.reliable:
            self._check_cut(estimate.log_value, x, upper)
        if estimate.log_value == -math.inf:
            return estimate
        cut = math.exp(min(self._log_cut(x, upper) - estimate.log_value, 0.0))
        ours = cut + self.count.error + rounding_error(estimate.log_value)
        error = math.hypot(estimate.rel_error, ours) if estimate.n else estimate.rel_error + ours
        estimate = replace(estimate, log_value=min(estimate.log_value, 0.0), rel_error=error)
        return checked_by_largest(estimate, self.step, self.count, x, upper)

    def _sampled(self, method: str, x: float, run: Run, upper: bool) -> Estimate:
        event = self._event(x, upper)
        self._check_cut(event.bound, x, upper)
        if event.guessed > event.bound + math.log(MAX_GUESSWORK):
            raise OutOfReach(beyond_the_table(self.step, self.table, x, upper), event.bound)
        if run.rtol:
            log_others = log_total([event.unsure, self._log_cut(x, upper)]) - event.bound
            others = math.exp(min(log_others, 0.0)) + _table_error(event, event.bound)
            share = _SAMPLING_SHARE if others > _SLIGHT * run.rtol else _NEARLY_ALL
            run = replace(run, rtol=share * run.rtol)
        if method == "crude" and event.plans:
            estimate = crude_cases(self.table, *self._cases(self.table.curve, x, upper), run)
            unseen = UNSEEN_EXTREMES / estimate.n  # every walk may have hit
            error = math.hypot(estimate.rel_error, unseen, _table_error(event, event.bound))
            return replace(estimate, rel_error=error)
        return self._tilted(event, x, run, upper)

    def _tilted(self, event: _Event, x: float, run: Run, upper: bool) -> Estimate:
        """Sample the event or, if that is nearly certain, its complement."""
        complement = False
        if event.plans and event.bound > _NEARLY_CERTAIN:
            other = self._event(x, not upper)
            if other.bound < _UNLIKELY and other.guessed < math.log(_NEGLIGIBLE):
                event, complement = other, True
        if event.plans:
            estimate = tilted(event.plans, run, complement, event.known)
        else:
            estimate = affine(Estimate(event.known), 1, -1) if complement else Estimate(event.known)
        if estimate.log_value == -math.inf:
            return estimate
        part = math.expm1(-estimate.log_value) if complement else 1.0
        log_event = estimate.log_value + math.log(part) if part > 0 else -math.inf
        log_unsure = log_total([event.unsure, event.guessed if complement else -math.inf])
        unsure = math.exp(min(log_unsure - estimate.log_value, 0.0)) + part * _table_error(event, log_event)
        return replace(estimate, rel_error=math.hypot(estimate.rel_error, unsure))

    def _event(self, x: float, upper: bool) -> _Event:
        """Plan a tail. The lower one is the upper tail of the mirrored steps."""
        cases, log_known = self._cases(self.table.curve, x, upper)
        table = self.table
        if not upper:
            table, cases = table.mirrored(), cases._replace(b=-cases.b)
        unsure, guessed = [], []
        if len(cases.m) and cases.m[0] == 1:  # one step needs no draws
            b, log_tail = cases.b[0], float(table.log_sf(cases.b[0]))
            log_one, cases = cases.log_p[0] + log_tail, cases.take(slice(1, None))
            log_known = log_total([log_known, log_one])
            unsure.append(log_one + math.log(table.error(1, b, log_tail)))
            guessed.append(log_one if table.logit(b) > table.nodes[-1] else -math.inf)
        plans, log_left_out = plan_blocks(table, cases, log_known)
        log_bound = log_total([log_known, *(plan.log_bound for plan in plans)])
        guessed += [plan.log_bound + math.log(share) for plan in plans if (share := plan.guesswork())]
        if log_bound == -math.inf and len(cases.m):  # possible, but only by steps far beyond the table
            guessed.append(cases.log_mass - table.nodes[-1])
        return _Event(plans, log_known, log_bound, log_total([*unsure, log_left_out]), log_total(guessed))


def _table_error(event: _Event, log_value: float) -> float:
    """Return about the relative error that the table leaves in the probability exp(log_value) of an event."""
    error = 0.0
    for plan in event.plans:
        log_share = plan.log_bound - event.bound
        log_given_count = log_value + log_share - plan.cases.log_mass
        error += math.exp(log_share) * plan.table.error(plan.m, plan.b, log_given_count)
    return error


def crude_cases(table: Table, cases: Cases, log_known: float, run: Run) -> Estimate:
    """Draw a count for each walk, and count those that end above its threshold or lie in the known part."""
    typical = math.ceil(special.softmax(cases.log_p) @ cases.m)
    return sample(partial(_crude_case_weights, table, cases, log_known), typical, run)


def _crude_case_weights(table: Table, cases: Cases, log_known: float, draws: Draws) -> np.ndarray:
    # Two more cases have no steps: the known part always hits, and what is left never does.
    cumulative = np.cumsum(np.exp(np.append(cases.log_p, log_known)))
    which = np.searchsorted(cumulative, draws.rng.random(draws.size), side="right")
    m, b = np.append(cases.m, [0, 0])[which], np.append(cases.b, [-np.inf, np.inf])[which]
    steps = table.quantile(draws.rng.logistic(size=m.sum()))
    sums = np.bincount(np.repeat(np.arange(draws.size), m), steps, draws.size)
    return np.where(sums > b, 0.0, -np.inf)

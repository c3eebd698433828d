"""Either tail of a sum whose number of steps may be random.

Some counts settle the event: no steps at all, or so many bounded ones that it is certain or impossible. Those that
make it certain are its *known part*. The other counts are the open *cases*, which go to the exact series or to a
sampler. Whatever is left out, such as the walks above the limit on steps, is bounded and joins the error.
"""

import math
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy import special

from rarelib.core.diagnostics import UNSEEN_EXTREMES, rounding_error
from rarelib.core.draws import Draws
from rarelib.core.estimate import Estimate, annotate, widen
from rarelib.core.run import Run
from rarelib.core.sampling import sample
from rarelib.numerics.lookup import Knots
from rarelib.solver.safeguards import guarded
from rarelib.solver.walks.bounds import log_bounds
from rarelib.solver.walks.count import MAX_CUT, MAX_STEPS, Cases, Count
from rarelib.solver.walks.discrete import log_total
from rarelib.solver.walks.exact.series import Series
from rarelib.solver.walks.sampling.strata import Event
from rarelib.solver.walks.sampling.tilted import tilted
from rarelib.walk.step import Step, quiet
from rarelib.walk.table import Table, tabulate
from rarelib.walk.tabulation import UNDERFLOWING

_NEARLY_CERTAIN = -0.1  # if an event's log-bound is above this, its complement may be easier to sample
_UNLIKELY = -1.0  # the complement is sampled only if its own log-bound is below this
_LOG_INVISIBLE = -40.0  # a complement with a smaller log-bound changes no digit of 1, and needs no draws
_MAX_EXTRAPOLATED = 1e-3  # the share of an answer that may rest on steps beyond the table; the default rtol
_MAX_EXTRAPOLATED_MASS = 1e-9  # for a complement, the probability that may rest on them; it joins the error
_SAMPLING_SHARE = 0.85  # of rtol, for the draws; this leaves half of rtol for the other errors
_KEPT_EVENTS = 16  # enough for the thresholds of a table that compares several methods
_SLIGHT = 0.005  # of rtol; if the other errors are smaller, the draws may take all but twice this share


class OutOfReach(ValueError):
    """A tail that cannot be estimated, though its logarithm is known to lie below about `log_bound`."""

    def __init__(self, message: str, log_bound: float = 0.0) -> None:
        super().__init__(message)
        self.log_bound = log_bound


class Compound:
    """The sum S of a `count` of steps."""

    def __init__(self, step: Step, count: Count) -> None:
        self.step, self.count = step, count
        self._series = Series(step)
        self._latest: dict[tuple[float, bool], tuple[Event, bool]] = {}  # for repeated calls at a threshold

    @cached_property
    def table(self) -> Table:
        """The table of a standard step."""
        return tabulate(self.step)

    def ends(self, support: Step | Knots, least: int) -> tuple[float, float]:
        """Return the ends of the range of sums of `least` steps or more."""
        low, high = (self.step.loc + self.step.scale * end for end in (support.lower, support.upper))
        return self.count.ends(low, high, least)

    def cases(self, support: Step | Knots, x: float, upper: bool = True) -> tuple[Cases, float]:
        """Return the counts that leave the event open, and the log-probability of those that make it certain."""
        m, log_p = self.count.m, self.count.log_p
        with quiet():
            b = (x - m * self.step.loc) / self.step.scale
            above = np.where(m > 0, b <= m * support.lower, x < 0)
            below = np.where(m > 0, b >= m * support.upper, x >= 0)
        return Cases(m, b, log_p).take(~above & ~below), log_total(log_p[above if upper else below])

    def tail(self, method: str, x: float, run: Run, upper: bool = True, depth: float = 0.0) -> Estimate:
        """Estimate P(S > x) if `upper`, and otherwise P(S ≤ x). `depth` is a guess at minus its logarithm."""
        low, high = self.ends(self.step, self.count.least)
        if x < low or (x == low and self.count.least > 0) or x >= high or x == -math.inf:
            return Estimate(0.0 if (x < high) == upper else -math.inf)
        cases, log_known = self.cases(self.step, x, upper)
        if not len(cases.m):
            return self._completed(Estimate(log_known), x, upper)
        if method in ("auto", "exact"):
            try:
                exact = self._completed(self._series.tail(cases, log_known, x, upper, depth), x, upper)
                if exact.reliable or method == "exact":
                    return exact
            except ValueError as refusal:  # Where the series merely does not apply, "auto" samples.
                if method == "exact" or isinstance(refusal, OutOfReach):
                    raise
        estimate = self._completed(self._sampled(method, x, run, upper), x, upper)
        if run.rtol and estimate.rel_error <= run.rtol and estimate.n:  # The sampler had a stricter rtol.
            return annotate(estimate, fell_short=False)
        return estimate

    def beyond_the_table(self, x: float, upper: bool = True) -> str:
        """Return the message that refuses a tail at x, because it needs steps beyond the end of the table."""
        step, t = self.step, self.table.nodes[-1 if upper else 0]
        end = step.loc + step.scale * float(self.table.quantile(t))
        cause = "underflows" if abs(t) > UNDERFLOWING else "returns 0 or stops agreeing with its pdf"
        relation, tail, nearer = (">", "sf", "lower") if upper else ("≤", "cdf", "higher")
        return (
            f"P(S {relation} {x:g}) depends on steps beyond {end:.6g}, where the {tail} of {step.name} {cause}. The "
            f"probability is not 0, but the law gives no tail probability below {math.exp(-abs(t)):.1e}: use "
            f"one with an accurate {tail}, or a {nearer} threshold"
        )

    def _log_cut(self, x: float, upper: bool) -> float:
        """Return a log-bound on the part of the event that is cut off, because it has more steps than the limit."""
        step, count = self.step, self.count
        nearest = step.loc + step.scale * (step.upper if upper else step.lower)
        if count.log_beyond == -math.inf or (nearest > 0 if upper else nearest < 0):
            return count.log_beyond
        with quiet():  # Every step leads away from the event, so each one must stop short of x.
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
        """Add the errors that come from the count to an estimate, and hold it to the bounds."""
        if estimate.reliable:
            self._check_cut(estimate.log_value, x, upper)
        if estimate.log_value > -math.inf:
            cut = math.exp(min(self._log_cut(x, upper) - estimate.log_value, 0.0))
            added = cut + self.count.error + rounding_error(estimate.log_value)
            error = math.hypot(estimate.rel_error, added) if estimate.n else estimate.rel_error + added
            estimate = replace(estimate, log_value=min(estimate.log_value, 0.0), rel_error=error)
        bounds = log_bounds(estimate, self.step, *self.cases(self.step, x, upper), upper)
        return guarded(estimate, log_bounds=bounds)

    def _sampled(self, method: str, x: float, run: Run, upper: bool) -> Estimate:
        event, complement = self.prepared(x, upper)
        table_error = event.table_error(event.log_bound)
        if run.rtol:
            log_others = log_total([event.log_unsure, self._log_cut(x, upper)]) - event.log_bound
            slight = math.exp(min(log_others, 0.0)) + table_error <= _SLIGHT * run.rtol
            run = replace(run, rtol=run.rtol * (1 - 2 * _SLIGHT if slight else _SAMPLING_SHARE))
        if method == "crude" and event.strata:
            cases, log_known = self.cases(self.table.knots, x, upper)
            typical = math.ceil(special.softmax(cases.log_p) @ cases.m)
            estimate = sample(partial(_crude_weights, self.table, cases, log_known, upper), typical, run)
            return widen(estimate, UNSEEN_EXTREMES / estimate.n, table_error)  # Every walk may have hit.
        return tilted(event, run, complement)

    def prepared(self, x: float, upper: bool = True) -> tuple[Event, bool]:
        """Return the event to sample, and whether it is the complement of the tail. Refuse a tail out of reach."""
        if found := self._latest.get((x, upper)):
            return found
        event, complement = self._event(x, upper), False
        self._check_cut(event.log_bound, x, upper)
        if event.strata and event.log_bound > _NEARLY_CERTAIN:
            other = self._event(x, not upper)
            if other.log_bound < _UNLIKELY and other.log_extrapolated < math.log(_MAX_EXTRAPOLATED_MASS):
                event, complement = other, True
        if complement and event.log_bound < _LOG_INVISIBLE:
            event.strata.clear()
        if not complement and event.log_extrapolated > event.log_bound + math.log(_MAX_EXTRAPOLATED):
            raise OutOfReach(self.beyond_the_table(x, upper), event.log_bound)
        self._latest = dict(list(self._latest.items())[-_KEPT_EVENTS:]) | {(x, upper): (event, complement)}
        return event, complement

    def _event(self, x: float, upper: bool) -> Event:
        cases, log_known = self.cases(self.table.knots, x, upper)
        table = self.table if upper else self.table.mirrored()  # Mirroring the steps swaps the two tails.
        return Event(table, cases if upper else cases._replace(b=-cases.b), log_known)


def _crude_weights(table: Table, cases: Cases, log_known: float, upper: bool, draws: Draws) -> np.ndarray:
    """Draw a count for each walk, and then its steps. Return the logarithm of the indicator of the event."""
    # Two more cases have no steps: the known part always hits, and what is left never does.
    cumulative = np.cumsum(np.exp(np.append(cases.log_p, log_known)))
    which = np.searchsorted(cumulative, draws.rng.random(draws.size), side="right")
    certain = -np.inf if upper else np.inf
    m, b = np.append(cases.m, [0, 0])[which], np.append(cases.b, [certain, -certain])[which]
    steps = table.quantile(draws.rng.logistic(size=m.sum()))
    sums = np.bincount(np.repeat(np.arange(draws.size), m), steps, draws.size)
    return np.where((sums > b) == upper, 0.0, -np.inf)

"""Carry out the method that a caller named. The poster's chain and its rivals get their safeguards here."""

import math
from collections.abc import Callable
from functools import cache, partial

from rarelib.core.diagnostics import MIN_ESS, rounding_error
from rarelib.core.estimate import Estimate, doubt, widen
from rarelib.core.run import Run
from rarelib.solver.safeguards import guarded
from rarelib.solver.walks.bounds import log_bounds
from rarelib.solver.walks.compound import Compound
from rarelib.solver.walks.exact.closed_forms import closed_form
from rarelib.walk import mcmc, rivals
from rarelib.walk.step import quiet
from rarelib.walk.tabulation import MAX_LOGIT

POSTER_METHODS: dict[str, Callable[..., Estimate]] = {
    "mcmc": mcmc.mcmc,
    "mcmc_poster": partial(mcmc.mcmc, corrected=False),
    "crude": rivals.crude,
    "asmussen_kroese": rivals.asmussen_kroese,
    "importance": rivals.importance,
}
_CHECK_DRAWS = 4096  # draws for a second opinion, which make it good to a few per cent or better
_CHECK_STREAM = 2**32 - 2  # names the random stream of the second opinion, which no estimator uses
_BIASED = "The poster's formula is biased when steps can be negative. Use method='mcmc'."


def tail(walk: Compound, method: str, x: float, run: Run, upper: bool) -> Estimate:
    """Estimate P(S > x) by any method if `upper`, and otherwise P(S ≤ x)."""
    if upper and walk.count.fixed and walk.count.least == 1:
        return _single_step(walk, x)
    if upper and walk.count.fixed and method in POSTER_METHODS:
        return _guarded_poster_method(walk, method, x, run)
    return walk.tail(method, x, run, upper)


def _guarded_poster_method(walk: Compound, method: str, x: float, run: Run) -> Estimate:
    """Run one of the poster's estimators, and doubt it where it is known to fail or our sampler contradicts it."""
    cases, _ = walk.cases(walk.step, x)
    if not (len(cases.m) and walk.prepared(x)[0].strata):  # The event is certain or impossible.
        return walk.tail("tilted", x, run)
    check = cache(lambda: walk.tail("tilted", x, run.child(_CHECK_STREAM, n=_CHECK_DRAWS, rtol=None)))
    table, m, b = walk.table, walk.count.least, float(cases.b[0])
    estimate = POSTER_METHODS[method](table, m, b, run)
    estimate = widen(estimate, table.error(m, b, estimate.log_value))
    with run.untimed():
        if method == "mcmc_poster" and table.knots.lower < 0:
            estimate = doubt(estimate, _BIASED)
        elif method in ("asmussen_kroese", "importance") and estimate.reliable:
            # The weights of these two are tame only while the event usually comes about by one big step.
            shaky = estimate.diagnostics["variance_ess"] < MIN_ESS
            if shaky and check().log_value > mcmc.log_max_sf(table, m, b) + math.log(2):
                estimate = doubt(estimate, "The event seldom comes about by one big step. Use method='auto'.")
        return guarded(estimate, second_opinion=check, log_bounds=log_bounds(estimate, walk.step, cases))


def _single_step(walk: Compound, x: float) -> Estimate:
    """Return P(S > x) for a walk of one step, from the law's own sf. The table shows how far that can be trusted."""
    cases, log_known = walk.cases(walk.step, x)
    if len(cases.m):
        if known := closed_form(walk.step, cases, log_known, upper=True):
            return known
        cases, log_known = walk.cases(walk.table.knots, x)
    if not len(cases.m):
        return Estimate(log_known)
    table, b = walk.table, cases.b[0]
    with quiet():
        log_value = float(walk.step.logsf(b))
    # Beyond the table, a logsf that is finite where the sf has underflowed must be a real one.
    if not (-math.inf < log_value < -MAX_LOGIT or table.logit(b) <= table.nodes[-1]):
        raise ValueError(walk.beyond_the_table(x))
    noise = abs(log_value - float(table.log_sf(b))) if log_value > -MAX_LOGIT else 0.0
    return Estimate(log_value, max(rounding_error(log_value), noise))

"""One estimator for every tail: Asmussen and Kroese's, with the other steps drawn from a mixture of tilts.

The largest step is integrated out, which leaves m·F̄(max(M, b − S)), with M and S the maximum and the sum of
the other steps. These come from a mixture with a component for each tilt of a `Plan`: the step law, cut off
and exponentially tilted, with a probability in proportion to its bound. No weight then exceeds the sum
of the bounds, up to the coarseness of the cells, so no part of the event can hide from the error bar.

A random count is not drawn. Each walk is weighed at every count of its plan, and the weights are added up with the
counts' probabilities. That smooths out whether the walk just passes the threshold or just misses it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from rarelib.core.diagnostics import MIN_ESS, summarise
from rarelib.core.draws import Draws, directions, to_normal
from rarelib.core.estimate import Estimate, affine
from rarelib.core.run import Run
from rarelib.core.sampling import Stratum, sample_strata
from rarelib.core.tally import Tally
from rarelib.solver.walks.sampling import chernoff
from rarelib.solver.walks.sampling.loops import mixture_log_density, tilted_sums
from rarelib.solver.walks.sampling.plan import Plan

_BUDGET = 2**27  # steps spent on reaching an rtol when the caller gives no n
_RANDOM_BUDGET = 2**28  # a random count makes every walk run to the longest of its block


@dataclass(frozen=True)
class _Mixture:
    """A row for each component: its law over the cells, its cut-off as a logit, its tilt and its share."""

    plan: Plan
    typical: int  # the count that matters most
    no_jump: bool
    choice: np.ndarray
    cumulative: np.ndarray
    caps: np.ndarray
    thetas: np.ndarray
    boosts: np.ndarray
    cumulants: np.ndarray
    log_shares: np.ndarray

    @classmethod
    def of(cls, plan: Plan) -> _Mixture:
        parts = [
            (one.stop, *tilt[:4], tilt.log_bound - chernoff.total(one.tilts) + one.log_bound - plan.log_bound)
            for one in plan.bins
            for tilt in one.tilts
        ]
        stops, cells, thetas, boosts, cumulants, log_shares = map(np.array, zip(*parts, strict=True))
        cumulative = np.ones((len(cells), cells.max() + 1))
        boosted = np.arange(len(plan.marks)) >= plan.gap
        for row, stop, theta, boost in zip(cumulative, cells, thetas, boosts, strict=True):
            with np.errstate(over="ignore"):
                logits = plan.log_masses[:stop] + theta * plan.marks[:stop] + boost * boosted[:stop]
            sums = np.cumsum(special.softmax(logits))
            row[: stop + 1] = np.append(0, sums / sums[-1])
        choice = np.cumsum(np.exp(log_shares))[:-1]
        median = plan.table.quantile(0.0)
        jumps = plan.marks[stops - 1] - median > 0.7 * (plan.b - plan.m * median)
        no_jump = np.exp(log_shares[jumps]).sum() < 0.3
        columns = plan.edges[cells], thetas, boosts, cumulants, log_shares
        return cls(plan, plan.m, no_jump, choice, cumulative, *columns)

    def log_weights(self, draws: Draws) -> np.ndarray:
        plan, u = self.plan, draws.uniform()
        if self.no_jump and self.typical > 2:
            u[1 : self.typical] = _sum_first(u[1 : self.typical])
        law = plan.table.curve, plan.edges, plan.marks, plan.gap, self.cumulative
        which = np.searchsorted(self.choice, u[0])
        sums, log_weights, done = np.zeros((4, draws.size)), np.full(draws.size, -np.inf), 1
        total, _, largest, _ = sums
        largest[:] = -np.inf
        for m, b, log_p in zip(*plan.cases, strict=True):
            more, done = tilted_sums(*law, which, u[done:m]), m
            sums[[0, 1, 3]] += more[[0, 1, 3]]
            np.maximum(largest, more[2], out=largest)
            constants = self.log_shares - (m - 1) * self.cumulants
            log_density = mixture_log_density(constants, self.thetas, self.boosts, self.caps, sums)
            needed = np.maximum(largest, plan.table.logit(b - total))
            log_weight = math.log(m) + special.log_expit(-needed) - log_density
            log_weights = np.logaddexp(log_weights, log_p + log_weight)
        return log_weights


def _sum_first(u: np.ndarray) -> np.ndarray:
    """Reflect uniform points, as normal ones, so that the first coordinate moves all the steps together.

    Sobol points are most even in their first coordinates, and with no big jump the sum is what matters.
    """
    z, mirror = to_normal(u), np.full(len(u), -(len(u) ** -0.5))
    mirror[0] += 1
    z -= np.outer(mirror / mirror[0], mirror @ z)
    return np.clip(special.ndtr(z), 2.0**-54, 1 - 2.0**-53)


def tilted(plans: list[Plan], run: Run, complement: bool = False, log_known: float = -math.inf) -> Estimate:
    """Estimate the probability of the plans' events and of a known part together, or its complement."""
    log_bounds, lengths = [plan.log_bound for plan in plans], [int(plan.cases.m[-1]) for plan in plans]
    shares = special.softmax(log_bounds)
    strata = list(map(Stratum, (_Mixture.of(plan).log_weights for plan in plans), lengths, shares))
    budget = _BUDGET if all(len(plan.cases.m) == 1 for plan in plans) else _RANDOM_BUDGET
    run = replace(run, n=run.n or 2 ** int(math.log2(budget / (shares @ lengths))))
    conclude = partial(_conclude, log_bounds, complement, log_known)
    return sample_strata(strata, run, sobol=max(lengths) <= len(directions()), conclude=conclude)


def _conclude(log_bounds: list[float], complement: bool, log_known: float, tallies: list[Tally]) -> Estimate:
    """The weights are bounded, so allow for one more at the bound in place of judging their tail."""
    estimate = summarise(tallies)
    log_value = float(np.logaddexp(estimate.log_value, log_known))
    if math.isfinite(estimate.log_value):
        rel_error = estimate.rel_error * math.exp(estimate.log_value - log_value)
        estimate = replace(estimate, rel_error=rel_error)
    estimate = replace(estimate, log_value=log_value)
    if estimate.diagnostics["ess"] >= MIN_ESS:
        pairs = zip(log_bounds, tallies, strict=True)
        unseen = max(math.exp(min(log_bound - log_value, 100)) / tally.n for log_bound, tally in pairs)
        doubts = "" if unseen < 0.1 else "It lies far below its bound, so draws are too few. Raise n."
        estimate = replace(estimate, rel_error=math.hypot(estimate.rel_error, unseen), doubts=doubts)
    return affine(estimate, 1, -1) if complement else estimate

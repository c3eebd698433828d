"""One estimator for every tail: Asmussen and Kroese's, with the other steps drawn from a mixture of tilts.

The largest step is integrated out, which leaves m·F̄(max(M, b − S)), with M and S the maximum and the sum of
the other steps. These come from a mixture with a component for each tilt of a `Plan`: the step law, cut off
and exponentially tilted, with a probability in proportion to its bound. No weight then exceeds the sum
of the bounds, up to the coarseness of the cells, so no part of the event can hide from the error bar.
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
from rarelib.numerics.special import log_sum_exp
from rarelib.walk import chernoff
from rarelib.walk.loops import tilted_sums
from rarelib.walk.plan import Plan

_BUDGET = 2**27  # steps spent on reaching an rtol when the caller gives no n


@dataclass(frozen=True)
class _Mixture:
    """A row for each component: its law over the cells, its cut-off as a logit, its tilt and its constant."""

    plan: Plan
    no_jump: bool
    choice: np.ndarray
    cumulative: np.ndarray
    caps: np.ndarray
    thetas: np.ndarray
    boosts: np.ndarray
    constants: np.ndarray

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
        constants = log_shares - (plan.m - 1) * cumulants
        choice = np.cumsum(np.exp(log_shares))[:-1]
        median = plan.table.quantile(0.0)
        jumps = plan.marks[stops - 1] - median > 0.7 * (plan.b - plan.m * median)
        no_jump = np.exp(log_shares[jumps]).sum() < 0.3
        columns = (column[:, None] for column in (plan.edges[cells], thetas, boosts, constants))
        return cls(plan, no_jump, choice, cumulative, *columns)

    def log_weights(self, draws: Draws) -> np.ndarray:
        plan, u = self.plan, draws.uniform()
        if self.no_jump and plan.m > 2:
            u[1:] = _sum_first(u[1:])
        which = np.searchsorted(self.choice, u[0])
        total, marked, largest, rare = tilted_sums(
            plan.table.curve, plan.edges, plan.marks, plan.gap, self.cumulative, which, u[1:]
        )
        with np.errstate(over="ignore"):
            log_density = self.constants + self.thetas * marked
        if self.boosts.any():
            log_density += self.boosts * rare
        log_density[self.caps + 1e-10 < largest] = -np.inf
        needed = np.maximum(largest, plan.table.logit(plan.b - total))
        return math.log(plan.m) + special.log_expit(-needed) - log_sum_exp(log_density)


def _sum_first(u: np.ndarray) -> np.ndarray:
    """Reflect uniform points, as normal ones, so that the first coordinate moves all the steps together.

    Sobol points are most even in their first coordinates, and with no big jump the sum is what matters.
    """
    z, mirror = to_normal(u), np.full(len(u), -(len(u) ** -0.5))
    mirror[0] += 1
    z -= np.outer(mirror / mirror[0], mirror @ z)
    return np.clip(special.ndtr(z), 2.0**-54, 1 - 2.0**-53)


def tilted(plan: Plan, run: Run, complement: bool = False) -> Estimate:
    """Estimate the probability of a plan's event, or of its complement."""
    stratum, conclude = Stratum(_Mixture.of(plan).log_weights, plan.m), partial(_conclude, plan, complement)
    run = replace(run, n=run.n or 2 ** int(math.log2(_BUDGET / plan.m)))
    return sample_strata([stratum], run, sobol=plan.m <= len(directions()), conclude=conclude)


def _conclude(plan: Plan, complement: bool, tallies: list[Tally]) -> Estimate:
    """The weights are bounded, so allow for one more at the bound in place of judging their tail."""
    estimate = summarise(tallies)
    if estimate.diagnostics["ess"] >= MIN_ESS:
        unseen = math.exp(min(plan.log_bound - estimate.log_value, 100)) / estimate.n
        doubts = "" if unseen < 0.1 else "It lies far below its bound, so draws are too few. Raise n."
        estimate = replace(estimate, rel_error=math.hypot(estimate.rel_error, unseen), doubts=doubts)
    return affine(estimate, 1, -1) if complement else estimate

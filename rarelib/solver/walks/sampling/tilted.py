"""One estimator for every tail: Asmussen and Kroese's, with the other steps drawn from a mixture of tilts.

The largest step is integrated out, which leaves m·F̄(max(M, b − S)), with M and S the maximum and the sum of
the other steps. These come from a mixture with a component for each tilt of a `Binning`: the step law, capped
and exponentially tilted, with a probability in proportion to its bound. No weight then exceeds the sum
of the bounds, up to the coarseness of the cells, so no part of the event can hide from the error bar.

A random count is not drawn. Each walk is weighed at every count of its stratum, and the weights are added up with the
counts' probabilities. That smooths out whether the walk just passes the threshold or just misses it.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from rarelib.core.diagnostics import MIN_ESS, summarise
from rarelib.core.draws import Draws, directions, to_normal
from rarelib.core.estimate import Estimate, affine, widen
from rarelib.core.run import Run
from rarelib.core.sampling import Stratum, sample_strata
from rarelib.core.tally import Tally
from rarelib.solver.walks.discrete import log_total
from rarelib.solver.walks.sampling.bins import Binning
from rarelib.solver.walks.sampling.loops import add_steps, mixture_log_density
from rarelib.solver.walks.sampling.strata import Event

_STEP_BUDGET = 2**27  # steps spent on reaching an rtol when the caller gives no n, which take some seconds
_RANDOM_STEP_BUDGET = 2**28  # more for a random count, where every walk is as long as its stratum's longest


class _Mixture:
    """The proposal of one stratum. Its arrays have an entry for each component."""

    def __init__(self, binning: Binning) -> None:
        tilts = [tilt for one in binning.bins for tilt in one.tilts]
        cells, self.thetas, self.boosts, self.cumulants, by_count = map(np.array, zip(*tilts, strict=True))
        self.binning, self.caps = binning, binning.edges[cells]
        self.log_shares = np.logaddexp.reduce(by_count, axis=1) - binning.log_bound
        self.cumulative = np.ones((len(cells), cells.max() + 1))  # each component's cdf over the cells
        midpoints, rare = binning.midpoints, np.arange(len(binning.midpoints)) >= binning.gap
        for row, stop, theta, boost in zip(self.cumulative, cells, self.thetas, self.boosts, strict=True):
            with np.errstate(over="ignore"):
                log_masses = binning.log_masses[:stop] + theta * midpoints[:stop] + boost * rare[:stop]
            sums = np.cumsum(special.softmax(log_masses))
            row[: stop + 1] = np.append(0, sums / sums[-1])
        # Unless one jump often covers most of the way, the steps of the leading count go through `_sum_first`.
        (m, b), median = binning.leader, binning.table.quantile(0.0)
        largest = midpoints[[one.stop - 1 for one in binning.bins for _ in one.tilts]]
        jumps = largest - median > 0.7 * (b - m * median)
        self.reflected = m - 1 if np.exp(self.log_shares[jumps]).sum() < 0.3 else 0

    def log_weights(self, draws: Draws) -> np.ndarray:
        """Draw walks, whose first coordinate picks their component, and weigh each at every count."""
        binning, u = self.binning, draws.uniform()
        if self.reflected > 1:
            u[1 : self.reflected + 1] = _sum_first(u[1 : self.reflected + 1])
        law = binning.table.knots, binning.edges, binning.midpoints, binning.gap, self.cumulative
        which = np.searchsorted(np.cumsum(np.exp(self.log_shares))[:-1], u[0])
        sums, log_weights, done = np.zeros((4, draws.size)), np.full(draws.size, -np.inf), 1
        total, _, largest, _ = sums
        largest[:] = -np.inf
        for m, b, log_p in zip(*binning.cases, strict=True):
            add_steps(*law, which, u[done:m], sums)
            constants = self.log_shares - (m - 1) * self.cumulants
            log_density = mixture_log_density(constants, self.thetas, self.boosts, self.caps, sums)
            needed = np.maximum(largest, binning.table.logit(b - total))
            log_weight = math.log(m) + special.log_expit(-needed) - log_density
            log_weights, done = np.logaddexp(log_weights, log_p + log_weight), m
        return log_weights


def _sum_first(u: np.ndarray) -> np.ndarray:
    """Reflect uniform points, as normal ones, so that the first coordinate moves all the steps together.

    Sobol points are most even in their first coordinates, and with no big jump the sum is what matters.
    """
    z, mirror = to_normal(u), np.full(len(u), -(len(u) ** -0.5))
    mirror[0] += 1
    z -= np.outer(mirror / mirror[0], mirror @ z)
    return np.clip(special.ndtr(z), 2.0**-54, 1 - 2.0**-53)


def tilted(event: Event, run: Run, complement: bool) -> Estimate:
    """Estimate the probability of an event, or one minus it. What the draws cannot show is added to the error."""
    if event.strata:
        lengths = [int(one.cases.m[-1]) for one in event.strata]
        shares = special.softmax([one.log_bound for one in event.strata])
        strata = list(map(Stratum, (_Mixture(one).log_weights for one in event.strata), lengths, shares))
        budget = _STEP_BUDGET if all(len(one.cases.m) == 1 for one in event.strata) else _RANDOM_STEP_BUDGET
        run = replace(run, n=run.n or 2 ** int(math.log2(budget / (shares @ lengths))))
        conclude = partial(_conclude, event, complement)
        estimate = sample_strata(strata, run, sobol=max(lengths) <= len(directions()), conclude=conclude)
    else:
        estimate = affine(Estimate(event.log_known), 1, -1) if complement else Estimate(event.log_known)
    if estimate.log_value == -math.inf:
        return estimate
    ratio = math.expm1(-estimate.log_value) if complement else 1.0  # of the event to the estimate
    log_event = estimate.log_value + math.log(ratio) if ratio > 0 else -math.inf
    log_unsure = log_total([event.log_unsure, event.log_extrapolated if complement else -math.inf])
    unsure = math.exp(min(log_unsure - estimate.log_value, 0.0))
    return widen(estimate, unsure + ratio * event.table_error(log_event))


def _conclude(event: Event, complement: bool, tallies: list[Tally]) -> Estimate:
    """Add the known part. The weights are bounded, so allow for one more at the bound instead of judging their tail."""
    estimate = summarise(tallies)
    log_value = float(np.logaddexp(estimate.log_value, event.log_known))
    sampled_share = math.exp(estimate.log_value - log_value) if math.isfinite(estimate.log_value) else 1.0
    estimate = replace(estimate, log_value=log_value, rel_error=estimate.rel_error * sampled_share)
    if estimate.diagnostics["ess"] >= MIN_ESS:
        pairs = zip(event.strata, tallies, strict=True)
        unseen = max(math.exp(min(one.log_bound - log_value, 100)) / tally.n for one, tally in pairs)
        doubts = "" if unseen < 0.1 else "It lies far below its bound, so draws are too few. Raise n."
        estimate = widen(replace(estimate, doubts=doubts), unseen)
    return affine(estimate, 1, -1) if complement else estimate

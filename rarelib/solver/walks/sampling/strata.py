"""Which counts matter to an event, and how they are grouped into strata for the sampler.

A far tail may come from the usual counts, by one big step, or from unusually large counts. So Chernoff's bound is first
made tight for every count that could matter. The counts that then add next to nothing are left out. The rest go into
as few strata as can each share one `Binning`, since a stratum with many counts has smoother weights.
"""

import math

import numpy as np

from rarelib.solver.walks.count import Cases
from rarelib.solver.walks.discrete import log_total
from rarelib.solver.walks.sampling.bins import Binning
from rarelib.walk.table import Table

_LEFT_OUT = math.log(1e-7)  # the share of the bound that the neglected counts may hold
_FIRST_ENDS = 4 ** np.arange(1, 8)  # the ends of the groups of counts that are bounded first
_TIGHT = 1.0  # a group is halved if its leading count has a log-bound this much lower by itself
_SHARED = 2.0  # a stratum is halved if its log-bound is this much above the tight one
_BULK = 0.99  # a stratum ends after this share of its bound, if the remaining counts would double its walks


class Event:
    """An upper tail, prepared for the sampler."""

    def __init__(self, table: Table, cases: Cases, log_known: float) -> None:
        unsure, extrapolated = [], []
        if len(cases.m) and cases.m[0] == 1:  # One step needs no draws, so it joins the known part.
            b, log_tail = cases.b[0], float(table.log_sf(cases.b[0]))
            log_one, cases = cases.log_p[0] + log_tail, cases.take(slice(1, None))
            log_known = log_total([log_known, log_one])
            unsure.append(log_one + math.log(table.error(1, b, log_tail)))
            extrapolated.append(log_one if table.logit(b) > table.nodes[-1] else -math.inf)
        self.strata, log_left_out = _stratify(table, cases, log_known)
        self.log_known = log_known
        self.log_bound = log_total([log_known, *(one.log_bound for one in self.strata)])
        for one in self.strata:
            if share := one.extrapolated_share():
                extrapolated.append(one.log_bound + math.log(share))
        if self.log_bound == -math.inf and len(cases.m):  # The event needs steps far beyond the table.
            extrapolated.append(cases.log_mass - table.nodes[-1])
        self.log_extrapolated = log_total(extrapolated)  # the part of the bound that needs such steps
        self.log_unsure = log_total([*unsure, log_left_out])  # the known part's error, and what is left out

    def table_error(self, log_value: float) -> float:
        """Return about the relative error that the table leaves in the event's probability, exp(log_value)."""
        error = 0.0
        for one in self.strata:
            log_share = one.log_bound - self.log_bound
            log_given_count = log_value + log_share - one.cases.log_mass
            error += math.exp(log_share) * one.table.error(*one.leader, log_given_count)
        return error


def _stratify(table: Table, cases: Cases, log_known: float) -> tuple[list[Binning], float]:
    """Return strata for the counts that matter beside the known part, and a log-bound on what the others hold."""
    if len(cases.m) == 1 and (binning := Binning(table, cases)).bins:
        return [binning], -math.inf
    bounds = _tight_bounds(table, cases, log_known)
    log_bound = log_total(np.append(bounds, log_known))
    order = np.argsort(bounds, kind="stable")
    left_out = np.logaddexp.accumulate(bounds[order]) <= log_bound + _LEFT_OUT

    def strata(index: np.ndarray) -> list[Binning]:
        if not len(index):
            return []
        log_part = log_total(bounds[index])
        shares = np.cumsum(np.exp(bounds[index] - log_part))
        cut = int(np.searchsorted(shares, _BULK)) + 1
        if cases.m[index[-1]] <= 2 * cases.m[index[cut - 1]]:
            binning = Binning(table, cases.take(index))
            if len(index) == 1 or binning.log_bound <= max(log_part + _SHARED, log_bound - _SHARED):
                return [binning] if binning.bins else []
            cut = min(int(np.searchsorted(shares, 0.5)) + 1, len(index) - 1)
        return strata(index[:cut]) + strata(index[cut:])

    return strata(np.sort(order[~left_out])), log_total(bounds[order[left_out]])


def _tight_bounds(table: Table, cases: Cases, log_known: float) -> np.ndarray:
    """Return for each count the logarithm of a bound on its part of the event. The largest parts are refined first."""
    bounds, log_settled = cases.log_p.copy(), log_known
    groups = np.split(np.arange(len(bounds)), np.searchsorted(cases.m, _FIRST_ENDS))
    groups = [group for group in groups if len(group)]
    while groups:
        groups.sort(key=lambda group: log_total(bounds[group]))
        group = groups.pop()
        if log_total(bounds[group]) <= log_settled + _LEFT_OUT - math.log(2 + len(groups)):
            break
        bounds[group] = np.minimum(bounds[group], Binning(table, cases.take(group)).by_count)
        leader, log_part = group[bounds[group].argmax()], log_total(bounds[group])
        if len(group) > 1 and log_part > log_settled + _LEFT_OUT:
            shared, alone = bounds[leader], Binning(table, cases.take([leader])).log_bound
            bounds[leader] = min(shared, alone)
            if shared > alone + _TIGHT:
                groups += np.array_split(group, 2)
                continue
        log_settled = log_total([log_settled, log_part])
    return bounds

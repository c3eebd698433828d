"""Which counts matter to an event, and how they are grouped for the sampler.

A far tail may come from the usual counts, by one big step, or from unusually large ones. So Chernoff's bound is first
made tight for every count that could matter. The counts that then add next to nothing are left out, and the rest
go into as few blocks as can each share a `Plan`, since a long block smooths the weights.
"""

from __future__ import annotations

import math

import numpy as np

from rarelib.solver.walks.count import Cases, log_total
from rarelib.solver.walks.sampling.plan import Plan, make_plan
from rarelib.walk.table import Table

_LEFT_OUT = math.log(1e-7)  # the share of the bound that the neglected counts may hold
_FIRST_ENDS = 4 ** np.arange(1, 8)  # of the runs of counts that are bounded first
# A run is halved if its leading count's log-bound is this much above what a plan of its own gives,
_TIGHT = 1.0
_SHARED = 2.0  # and a block if its log-bound is this much above the tight one
_BULK, _LONGEST = 0.99, 2.0  # a block ends after this share of its bound, if the rest would double its walks


def plan_blocks(table: Table, cases: Cases, log_known: float) -> tuple[list[Plan], float]:
    """Return plans for the counts that matter beside a known part, and a log-bound on what the others hold."""
    if len(cases.m) == 1 and (plan := make_plan(table, cases)).bins:
        return [plan], -math.inf
    bounds = _tight_bounds(table, cases, log_known)
    log_bound = log_total(np.append(bounds, log_known))
    order = np.argsort(bounds, kind="stable")
    left_out = np.logaddexp.accumulate(bounds[order]) <= log_bound + _LEFT_OUT

    def blocks(index: np.ndarray) -> list[Plan]:
        if not len(index):
            return []
        log_part = log_total(bounds[index])
        shares = np.cumsum(np.exp(bounds[index] - log_part))
        cut = int(np.searchsorted(shares, _BULK)) + 1
        if cases.m[index[-1]] <= _LONGEST * cases.m[index[cut - 1]]:
            plan = make_plan(table, cases.take(index))
            if len(index) == 1 or plan.log_bound <= max(log_part + _SHARED, log_bound - _SHARED):
                return [plan] if plan.bins else []
            cut = min(int(np.searchsorted(shares, 0.5)) + 1, len(index) - 1)
        return blocks(index[:cut]) + blocks(index[cut:])

    return blocks(np.sort(order[~left_out])), log_total(bounds[order[left_out]])


def _tight_bounds(table: Table, cases: Cases, log_known: float) -> np.ndarray:
    """Return for each count the logarithm of a bound on its part of the event. The largest parts are refined first."""
    bounds, log_settled = cases.log_p.copy(), log_known
    runs = [
        run for run in np.split(np.arange(len(bounds)), np.searchsorted(cases.m, _FIRST_ENDS)) if len(run)
    ]
    while runs:
        runs.sort(key=lambda run: log_total(bounds[run]))
        run = runs.pop()
        if log_total(bounds[run]) <= log_settled + _LEFT_OUT - math.log(2 + len(runs)):
            break
        bounds[run] = np.minimum(bounds[run], make_plan(table, cases.take(run)).by_count)
        leader, log_part = run[bounds[run].argmax()], log_total(bounds[run])
        if len(run) > 1 and log_part > log_settled + _LEFT_OUT:
            shared, alone = bounds[leader], make_plan(table, cases.take([leader])).log_bound
            bounds[leader] = min(shared, alone)
            if shared > alone + _TIGHT:
                runs += np.array_split(run, 2)
                continue
        log_settled = log_total([log_settled, log_part])
    return bounds

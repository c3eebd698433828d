"""How a walk passes a threshold, sorted by the size of its largest step.

If the largest step lies in a bin with upper end c, the other m − 1 steps are below c and add up to more than
b − c. Steps cut off at c have a moment generating function, whatever their tail, so Chernoff's bound applies:

    P(S > b, largest step in the bin) ≤ m · P(Y in the bin) · E[exp(θY); Y < c]ᵐ⁻¹ · exp(−θ(b − c)), θ ≥ 0.

One big jump shows as a bin with θ = 0, and many moderate steps as a bin with θ > 0. Nothing has to be known
about the tail, and where both routes matter both appear. Expectations are sums over a few thousand cells.
For a random count the bound is averaged over a block of values of m.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from rarelib.solver.walks.count import Cases
from rarelib.solver.walks.sampling import chernoff
from rarelib.walk.table import Table
from rarelib.walk.tabulation import MAX_LOGIT

MAX_GUESSWORK = 1e-3  # the share of an answer that may rest on a tail that SciPy does not deliver
_BINS = 64
_GAP_HALVINGS = 25  # which leave a cell across a gap under 1e-9 of the probability beyond it
_NARROW = 1e-3  # of the law's scale; a smaller gap changes no tilt
_GAP_DEPTH = 3.0  # a density that rises again by this much, in logarithms, has a separate part
_NEGLIGIBLE = 35.0  # bins whose bounds fall this far below the largest, in logarithms, are dropped


class Bin(NamedTuple):
    """A run of cells for the largest step, the tilts for the others, its bound, and what a split could save of that."""

    start: int
    stop: int
    tilts: list[chernoff.Tilt]
    log_bound: float
    log_excess: float


@dataclass(frozen=True)
class Plan:
    """The event that steps from a table pass a threshold in one of some cases, and the bins that matter to it."""

    table: Table
    cases: Cases
    edges: np.ndarray  # logits of the cells' ends
    marks: np.ndarray  # the step in the middle of each cell, which stands for the cell in a tilt
    log_masses: np.ndarray
    gap: int  # the first cell of a rare part beyond a gap, or the number of cells
    bins: list[Bin]

    @cached_property
    def log_bound(self) -> float:
        """The logarithm of the bound on P(S > b), which holds up to the coarseness of the cells."""
        return float(np.logaddexp.reduce([one.log_bound for one in self.bins], initial=-np.inf))

    @cached_property
    def by_count(self) -> np.ndarray:
        """The logarithm of each case's part in that bound."""
        parts = [
            one.log_bound - chernoff.total(one.tilts) + tilt.by_count
            for one in self.bins
            for tilt in one.tilts
        ]
        return special.logsumexp(parts, axis=0) if parts else np.full(len(self.cases.m), -np.inf)

    @property
    def m(self) -> int:
        """The number of steps with the largest part in the bound."""
        return int(self.cases.m[self.by_count.argmax()])

    @property
    def b(self) -> float:
        """The threshold for that number of steps."""
        return float(self.cases.b[self.by_count.argmax()])

    def guesswork(self) -> float:
        """Return the share of the bound that depends on the shape of the tail beyond the end of the table."""
        table, m, top = self.table, self.m, self.table.nodes[-1]
        end, upper = float(table.quantile(top)), table.curve.upper
        if not self.bins:
            return 1.0
        share, beyond = 0.0, self.edges[1:] > top
        for start, stop, _, log_bound, _ in self.bins:
            within = special.softmax(self.log_masses[start:stop])
            share += math.exp(log_bound - self.log_bound) * float(within @ beyond[start:stop])
        # Such a step's size matters little if it has hardly any room, or the others hardly ever cancel it.
        if upper < math.inf:
            share *= min(m * m * (upper - end) / (m * upper - self.b), 1.0)
        cancelled = math.log(m - 1) + special.log_expit(table.logit((self.b - end) / (m - 1)))
        unsettled = math.log(m) + special.log_expit(-top) + cancelled - self.log_bound + self.cases.log_mass
        return min(share, math.exp(min(unsettled, 0.0))) if cancelled < 0 else share


def make_plan(table: Table, cases: Cases) -> Plan:
    """Keep halving the bin whose bound has most to gain from it. Every case must have two steps or more."""
    m, b = int(cases.m[-1]), float(cases.b.max())
    log_weights = cases.log_p + np.log(cases.m / m)
    edges = _edges(table, b)
    ends, marks = table.quantile(edges), table.quantile((edges[1:] + edges[:-1]) / 2)
    log_masses = (
        special.log_expit(edges[1:]) + special.log_expit(-edges[:-1]) + np.log(-np.expm1(-np.diff(edges)))
    )

    gap = _deepest_gap(table, b, edges, ends, log_masses)

    @cache
    def tilts(stop: int) -> list[chernoff.Tilt]:
        """Return the tilts for the other steps, if they lie in the first cells."""
        goal = chernoff.Goal(cases.m - 1.0, cases.b - ends[stop], log_weights)
        with np.errstate(over="ignore"):
            return chernoff.tilts(log_masses[:stop], marks[:stop], gap, goal)

    def make_bin(start: int, stop: int) -> Bin:
        others = chernoff.total(tilts(stop))
        log_bound = math.log(m) + np.logaddexp.reduce(log_masses[start:stop]) + others
        slack = others - chernoff.total(tilts(start)) if stop > start + 1 and others > -math.inf else 0.0
        excess = log_bound + math.log(-math.expm1(-slack)) if slack > 1e-3 else -math.inf
        return Bin(start, stop, tilts(stop), log_bound, excess)

    bins = [make_bin(0, len(marks))]
    while len(bins) < _BINS:
        i = int(np.argmax(np.round([one.log_excess for one in bins], 6)))
        if bins[i].log_excess <= max(one.log_bound for one in bins) - 6:
            break
        middle = (bins[i].start + bins[i].stop) // 2
        bins[i : i + 1] = make_bin(bins[i].start, middle), make_bin(middle, bins[i].stop)
    least = max(one.log_bound for one in bins) - _NEGLIGIBLE
    return Plan(table, cases, edges, marks, log_masses, gap, [one for one in bins if one.log_bound > least])


def _deepest_gap(table: Table, b: float, edges: np.ndarray, ends: np.ndarray, log_masses: np.ndarray) -> int:
    """Return the cell, between the median and b, after which the density rises most; or the number of cells."""
    cells = np.flatnonzero((edges[:-1] > 0) & (edges[1:] < table.nodes[-1]) & (np.diff(ends) > 0))
    log_density = log_masses[cells] - np.log(np.diff(ends)[cells])
    rise = (np.maximum.accumulate(log_density[::-1])[::-1] - log_density) * (ends[cells] < b)
    return int(cells[rise.round(6).argmax()]) if np.any(rise > _GAP_DEPTH) else len(log_masses)


def _edges(table: Table, b: float) -> np.ndarray:
    """Return cells that are narrow in probability and, on the way to b, narrow in size."""
    far = 5 * MAX_LOGIT
    body = np.arange(-400, 400) * 0.03
    on_the_way = np.round(table.logit(np.linspace(table.quantile(0.0), b, 500)), 3)
    parts = [-np.geomspace(12.5, MAX_LOGIT, 60), body, np.geomspace(12, far, 1400)]
    edges = np.unique(
        np.round(np.concatenate([*parts, on_the_way[(on_the_way > 0) & (on_the_way < far)]]), 6)
    )
    return _split_at_gaps(table, edges)


def _split_at_gaps(table: Table, edges: np.ndarray) -> np.ndarray:
    """Halve each cell whose middle step does not stand for it, since it holds steps from both sides of a gap."""
    for _ in range(_GAP_HALVINGS):
        middles = (edges[1:] + edges[:-1]) / 2
        ends, marks = (np.interp(t, table.curve.t, table.curve.v) for t in (edges, middles))
        lopsided = np.abs(ends[1:] + ends[:-1] - 2 * marks) > np.maximum(np.diff(ends) / 2, _NARROW)
        if not lopsided.any():
            break
        edges = np.union1d(edges, middles[lopsided])
    return edges

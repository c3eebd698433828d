"""How a walk passes a threshold, sorted by the size of its largest step.

If the largest step lies in a bin with upper end c, the other m − 1 steps are below c and add up to more than
b − c. Steps cut off at c have a moment generating function, whatever their tail, so Chernoff's bound applies:

    P(S > b, largest step in the bin) ≤ m · P(Y in the bin) · E[exp(θY); Y < c]ᵐ⁻¹ · exp(−θ(b − c)), θ ≥ 0.

One big jump shows as a bin with θ = 0, and many moderate steps as a bin with θ > 0. Nothing has to be known
about the tail, and where both ways matter both appear. The law is cut into a few thousand *cells*, so that
expectations are sums. For a random count the bound is averaged over several values of m.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from rarelib.solver.walks.count import Cases
from rarelib.solver.walks.discrete import log_total
from rarelib.solver.walks.sampling import chernoff
from rarelib.walk.table import Table
from rarelib.walk.tabulation import MAX_LOGIT

_MOST_BINS = 64  # each bin adds a component to the mixture, which every draw must be weighed under
_GAP_HALVINGS = 25  # these leave a cell across a gap with under 1e-9 of the probability beyond it
_SMALLEST_GAP = 1e-3  # of the law's scale; a smaller gap changes no tilt
_GAP_DEPTH = 3.0  # a density that rises again by this much, in logarithms, has a separate part
_NEGLIGIBLE = 35.0  # bins whose bounds fall this far below the largest, in logarithms, are lost in rounding


class Bin(NamedTuple):
    """A range of cells for the largest step, with the tilts for the other steps."""

    start: int
    stop: int
    tilts: list[chernoff.Tilt]
    log_bound: float
    log_gain: float  # how much of the bound a split of this bin could save


class Binning:
    """The bins that matter to the event that steps from a table pass a threshold. Each case has two steps or more."""

    def __init__(self, table: Table, cases: Cases) -> None:
        self.table, self.cases = table, cases
        self.edges = edges = _edges(table, cases.b.max())  # the logits of the cells' ends
        self.midpoints = table.quantile((edges[1:] + edges[:-1]) / 2)  # these stand for their cells in a tilt
        log_widths = np.log(-np.expm1(-np.diff(edges)))
        self.log_masses = special.log_expit(edges[1:]) + special.log_expit(-edges[:-1]) + log_widths
        self.gap = _deepest_gap(table, cases.b.max(), edges, self.log_masses)
        self.bins = self._make_bins()
        # The bound on the event holds up to the coarseness of the cells. `by_count` has each case's part in it.
        self.log_bound = log_total([one.log_bound for one in self.bins])
        parts = [tilt.by_count for one in self.bins for tilt in one.tilts]
        self.by_count = np.logaddexp.reduce([np.full(len(cases.m), -np.inf), *parts])
        i = self.by_count.argmax()
        self.leader = int(cases.m[i]), float(cases.b[i])  # the count and threshold that matter most

    def _make_bins(self) -> list[Bin]:
        """Start with one bin, and keep halving the bin whose bound has most to gain from it."""
        (m, b, log_p), ends = self.cases, self.table.quantile(self.edges)

        @cache
        def tilts(stop: int) -> list[chernoff.Tilt]:
            """Return the tilts for the other steps, if they lie in the cells before `stop`."""
            goal = chernoff.Goal(m - 1.0, b - ends[stop], log_p + np.log(m))
            with np.errstate(over="ignore"):
                return chernoff.tilts(self.log_masses[:stop], self.midpoints[:stop], self.gap, goal)

        def make_bin(start: int, stop: int) -> Bin:
            log_mass, others = np.logaddexp.reduce(self.log_masses[start:stop]), chernoff.total(tilts(stop))
            # Splitting the bin can at best lower the cap on the other steps from its upper end to its lower end.
            slack = others - chernoff.total(tilts(start)) if stop > start + 1 and others > -math.inf else 0.0
            log_gain = log_mass + others + math.log(-math.expm1(-slack)) if slack > 1e-3 else -math.inf
            scaled = [tilt._replace(by_count=log_mass + tilt.by_count) for tilt in tilts(stop)]
            return Bin(start, stop, scaled, log_mass + others, log_gain)

        bins = [make_bin(0, len(self.midpoints))]
        while len(bins) < _MOST_BINS:
            i = int(np.argmax(np.round([one.log_gain for one in bins], 6)))
            if bins[i].log_gain <= max(one.log_bound for one in bins) - 6:
                break
            middle = (bins[i].start + bins[i].stop) // 2
            bins[i : i + 1] = make_bin(bins[i].start, middle), make_bin(middle, bins[i].stop)
        least = max(one.log_bound for one in bins) - _NEGLIGIBLE
        return [one for one in bins if one.log_bound > least]

    def extrapolated_share(self) -> float:
        """Return the share of the bound that depends on the shape of the tail beyond the end of the table."""
        table, (m, b), top = self.table, self.leader, self.table.nodes[-1]
        end, upper = float(table.quantile(top)), table.knots.upper
        share, beyond = 0.0, self.edges[1:] > top
        for start, stop, _, log_bound, _ in self.bins:
            within = special.softmax(self.log_masses[start:stop])
            share += math.exp(log_bound - self.log_bound) * float(within @ beyond[start:stop])
        # Such a step's size matters little if the support ends soon after, or if the others hardly ever cancel it.
        if upper < math.inf:
            share *= min(m * m * (upper - end) / (m * upper - b), 1.0)
        cancelled = math.log(m - 1) + special.log_expit(table.logit((b - end) / (m - 1)))
        unsettled = math.log(m) + special.log_expit(-top) + cancelled - self.log_bound + self.cases.log_mass
        return min(share, math.exp(min(unsettled, 0.0))) if cancelled < 0 else share


def _deepest_gap(table: Table, b: float, edges: np.ndarray, log_masses: np.ndarray) -> int:
    """Return the cell below b after which the density rises most. If there is no gap, return the number of cells."""
    ends = table.quantile(edges)
    cells = np.flatnonzero((edges[:-1] > 0) & (edges[1:] < table.nodes[-1]) & (np.diff(ends) > 0))
    log_density = log_masses[cells] - np.log(np.diff(ends)[cells])
    rise = (np.maximum.accumulate(log_density[::-1])[::-1] - log_density) * (ends[cells] < b)
    return int(cells[rise.round(6).argmax()]) if np.any(rise > _GAP_DEPTH) else len(log_masses)


def _edges(table: Table, b: float) -> np.ndarray:
    """Return the edges of cells that are narrow in probability and, on the way to b, narrow in size."""
    far = 5 * MAX_LOGIT
    body = np.arange(-400, 400) * 0.03
    on_the_way = np.round(table.logit(np.linspace(table.quantile(0.0), b, 500)), 3)
    parts = [-np.geomspace(12.5, MAX_LOGIT, 60), body, np.geomspace(12, far, 1400)]
    parts.append(on_the_way[(on_the_way > 0) & (on_the_way < far)])
    edges = np.unique(np.round(np.concatenate(parts), 6))
    # A cell that holds steps from both sides of a gap is halved, since its midpoint cannot stand for it.
    for _ in range(_GAP_HALVINGS):
        middles = (edges[1:] + edges[:-1]) / 2
        ends, midpoints = (np.interp(t, table.knots.t, table.knots.v) for t in (edges, middles))
        lopsided = np.abs(ends[1:] + ends[:-1] - 2 * midpoints) > np.maximum(np.diff(ends) / 2, _SMALLEST_GAP)
        if not lopsided.any():
            break
        edges = np.union1d(edges, middles[lopsided])
    return edges

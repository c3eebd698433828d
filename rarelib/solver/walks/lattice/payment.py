"""What one step pays: the tail of that payment, its point masses, and how well both are known."""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from rarelib.solver.walks.lattice.panels import evaluate, integrals
from rarelib.walk.step import quiet

SAME = 1e-13  # amounts with a smaller relative difference are one amount, as 0.1 + 0.2 and 0.3 are
TIE = 1e-9  # if the tail beside an atom is this close to p, then the two are equal but for rounding
_ACCURATE = 1e-6  # a tail with a smaller relative error can show the power of its decay
_SUDDEN = 1e3  # a tail that ends this far below its power does not follow that power
_MOST_DOUBT = 5.0  # the relative error of an extrapolation whose power is still changing fast
_DRIFTS = 40  # a power is taken to change by at most this many times its last change
_STEADY = 0.01  # a power that changes by less than this, over a factor of 4, is taken to last


@dataclass(frozen=True)
class Payment:
    """The law of a payment Z.

    Between each two `edges`, P(Z > offset + t) is a Chebyshev series in t, with a bound on its error. The same law is
    also held as `masses` at rising `points`, which is enough for sums over it. A point's width is that of its panel.
    A point of width 0 is a point mass, or *atom*.
    """

    offset: float
    edges: np.ndarray
    series: np.ndarray  # a column for each panel
    errors: np.ndarray
    points: np.ndarray
    masses: np.ndarray
    widths: np.ndarray
    lower: float  # the ends of the support
    upper: float
    rest: float = 0.0  # the probability beyond the last edge, of which nothing else is known

    @property
    def end(self) -> float:
        """The largest payment that is known."""
        return float(max(self.offset + self.edges[-1], self.points[-1]))

    @property
    def largest_error(self) -> float:
        """A bound on the absolute error of the tail at any payment, including those beyond the last edge."""
        return self.errors.max() + self.rest

    @cached_property
    def atoms(self) -> tuple[np.ndarray, np.ndarray]:
        """The places and the masses of the atoms, the heaviest first."""
        index = np.flatnonzero(self.widths == 0)
        index = index[np.argsort(-self.masses[index], kind="stable")]
        return self.points[index], self.masses[index]

    @property
    def discrete(self) -> bool:
        """Whether the payment has nothing but atoms."""
        return not self.widths.any()

    @property
    def finest(self) -> float:
        """The least spacing of a lattice. A continuous law is not read between its least value and the first edge."""
        return 0.0 if self.discrete else self.edges[0] / SAME

    def unit(self, cap: float, finest: float) -> float:
        """Return the largest amount that divides the atoms up to `cap`, or 0 if no atom needs one.

        If that amount would be below `finest`, it divides only the heaviest atoms.
        """
        places = np.abs(self.atoms[0])
        places = places[(places >= finest) & (self.atoms[0] <= cap)]
        unit = places[0] if len(places) else 0.0
        while len(places := places[snapped(places / unit) % 1 != 0]):
            parts = Fraction(places[0] / unit).limit_denominator(int(unit / finest)).denominator
            if snapped(places[0] / unit * parts) % 1:
                break
            unit /= parts
        return float(unit)

    def tail(self, z: float) -> float:
        """Return P(Z > z), with all of the rest."""
        _, known = evaluate(self.edges, self.series, np.array([z - self.offset]))
        return self.rest + (0.0 if z >= self.end else abs(float(known[0])) if z >= self.lower else 1.0)

    def integral(self, z: np.ndarray, cap: float) -> np.ndarray:
        """Return the integral of the tail from each z to `cap`. It is the mean excess of min(Z, cap) over z."""
        t, top = np.minimum(z, cap) - self.offset, cap - self.offset
        # The panels beyond the cap would only add rounding errors.
        count = max(int(np.searchsorted(self.edges[:-1], top)), 1)
        edges = self.edges[: count + 1]
        _, total = evaluate(edges, integrals(edges, self.series[:, :count]), np.append(t, top))
        before_the_edges = np.minimum(edges[0], top) - np.minimum(edges[0], t)  # The tail is 1 there.
        return total[:-1] - total[-1] + before_the_edges

    def mean(self, cap: float) -> float:
        """Return E min(Z, cap)."""
        least = min(self.points[0], cap)
        return float(least + self.integral(np.array([least]), cap)[0])

    @quiet()
    def excess(self, z: float) -> tuple[float, float]:
        """Return E(Z − z)⁺ and its error. Beyond its last accurate value, the tail is taken to keep its power."""
        known, error = self._excess_up_to(z, self.end)
        if not self.rest or self.upper < math.inf:
            return known, error + (self.rest and self.rest * (self.upper - self.end))
        is_accurate = self.errors < _ACCURATE * chebyshev.chebval(-1, self.series)
        farthest, end = self.edges[:-1].max(where=is_accurate, initial=0.0), self.edges[-1]
        panels, tails = evaluate(self.edges, self.series, farthest / np.array([16, 4, 1]))
        earlier, power = -np.diff(np.log(tails)) / math.log(4)
        drift = abs(power - earlier) + self.errors[panels[-1]] / tails[-1]
        if not farthest or tails[-1] * (end / farthest) ** -power > _SUDDEN * self.rest:
            return known, error + _SUDDEN * self.rest * abs(end)
        if drift < _STEADY * min(power, 1) and power < 1 + 2 * drift + SAME:
            return math.inf, 0.0
        if not power > 1:
            return known, math.inf
        starts = np.array([max(farthest, z - self.offset), end])
        from_farthest, from_the_end = tails[-1] * farthest / (power - 1) * (starts / farthest) ** (1 - power)
        doubt = min(_DRIFTS * drift / min(power - 1, 1) ** 2, _MOST_DOUBT)
        # The power may take over at the end of the tail, or already where the tail turns noisy. The second way is
        # often more precise, and we take it unless the noisy part of the tail clearly holds something else.
        late, late_error = known + from_the_end, error + from_the_end * doubt
        known, error = self._excess_up_to(z, self.offset + starts[0])
        early, early_error = known + from_farthest, error + from_farthest * doubt
        if early_error < late_error and abs(early - late) < early_error + late_error:
            return early, early_error
        return late, late_error

    def _excess_up_to(self, z: float, cap: float) -> tuple[float, float]:
        lengths = np.diff(np.clip(self.edges, z - self.offset, cap - self.offset))
        return float(self.integral(np.array([z]), cap)[0]), float(self.errors @ lengths)


def snapped(ratios: np.ndarray | float) -> np.ndarray:
    """Round the ratios that differ from a whole number by rounding alone."""
    whole = np.rint(ratios)
    return np.where(np.abs(ratios - whole) <= SAME * np.abs(whole), whole, ratios)

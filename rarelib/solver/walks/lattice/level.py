"""The law of the sum on one lattice.

Each payment is shared between the two nearest points of the lattice, so that it keeps its mean. That blurs the sum a
little, and two parts of the sum cannot bear it.

- Sums of atoms that lie on the lattice are transformed apart from the rest, and read without interpolation.
- Sums of other atoms, and of parts of the law that are narrower than a few cells, are called *spikes*. They may all
  lie just to one side of a threshold. So their mass near the threshold counts as an error.
"""

import math
from functools import cached_property

import numpy as np
from scipy import fft

from rarelib.solver.walks.discrete import log_total
from rarelib.solver.walks.lattice.layout import ROUNDING, Layout
from rarelib.solver.walks.lattice.payment import snapped

# A tail is read from the four cells to the left of x. Those are smooth even if the law has a kink at x itself.
_CELLS = np.arange(1, 5)
_TO_CUBIC = np.linalg.inv(np.vander(0.5 - _CELLS, increasing=True))
_NARROW = 4  # cells; a narrower panel may hold a feature that the lattice cannot show
_LEAST_BLUR = 2.0  # cells, which covers stairs that are too narrow for the lattice to show
_LONE = 6.0  # a lone spike's mass is at most this many times the difference that it makes between cells
_FEW_STEPS = 10  # the rounding errors of further steps matter only where the sum's transform is large
_NEGLIGIBLE = 1e-17  # of the tilted probability, which rounding would lose


class Level:
    """The sum on the multiples of `spacing`. Its tail is the upper one if the tilt is positive, else the lower one."""

    def __init__(self, layout: Layout, spacing: float) -> None:
        payment, generating, cap, h = layout.payment, layout.count.generating, layout.cap, spacing
        self.layout, self.spacing = layout, spacing
        self.size = fft.next_fast_len(math.ceil(layout.period / h) + 1, real=True)
        self._nodes = np.arange(math.floor(min(payment.points[0], cap) / h) - 2, math.ceil(cap / h) + 3)

        # Each narrow part of the law is an atom on the lattice, or else a spike. Places are counted in cells.
        narrow = (payment.widths < _NARROW * h) & ((payment.points <= cap) | payment.discrete)
        self._places = snapped(np.minimum(payment.points[narrow], cap) / h)
        self._masses = payment.masses[narrow]
        self._is_atom = payment.widths[narrow] == 0
        self._is_spike = ~self._is_atom | (self._places % 1 != 0)
        self.is_exact = payment.discrete and not self._is_spike.any()
        masses = atoms = self._shared(~self._is_spike)
        if not self.is_exact:  # The mass beyond a point is the average of the tail over the next cell.
            self._integrals = payment.integral(h * self._nodes, cap) / h
            masses = -np.diff(-np.diff(self._integrals), prepend=1.0, append=0.0)

        self._log_m = log_total(np.log(masses.clip(min=0)) + layout.tilt * h * self._nodes)
        self._log_g, log_count = generating.tilted(self._log_m)
        self._mean_count, self._generating = np.exp(log_count), generating.transform(self._log_m)
        self._sums = self._generating(self._transform(masses))
        self._atom_sums = self._sums if self.is_exact else self._sums_of(atoms)
        # Dividing a transform by exp(s) − 1 adds up the masses beyond each point.
        self._s = layout.tilt * h - 2j * np.pi * fft.rfftfreq(self.size)
        self._to_tail = math.copysign(1, layout.tilt) / np.expm1(self._s)
        self._atoms = self._inverted(self._atom_sums * self._to_tail)
        self._smooth = self._inverted((self._sums - self._atom_sums) * self._to_tail)

        # Sharing a mass between two points adds to its variance. For a wide part of the law it adds a sixth.
        self._narrow_variance = self._tilted(self._shared((self._places % 1) * (-self._places % 1))).sum()
        self.added_variance = self._narrow_variance + max(1 - self._tilted(self._shared(1)).sum(), 0) / 6

    def tail(self, x: np.ndarray) -> np.ndarray:
        """Return the tail at x, over the layout's scale."""
        places = snapped(x / self.spacing)
        weights = (places - np.ceil(places))[..., None] ** np.arange(4) @ _TO_CUBIC
        smooth = self._read(self._smooth, np.ceil(places)[..., None] - _CELLS)
        return self._read(self._atoms, np.floor(places)) + (weights * smooth).sum(axis=-1)

    def errors(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """Return bounds on the errors of the tail at x that come from spikes and from rounding."""
        places = snapped(x / self.spacing)
        cells = np.ceil(places)[..., None] - _CELLS
        sums, blur = self._spikes
        masses = np.abs(self._read(sums, cells))
        untilt = self._read(np.ones(1), np.floor(places)[..., None] if self.is_exact else cells).max(axis=-1)
        transforms, tilted_noise, noise = self._rounding
        return {
            "spikes": blur * masses.max(axis=-1) + _LONE * np.ptp(masses, axis=-1),
            "rounding": transforms * untilt + np.fmin(tilted_noise * untilt, noise),
        }

    def excess(self, x: np.ndarray) -> np.ndarray:
        """Return the integral of the tail from x outwards: E(S − x)⁺ or E(x − S)⁺, for capped steps."""
        cell, share = np.divmod(x / self.spacing, 1)
        return (1 - share) * self._read(self._excess, cell) + share * self._read(self._excess, cell + 1)

    @cached_property
    def _excess(self) -> np.ndarray:
        return self._inverted(self._sums * self._to_tail**2 * np.exp(self._s) * self.spacing)

    @cached_property
    def _rounding(self) -> tuple[float, float, float]:
        """The rounding error that the transforms leave in a tilted tail, and two bounds on that of the masses."""
        layout, steps, sums = self.layout, self._mean_count, np.abs(self._sums)
        growth = steps * (1 + abs(self._log_m)) + abs(layout.tilt * layout.aim)
        sizes = 1 + min(steps, _FEW_STEPS) + growth * (sums + np.abs(self._atom_sums))
        transforms = ROUNDING * np.mean(sizes * np.abs(self._to_tail))
        if self.is_exact:
            return transforms, 0.0, 0.0
        # The masses are differences of large integrals. That noise averages out, unless the other steps have an atom.
        noise, largest_atom = math.ulp(1.0) * self._integrals, sums.mean() ** max(1 - 1 / steps, 0)
        untilted = layout.count.generating.mean * noise[0] / np.exp(layout.log_scale)
        return transforms, steps * largest_atom * np.abs(self._tilted(noise)).max(), untilted

    @cached_property
    def _spikes(self) -> tuple[np.ndarray, float]:
        """The tilted law of the sums that have a spike and no wide part, and the number of cells that are in doubt."""
        if not self._is_spike.any():
            return np.zeros(1), 0.0
        # Only the cells to the left of x are read, but a sum in the cell at x matters too. So we spread the spikes a
        # little, until each sum reaches its neighbouring cells. The spikes at the very start of positive payments are
        # not spread, since they can only move a sum to the right.
        at_the_start = ~self._is_atom & (self._places < 2 * _NARROW) & (self.layout.payment.lower == 0)
        blurred = self._shared(self._is_spike & ~at_the_start)
        each = 4 * max(self._mean_count * self._tilted(blurred).sum(), 1)
        spread = np.diff(blurred, 2, prepend=0, append=0) / each
        sums = self._inverted(self._sums_of(self._shared(1) + spread) - self._atom_sums)
        return sums, self._blur() if sums.any() else 0.0

    def _blur(self) -> float:
        """Return the width, in cells, of the stairs in the tail that the blurring may hide.

        Stairs with the frequency ω need the transform φ of the narrow parts to come back close to its top there.
        If sharing adds a variance v to a step, it lowers |φ| by at most vω²/2. Stairs that are wider than the
        blurring of the whole sum show in the differences between levels.
        """
        omega, phi, variance = -self._s.imag, self._transform(self._shared(1)), self._narrow_variance
        hidden = (omega**2 * variance * self._mean_count > 1) & (omega * _LEAST_BLUR < np.pi)
        restored = np.minimum(np.abs(phi[hidden]) + variance / 2 * omega[hidden] ** 2, phi[0].real)
        shares = np.abs(self._generating(np.append(restored * np.sign(phi[hidden]), phi[0])))
        widths = 2 * np.pi / omega[hidden] * shares[:-1] / shares[-1]
        return float(np.fmax.reduce(widths, initial=_LEAST_BLUR))

    def _shared(self, factors: np.ndarray | int) -> np.ndarray:
        """Multiply the masses of the narrow parts by some factors, and share them between the nearest points."""
        cell, share = np.floor(self._places).astype(int) - self._nodes[0], self._places % 1
        masses, size = self._masses * factors, len(self._nodes)
        return np.bincount(cell, masses * (1 - share), size) + np.bincount(cell + 1, masses * share, size)

    def _tilted(self, masses: np.ndarray) -> np.ndarray:
        exponents = self.layout.tilt * self.spacing * self._nodes - self._log_m
        return np.sign(masses) * np.exp(np.log(np.abs(masses)) + exponents)

    def _transform(self, masses: np.ndarray) -> np.ndarray:
        return fft.rfft(np.bincount(self._nodes % self.size, self._tilted(masses), self.size))

    def _sums_of(self, part: np.ndarray) -> np.ndarray:
        """Return the transform of the sums whose steps all come from one part of the law."""
        if abs(self._generating(self._tilted(part).sum(keepdims=True, dtype=complex))) < _NEGLIGIBLE:
            return np.zeros(1)
        return self._generating(self._transform(part))

    def _inverted(self, transform: np.ndarray) -> np.ndarray:
        return fft.irfft(transform, self.size) if transform.any() else np.zeros(1)

    def _read(self, tilted: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """Look up points of the lattice on the circle, and remove the tilt."""
        exponents = self._log_g - self.layout.tilt * self.spacing * nodes - self.layout.log_scale
        return tilted[nodes.astype(int) % len(tilted)] * np.exp(exponents)

"""The generating function G(z) = E zᴺ of a count, which turns the transform of one step into that of the sum.

The transform of a tilted step is M·φ, with M = E exp(θY) and |φ| ≤ 1. Both kinds of count have three methods.
`tilted` takes values of ln M. It returns ln G(M), and the logarithm of the mean count when its law is tilted by Mᴺ.
`transform` takes one ln M, and returns the function that maps φ to G(Mφ) / G(M). `listed` returns up to `most`
values that are not negligible, their probabilities, and the probability of all other values.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special

from rarelib.numerics.jit import compiled
from rarelib.solver.walks.discrete import TINY, coarsened, log_total, tilted_moments

Transform = Callable[[np.ndarray], np.ndarray]

_NEGLIGIBLE = 1e-18  # of the tilted probability, which rounding would lose
_BLOCK = 128  # values of φ that are worked on together


class Panjer(NamedTuple):
    """A count of Panjer's class, with G(z) = z^shift · (1 + rate · (z − 1) / size)^size.

    The size is positive for a binomial count, negative for a negative binomial one, and infinite for a Poisson one.
    """

    shift: int
    rate: float = 0.0
    size: float = math.inf
    lost: float = 0.0  # the probability of counts that G leaves out, which is none
    mean_lost: float = 0.0

    @property
    def mean(self) -> float:
        return self.shift + self.rate

    def _log(self, change: Any) -> Any:
        """Return the logarithm of the second factor of G, given rate · (z − 1)."""
        return change if self.size == math.inf else self.size * special.log1p(change / self.size)

    def tilted(self, log_m: Any) -> tuple[Any, Any]:
        change = self.rate * np.expm1(log_m) if self.rate else np.zeros_like(log_m)
        log_mean = np.logaddexp(np.log(self.shift), np.log(self.rate) + log_m - np.log1p(change / self.size))
        return self.shift * log_m + self._log(change), log_mean

    def transform(self, log_m: float) -> Transform:
        # The tilted count has the same shift and size.
        rate = np.exp(self._replace(shift=0).tilted(log_m)[1])
        return lambda phi: phi**self.shift * np.exp(self._log(rate * (phi - 1)))

    def listed(self, negligible: float, most: int) -> tuple[np.ndarray, np.ndarray, float]:
        from scipy import stats

        dispersion, depth = 1 - self.rate / self.size, -math.log(negligible)  # the variance over the mean
        if self.size < 0:
            law = stats.nbinom(-self.size, 1 / dispersion)
        elif self.size < math.inf:
            law = stats.binom(self.size, self.rate / self.size)
        else:
            law = stats.poisson(self.rate)
        reach = math.sqrt(2 * depth * self.rate * dispersion) + depth * max(dispersion, 1)
        least = max(math.floor(self.rate - reach), 0)
        m = np.arange(least, min(self.rate + reach, least + most))
        return self.shift + m, law.pmf(m), law.cdf(m[0] - 1) + law.sf(m[-1])


class Listed(NamedTuple):
    """Any other count, as a list of its values and their probabilities."""

    m: np.ndarray
    p: np.ndarray
    coarse: tuple[np.ndarray, np.ndarray]  # a shorter list, which is good enough to choose a tilt
    mean: float
    lost: float  # the probability of the counts beyond the list
    mean_lost: float  # and about what they would add to the mean

    @classmethod
    def of(cls, m: np.ndarray, log_p: np.ndarray, log_rest: float) -> Self:
        kept, rest, mean_lost = log_p > TINY, math.exp(log_rest), 0.0
        if rest and kept[-1] and len(m) > 2:  # Suppose that the probabilities go on falling like a power.
            power = (log_p[len(m) // 2] - log_p[-1]) / math.log(m[-1] / m[len(m) // 2])
            mean_lost = rest * m[-1] * (power - 1) / (power - 2) if power > 2.001 else math.inf
        m, p = m[kept], np.exp(log_p[kept] - log_total(log_p))
        return cls(m, p, coarsened(m, p), p @ m, rest + math.exp(log_total(log_p[~kept])), mean_lost)

    def tilted(self, log_m: Any) -> tuple[Any, Any]:
        log_g, mean = tilted_moments(*(self.coarse if np.ndim(log_m) else (self.m, self.p)), log_m)
        return log_g, np.log(mean + math.exp(TINY))

    def transform(self, log_m: float) -> Transform:
        p = special.softmax(np.log(self.p) + log_m * self.m)
        kept = p > _NEGLIGIBLE / len(p)
        return partial(_power_series, self.m[kept].astype(float), p[kept])

    def listed(self, negligible: float, most: int) -> tuple[np.ndarray, np.ndarray, float]:
        kept = np.flatnonzero(self.p > negligible)[:most]
        return self.m[kept], self.p[kept], self.lost + np.delete(self.p, kept).sum()


Generating = Panjer | Listed


def panjer_form(law: Any) -> Panjer | None:
    """Return the closed form of a count's generating function, if it has one."""
    from scipy import stats

    forms: dict[type, Any] = {
        type(stats.poisson): lambda mu, loc=0: Panjer(int(loc), mu),
        type(stats.binom): lambda n, p, loc=0: (
            Panjer(int(loc), n * p, n) if n and p < 1 else Panjer(int(loc + n))
        ),
        type(stats.nbinom): lambda n, p, loc=0: Panjer(int(loc), n * (1 - p) / p, -n),
        type(stats.geom): lambda p, loc=0: Panjer(int(loc) + 1, (1 - p) / p, -1),
    }
    form = forms.get(type(getattr(law, "dist", None)))
    return form and form(*law.args, **law.kwds)


@compiled
def _power_series(m: np.ndarray, weights: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """Return Σ weight · φᵐ for each φ, by Horner's rule. A block of φ skips the powers that are negligible for it."""
    totals = np.empty_like(phi)
    for start in range(0, phi.size, _BLOCK):
        z = phi[start : start + _BLOCK]
        # Real and imaginary parts are kept apart, so that the loop over the block compiles to vector instructions.
        x, y, real, imag = z.real.copy(), z.imag.copy(), np.zeros(z.size), np.zeros(z.size)
        highest = math.log(_NEGLIGIBLE) / min(math.log(np.abs(z).max()), -_NEGLIGIBLE)
        for j in range(np.searchsorted(m, highest, side="right") - 1, -1, -1):
            gap = m[j] - (m[j - 1] if j else 0)
            power = z ** float(gap) if gap > 1 else z
            a, b = (x, y) if gap == 1 else (power.real.copy(), power.imag.copy())
            for i in range(z.size):
                real[i] += weights[j]
            for i in range(z.size * (gap > 0)):
                real[i], imag[i] = real[i] * a[i] - imag[i] * b[i], real[i] * b[i] + imag[i] * a[i]
        totals[start : start + _BLOCK] = real + 1j * imag
    return totals

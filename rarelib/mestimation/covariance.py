"""The errors of an M-estimate: the plug-in covariance for independent draws.

Write qₖ(x) = (wₖ(x)/ℓₖ) / Σₘ nₘwₘ(x)/ℓₘ, so that equation (6) of Botev and Ridder says Σⱼ qₖ(Xⱼ) = 1. Let G
be the sum of qqᵀ over the draws, N = diag(counts), and H = N − NGN the Hessian of D. To first order a draw
moves ln ℓ by (I + GNH⁻N)q, and the covariance of ln ℓ is G + GNH⁻NG, as in Kong, McCullagh, Meng, Nicolae and
Tan (2003). Where every density has draws, that of ln(ℓₖ/ℓ₁) equals [(O⁻¹ − Λ)⁻¹ − 11ᵀ/λ₁]/n in the notation
of Botev's slides "Rare-event probability estimation and convex programming", which leave out the last term.
"""

import operator
from dataclasses import dataclass
from functools import partial

import numpy as np

from rarelib.core.diagnostics import check_variance, summarise
from rarelib.core.estimate import Estimate
from rarelib.core.tally import Tally
from rarelib.mestimation.equations import laplacian, shares, solve_pinned
from rarelib.mestimation.pool import Pool, floored_exp

_LEAST_VARIANCE = 0.25  # of a misfit: that of one draw, which may fall anywhere


@dataclass(frozen=True)
class Mixture:
    """The fitted mixture of the densities that have draws."""

    counts: np.ndarray
    base: np.ndarray
    shift: np.ndarray

    def tallies(self, block: np.ndarray) -> np.ndarray:
        """Tally the importance weights, against the mixture, of each density that has no draws."""
        log_mixture = shares(block[self.counts > 0], self.base, self.shift)[1]
        return np.array([Tally.of(row - log_mixture, None, 1) for row in block[self.counts == 0]])

    def powers(self, block: np.ndarray) -> np.ndarray:
        """Sum each sampled density's p and p², and p(1 − p) times 1, p and p²."""
        p = shares(block[self.counts > 0], self.base, self.shift)[0]
        variance = p * (1 - p)
        return np.array([x.sum(axis=1) for x in (p, p * p, variance, variance * p, variance * p * p)])

    def q(self, log_constants: np.ndarray, block: np.ndarray) -> np.ndarray:
        """Return q, a row for each density. It is 0 for a density whose constant is."""
        sampled, q = self.counts > 0, np.zeros(block.shape)
        p, log_mixture, _ = shares(block[sampled], self.base, self.shift)
        q[sampled] = p / self.counts[sampled, None]
        others = ~sampled & (log_constants > -np.inf)
        q[others] = floored_exp(block[others] - log_constants[others, None] - log_mixture)
        return q

    def moves(self, log_constants: np.ndarray, influence: np.ndarray, block: np.ndarray) -> np.ndarray:
        """Return how far each draw moves each ln(ℓₖ/ℓ₁)."""
        return influence @ self.q(log_constants, block)


def unsampled(pool: Pool, mixture: Mixture) -> list[Estimate]:
    """Return ℓ/n for each density with no draws. It is plain importance sampling, and is judged as such."""
    if pool.counts.all():
        return []
    return [check_variance(summarise([tally])) for tally in pool.total(mixture.tallies, add=operator.add)]


def misfit(pool: Pool, mixture: Mixture) -> np.ndarray:
    """Return, in standard errors, how much more each sampled density favours its own draws than it should.

    If the weights are right, a draw came from density k with chance pₖ = nₖqₖ. So the sum of pₖ over that density's
    own draws should match the sum of pₖ² over all draws.
    """
    sums = np.array([pool.total(mixture.powers, pool.draws_from(k)) for k in pool.sampled])
    own, (_, squares, zeroth, first, second) = np.diag(sums[:, 0]), sums.sum(axis=0)
    # The fit makes each sum of pₖ exact, which takes the mean of pₖ out of the variance.
    variance = second - first**2 / (zeroth + 1e-300) + _LEAST_VARIANCE
    return (own - squares) / np.sqrt(variance)


def plug_in(pool: Pool, mixture: Mixture, log_constants: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the covariance of ln(ℓₖ/ℓ₁) for independent draws, and the map from q to its influence."""
    gram = pool.total(partial(_gram, mixture, log_constants))
    sampled, counts = pool.sampled, pool.counts[pool.sampled]
    hessian = laplacian(gram[np.ix_(sampled, sampled)] * np.outer(counts, counts))
    contrasts = np.eye(len(gram))
    contrasts[:, 0] -= 1
    pull = counts[:, None] * (gram[sampled] @ contrasts.T)
    response = solve_pinned(hessian, pull, int(counts.sum())).T
    covariance = contrasts @ gram @ contrasts.T + response @ pull
    contrasts[:, sampled] += response * counts
    return (covariance + covariance.T) / 2, contrasts


def _gram(mixture: Mixture, log_constants: np.ndarray, block: np.ndarray) -> np.ndarray:
    q = mixture.q(log_constants, block)
    return q @ q.T

"""The errors of an M-estimate: the plug-in covariance for independent draws, and batch means for chains.

Write qₖ(x) = (wₖ(x)/ℓₖ) / Σₘ nₘwₘ(x)/ℓₘ, so that equation (6) of Botev and Ridder says Σⱼ qₖ(Xⱼ) = 1. Let G
be the sum of qqᵀ over the draws, N = diag(counts), and H = N − NGN the Hessian of D. To first order a draw
moves ln ℓ by (I + GNH⁻N)q, and the covariance of ln ℓ is G + GNH⁻NG, as in Kong, McCullagh, Meng, Nicolae and
Tan (2003). Where every density has draws, that of ln(ℓₖ/ℓ₁) equals [(O⁻¹ − Λ)⁻¹ − 11ᵀ/λ₁]/n in the notation
of Botev's slides "Rare-event probability estimation and convex programming", which leave out the last term.
"""

from __future__ import annotations

import operator
from dataclasses import dataclass
from functools import partial

import numpy as np

from rarelib.core.diagnostics import summarise
from rarelib.core.estimate import Estimate
from rarelib.core.tally import Tally
from rarelib.mestimation.pool import Pool, floored_exp
from rarelib.mestimation.solver import laplacian, shares, solve_pinned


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

    def q(self, log_constants: np.ndarray, block: np.ndarray) -> np.ndarray:
        """Return q, a row for each density. It is 0 for a density whose constant is."""
        sampled, q = self.counts > 0, np.zeros(block.shape)
        p, log_mixture, _ = shares(block[sampled], self.base, self.shift)
        q[sampled] = p / self.counts[sampled, None]
        others = ~sampled & (log_constants > -np.inf)
        q[others] = floored_exp(block[others] - log_constants[others, None] - log_mixture)
        return q


def unsampled(pool: Pool, mixture: Mixture) -> list[Estimate]:
    """Return ℓ/n for each density with no draws. It is plain importance sampling, and is judged as such."""
    if pool.counts.all():
        return []
    return [summarise([tally]) for tally in pool.total(mixture.tallies, add=operator.add)]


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


def batch_means(
    pool: Pool, mixture: Mixture, log_constants: np.ndarray, influence: np.ndarray, batches: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the covariance of ln(ℓₖ/ℓ₁) by batch means, and the chains' memory as a fraction of a batch.

    Batch b joins the b-th stretch of every density's draws, so chains may also depend on each other, as in
    parallel tempering. The memory is averaged over the chains by their parts in the variance.
    """
    s, moments = len(influence), partial(_moments, mixture, log_constants, influence)
    deviations, memory, variance = np.zeros((batches, s)), np.zeros(s), np.zeros(s)
    for k in pool.sampled:
        stretches = np.array_split(pool.draws_from(k), batches, axis=1)
        sizes = np.array([stretch.shape[1] for stretch in stretches])[:, None]
        sums, squares = np.stack([pool.total(moments, stretch) for stretch in stretches], axis=1)
        mean = sums.sum(axis=0) / pool.counts[k]
        own = sums - sizes * mean
        between = (own**2 / sizes).sum(axis=0)
        spread = squares.sum(axis=0) * (1 + 1e-12) - pool.counts[k] * mean**2 + 1e-28
        deviations += own
        variance += (part := (own**2).sum(axis=0))
        memory += part * between / spread
    return deviations.T @ deviations * batches / (batches - 1), memory / np.maximum(variance, 1e-300)


def _moments(
    mixture: Mixture, log_constants: np.ndarray, influence: np.ndarray, block: np.ndarray
) -> np.ndarray:
    moves = influence @ mixture.q(log_constants, block)
    return np.array([moves.sum(axis=1), (moves**2).sum(axis=1)])

"""The papers' two main estimators in plain vectorised NumPy and SciPy, as the baselines to beat.

They are given their tilts, work in blocks that fit the cache, and skip the product with a diagonal factor.
Each returns the estimate and its relative error.
"""

import numpy as np
from scipy import special

BLOCK = 4096


def sequential(mean, cov, gamma, tilt, n, seed):
    """Estimator (2), for the left tail."""
    rng, factor, d = np.random.default_rng(seed), np.linalg.cholesky(cov), len(mean)
    diagonal, blocks = np.count_nonzero(factor) == d, []
    for _ in range(n // BLOCK):
        z, room, psi = np.empty((d, BLOCK)), np.full(BLOCK, gamma), np.full(BLOCK, tilt @ tilt / 2)
        for j in range(d):
            centre = mean[j] if diagonal else mean[j] + factor[j, :j] @ z[:j]
            log_p = special.log_ndtr((np.log(room) - centre) / factor[j, j] - tilt[j])
            z[j] = tilt[j] + special.ndtri_exp(log_p + np.log(rng.random(BLOCK)))
            room = np.maximum(room - np.exp(centre + factor[j, j] * z[j]), 1e-300)
            psi += log_p - tilt[j] * z[j]
        blocks.append(np.exp(psi))
    weights = np.concatenate(blocks)
    return weights.mean(), weights.std() / weights.mean() / np.sqrt(weights.size)


def tilted(mean, cov, gamma, shifts, n, seed):
    """Estimator (12), for the right tail of exchangeable terms, which share the draws equally."""
    rng, factor, d = np.random.default_rng(seed), np.linalg.cholesky(cov), len(mean)
    diagonal, total, variance = np.count_nonzero(factor) == d, 0.0, 0.0
    for k, shift in enumerate(shifts):
        whitened, blocks = np.linalg.solve(factor, shift), []
        for start in range(0, n // d, BLOCK):
            z = rng.standard_normal((d, min(BLOCK, n // d - start)))
            y = (np.diag(factor)[:, None] * z if diagonal else factor @ z) + (mean + shift)[:, None]
            hit = (np.exp(y).sum(axis=0) > gamma) & (y[k] == y.max(axis=0))
            blocks.append(hit * np.exp(-(whitened @ z) - whitened @ whitened / 2))
        weights = np.concatenate(blocks)
        total, variance = total + weights.mean(), variance + weights.var() / weights.size
    return total, np.sqrt(variance) / total

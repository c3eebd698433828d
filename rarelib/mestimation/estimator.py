"""Ratios of normalising constants from pooled draws.

Botev and Ridder, "An M-estimator for rare-event probability estimation", section 3. Chemists know the same
estimator as MBAR, and statisticians as Vardi's biased sampling or Geyer's reverse logistic regression.
"""

from __future__ import annotations

import math
import warnings
from dataclasses import replace
from itertools import islice

import numpy as np
from numpy.typing import ArrayLike

from rarelib.core import checks
from rarelib.core.diagnostics import rounding_error
from rarelib.core.estimate import ADVICE, Estimate, ReliabilityWarning, annotate, doubt, stack
from rarelib.core.run import Run, Workers, one_blas_thread
from rarelib.mestimation.covariance import Mixture, batch_means, plug_in, unsampled
from rarelib.mestimation.pool import Pool, first_guess
from rarelib.mestimation.solver import MAX_ITERATIONS, SOLVERS

MIN_OVERLAP = 16  # draws that in effect link a density to the first
NO_OVERLAP = 3  # below this many, the data put no limit on the error
MAX_MEMORY = 0.2  # a chain's autocorrelation time, as a fraction of a batch


def m_estimate(
    log_weights: ArrayLike,
    counts: ArrayLike,
    *,
    method: str = "auto",
    batches: int | None = None,
    workers: Workers = None,
) -> Estimate:
    """Estimate the normalising constants ℓₖ of densities wₖ/ℓₖ, relative to the first, from pooled draws.

    Parameters
    ----------
    log_weights
        An (s, n) array of ln wₖ(Xⱼ), with −∞ outside a density's support. The first ``counts[0]`` columns
        are the draws from the first density, and so on. A factor common to a column may be left out.
    counts
        The number of draws from each density. Any of them may be 0, if the densities that have draws cover
        that density's support between them.
    method
        ``"newton"``, which ``"auto"`` means, or ``"jacobi"``, the paper's slower fixed-point iteration.
    batches
        For draws from Markov chains, in their order: take the errors from this many batch means, such as 30.
        By default the draws count as independent.
    workers
        The number of threads, by default one for each core, or a ``concurrent.futures`` executor.

    Returns
    -------
    Estimate
        One entry for each density; the first is exactly 1. Among the diagnostics, ``covariance`` is that of
        the logarithms, ``overlap`` the number of draws that in effect link a density to the first, and
        ``slides_rel_error`` the error by the formula in Botev's slides, which overstates it.

    Examples
    --------
    The constants of exp(−x²/2) and exp(−x²/8) are in the ratio 2.

    >>> x = np.random.default_rng(1).normal(0, np.repeat([1, 2], 5000))
    >>> ratio = m_estimate([-(x**2) / 2, -(x**2) / 8], [5000, 5000])[1]
    >>> round(ratio.value, 1), round(ratio.rel_error, 3), ratio.reliable
    (2.0, 0.009, True)
    """
    method = checks.choice("method", method, ["auto", *SOLVERS]).replace("auto", "newton")
    run = Run.create(rng=0, workers=workers)
    start = run.cpu_seconds()
    pool = Pool.create(log_weights, counts, run)
    if batches is not None:
        batches = checks.count("batches", batches, least=2)
        if batches > (fewest := pool.counts[pool.sampled].min()):
            raise ValueError(
                f"batches = {batches:,} is more than the {fewest:,} draws of one of the densities"
            )
    with one_blas_thread():
        estimates, covariance = _estimate(pool, method, batches)
    seconds = run.cpu_seconds() - start
    if doubtful := [k for k, estimate in enumerate(estimates) if not estimate.reliable]:
        message = f"The M-estimate is not reliable for densities {doubtful}. {estimates[doubtful[0]].doubts}"
        warnings.warn(message, ReliabilityWarning, stacklevel=2)
    covariance.flags.writeable = False
    return annotate(
        stack([replace(e, method=method, seconds=seconds) for e in estimates]), covariance=covariance
    )


def _estimate(pool: Pool, method: str, batches: int | None) -> tuple[list[Estimate], np.ndarray]:
    counts, n, limit = pool.counts, int(pool.counts.sum()), MAX_ITERATIONS[method]
    guess = first_guess(pool)
    base = np.log(counts[pool.sampled]) - guess
    shifts = list(islice(SOLVERS[method](pool, base), limit))
    mixture = Mixture(counts, base, shifts[-1])
    alone = dict(zip(np.flatnonzero(counts == 0).tolist(), unsampled(pool, mixture), strict=True))
    log_constants = np.empty(len(counts))
    log_constants[counts > 0] = guess - mixture.shift
    log_constants[counts == 0] = [estimate.log_value + math.log(n) for estimate in alone.values()]
    if log_constants[0] == -math.inf:
        raise ValueError("no draw has a positive weight under the first density, so there is no ratio to it")

    covariance, influence = plug_in(pool, mixture, log_constants)
    independent = np.maximum(np.diag(covariance), 0)
    own = np.where(counts > 0, 1 / np.maximum(counts, 1), 1 / n)
    overlap = 1 / (independent + own + own[0])
    memory = np.zeros(len(counts))
    if batches is not None:
        covariance, memory = batch_means(pool, mixture, log_constants, influence, batches)

    estimates = []
    for k, log_ratio in enumerate((log_constants - log_constants[0]).tolist()):
        error = max(math.sqrt(max(covariance[k, k], 0)), rounding_error(log_ratio))
        slides = math.sqrt(independent[k] + own[0]) if counts[0] else math.nan
        found = {"overlap": float(overlap[k]), "slides_rel_error": slides, "iterations": len(shifts)}
        estimate = Estimate(
            log_ratio, error, n, dof=batches - 1.0 if batches else math.inf, diagnostics=found
        )
        if k == 0:
            estimates.append(annotate(replace(estimate, rel_error=0.0), slides_rel_error=0.0))
            continue
        if len(shifts) == limit:
            estimate = doubt(estimate, f"The solver had not converged after {limit:,} {method} iterations.")
        estimates.append(_judge(estimate, memory[k], {i: alone[i] for i in (0, k) if i in alone}))
    return estimates, covariance


def _judge(estimate: Estimate, memory: float, alone: dict[int, Estimate]) -> Estimate:
    """Judge a ratio. `alone` holds those of its two densities that have no draws."""
    overlap = estimate.diagnostics["overlap"]
    if overlap < NO_OVERLAP or estimate.log_value == -math.inf:
        estimate = replace(estimate, rel_error=math.inf)
    if overlap < MIN_OVERLAP:
        reason = f"The densities barely overlap: in effect {overlap:.2g} draws link this one to the first."
        estimate = replace(estimate, rel_error=max(estimate.rel_error, overlap**-0.5))
        return doubt(estimate, f"{reason} Draw more, or add densities in between.")
    for k, own in alone.items():
        if not own.reliable:
            reason = own.doubts.removesuffix(ADVICE)
            return doubt(
                estimate, f"The draws cover density {k} poorly. {reason}Draw from it, or from one near it."
            )
    if memory > MAX_MEMORY:
        return doubt(
            estimate, "The batches are short for the chains' memory. Use fewer, or run longer chains."
        )
    return estimate

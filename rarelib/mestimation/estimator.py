"""Ratios of normalising constants from pooled draws.

Botev and Ridder, "An M-estimator for rare-event probability estimation", section 3. Chemists know the same
estimator as MBAR, and statisticians as Vardi's biased sampling or Geyer's reverse logistic regression.
"""

from __future__ import annotations

import math
import warnings
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np
from numpy.typing import ArrayLike

from rarelib.core import checks
from rarelib.core.diagnostics import rounding_error
from rarelib.core.estimate import ADVICE, Estimate, ReliabilityWarning, annotate, doubt, stack
from rarelib.core.run import Run, Workers, one_blas_thread
from rarelib.mestimation.covariance import Mixture, misfit, plug_in, unsampled
from rarelib.mestimation.memory import BATCHES, Memory, walkers
from rarelib.mestimation.pool import Pool, first_guess
from rarelib.mestimation.solver import MAX_ITERATIONS, SOLVERS

MIN_OVERLAP = 16  # draws that in effect link a density to the first
NO_OVERLAP = 3  # below this many, the data put no limit on the error
MAX_MEMORY = 0.2  # a chain's autocorrelation time, as a fraction of a batch
_OPENING = 2**13  # draws of each density in which to look for chains that take turns
MAX_MISFIT = 5.0  # standard errors; right weights pass it once in a million times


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
        By default the draws count as independent unless their order shows otherwise, and then 32 are taken.
    workers
        The number of threads, by default one for each core, or a ``concurrent.futures`` executor.

    Returns
    -------
    Estimate
        One entry for each density; the first is exactly 1. Among the diagnostics, ``covariance`` is that of
        the logarithms, ``overlap`` the number of draws that in effect link a density to the first,
        ``autocorrelation_time`` the factor by which the draws' order raised the variance, and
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
    memory = Memory.of(pool, partial(mixture.moves, log_constants, influence), batches or BATCHES)
    times, spans, dof = np.ones(len(counts)), np.zeros(len(counts)), math.inf
    if batches is not None or memory.correlated():
        covariance, times, spans = _for_chains(memory, batches or BATCHES, n / len(pool.sampled))
        dof = (batches or BATCHES) - 1.0
    mistake = _mistake(misfit(pool, mixture) / np.sqrt(times.max()), pool.sampled)
    mistake = _interleaved(pool, mixture, log_constants, batches or BATCHES) or mistake

    estimates = []
    for k, log_ratio in enumerate((log_constants - log_constants[0]).tolist()):
        error = max(math.sqrt(max(covariance[k, k], 0)), rounding_error(log_ratio))
        slides = math.sqrt(independent[k] + own[0]) if counts[0] else math.nan
        found = {
            "overlap": float(overlap[k] / times[k]),
            "slides_rel_error": slides,
            "iterations": len(shifts),
            "autocorrelation_time": float(times[k]),
        }
        estimate = Estimate(log_ratio, error, n, dof=dof, diagnostics=found)
        if k == 0:
            estimates.append(annotate(replace(estimate, rel_error=0.0), slides_rel_error=0.0))
            continue
        if len(shifts) == limit:
            estimate = doubt(estimate, f"The solver had not converged after {limit:,} {method} iterations.")
        elif mistake:
            estimate = doubt(estimate, mistake)
        estimates.append(_judge(estimate, spans[k], {i: alone[i] for i in (0, k) if i in alone}))
    return estimates, covariance


def _for_chains(memory: Memory, batches: int, length: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the covariance, the autocorrelation times, and the chains' memory as a fraction of a batch.

    A few batches can agree by chance, so no variance is taken below what the autocorrelation gives.
    """
    covariance, (variances, spans) = memory.covariance(batches), memory.long_run()
    raised = np.sqrt(np.maximum(variances / (np.diag(covariance) + 1e-300), 1.0))
    covariance *= np.outer(raised, raised)
    times = np.maximum(np.diag(covariance) / memory.independent, 1.0)
    return covariance, times, np.maximum(times / length, spans) * batches


def _interleaved(pool: Pool, mixture: Mixture, log_constants: np.ndarray, batches: int) -> str:
    """Say so if a density's draws come from chains that take turns, and remember more than a batch can hold."""
    for k in pool.sampled:
        q = mixture.q(log_constants, pool.draws_from(k)[:, :_OPENING])
        count, memory = walkers(q[k] / q.sum(axis=0))
        if memory * batches > MAX_MEMORY * pool.counts[k]:
            reason = (
                f"The draws of density {k} are autocorrelated at a lag of {count}, as if chains took turns."
            )
            return f"{reason} Put each chain's draws together, in their order."
    return ""


def _mistake(misfits: np.ndarray, sampled: np.ndarray) -> str:
    """Say what is wrong if the draws cannot have come from the densities that the weights describe."""
    worst = int(np.abs(misfits).argmax())
    if abs(misfits[worst]) < MAX_MISFIT:
        return ""
    reason = (
        f"The draws of density {sampled[worst]} do not fit its weights, by {abs(misfits[worst]):.0f} errors."
    )
    if misfits[worst] > 0:
        return f"{reason} Check the weights' scale, such as a temperature, and that any chains have mixed."
    return f"{reason} Check their sign, since a log-weight is minus an energy, and their order and scale."


def _judge(estimate: Estimate, memory: float, alone: dict[int, Estimate]) -> Estimate:
    """Judge a ratio. `alone` holds those of its two densities that have no draws."""
    overlap, time = estimate.diagnostics["overlap"], estimate.diagnostics["autocorrelation_time"]
    if overlap < NO_OVERLAP or estimate.log_value == -math.inf:
        estimate = replace(estimate, rel_error=math.inf)
    if overlap < MIN_OVERLAP:
        chains = f", given an autocorrelation time of {time:.0f}" * (time >= 2)
        reason = (
            f"The densities barely overlap: in effect {overlap:.2g} draws link this one to the first{chains}."
        )
        estimate = replace(estimate, rel_error=max(estimate.rel_error, overlap**-0.5))
        estimate = doubt(estimate, f"{reason} Draw more, or add densities in between.")
    else:
        for k, own in alone.items():
            estimate = replace(
                estimate, rel_error=estimate.rel_error + own.diagnostics.get("unseen_share", 0)
            )
            if not own.reliable:
                reason = f"The draws cover density {k} poorly. {own.doubts.removesuffix(ADVICE)}"
                estimate = doubt(estimate, f"{reason}Draw from it, or from one near it.")
    if memory > MAX_MEMORY:
        reason = "The draws are autocorrelated, and the batches are short for the chains' memory."
        estimate = doubt(estimate, f"{reason} Use fewer batches, or run longer chains.")
    return estimate

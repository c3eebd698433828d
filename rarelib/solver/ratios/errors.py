"""The error bars of an M-estimate, and the reasons to doubt them."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from rarelib.core.diagnostics import rounding_error
from rarelib.core.estimate import ADVICE, Estimate, annotate, doubt
from rarelib.mestimation.covariance import Mixture, misfit, plug_in
from rarelib.mestimation.equations import MAX_ITERATIONS
from rarelib.mestimation.estimator import solve
from rarelib.mestimation.pool import Pool
from rarelib.solver.ratios.autocorrelation import BATCHES, Influences, walkers

_MIN_OVERLAP = 16  # draws that in effect link a density to the first; with fewer, the error is not yet normal
_NO_OVERLAP = 3  # below this many, the data put no limit on the error
_MAX_MEMORY = 0.2  # a chain's autocorrelation time over a batch's length; with more, batches are dependent
_OPENING = 2**13  # draws of each density in which to look for chains that take turns, which is plenty
_MAX_MISFIT = 5.0  # standard errors; right weights pass it once in a million times
_FALSE_OVERFIT = 1e-3  # the chance that right weights seem overfitted; a smaller one would let biases by


def estimate_ratios(pool: Pool, method: str, batches: int | None) -> tuple[list[Estimate], np.ndarray]:
    """Return each density's constant over the first one's, and the covariance of their logarithms."""
    counts, n, limit = pool.counts, int(pool.counts.sum()), MAX_ITERATIONS[method]
    log_constants, mixture, alone, iterations = solve(pool, method)
    covariance, influence = plug_in(pool, mixture, log_constants)
    independent = np.maximum(np.diag(covariance), 0)
    own = np.where(counts > 0, 1 / np.maximum(counts, 1), 1 / n)
    overlap = 1 / (independent + own + own[0])
    influences = Influences.of(pool, partial(mixture.moves, log_constants, influence), batches or BATCHES)
    times, spans, dof = np.ones(len(counts)), np.zeros(len(counts)), math.inf
    if batches is not None or influences.correlated():
        covariance, times, spans = _for_chains(influences, batches or BATCHES, n / len(pool.sampled))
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
            "iterations": iterations,
            "autocorrelation_time": float(times[k]),
        }
        estimate = Estimate(log_ratio, error, n, dof=dof, diagnostics=found)
        if k == 0:
            estimates.append(annotate(replace(estimate, rel_error=0.0), slides_rel_error=0.0))
            continue
        if iterations == limit:
            estimate = doubt(estimate, f"The solver had not converged after {limit:,} {method} iterations.")
        elif mistake:
            estimate = doubt(estimate, mistake)
        estimates.append(_judge(estimate, spans[k], {i: alone[i] for i in (0, k) if i in alone}))
    return estimates, covariance


def _for_chains(
    influences: Influences, batches: int, length: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the covariance, the autocorrelation times, and the chains' memory as a fraction of a batch.

    A few batches can agree by chance, so no variance is taken below what the autocorrelation gives.
    """
    covariance, (variances, spans) = influences.covariance(batches), influences.long_run()
    raised = np.sqrt(np.maximum(variances / (np.diag(covariance) + 1e-300), 1.0))
    covariance *= np.outer(raised, raised)
    times = np.maximum(np.diag(covariance) / influences.independent, 1.0)
    return covariance, times, np.maximum(times / length, spans) * batches


def _interleaved(pool: Pool, mixture: Mixture, log_constants: np.ndarray, batches: int) -> str:
    """Say so if a density's draws come from chains that take turns, and remember more than a batch can hold."""
    for k in pool.sampled:
        q = mixture.q(log_constants, pool.draws_from(k)[:, :_OPENING])
        count, memory = walkers(q[k] / q.sum(axis=0))
        if memory * batches > _MAX_MEMORY * pool.counts[k]:
            reason = f"The draws of density {k} are autocorrelated at a lag of {count}"
            return f"{reason}, as if chains took turns. Put each chain's draws together, in their order."
    return ""


def _mistake(misfits: np.ndarray, sampled: np.ndarray) -> str:
    """Say what is wrong if the draws cannot have come from the densities that the weights describe.

    A density that was fitted to another's draws explains them too well, which gives a negative misfit. The ratio is
    then biased by about as many standard errors as the misfit has.
    """
    worst = int(np.abs(misfits).argmax())
    if misfits[worst] >= _MAX_MISFIT:
        advice = "Check the weights' scale, such as a temperature, and that any chains have mixed."
    elif misfits[worst := int(misfits.argmin())] < special.ndtri(_FALSE_OVERFIT / max(len(sampled) - 1, 1)):
        advice = (
            "No density may be fitted to these same draws: fit it on other draws. Check also the weights' "
            "sign, since a log-weight is minus an energy, and their order and scale."
        )
    else:
        return ""
    size = abs(misfits[worst])
    return f"The draws of density {sampled[worst]} do not fit its weights, by {size:.0f} errors. {advice}"


def _judge(estimate: Estimate, memory: float, alone: dict[int, Estimate]) -> Estimate:
    """Judge a ratio. `alone` holds those of its two densities that have no draws."""
    overlap, time = estimate.diagnostics["overlap"], estimate.diagnostics["autocorrelation_time"]
    if overlap < _NO_OVERLAP or estimate.log_value == -math.inf:
        estimate = replace(estimate, rel_error=math.inf)
    if overlap < _MIN_OVERLAP:
        chains = f", given an autocorrelation time of {time:.0f}" * (time >= 2)
        reason = f"The densities barely overlap: in effect {overlap:.2g} draws link this one to the first"
        estimate = replace(estimate, rel_error=max(estimate.rel_error, overlap**-0.5))
        estimate = doubt(estimate, f"{reason}{chains}. Draw more, or add densities in between.")
    else:
        for k, own in alone.items():
            unseen = own.diagnostics.get("unseen_share", 0)
            estimate = replace(estimate, rel_error=estimate.rel_error + unseen)
            if not own.reliable:
                reason = f"The draws cover density {k} poorly. {own.doubts.removesuffix(ADVICE)}"
                estimate = doubt(estimate, f"{reason}Draw from it, or from one near it.")
    if memory > _MAX_MEMORY:
        reason = "The draws are autocorrelated, and the batches are short for the chains' memory."
        estimate = doubt(estimate, f"{reason} Use fewer batches, or run longer chains.")
    return estimate

"""From tallies to an estimate, and the checks that decide whether its error bar can be trusted."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rarelib.core.estimate import ADVICE, Estimate, annotate, doubt
from rarelib.core.tally import KEPT, Tally

MIN_ESS = 50  # draws that carry the estimate; with fewer, their average is not yet normal
MIN_VARIANCE_ESS = 6  # draws that carry its variance; with fewer, the error bar is itself 40 % uncertain
NO_VARIANCE = 0.5  # weights with P(W > w) ~ w^(-1/k) have no variance from this k, and no mean from 1
MAX_TAIL_INDEX = 0.7  # a designed sampler's weights level off further out, so their estimated k may be higher
MIN_CHAIN_ESS = 400  # states of a chain over its autocorrelation time: a dozen for each of 32 chains
# Further extreme values to allow for. With one, a count that comes out 0 misleads 13 % of the time.
UNSEEN_EXTREMES = 2
RULE_OF_THREE = 3.0  # an event that is expected this often is still absent from one run in twenty
MOST_DISTANT = 1e6  # standard deviations; beyond it a float cannot hold a log-probability to two digits
UNDERFLOW = -750.0  # the logarithm of a number that is 0 as a float

_ROUNDING = 1e-14  # of a logarithm, relative to its size, which allows for fifty roundings
_ROUNDED_STEPS = 10  # a logarithm counts as this much larger, since terms of size 1 may have cancelled in it
_TAIL_SHARE = 20  # the tail is the largest one in this many weights; more would reach into their body
# Standard errors by which the tail index must stay under its limit, since it is only estimated.
_TAIL_MARGIN = 2.0
_MOST_EXTRAPOLATED = 0.002  # of the estimate: its largest weight is then one among hundreds that matter
_NEARLY_CONSTANT = 1e-5  # smooth weights with a smaller error are too even for their largest to matter
_FEW_EXTREMES = 30  # if fewer draws than this carry their variance, rarer ones may hold more of it
_PER_EXTREME = 20.0  # the error bar then allows for this many more such draws

_FEW = "Its error bar rests on about {:.0f} extreme draws. " + ADVICE
_HEAVY = "Its weights have a heavy tail, with index {:.2f}. " + ADVICE


def rounding_error(log_value: Any) -> Any:
    """Return the relative error that rounding alone may leave in a value computed through its logarithm."""
    return _ROUNDING * (_ROUNDED_STEPS + abs(log_value))


def summarise(tallies: Sequence[Tally], smooth: bool = False) -> Estimate:
    """Add up the means of independent strata, and judge the sum.

    `smooth` promises weights without jumps. If those are nearly constant, a variance that rests on a few
    draws calls for a wider error bar and not for a doubt.
    """
    n, hits = sum(t.n for t in tallies), sum(t.hits for t in tallies)
    if hits == 0:
        nothing = Estimate(-math.inf, math.inf, n, diagnostics={"hits": 0, "ess": 0.0})
        return doubt(nothing, f"None of the {n:,} draws hit the event, so 0 says little. {ADVICE}")

    # A draw adds weight / (its stratum's size) to the estimate. All sums below are of those contributions.
    sizes = np.array([t.n for t in tallies], dtype=float)
    log_units = np.array([t.scale for t in tallies]) - np.log(sizes)
    units = np.exp(log_units - (scale := log_units.max()))
    sums, central = np.array([t.sums for t in tallies]), np.array([t.central for t in tallies])
    replicates = units @ sums
    total, m2, m4 = float(replicates.sum()), units**2 @ central[:, 0], units**4 @ central[:, 2]
    if total <= 0:
        nothing = Estimate(-math.inf, math.inf, n, diagnostics={"hits": hits, "ess": 0.0})
        return doubt(nothing, f"Weights of both signs left a negative average. {ADVICE}")

    log_value = float(scale + math.log(total))
    ess = total**2 / (m2 + units**2 @ (sums.sum(axis=1) ** 2 / sizes))
    constant = math.sqrt(m2) / total < rounding_error(log_value)
    variance_ess = float(n) if constant else m2**2 / m4
    if len(replicates) > 1:
        # Sobol points leave an error that comes from rare corners, which the replicates may all have missed.
        # The fourth moment stands in for the one further extreme draw that would have shown it.
        variance = replicates.var(ddof=1) * len(replicates) + m4 / m2 if not constant else 0.0
        dof = len(replicates) - 1.0
    else:  # Satterthwaite's degrees of freedom, from the fourth moment
        variance, dof = units**2 @ (central[:, 0] * sizes / (sizes - 1)), min(2 * variance_ess, n - 1.0)
    rel_error = max(math.sqrt(variance) / total, rounding_error(log_value))
    largest = np.concatenate([t.largest - math.log(t.n) for t in tallies])
    index = tail_index(largest, hits)
    found = {"hits": hits, "ess": float(ess), "variance_ess": float(variance_ess), "tail_index": index}
    found["largest_share"] = math.exp(min(largest.max() - log_value, 0.0))
    estimate = Estimate(log_value, rel_error, n, dof=float(dof), diagnostics=found)
    if smooth and variance_ess < _FEW_EXTREMES and rel_error < _NEARLY_CONSTANT:
        return replace(estimate, rel_error=rel_error * (1 + _PER_EXTREME / variance_ess))
    if ess < MIN_ESS:
        return doubt(estimate, f"Its effective sample size is only {ess:.3g}. {ADVICE}")
    if variance_ess < MIN_VARIANCE_ESS:
        return doubt(estimate, _FEW.format(variance_ess))
    if index > MAX_TAIL_INDEX:
        return doubt(estimate, _HEAVY.format(index))
    return estimate


def check_even_weights(estimate: Estimate) -> Estimate:
    """Doubt nearly constant weights whose little variance comes from a few draws, since rarer ones may hold more."""
    variance_ess = estimate.diagnostics.get("variance_ess", math.inf)
    if estimate.reliable and estimate.rel_error < _NEARLY_CONSTANT and variance_ess < _FEW_EXTREMES:
        return doubt(estimate, _FEW.format(variance_ess))
    return estimate


def check_variance(estimate: Estimate) -> Estimate:
    """Hold weights of which nothing else is known to a stricter test: their variance must clearly exist.

    If it may not, the error bar is too short by what the tail holds beyond the largest weight. That is an
    extrapolation, and is trusted only as a small correction.
    """
    if not estimate.reliable:
        return estimate
    hits, index, top = (estimate.diagnostics[name] for name in ("hits", "tail_index", "largest_share"))
    feared = index * (1 + _TAIL_MARGIN / math.sqrt(tail_size(hits)))
    if feared <= NO_VARIANCE:
        return estimate
    if top * feared >= _MOST_EXTRAPOLATED * (1 - feared):
        return doubt(estimate, _HEAVY.format(index))
    beyond = top * feared / (1 - feared)
    return annotate(replace(estimate, rel_error=estimate.rel_error + beyond), unseen_share=beyond)


def tail_size(hits: int) -> int:
    """Return how many of the largest weights count as their tail."""
    return min(KEPT, max(hits // _TAIL_SHARE, 2), hits)


def tail_index(log_weights: np.ndarray, hits: int) -> float:
    """Return Hill's estimate of the tail index from the largest weights."""
    top = np.sort(log_weights)[-tail_size(hits) :]
    return float(np.mean(top[1:] - top[0])) if len(top) > 1 else math.inf


def check_mixing(estimate: Estimate, autocorrelation_time: float, states: int) -> Estimate:
    """Doubt an estimate whose chains, of `states` states in all, are too short for their memory."""
    estimate = annotate(estimate, autocorrelation_time=float(autocorrelation_time))
    if states >= MIN_CHAIN_ESS * autocorrelation_time:
        return estimate
    reason = f"Its chains mix slowly: {states:,} states with an autocorrelation time of {autocorrelation_time:.3g}."
    return doubt(estimate, f"{reason} {ADVICE}")


def autocorrelation(series: np.ndarray) -> np.ndarray:
    """Return the autocorrelation at every lag, of one chain or of several, a row each, about their common mean."""
    centred = np.atleast_2d(series) - np.mean(series)
    length = centred.shape[1]
    padded = 1 << (2 * length - 1).bit_length()
    covariance = np.fft.irfft((np.abs(np.fft.rfft(centred, padded)) ** 2).sum(axis=0))[:length]
    return covariance / covariance[0] if covariance[0] > 0 else np.ones(length)


def autocorrelation_time(series: np.ndarray) -> float:
    """Return the integrated autocorrelation time, summed over Geyer's (1992) initial positive sequence."""
    correlation = autocorrelation(series)
    pairs = correlation[: len(correlation) // 2 * 2].reshape(-1, 2).sum(axis=1)
    return max(2 * float(pairs[np.logical_and.accumulate(pairs > 0)].sum()) - 1, 1.0)

"""The right tail by integrating out the largest term.

The estimators of Asmussen and Kroese (2006) and of Kortschak and Hashorva (2013), as in Botev, Salomone and
Mackinlay, "Accurate computation of the distribution of sums of dependent log-normals", equation (7)
and section 3.4.2.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from scipy import special

from rarelib.core.draws import Draws
from rarelib.core.estimate import Estimate
from rarelib.core.run import Run
from rarelib.core.sampling import Stratum, sample, sample_strata
from rarelib.lognormal.asymptotics import exchangeable, term_shares
from rarelib.lognormal.gibbs import stretches
from rarelib.lognormal.right import check_unseen, sum_and_top
from rarelib.lognormal.terms import Terms
from rarelib.numerics.factor import correlate
from rarelib.numerics.interval import log_probability

_CELLS = 2**16  # in the grid on which the unseen part of the event is bounded


def asmussen_kroese(terms: Terms, gamma: float, run: Run) -> Estimate:
    """Estimate P(S > γ) for iid terms by d · P(X > max(γ − sum of the others, largest other)): (7)."""
    if not _iid(terms):
        raise ValueError(
            "method 'asmussen_kroese' needs independent terms with one mean, variance and weight; "
            "'modified_asmussen_kroese' takes any model"
        )
    centre, sd = terms.mean[0] - math.log(gamma), terms.sd[0]
    estimate = sample(partial(_last_term, terms.dim, centre, sd), max(terms.dim - 1, 1), run)
    return _check_small_terms(estimate, terms.dim, centre, sd)


def modified_asmussen_kroese(terms: Terms, gamma: float, run: Run) -> Estimate:
    """Estimate Σ_k P(S > γ, X_k is largest), each with the normal coordinate along Σe_k integrated exactly.

    The draws are shared among the terms as in the tilted estimator, which is never worse than picking k.
    """
    level = math.log(gamma)
    strata = [
        Stratum(partial(_along_line, terms, level, k), terms.dim, share)
        for k, share in enumerate(term_shares(terms, level))
    ]
    estimate = sample_strata(strata, run)
    if _iid(terms):
        return _check_small_terms(estimate, terms.dim, terms.mean[0] - level, terms.sd[0])
    return estimate


def _iid(terms: Terms) -> bool:
    return exchangeable(terms) and (terms.dim == 1 or abs(terms.cov[0, 1]) <= 1e-12 * terms.cov[0, 0])


def _last_term(d: int, centre: float, sd: float, draws: Draws) -> np.ndarray:
    y = draws.normal()[: d - 1]
    y *= sd
    y += centre
    total, top = sum_and_top(y)
    with np.errstate(divide="ignore"):
        needed = np.maximum(np.log1p(-np.minimum(total, 1)), top)
    return math.log(d) + special.log_ndtr((centre - needed) / sd)


def _along_line(terms: Terms, level: float, k: int, draws: Draws) -> np.ndarray:
    y = correlate(terms.factor, terms.mean - level, draws.normal())
    slopes = np.repeat(terms.cov[:, [k]] / terms.cov[k, k], draws.size, axis=1)
    y -= slopes * y[k]
    ends = (stretches(y, slopes) - (terms.mean[k] - level)) / terms.sd[k]
    log_p = log_probability(ends[2], ends[3], ends[3] - ends[2])
    if terms.cov[k].min() < 0:
        return np.logaddexp(log_p, log_probability(ends[0], ends[1], ends[1] - ends[0]))
    return log_p


def _check_small_terms(estimate: Estimate, d: int, centre: float, sd: float) -> Estimate:
    """Doubt an iid estimate that missed the sums made large by many moderate terms.

    The moments of the weights bound the largest of them, and so the least size m that any draw asked of the
    last term. The draws then say nothing about {S > γ, every term below m}, whose probability is computed.
    """
    if d == 1 or not math.isfinite(estimate.log_value):
        return estimate
    spread = estimate.n * estimate.rel_error / estimate.diagnostics["variance_ess"] ** 0.25
    log_tail = min(estimate.log_value + math.log1p(spread) - math.log(d), 0.0)
    return check_unseen(estimate, _log_capped_tail(d, centre, sd, centre - sd * special.ndtri_exp(log_tail)))


def _log_capped_tail(d: int, centre: float, sd: float, log_cap: float) -> float:
    """Return a lower bound on ln P(Σ exp(y) > 1, every y < log_cap), for iid y ~ N(centre, sd²).

    Terms are rounded down to a grid, and convolved under an exponential tilt that centres their sum on 1.
    """
    cells = _CELLS // d
    width = math.exp(min(log_cap, 0.0)) / cells
    if d * (cells - 1) * width <= 1:
        return -math.inf
    sizes = width * np.arange(cells)
    log_above = np.append(0.0, special.log_ndtr((centre - np.log(sizes + width)) / sd))
    with np.errstate(divide="ignore"):
        log_mass = log_above[:-1] + np.log(-np.expm1(np.minimum(np.diff(log_above), 0)))
    low, high = -10.0, 40.0
    for _ in range(30):  # bisection on the logarithm of the tilt
        tilt = math.exp(middle := (low + high) / 2)
        tilted = special.softmax(log_mass + tilt * sizes)
        low, high = (middle, high) if d * (tilted @ sizes) < 1 else (low, middle)
    sums = width * np.arange(_CELLS)
    density = np.fft.irfft(np.fft.rfft(tilted, _CELLS) ** d)[sums > 1] - 1e-13  # less the FFT's round-off
    tail = np.maximum(density, 0) @ np.exp(-tilt * (sums[sums > 1] - 1))
    return d * special.logsumexp(log_mass + tilt * sizes) - tilt + math.log(tail) if tail > 0 else -math.inf

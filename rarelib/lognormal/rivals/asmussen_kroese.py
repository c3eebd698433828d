"""The right tail by integrating out the largest term.

The estimators of Asmussen and Kroese (2006) and of Kortschak and Hashorva (2013), as in Botev, Salomone and
Mackinlay, "Accurate computation of the distribution of sums of dependent log-normals", equation (7)
and section 3.4.2.
"""

import math
from functools import partial

import numpy as np
from scipy import special

from rarelib.core.draws import Draws
from rarelib.core.sampling import Stratum
from rarelib.lognormal.asymptotics import exchangeable, term_shares
from rarelib.lognormal.gibbs import stretches
from rarelib.lognormal.right import Estimator, sum_and_top
from rarelib.lognormal.terms import Terms
from rarelib.numerics.factor import correlate
from rarelib.numerics.interval import log_probability


def asmussen_kroese(terms: Terms, gamma: float) -> Estimator:
    """Estimate P(S > γ) for iid terms by d · P(X > max(γ − sum of the others, largest other)): (7)."""
    if not exchangeable(terms) or (terms.dim > 1 and abs(terms.cov[0, 1]) > 1e-12 * terms.cov[0, 0]):
        raise ValueError(
            "method 'asmussen_kroese' needs independent terms with one mean, variance and weight; "
            "'modified_asmussen_kroese' takes any model"
        )
    d, centre, sd = terms.dim, terms.mean[0] - math.log(gamma), terms.sd[0]
    stratum = Stratum(partial(_iid_kernel, d, centre, sd), max(d - 1, 1))
    return Estimator([stratum], lambda y: _given_others(centre, sd, np.sort(y, axis=0)[:-1].copy()))


def modified_asmussen_kroese(terms: Terms, gamma: float) -> Estimator:
    """Estimate Σ_k P(S > γ, X_k is largest), each with the normal coordinate along Σe_k integrated exactly.

    The draws are shared among the terms as in the tilted estimator, which is never worse than picking k.
    """
    level = math.log(gamma)
    shares = term_shares(terms, level)
    strata = [Stratum(partial(_line_kernel, terms, level, k), terms.dim, shares[k]) for k in range(terms.dim)]

    def log_weights(y: np.ndarray) -> np.ndarray:
        largest = y.argmax(axis=0)
        return _along_lines(terms, level, largest, y) - np.log(shares[largest])

    return Estimator(strata, log_weights)


def _iid_kernel(d: int, centre: float, sd: float, draws: Draws) -> np.ndarray:
    y = draws.normal()[: d - 1]
    y *= sd
    y += centre
    return _given_others(centre, sd, y)


def _given_others(centre: float, sd: float, y: np.ndarray) -> np.ndarray:
    """Return the logarithm of (7) for each column of y, which holds ln(X/γ) for all the terms but the largest."""
    total, top = sum_and_top(y)
    with np.errstate(divide="ignore"):
        needed = np.maximum(np.log1p(-np.minimum(total, 1)), top)
    return math.log(len(y) + 1) + special.log_ndtr((centre - needed) / sd)


def _line_kernel(terms: Terms, level: float, k: int, draws: Draws) -> np.ndarray:
    y = correlate(terms.factor, terms.mean - level, draws.normal())
    return _along_lines(terms, level, np.full(draws.size, k), y)


def _along_lines(terms: Terms, level: float, k: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return ln P(S > γ, X_k is largest) on the line along Σe_k through each column of y. Each column has its k."""
    slopes = (terms.cov / np.diag(terms.cov)).take(k, axis=1)
    ends = stretches(y - slopes * y[k, np.arange(len(k))], slopes)
    ends = (ends - (terms.mean[k] - level)) / terms.sd[k]
    log_p = log_probability(ends[2], ends[3], ends[3] - ends[2])
    if terms.cov.min() < 0:  # The sum can then also be large where X_k is small.
        return np.logaddexp(log_p, log_probability(ends[0], ends[1], ends[1] - ends[0]))
    return log_p

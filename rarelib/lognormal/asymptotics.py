"""Formulas for the far right tail, where one term alone makes the sum large.

Botev, Salomone and Mackinlay, "Accurate computation of the distribution of sums of dependent
log-normals", equation (5) and section 3.2.1.
"""

import math

import numpy as np
from scipy import special

from rarelib.core.estimate import Estimate
from rarelib.core.run import Run
from rarelib.lognormal.terms import Terms
from rarelib.numerics.special import LOG_SQRT_2PI

EVEN_SHARE = 0.1  # of the draws, spread evenly over the terms

_NO_ERROR_BAR = "An asymptotic formula has no error bar and can be far off. Use method='auto' for one."


def asymptotic(terms: Terms, gamma: float, run: Run) -> Estimate:
    """Return Σ P(X_k > γ), equation (5). It takes no account of the correlations."""
    return Estimate(log_asymptote(terms, math.log(gamma)), math.nan, doubts=_NO_ERROR_BAR)


def second_order(terms: Terms, gamma: float, run: Run) -> Estimate:
    """Return equation (5) plus d(d − 1) E[X₂ | X₁ = γ] f(γ), where f is the density of one term.

    The second term is that of Kortschak and Hashorva (2014): the others give the large term a head start.
    """
    if not exchangeable(terms):
        raise ValueError(
            "method 'second_order' needs terms with one mean, one variance, one weight and one correlation; "
            "'asymptotic' and 'auto' take any model"
        )
    level, d, sd = math.log(gamma), terms.dim, terms.sd[0]
    log_value = log_asymptote(terms, level)
    if d > 1:
        rho, z = terms.cov[0, 1] / sd**2, (level - terms.mean[0]) / sd
        log_other = terms.mean[0] + rho * sd * z + (1 - rho**2) * sd**2 / 2
        log_density = -(z**2) / 2 - LOG_SQRT_2PI - math.log(sd) - level
        log_value = float(np.logaddexp(log_value, math.log(d * (d - 1)) + log_other + log_density))
    return Estimate(log_value, math.nan, doubts=_NO_ERROR_BAR)


def log_exceedances(terms: Terms, level: float) -> np.ndarray:
    """Return ln P(ln X_k > level) for each term."""
    return special.log_ndtr((terms.mean - level) / terms.sd)


def log_asymptote(terms: Terms, level: float) -> float:
    """Return the logarithm of equation (5) at γ = exp(level)."""
    return float(special.logsumexp(log_exceedances(terms, level)))


def term_shares(terms: Terms, level: float) -> np.ndarray:
    """Return the share of the draws for each event "S > γ and X_k is largest".

    The paper's rule is n_k ∝ P(X_k > γ). A term with a large mean and a small variance is often the largest
    though it hardly ever exceeds γ alone, so a tenth of the draws is spread evenly. That costs at most 5 % in
    relative error, and nothing when the terms have one law.
    """
    return (1 - EVEN_SHARE) * special.softmax(log_exceedances(terms, level)) + EVEN_SHARE / terms.dim


def exchangeable(terms: Terms) -> bool:
    """Return whether the terms have one mean, one variance and one correlation, up to rounding."""
    pattern = np.where(np.eye(terms.dim, dtype=bool), terms.cov[0, 0], terms.cov[0, -1])
    same_cov = np.abs(terms.cov - pattern).max() <= 1e-12 * terms.cov[0, 0]
    return bool(same_cov and np.ptp(terms.mean) <= 1e-12 * terms.sd[0])

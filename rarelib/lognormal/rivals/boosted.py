"""The right tail by inflating the covariance: alone, and as the second half of ISVE.

Both are from Asmussen, Blanchet, Juneja and Rojas-Nandayapa (2011). Equation numbers are those of Botev,
Salomone and Mackinlay, "Accurate computation of the distribution of sums of dependent log-normals".
"""

import math
from functools import partial

import numpy as np
from scipy import special

from rarelib.core import checks
from rarelib.core.draws import Draws
from rarelib.core.estimate import Estimate, annotate, doubt
from rarelib.core.run import Run
from rarelib.core.sampling import FIRST_ROUND, default_budget, sample, until_precise
from rarelib.lognormal.asymptotics import log_asymptote
from rarelib.lognormal.exceedance import EXTRA, draw_exceedance
from rarelib.lognormal.right import sum_and_top
from rarelib.lognormal.right_tilt import nearest_points
from rarelib.lognormal.terms import Terms
from rarelib.numerics.factor import correlate


def variance_boosted(terms: Terms, gamma: float, run: Run, theta: float | None = None) -> Estimate:
    """Estimate P(S > γ) from draws with covariance Σ/(1 − θ): (6). See `default_theta` for the default."""
    level = math.log(gamma)
    theta = _boost(terms, level, theta)
    return annotate(sample(partial(_boosted, terms, level, theta, math.inf), terms.dim, run), theta=theta)


def isve(terms: Terms, gamma: float, run: Run, theta: float | None = None) -> Estimate:
    """Estimate P(max X > γ) under f₁, and the residual P(S > γ, max X ≤ γ) by (6): equations (8) to (10).

    Each part gets half of the draws. The estimate is reliable only if that of the residual is, for the error
    bar says nothing about a residual that was not seen.
    """
    level = math.log(gamma)
    theta = _boost(terms, level, theta)
    attempt = partial(_isve, terms, level, theta)
    return until_precise(attempt, run, first=FIRST_ROUND, budget=default_budget(terms.dim))


def default_theta(terms: Terms, level: float) -> float:
    """Return the θ that gives the draws the mean square radius that Z has in the event.

    That is the cross-entropy optimum. The event is taken to be the half-space at its most likely point, at
    distance β, where E‖Z‖² = d + βφ(β)/Φ̄(β). So θ is 0 for a common event and tends to 1 for a rare one.
    """
    beta = math.sqrt(nearest_points(terms, level)[1].min())
    excess = beta * math.sqrt(2 / math.pi) / special.erfcx(beta / math.sqrt(2))
    return min(float(excess / (terms.dim + excess)), 1 - 1e-15)


def _boost(terms: Terms, level: float, theta: float | None) -> float:
    value = default_theta(terms, level) if theta is None else checks.number("theta", theta)
    if not 0 <= value < 1:
        raise ValueError(f"theta must be a single number with 0 <= theta < 1; got {theta!r}")
    return value


def _isve(terms: Terms, level: float, theta: float, n: int, run: Run) -> Estimate:
    d, half = terms.dim, max(n // 2, 2)
    kernel = partial(_largest_exceeds, terms, level, log_asymptote(terms, level))
    if d == 1:  # there is no residual
        return annotate(sample(kernel, d + EXTRA, run.child(0, n=n, rtol=None)), theta=theta)
    main = sample(kernel, d + EXTRA, run.child(0, n=max(n - half, 2), rtol=None))
    rest = sample(partial(_boosted, terms, level, theta, 0.0), d, run.child(1, n=half, rtol=None))
    log_value = float(np.logaddexp(main.log_value, rest.log_value))
    share = math.exp(rest.log_value - log_value)
    # Two terms above γ may be too rare to turn up (Lemma 1). The error is then that of one such draw, not 0.
    parts = [(main, (1 - share) * max(main.rel_error, 1 / main.n))]
    parts += [(rest, share * rest.rel_error)] if share > 0 else []
    rel_error = math.hypot(*(error for _, error in parts))
    dof = 1 / sum((error / rel_error) ** 4 / part.dof for part, error in parts)
    found = {
        "theta": theta,
        "residual_share": share,
        "residual_hits": rest.diagnostics["hits"],
        "residual_ess": rest.diagnostics["ess"],
        "variance_ess": rest.diagnostics.get("variance_ess", 0.0),
        "tail_index": rest.diagnostics.get("tail_index", math.inf),
    }
    estimate = Estimate(log_value, rel_error, main.n + rest.n, dof=dof, diagnostics=found)
    if rest.reliable:
        return estimate
    return doubt(estimate, f"The residual P(S > x, no term > x) is not under control. {rest.doubts}")


def _largest_exceeds(terms: Terms, level: float, log_total: float, draws: Draws) -> np.ndarray:
    return log_total - np.log(draw_exceedance(terms, level, draws)[1])


def _boosted(terms: Terms, level: float, theta: float, ceiling: float, draws: Draws) -> np.ndarray:
    """Weigh inflated draws that have S > γ and no ln(X/γ) above the ceiling."""
    z = draws.normal()
    z /= math.sqrt(1 - theta)
    log_weights = -terms.dim / 2 * math.log1p(-theta) - theta / 2 * np.einsum("ji,ji->i", z, z)
    total, top = sum_and_top(correlate(terms.factor, terms.mean - level, z))
    return np.where((total > 1) & (top <= ceiling), log_weights, -np.inf)

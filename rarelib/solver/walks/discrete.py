"""Check and read a user's discrete law, which may be that of a step or of the number of steps."""

import math
from typing import Any

import numpy as np

from rarelib.walk.step import name_of, quiet

MASS_NOISE = 1e-10  # the absolute error that rounding may leave in an sf that is one minus a cdf
MASS_SLACK = 2e-5  # SciPy accepts a list of probabilities whose sum is about this far from 1
TINY = -600.0  # a log-probability this small may be followed by others that underflowed


def discrete_name(law: Any, argument: str) -> str:
    """Return what to call a discrete law in a message. Refuse one that still lacks its parameters."""
    from scipy import stats

    family = getattr(law, "dist", law)
    if isinstance(law, type) or (isinstance(law, stats.rv_discrete) and law.numargs):
        raise ValueError(
            f"{argument} must be a frozen distribution: call {name_of(law)} with its parameters, as in "
            "stats.poisson(100)"
        )
    if not isinstance(family, stats.rv_discrete):
        return str(law)
    given = [*map(str, getattr(law, "args", ()))]
    given += [f"{key}={value}" for key, value in getattr(law, "kwds", {}).items()]
    return f"{'rv_discrete' if hasattr(family, 'xk') else name_of(family)}({', '.join(given)})"


@quiet()
def read_discrete(law: Any, least: float, most: float, horizon: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Return a law's first values, their log-probabilities, and the log-probability of the larger ones.

    A list of values is read whole. Any other law is read up to `horizon` steps from its least value, or from 0.
    """
    family, loc = getattr(law, "dist", law), 0.0
    if hasattr(family, "xk"):
        values, log_p = family.xk + (least - family.xk[0]), np.log(family.pk)
        return values[log_p > -np.inf], log_p[log_p > -np.inf], -math.inf
    # SciPy loses values to rounding if their location is no whole number.
    if family is not law and least % 1:
        shapes = {name: value for name, value in law.kwds.items() if name != "loc"}
        loc = law.args[-1] if len(law.args) > family.numargs else law.kwds.get("loc", 0.0)
        law = family(*law.args[: family.numargs], **shapes)
        least, most = law.support()
    start, stop = (least, least + horizon) if least > -math.inf else (-horizon, horizon)
    m = start + np.arange(min(most, stop) - start + 1.0)
    log_p = np.log(law.pmf(m))  # more accurate than most logpmfs, until it underflows
    log_p[log_p < TINY] = law.logpmf(m[log_p < TINY])
    log_p, log_rest = np.fmax(log_p, -np.inf), -math.inf  # A pmf may overflow to NaN where it is negligible.
    if most > m[-1]:
        rest = float(law.sf(m[-1]) if hasattr(law, "sf") else law.ccdf(m[-1]))
        # A smaller rest may be noise. Then we take as much as is left by a pmf that falls like m⁻².
        log_rest = math.log(rest) if rest > MASS_NOISE else float(log_p[-1] + math.log(horizon))
    return m[log_p > -np.inf] + loc, log_p[log_p > -np.inf], log_rest


def log_total(log_terms: Any) -> float:
    """Return the logarithm of a sum, which may be empty."""
    top = np.max(log_terms, initial=-np.inf)
    return float(top + np.log(np.exp(np.subtract(log_terms, top)).sum())) if np.isfinite(top) else float(top)


def tilted_moments(
    values: np.ndarray, masses: np.ndarray, thetas: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return ln E exp(θY) for each θ, and the mean of Y when its law is tilted by exp(θY)."""
    terms = np.multiply.outer(thetas, values) + np.log(masses)
    top = terms.max(axis=-1)
    weights = np.exp(np.maximum(terms - top[..., None], TINY))  # An exp that underflows is slow.
    return top + np.log(weights.sum(axis=-1)), weights @ values / weights.sum(axis=-1)


def coarsened(values: np.ndarray, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a like law on about a thousand values. Each is the mean of neighbours with a like size and a like tail."""
    logits = np.log(np.cumsum(masses)) - np.log(np.cumsum(masses[::-1])[::-1])
    sizes = (values - values[0]) / (np.ptp(values) or 1.0)
    groups = np.floor(20 * np.sign(logits) * np.sqrt(np.abs(logits))) + np.floor(200 * sizes)
    starts = np.flatnonzero(np.diff(groups, prepend=np.nan))
    totals = np.add.reduceat(masses, starts)
    return np.add.reduceat(masses * values, starts) / totals, totals / totals.sum()

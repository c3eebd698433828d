"""The probability that a standard normal vector lies in a smooth domain: section 6 of the paper, and beyond.

The paper moves the mean to the most likely point. That misses every other such point, and its weights have no
variance if the boundary curves round the origin. So "auto" draws from a mixture: a standard normal law at each
most likely point, and laws fitted to a pilot sample of the event. The pilot is no part of the estimate.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from rarelib.core import checks
from rarelib.core.diagnostics import allow_for_unseen
from rarelib.core.draws import Draws
from rarelib.core.estimate import Estimate, annotate, doubt
from rarelib.core.run import Run, Seed, Workers, estimate_each
from rarelib.core.sampling import sample
from rarelib.gaussian.smooth.domain import MAX_MODES, Domain, find_modes
from rarelib.gaussian.smooth.mixture import Mixture
from rarelib.gaussian.smooth.pilot import adapt, neglected_parts, weighted_draws

MAX_DIM = 500
MAX_PARTS = 16  # of the domain, beyond those whose most likely points the search finds
COMMON = 0.2  # from this probability on, counting does as well as anything


def smooth_probability(
    g: Callable[[np.ndarray], ArrayLike],
    dim: int,
    *,
    method: str = "auto",
    n: float | None = None,
    rtol: float | None = None,
    rng: Seed = None,
    workers: Workers = None,
    points: str | None = None,
) -> Estimate:
    """Estimate P(g(Z) ≥ 0 in every component), for Z standard normal in `dim` dimensions.

    Parameters
    ----------
    g
        Maps an (n, dim) array, a point in each row, to shape (n,) or (n, k). Use columns for an intersection
        and ``np.maximum`` for a union. It needs no gradient but should be piecewise smooth. It is called from
        several threads unless ``workers=1``, and on about 10⁵ points before the estimate's own draws.
    dim
        The number of normal variables, at most 500.
    method
        ``"auto"``: a mixture over all the most likely points that a search finds, fitted to the domain's shape.
        ``"mean_shift"``: one normal law about the nearest of them. ``"crude"``: counting.
    n, rtol, rng, workers, points
        As for `Gaussian.probability`.

    Notes
    -----
    No search can promise to find a small, isolated part of the domain towards which g does not slope.

    Examples
    --------
    >>> both_tails = smooth_probability(lambda z: abs(z[:, 0]) - 4, dim=2, rng=1)
    >>> print(f"{both_tails.value:.1e}", both_tails.diagnostics["modes"])
    6.3e-05 2
    """
    if not callable(g):
        raise ValueError(f"g must be a function; got {type(g).__name__}")
    checks.choice("method", method, ["auto", "mean_shift", "crude"])
    domain, run = Domain(g, checks.count("dim", dim, most=MAX_DIM)), Run.create(n, rtol, rng, workers, points)
    return estimate_each(lambda _, run: _estimate(domain, method, run), None, method, run)


def _estimate(domain: Domain, method: str, run: Run) -> Estimate:
    rng, origin = run.generator(0), np.zeros((1, domain.dim))
    share = domain.contains(rng.standard_normal((1021, domain.dim)), strict=True).mean()
    if method == "crude" or (method == "auto" and share >= COMMON):
        return _average(domain, Mixture.about(origin), run, sobol=method == "auto")
    modes, strays = find_modes(domain, rng)
    if not len(modes) and not len(strays) and not share:
        reason = "No point with g ≥ 0 was found, so the domain may be empty."
        reason += " Check the sign of g, and give an intersection as columns."
        return doubt(Estimate(-math.inf, math.inf, diagnostics={"modes": 0}), reason)
    centres = modes[:MAX_MODES] if len(modes) else strays[np.argsort(np.sum(strays**2, axis=1))[:16]]
    centres = centres if len(centres) else origin
    mixture = Mixture.about(centres[:1]) if method == "mean_shift" else adapt(domain, centres, rng)
    neglected = neglected_parts(domain, mixture, strays, rng)
    if method == "auto" and 0 < len(neglected) <= MAX_PARTS:
        mixture = adapt(domain, np.vstack([centres, neglected]), rng)
        neglected = neglected_parts(domain, mixture, strays, rng)
    estimate = annotate(_average(domain, mixture, run, sobol=method == "auto"), modes=len(modes))
    if not len(modes):
        reason = "No most likely point was found, so part of the domain may have been missed. Make g smooth."
        return doubt(estimate, reason)
    if len(neglected) or _misses(
        mixture, modes[1:] if method == "mean_shift" else modes[MAX_MODES:], estimate
    ):
        advice = "Use method='auto'." if method == "mean_shift" else "Split the domain into parts."
        return doubt(estimate, f"The domain has parts that the draws seldom reach. {advice}")
    return estimate


def _misses(mixture: Mixture, others: np.ndarray, estimate: Estimate) -> bool:
    """Return whether the half-space behind any of the other modes matters and gets few draws."""
    floor = estimate.log_value + math.log(min(0.1 * estimate.rel_error, 1e-3))
    important = others[special.log_ndtr(-np.linalg.norm(others, axis=1)) > floor]
    return any(mode.any() and estimate.n * mixture.share_beyond(mode) < 100 for mode in important)


def _average(domain: Domain, mixture: Mixture, run: Run, *, sobol: bool) -> Estimate:
    estimate = sample(partial(_kernel, domain, mixture), domain.dim + 1, run, sobol=sobol)
    counting = not mixture.centres.any() and not mixture.fitted
    return allow_for_unseen(estimate, 0.0) if counting else estimate


def _kernel(domain: Domain, mixture: Mixture, draws: Draws) -> np.ndarray:
    return weighted_draws(domain, mixture, draws)[1]

"""The probability that a standard normal vector lies in a smooth domain: section 6 of the paper, and beyond.

The paper moves the mean to the most likely point. That misses every other such point, and its weights have no
variance if the boundary curves round the origin. So "auto" draws from a mixture: a standard normal law at each
most likely point, and laws fitted to a pilot sample of the event. The pilot is no part of the estimate.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from rarelib.core.diagnostics import UNSEEN_EXTREMES, check_variance, summarise
from rarelib.core.draws import Draws
from rarelib.core.estimate import Estimate, annotate, doubt
from rarelib.core.run import Run
from rarelib.core.sampling import Stratum, sample_strata
from rarelib.core.tally import Tally
from rarelib.gaussian.domain import Domain, refuse_nan
from rarelib.solver.safeguards import guarded
from rarelib.solver.smooth.mixture import Component, Mixture
from rarelib.solver.smooth.pilot import (
    adapt,
    fit_part,
    neglected_parts,
    rough_estimate,
    weighted_draws,
    witnesses,
)
from rarelib.solver.smooth.search import MAX_MODES, find_modes

MAX_PARTS = 16  # of the domain, beyond those whose most likely points the search finds
COMMON = 0.2  # from this probability on, counting does as well as anything
_FIRST_LOOK = 1021  # plain draws; a prime, so that a g with its axes swapped cannot return the right shape
# Draws: few beside the search, and enough for the defensive laws to show what a corner misses.
_FIRST_ROUND = 2**15
_CHECK_DRAWS = 2**14  # of "auto", to check "mean_shift" to a few per cent
_REFITS = 2  # since a large neglected part can crowd out the smaller ones
_UNDERSAMPLED = 100  # a part whose weights are this many times the probability gets a law of its own
_OUT_OF_REACH = 4096  # and at this many, the first round would hit it only 8 times even if it held everything
_OUTLIERS = 3  # witnesses; so few may stray that far within a part that is well served
_NEGLIGIBLE = 1e-3  # of the probability; draws at which g is NaN are rare, and may weigh up to this


def probability(domain: Domain, method: str, run: Run) -> Estimate:
    rng, origin = run.generator(0), np.zeros((1, domain.dim))
    margins = domain.margin(plain := rng.standard_normal((_FIRST_LOOK, domain.dim)))
    refuse_nan(plain[np.isnan(margins)])
    share = np.mean(margins >= 0)
    if method == "crude" or (method == "auto" and share >= COMMON):
        counted = _average(domain, Mixture.about(origin), -math.inf, run, sobol=method == "auto")
        return guarded(counted, log_max_weight=0.0)
    modes, strays = find_modes(domain, rng)
    if not len(modes) and not len(strays) and not share:
        reason = "No point with g ≥ 0 was found, so the domain may be empty."
        reason += " Check the sign of g, and give an intersection as columns."
        return doubt(Estimate(-math.inf, math.inf, diagnostics={"modes": 0}), reason)
    nearest = strays[np.argsort(np.sum(strays**2, axis=1))[:MAX_PARTS]]
    centres = modes[:MAX_MODES] if len(modes) else np.vstack([nearest, origin])
    others = witnesses(domain, strays, rng)
    fitted = _fit(domain, centres, others, rng)
    mixture = fitted if method == "auto" else Mixture.about(centres[:1])
    log_p = rough_estimate(domain, fitted, rng)
    estimate = annotate(_average(domain, mixture, log_p, run, sobol=method == "auto"), modes=len(modes))
    if not len(modes):
        reason = "No most likely point was found, so part of the domain may have been missed. Make g smooth."
        return doubt(estimate, reason)
    unused = modes[1:] if method == "mean_shift" else modes[MAX_MODES:]
    unreached = neglected_parts(domain, fitted, others, log_p, _OUT_OF_REACH)
    lost = unreached and (len(unreached[0]) > _OUTLIERS or len(unreached) > MAX_PARTS)
    if lost or _misses(mixture, unused, estimate):
        advice = (
            "Use method='auto'." if method == "mean_shift" and not lost else "Split the domain into parts."
        )
        return doubt(estimate, f"The domain has parts that the draws seldom reach. {advice}")
    if method == "auto":
        return estimate
    check = partial(_average, domain, fitted, log_p, run.child(1, n=_CHECK_DRAWS, rtol=None), sobol=True)
    return guarded(estimate, second_opinion=check)


def _fit(domain: Domain, centres: np.ndarray, others: np.ndarray, rng: np.random.Generator) -> Mixture:
    """Fit a mixture about the centres, and again with a law for each part that it proves to neglect."""
    mixture = adapt(domain, centres, [], rng)
    parts: list[Component] = []
    for _ in range(_REFITS):
        neglected = neglected_parts(
            domain, mixture, others, rough_estimate(domain, mixture, rng), _UNDERSAMPLED
        )
        if not neglected:
            break
        parts += [fit_part(domain, seeds, 0.2, rng) for seeds in neglected[: MAX_PARTS // _REFITS]]
        mixture = adapt(domain, centres, parts, rng)
    return mixture


def _misses(mixture: Mixture, others: np.ndarray, estimate: Estimate) -> bool:
    """Return whether the half-space behind any of the other modes matters and gets few draws."""
    floor = estimate.log_value + math.log(min(0.1 * estimate.rel_error, 1e-3))
    important = others[special.log_ndtr(-np.linalg.norm(others, axis=1)) > floor]
    return any(mode.any() and estimate.n * mixture.share_beyond(mode) < 100 for mode in important)


def _average(domain: Domain, mixture: Mixture, log_p: float, run: Run, *, sobol: bool) -> Estimate:
    kernel = partial(_kernel, domain, mixture, log_p + math.log(_NEGLIGIBLE))
    return sample_strata(
        [Stratum(kernel, domain.dim + 1)], run, sobol=sobol, conclude=_conclude, first=_FIRST_ROUND
    )


def _conclude(tallies: list[Tally]) -> Estimate:
    """Where a corner fits, the weights are nearly constant but for a few, so allow for more of the largest."""
    estimate = check_variance(summarise(tallies))
    unseen = UNSEEN_EXTREMES * estimate.diagnostics.get("largest_share", 0.0)
    return replace(estimate, rel_error=math.hypot(estimate.rel_error, unseen))


def _kernel(domain: Domain, mixture: Mixture, log_negligible: float, draws: Draws) -> np.ndarray:
    return weighted_draws(domain, mixture, draws, log_negligible)[1]

"""Run the search and the pilots, sample from the mixture, and doubt a result that may have missed a part."""

import math
from functools import partial

import numpy as np
from scipy import special

from rarelib.core.diagnostics import UNSEEN_EXTREMES, check_variance, summarise
from rarelib.core.draws import Draws
from rarelib.core.estimate import Estimate, annotate, doubt, widen
from rarelib.core.run import Run
from rarelib.core.sampling import Stratum, sample_strata
from rarelib.core.tally import Tally
from rarelib.gaussian.domain import Domain
from rarelib.solver.probes import Probes
from rarelib.solver.safeguards import guarded
from rarelib.solver.smooth import pilot
from rarelib.solver.smooth.mixture import Mixture, refuse_nan, weighted_draws
from rarelib.solver.smooth.search import MAX_DESIGN_POINTS, find_design_points

_COMMON = 0.2  # from this probability on, counting does as well as anything
_FIRST_LOOK = 1021  # plain draws; a prime, so that a g with its axes swapped cannot return the right shape
_FIRST_ROUND = 2**15  # draws; enough for the defensive laws to show what a corner misses
_CHECK_DRAWS = 2**14  # draws of "auto", which check "mean_shift" to a few per cent
_OUT_OF_REACH = 4096  # times the probability; under 8 draws of the first round can have so large a weight
_OUTLIERS = 3  # up to this many test points may have such a weight by chance
_ENOUGH_DRAWS = 100  # behind a design point that the mixture lacks, for its part to count as sampled
_NEGLIGIBLE = 1e-3  # of the probability; draws at which g is NaN are rare, and may weigh up to this


def probability(domain: Domain, method: str, run: Run) -> Estimate:
    """Estimate the probability of a domain, by the method "auto", "mean_shift" or "crude"."""
    rng, origin = run.generator(0), np.zeros((1, domain.dim))
    margins = domain.margin(plain := rng.standard_normal((_FIRST_LOOK, domain.dim)))
    refuse_nan(plain[np.isnan(margins)])
    hit_rate = np.mean(margins >= 0)
    if method == "crude" or (method == "auto" and hit_rate >= _COMMON):
        counted = _average(domain, Mixture.about(origin), -math.inf, run, sobol=method == "auto")
        return guarded(counted, log_max_weight=0.0)
    points, hits = find_design_points(domain, rng)
    if not len(points) and not len(hits) and hit_rate == 0:
        reason = "No point with g ≥ 0 was found, so the domain may be empty."
        reason += " Check the sign of g, and give an intersection as columns, one for each condition."
        return doubt(Estimate(-math.inf, math.inf, diagnostics={"modes": 0}), reason)
    nearest = hits[np.argsort(np.sum(hits**2, axis=1))[: pilot.MAX_PARTS]]
    centres = points[:MAX_DESIGN_POINTS] if len(points) else np.vstack([nearest, origin])
    tests = pilot.make_test_points(domain, hits, rng)
    fitted = pilot.fit_mixture(domain, centres, tests, rng)
    mixture = fitted if method == "auto" else Mixture.about(centres[:1])
    log_p = pilot.rough_estimate(domain, fitted, rng)
    estimate = annotate(_average(domain, mixture, log_p, run, sobol=method == "auto"), modes=len(points))
    if not len(points):
        reason = "No most likely point was found, so part of the domain may have been missed. Make g smooth."
        return doubt(estimate, reason)
    # The fullest neglected part comes first. The fitted mixture is judged even if it only gives a second opinion.
    parts = pilot.neglected_parts(domain, fitted, tests, log_p, _OUT_OF_REACH)
    lost = parts and (len(parts[0]) > _OUTLIERS or len(parts) > pilot.MAX_PARTS)
    if lost or _neglects_any(mixture, unused=points[len(mixture.centres) :], estimate=estimate):
        advice = "Split the domain into parts." if lost or method == "auto" else "Use method='auto'."
        return doubt(estimate, f"The domain has parts that the draws seldom reach. {advice}")
    if method == "auto":
        return estimate
    check = partial(_average, domain, fitted, log_p, run.child(1, n=_CHECK_DRAWS, rtol=None), sobol=True)
    return guarded(estimate, second_opinion=check)


def _neglects_any(mixture: Mixture, unused: np.ndarray, estimate: Estimate) -> bool:
    """Return whether the half-space behind any unused design point, other than the origin, gets too few draws.

    A half-space matters if it holds a tenth of the standard error, or a thousandth of the estimate.
    """
    floor = estimate.log_value + math.log(min(0.1 * estimate.rel_error, 1e-3))
    important = unused[special.log_ndtr(-np.linalg.norm(unused, axis=1)) > floor]
    shares = (mixture.share_beyond(point) for point in important if point.any())
    return any(estimate.n * share < _ENOUGH_DRAWS for share in shares)


def _average(domain: Domain, mixture: Mixture, log_p: float, run: Run, *, sobol: bool) -> Estimate:
    """Average the weights. A NaN from g is an error, unless that draw's weight is negligible beside exp(log_p)."""
    stratum = Stratum(partial(_kernel, domain, mixture, log_p + math.log(_NEGLIGIBLE)), domain.dim + 1)
    probes = pilot.probe(domain, mixture, run.generator(2)) if mixture.fitted else None
    return sample_strata([stratum], run, sobol=sobol, conclude=partial(_conclude, probes), first=_FIRST_ROUND)


def _conclude(probes: Probes | None, tallies: list[Tally]) -> Estimate:
    """Widen the error bar as if two more draws had the largest weight, or by what the probes find out of reach."""
    estimate = check_variance(summarise(tallies))
    unseen = probes.unseen(tallies[0], estimate.n, estimate.log_value) if probes and tallies[0].hits else 0.0
    return widen(estimate, max(unseen, UNSEEN_EXTREMES * estimate.diagnostics.get("largest_share", 0.0)))


def _kernel(domain: Domain, mixture: Mixture, log_negligible: float, draws: Draws) -> np.ndarray:
    return weighted_draws(domain, mixture, draws, log_negligible)[1]

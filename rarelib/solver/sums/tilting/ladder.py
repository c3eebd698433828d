"""Find the caps and the tilt exp(θS) for each rung of the ladder, so that the mean of S is at the threshold of 1.

A log-normal law can be tilted upwards only if it is cut off at a cap. So we split the event by its largest *excess*,
which is the most by which any term exceeds its typical size. On the lowest rung, every term is below its cap. On each
further rung, one term *jumps* to between the last caps and the next, so the others need less tilt. The top rung has no
caps and no tilt. The ladder only steers the sampler in `largest`, which is unbiased for any ladder.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from rarelib.numerics.truncated import draw_between
from rarelib.solver.sums.tilting.skewed import moments

_FIRST_EXCESS = 1.25  # at the lowest caps, in standard deviations of S; less would hold little of the event
_RUNG_HEIGHT = 0.5  # in standard deviations of S, so that the laws of neighbouring rungs overlap
_UNTILTED = 0.5  # a tilt that moves S by fewer standard deviations is dropped, and ends the ladder
_MOST_RUNGS = 100  # a longer ladder ends so far out that one term is all that matters
_MOST_STEPS = 60  # of the search for θ, which usually needs a handful
_LONGEST_STEP = 3.0  # of that search, in standard deviations of S, since the slope changes on the way
_SETTLED = 0.05  # a step of fewer standard deviations no longer moves the proposal


class Jumps(NamedTuple):
    """The law of the term that jumps: each term's log-chance of being that one, and its normal law between two caps."""

    log_masses: np.ndarray
    means: np.ndarray
    sd: np.ndarray
    floors: np.ndarray
    medians: np.ndarray


class Rung(NamedTuple):
    """The tilted law below some caps. Its `slopes` and `bends` describe a normal fit, as in `Skewed`."""

    tilt: float
    caps: np.ndarray
    slopes: np.ndarray
    bends: np.ndarray
    spread: float  # the standard deviation of S
    log_mass: float  # about how much of the event it holds
    jumps: Jumps | None


class Prior(NamedTuple):
    """The law of Y before the tilt: a normal vector plus a common shift of variance `shared`."""

    mean: np.ndarray
    cov: np.ndarray
    shared: float
    least_spread: float


def typical_sizes(mean: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return sizes that add up to 1. A large variance adds to a term's mean only through its rare jumps."""
    return special.softmax(mean + np.minimum(variances, 1) / 2)


def ladder(prior: Prior, call: bool) -> list[Rung]:
    """Return the rungs, the lowest first, or none if the threshold is in the body or very far out."""
    variances = np.diag(prior.cov)
    typical = typical_sizes(prior.mean, variances)
    excess = _FIRST_EXCESS * math.sqrt(typical**2 @ np.minimum(variances, 1))
    links = prior.cov - np.diag(variances)
    squares = links**2
    rungs: list[Rung] = []
    while len(rungs) < _MOST_RUNGS:
        last = rungs[-1] if rungs else None
        rung = _solve(prior, links, squares, np.log(typical + excess), last, call)
        if rung.tilt * rung.spread < _UNTILTED:
            top = np.full(len(typical), math.inf)
            return [*rungs, _solve(prior, links, squares, top, last, call)] if rungs else []
        rungs.append(rung)
        excess += min(_RUNG_HEIGHT * rung.spread, excess)
    return []


def _solve(
    prior: Prior, links: np.ndarray, squares: np.ndarray, caps: np.ndarray, last: Rung | None, call: bool
) -> Rung:
    """Find the tilt of one rung together with its normal fit.

    Given normal fits for the other terms, each term has a normal law, which expectation propagation calls its *cavity*.
    We integrate the term's own tilt and cap against that law, and refit. The cavities are taken to second order in the
    covariances between terms (`links`, with their `squares`), so that a step costs O(d²).
    """
    own, top = np.diag(prior.cov), bool(np.isinf(caps[0]))
    tilt, slopes, gains = 0.0, np.zeros(len(own)), np.zeros(len(own))
    if last is not None and not top:
        tilt, slopes = max(last.tilt - _RUNG_HEIGHT / last.spread, 0.0), last.slopes
    for _ in range(_MOST_STEPS):
        variances = own + np.clip(squares @ gains, -own / 2, own)
        means = prior.mean + prior.shared * tilt + links @ slopes + (own - variances) * slopes
        log_factors, y, yy, sizes, xx, xy = moments(means, variances, tilt, caps)
        previous, slopes, gains = slopes, (y - means) / variances, (yy - variances) / variances**2
        responses = xy / variances
        echoes = links @ responses
        total, jumps = sizes.sum(), None
        if last is not None:
            jumps = _jumps(means, variances, last.caps, caps, tilt, call)
            jumps = jumps._replace(log_masses=jumps.log_masses - log_factors)
            more = np.exp(jumps.medians) - sizes + echoes * (jumps.medians - y) / variances
            total += special.softmax(jumps.log_masses) @ more
        spread = math.sqrt(max(xx.sum() + responses @ echoes + prior.shared, prior.least_spread**2))
        step = min(max((1 - total) / spread, -_LONGEST_STEP, -tilt * spread), _LONGEST_STEP)
        change = slopes - previous
        if top or max(abs(step), math.sqrt(abs(change @ links @ change))) < _SETTLED:
            break
        tilt += step / spread
        slopes = slopes + responses * step / spread
    cavities = slopes @ links @ slopes + (own - variances) @ slopes**2 + gains @ squares @ gains / 2
    log_mass = log_factors.sum() - cavities / 2 - tilt - prior.shared * tilt**2 / 2
    log_mass += 0 if jumps is None else special.logsumexp(jumps.log_masses)
    log_mass -= math.log1p(math.sqrt(2 * math.pi) * tilt * spread)
    return Rung(tilt, caps, slopes, 1 / yy - 1 / variances, spread, float(log_mass), jumps)


def _jumps(
    means: np.ndarray, variances: np.ndarray, floors: np.ndarray, caps: np.ndarray, tilt: float, call: bool
) -> Jumps:
    """Return the law of a jump. Between two caps we replace θ exp(y) by its chord, which keeps the law normal."""
    # The top rung has no tilt, but a call's payoff grows like exp(y) there.
    chords = tilt * (np.exp(caps) - np.exp(floors)) / (caps - floors) if tilt else float(call)
    moved, sd = means + chords * variances, np.sqrt(variances)
    middles, log_masses = np.empty((2, len(means)))
    halves = np.full(len(sd), 0.5)  # A draw from these uniform numbers is the median.
    draw_between((floors - moved) / sd, (caps - moved) / sd, math.nan, halves, middles, log_masses)
    log_masses += tilt * np.exp(floors) + chords * ((means + moved) / 2 - floors * bool(tilt))
    return Jumps(log_masses, moved, sd, floors, moved + sd * middles)

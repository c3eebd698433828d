"""The pilot runs, which fit a mixture to a smooth domain and test it. None of their draws enters the estimate.

A mixture is fitted to *particles*: weighted draws that are resampled, and then spread over the domain by Metropolis
steps. Particles cannot show a part that the mixture never reaches. So the mixture is also judged at *test points*,
which come from the search. A test point that has a huge weight lies in a part that the mixture neglects.
"""

import math

import numpy as np
from scipy import special

from rarelib.core.draws import Draws
from rarelib.gaussian.domain import Domain, nearest_point
from rarelib.solver.probes import Probes
from rarelib.solver.smooth.corner import Corner
from rarelib.solver.smooth.mixture import Component, Mixture, weighted_draws

MAX_PARTS = 16  # neglected parts that get laws of their own, since each law slows every draw
_REFITS = 2  # a large neglected part can crowd out the smaller ones, so we look twice
_UNDERSAMPLED = 100  # a part whose weights are this many times the probability gets a law of its own
_DEFENCE = 0.2  # the share of the draws that stays with the first mixture, whatever the particles say
_PLAIN = 0.1  # the share of plain draws in the first mixture; they bound every weight
_SHAPED = 16  # design points that get laws of their own shape, since each law slows every draw
_FAINTEST = 15.0  # a part whose centre is this much less likely than the event, in logarithms, cannot matter
_TEST_POINTS = 256  # enough to show each part; if there are fewer hits, they are copied
_TEST_COORDINATES = 2**18  # in all the test points, which limits their number in many dimensions
_TEST_MOVES = 60  # in these, most test points forget how far out they were found
_ACCEPTANCE = 0.3  # steps are tuned to this rate, which is near the best for a random walk
_DRAWS = 4096  # in a round; they give the probability to a few per cent
_PARTICLES = 2048  # enough to fit a covariance in some dozens of dimensions
_PROBE_MOVES = 12  # in these, a particle's coordinates forget their distances from the faces
_MOVES = (6, 6, 12, 24, 24, 48, 48)  # in each round; only a hard domain needs more than two rounds


def fit_mixture(domain: Domain, centres: np.ndarray, tests: np.ndarray, rng: np.random.Generator) -> Mixture:
    """Fit a mixture about the centres, and again with a law for each part that the test points show it to neglect."""
    mixture = _adapt(domain, centres, [], rng)
    laws: list[Component] = []
    for _ in range(_REFITS):
        parts = neglected_parts(domain, mixture, tests, rough_estimate(domain, mixture, rng), _UNDERSAMPLED)
        if not parts:
            break
        laws += [_fit_part(domain, part, 0.2, rng) for part in parts[: MAX_PARTS // _REFITS]]
        mixture = _adapt(domain, centres, laws, rng)
    return mixture


def rough_estimate(domain: Domain, mixture: Mixture, rng: np.random.Generator) -> float:
    """Return the logarithm of the probability, from one round of draws."""
    log_weights = weighted_draws(domain, mixture, Draws(domain.dim + 1, _DRAWS, rng))[1]
    return float(special.logsumexp(log_weights)) - math.log(_DRAWS)


def probe(domain: Domain, mixture: Mixture, rng: np.random.Generator) -> Probes:
    """Weigh fresh particles. They enter the slivers that a corner cuts off a curved boundary, where draws are rare."""
    z, log_weights = weighted_draws(domain, mixture, Draws(domain.dim + 1, _DRAWS, rng))
    if (log_mass := special.logsumexp(log_weights)) == -math.inf:
        return Probes(np.empty(0), np.empty(0))
    chosen = rng.choice(_DRAWS, _DRAWS, p=special.softmax(log_weights))
    log_weights = mixture.log_weights(_spread(domain, z[chosen], _PROBE_MOVES, 0.5, rng)[0])
    return Probes(log_weights, np.exp(log_mass - log_weights) / _DRAWS**2)


def make_test_points(domain: Domain, hits: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Move points of the domain towards where their own part has its probability. Each tunes its own step."""
    if not len(hits):
        return hits
    size = int(np.clip(len(hits), _TEST_POINTS, _TEST_COORDINATES // domain.dim))
    z, steps = np.resize(rng.permutation(hits), (size, domain.dim)), np.full((size, 1), 0.2)
    for _ in range(_TEST_MOVES):
        accepted = _crank_nicolson(domain, z, steps, rng)
        steps = np.minimum(steps * np.exp(accepted[:, None] - _ACCEPTANCE), 1.0)
    return z


def neglected_parts(
    domain: Domain, mixture: Mixture, z: np.ndarray, log_p: float, ratio: float
) -> list[np.ndarray]:
    """Group the test points z whose weights exceed `ratio` times the probability. The fullest group comes first.

    Two points are in one part if their midpoint is in the domain. A part that is too far out to matter is left out.
    """
    if not len(z):
        return []
    log_weights, parts = mixture.log_weights(z), []
    # The points that add most to the variance come first. Within a part, they tend to be the nearest.
    order = np.argsort(np.round(np.sum(z**2, axis=1) / 2 - log_weights, 6), kind="stable")
    z = z[order[log_weights[order] > log_p + math.log(ratio)]][:_TEST_POINTS]
    while len(z):
        together = domain.contains((z + z[0]) / 2) | (np.arange(len(z)) == 0)
        # A few points may still be very far out, and they would drag the part's centre with them. So we take the
        # mean of the first k points, for the k that brings it nearest. Noise adds dim / k to its squared length.
        k = np.arange(1, together.sum() + 1)
        squares = np.sum(np.cumsum(z[together], axis=0) ** 2, axis=1) / k**2 - domain.dim / k
        if squares.min() / 2 < _FAINTEST - log_p:
            parts.append(z[together])
        z = z[~together]
    return sorted(parts, key=len, reverse=True)


def _adapt(domain: Domain, points: np.ndarray, laws: list[Component], rng: np.random.Generator) -> Mixture:
    """Fit a mixture in rounds. Each round draws, resamples by weight, spreads the particles, and fits them.

    The first mixture has laws about the design `points`, and the `laws` of any further parts of the domain.
    """
    centres = np.vstack([points, *(law.mean for law in laws)])
    thin = [*_thin_parts(domain, points[:_SHAPED], rng), *laws]
    corners = [corner for point in points[:_SHAPED] if point.any() and (corner := Corner.at(domain, point))]
    corners += [corner.loosened() for corner in corners if len(corner.axes) > 1]
    first = Mixture.about(points).plus(corners, 0.3).plus(thin, 0.5)
    if len(centres) > 8:  # So many centres may lie on a sphere, which one wide law serves better.
        sd = math.sqrt(max((centres[0] @ centres[0] + 2) / domain.dim, 1.0))
        first = first.plus([Component.round(domain.dim, sd)], 0.2)
    mixture = first = first.plus([Component.round(domain.dim, 1.0)], _PLAIN)
    step, size = 0.5, _DRAWS if len(centres) <= 4 else 4 * _DRAWS
    for done, moves in enumerate(_MOVES):
        z, log_weights = weighted_draws(domain, mixture, Draws(domain.dim + 1, size, rng))
        if log_weights.max() == -math.inf:
            break
        weights = special.softmax(log_weights)
        if done >= 2 and 1 / (weights @ weights) > 0.03 * size:
            break
        # A part of the domain gets particles by the root of its mass, so that one unlucky round cannot lose it.
        nearest = _nearest(centres, z)
        weights /= np.sqrt(np.bincount(nearest, weights)[nearest] + 1e-300)
        chosen = rng.choice(size, _PARTICLES, p=weights / weights.sum())
        particles, step = _spread(domain, z[chosen], moves, step, rng)
        nearest = _nearest(centres, particles)
        large = np.flatnonzero(np.bincount(nearest) >= 48)
        fitted = [Component.fit(particles[nearest == j], centres[j]) for j in large]
        if nearest.min() < nearest.max():
            fitted.append(Component.fit(particles, np.zeros(domain.dim)))
        mixture = first.plus(fitted, 0.3)
        shares = _DEFENCE * mixture.shares + (1 - _DEFENCE) * mixture.best_shares(particles)
        mixture = mixture._replace(shares=shares)
    return mixture


def _nearest(centres: np.ndarray, z: np.ndarray) -> np.ndarray:
    return np.argmax(z @ centres.T - np.sum(centres**2, axis=1) / 2, axis=1)


def _fit_part(domain: Domain, points: np.ndarray, step: float, rng: np.random.Generator) -> Component:
    """Fit a law to the part of the domain in which some points lie, once copies of them have spread over it."""
    particles = _spread(domain, np.resize(points, (512, domain.dim)), 96, step, rng)[0]
    return Component.fit(particles, particles.mean(axis=0))


def _thin_parts(domain: Domain, centres: np.ndarray, rng: np.random.Generator) -> list[Component]:
    """Return a law for each centre near which the domain is too thin for a standard normal law to find it."""
    laws = []
    for centre in centres:
        noise = rng.standard_normal((512, domain.dim))
        if all(domain.contains(centre + sd * noise).mean() > 0.02 for sd in (0.3, 1.0)):
            continue
        for depth in 0.1 ** np.arange(1, 10):
            inner = nearest_point(domain, centre, depth)
            inner = centre if inner is None else inner
            if domain.contains(inner[None])[0]:
                laws.append(_fit_part(domain, inner, depth, rng))
                break
    return laws


def _spread(
    domain: Domain, z: np.ndarray, moves: int, step: float, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Move the particles by pairs of Metropolis steps for the normal law in the domain.

    The first is a Crank–Nicolson step, which works in any dimension. Its size is tuned, and returned too. The
    second adds the difference of two other particles (ter Braak 2006), and so follows a long, thin domain.
    """
    for _ in range(moves):
        accept = _crank_nicolson(domain, z, np.minimum(step * 3 ** rng.uniform(-1, 1, (len(z), 1)), 1.0), rng)
        step = min(step * math.exp(3 * (accept.mean() - _ACCEPTANCE)), 1.0)

        one, other = rng.integers(len(z), size=(2, len(z)))
        moved = z + 10 ** rng.uniform(-1, 0.2, (len(z), 1)) * (z[one] - z[other])
        accept = np.einsum("ij,ij->i", moved - z, moved + z) / 2 < rng.standard_exponential(len(z))
        accept[accept] = domain.contains(moved[accept])
        z[accept] = moved[accept]
    return z, step


def _crank_nicolson(domain: Domain, z: np.ndarray, steps: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Move the rows of z in place by a step that keeps the normal law, and return which stayed in the domain."""
    moved = np.sqrt(1 - steps**2) * z + steps * rng.standard_normal(z.shape)
    accept = domain.contains(moved)
    z[accept] = moved[accept]
    return accept

"""Fit an importance-sampling mixture to a smooth domain, from particles that spread over the event."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from rarelib.core.draws import Draws, to_normal
from rarelib.gaussian.domain import Domain, nearest_point, refuse_nan
from rarelib.solver.smooth.corner import Corner
from rarelib.solver.smooth.mixture import Component, Mixture

DEFENCE = 0.2  # the share of draws that stays with the first mixture, whatever the particles say
_PLAIN = 0.1  # of that mixture, plain draws: they bound every weight, and so see any part that is not rare
_SHAPED = 16  # most likely points that get laws of their own shape
_FAINTEST = 15.0  # a part whose centre is this much less likely than the event, in logarithms, cannot matter
# A few strays are copied up to the first; the second limits coordinates.
_FEWEST_WITNESSES, _WANDERING = 256, 2**18
_WANDER = 60  # moves, in which a witness forgets how wide its scout was
_ACCEPTANCE = 0.3  # steps are tuned to this rate, near the best for a random walk
_DRAWS, _PARTICLES = 4096, 2048
_MOVES = (6, 6, 12, 24, 24, 48, 48)  # in each round; only a hard domain needs more than two rounds


def weighted_draws(
    domain: Domain, mixture: Mixture, draws: Draws, log_negligible: float = math.inf
) -> tuple[np.ndarray, np.ndarray]:
    """Return rows drawn from the mixture, and their log-weights. A draw takes dim + 1 uniform numbers.

    Far out, g may be NaN. Such a draw counts as outside if its weight is negligible, and is otherwise an error.
    """
    u = draws.uniform()
    z = mixture.draw(u[0], to_normal(u[1:]).T)
    margin, log_weights = domain.margin(z), np.full(draws.size, -math.inf)
    if (unknown := z[np.isnan(margin)]).size:
        refuse_nan(unknown[mixture.log_weights(unknown) > log_negligible])
    log_weights[margin >= 0] = mixture.log_weights(z[margin >= 0])
    return z, log_weights


def rough_estimate(domain: Domain, mixture: Mixture, rng: np.random.Generator) -> float:
    """Return the logarithm of the probability, from one round of draws."""
    log_weights = weighted_draws(domain, mixture, Draws(domain.dim + 1, _DRAWS, rng))[1]
    return float(special.logsumexp(log_weights)) - math.log(_DRAWS)


def adapt(domain: Domain, modes: np.ndarray, parts: list[Component], rng: np.random.Generator) -> Mixture:
    """Fit a mixture in rounds: draw, resample by weight, let the particles spread over the event, and refit.

    It starts from laws about the most likely points, and from those of any further `parts` of the domain.
    """
    centres = np.vstack([modes, *(part.mean for part in parts)])
    thin = [*_thin_parts(domain, modes[:_SHAPED], rng), *parts]
    corners = [corner for mode in modes[:_SHAPED] if mode.any() and (corner := Corner.at(domain, mode))]
    first = Mixture.about(modes).plus(corners, 0.3).plus(thin, 0.5).plus(_halo(centres), 0.2)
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
        shares = DEFENCE * mixture.shares + (1 - DEFENCE) * mixture.best_shares(particles)
        mixture = mixture._replace(shares=shares)
    return mixture


def witnesses(domain: Domain, strays: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Let points of the domain wander to where their own part's probability lies, each at its own pace."""
    if not len(strays):
        return strays
    size = int(np.clip(len(strays), _FEWEST_WITNESSES, _WANDERING // domain.dim))
    z, steps = np.resize(rng.permutation(strays), (size, domain.dim)), np.full((size, 1), 0.2)
    for _ in range(_WANDER):
        accepted = _crank_nicolson(domain, z, steps, rng)
        steps = np.minimum(steps * np.exp(accepted[:, None] - _ACCEPTANCE), 1.0)
    return z


def neglected_parts(
    domain: Domain, mixture: Mixture, z: np.ndarray, log_p: float, heavy: float
) -> list[np.ndarray]:
    """Return the witnesses in each part that may matter and that the mixture seldom reaches, the fullest first.

    Those are the witnesses z that weigh `heavy` times the probability. Two are in one part if their midpoint is inside.
    """
    if not len(z):
        return []
    log_weights, parts = mixture.log_weights(z), []
    order = np.argsort(np.round(np.sum(z**2, axis=1) / 2 - log_weights, 6), kind="stable")
    z = z[order[log_weights[order] > log_p + math.log(heavy)]][:_FEWEST_WITNESSES]
    while len(z):
        together = domain.contains((z + z[0]) / 2) | (np.arange(len(z)) == 0)
        centre = z[together].mean(axis=0)
        if (centre @ centre - domain.dim / together.sum()) / 2 < _FAINTEST - log_p:
            parts.append(z[together])
        z = z[~together]
    return sorted(parts, key=len, reverse=True)


def fit_part(domain: Domain, seeds: np.ndarray, step: float, rng: np.random.Generator) -> Component:
    """Fit a law to the part of the domain in which some points lie, once copies of them have spread over it."""
    particles = _spread(domain, np.resize(seeds, (512, domain.dim)), 96, step, rng)[0]
    return Component.fit(particles, particles.mean(axis=0))


def _nearest(centres: np.ndarray, z: np.ndarray) -> np.ndarray:
    return np.argmax(z @ centres.T - np.sum(centres**2, axis=1) / 2, axis=1)


def _halo(centres: np.ndarray) -> list[Component]:
    """Return a wide law about the origin if the most likely points are many, as on a sphere."""
    count, dim = centres.shape
    sd = math.sqrt(max((centres[0] @ centres[0] + 2) / dim, 1.0))
    return [Component.round(dim, sd)] if count > 8 else []


def _thin_parts(domain: Domain, centres: np.ndarray, rng: np.random.Generator) -> list[Component]:
    """Return a law for each centre near which the domain is too thin for a standard normal law to find it."""
    parts = []
    for centre in centres:
        noise = rng.standard_normal((512, domain.dim))
        if all(domain.contains(centre + sd * noise).mean() > 0.02 for sd in (0.3, 1.0)):
            continue
        for depth in 0.1 ** np.arange(1, 10):
            seed = nearest_point(domain, centre, depth)
            seed = centre if seed is None else seed
            if domain.contains(seed[None])[0]:
                parts.append(fit_part(domain, seed, depth, rng))
                break
    return parts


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

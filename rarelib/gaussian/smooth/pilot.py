"""Fit an importance-sampling mixture to a smooth domain, from particles that spread over the event."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from rarelib.core.draws import Draws, to_normal
from rarelib.gaussian.smooth.domain import Domain, nearest_point
from rarelib.gaussian.smooth.mixture import Component, Mixture

DEFENCE = 0.2  # the share of draws that stays with the first mixture, whatever the particles say
_DRAWS, _PARTICLES = 4096, 2048
_MOVES = (6, 6, 12, 24, 24, 48, 48)  # in each round; only a hard domain needs more than two rounds


def weighted_draws(domain: Domain, mixture: Mixture, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
    """Return rows drawn from the mixture, and their log-weights. A draw takes dim + 1 uniform numbers."""
    u = draws.uniform()
    z = mixture.draw(u[0], to_normal(u[1:]).T)
    inside, log_weights = domain.contains(z, strict=True), np.full(draws.size, -math.inf)
    log_weights[inside] = mixture.log_weights(z[inside])
    return z, log_weights


def adapt(domain: Domain, centres: np.ndarray, rng: np.random.Generator) -> Mixture:
    """Fit a mixture in rounds: draw, resample by weight, let the particles spread over the event, and refit."""
    thin = _thin_parts(domain, centres[:16], rng)
    mixture = first = Mixture.about(centres).plus(thin, 0.5).plus(_halo(centres), 0.2)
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


def neglected_parts(
    domain: Domain, mixture: Mixture, strays: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return a centre for each part of the domain that scouts hit, that may matter, and that the mixture misses.

    The hits first wander to where their part's probability lies. Two are in one part if their midpoint is inside.
    """
    if not len(strays):
        return strays
    nearest = np.argsort(np.sum(strays**2, axis=1).round(6), kind="stable")
    z = _spread(domain, np.resize(strays[nearest[:256]], (256, domain.dim)), 40, 0.2, rng)[0]
    log_weights = weighted_draws(domain, mixture, Draws(domain.dim + 1, _DRAWS, rng))[1]
    log_p = special.logsumexp(log_weights) - math.log(_DRAWS)
    z, centres = z[mixture.log_weights(z) > log_p + math.log(_DRAWS)], []
    while len(z):
        together = domain.contains((z + z[0]) / 2) | (np.arange(len(z)) == 0)
        centre = z[together].mean(axis=0)
        if (centre @ centre - domain.dim / together.sum()) / 2 < 15 - log_p:
            centres.append(centre)
        z = z[~together]
    return np.reshape(centres, (-1, domain.dim))


def _nearest(centres: np.ndarray, z: np.ndarray) -> np.ndarray:
    return np.argmax(z @ centres.T - np.sum(centres**2, axis=1) / 2, axis=1)


def _halo(centres: np.ndarray) -> list[Component]:
    """Return a wide law about the origin if the most likely points are many, as on a sphere."""
    count, dim = centres.shape
    sd = math.sqrt(max((centres[0] @ centres[0] + 2) / dim, 1.0))
    return [Component(np.zeros(dim), sd, np.empty((0, dim)), np.empty(0))] if count > 8 else []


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
                parts.append(
                    Component.fit(_spread(domain, np.tile(seed, (512, 1)), 96, depth, rng)[0], centre)
                )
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
        size = np.minimum(step * 3 ** rng.uniform(-1, 1, (len(z), 1)), 1.0)
        moved = np.sqrt(1 - size**2) * z + size * rng.standard_normal(z.shape)
        accept = domain.contains(moved)
        z[accept] = moved[accept]
        step = min(step * math.exp(3 * (accept.mean() - 0.3)), 1.0)

        one, other = rng.integers(len(z), size=(2, len(z)))
        moved = z + 10 ** rng.uniform(-1, 0.2, (len(z), 1)) * (z[one] - z[other])
        accept = np.einsum("ij,ij->i", moved - z, moved + z) / 2 < rng.standard_exponential(len(z))
        accept[accept] = domain.contains(moved[accept])
        z[accept] = moved[accept]
    return z, step

"""`m_estimate`: the last density's constant over the first's, from draws that each run makes afresh."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import signal, special, stats

import rarelib as rl
from audit.family import Problem, family, log_uniform

GROUP = "m_estimate"


def autoregressive(rng: Generator, size: int, memory: float, walkers: int = 1) -> np.ndarray:
    """Return standard normal states of stationary chains, which take turns if there are several."""
    noise = rng.standard_normal((-(-size // walkers), walkers))
    noise[1:] *= math.sqrt(1 - memory**2)
    return signal.lfilter([1], [1, -memory], noise, axis=0).ravel()[:size]


def ask(
    label: str,
    laws: list[Any],
    counts: list[int],
    states: Callable[[Generator, int], np.ndarray] = Generator.standard_normal,
    sign: int = 1,
    **options: Any,
) -> Problem:
    """Weigh density k by exp(k / 10). `states` gives standard normal numbers, which are mapped to each law."""

    def call(rng: Generator, workers: int) -> rl.Estimate:
        x = np.concatenate(
            [law.ppf(special.ndtr(states(rng, n))) for law, n in zip(laws, counts, strict=True) if n]
        )
        log_weights = [sign * (law.logpdf(x) + k / 10) for k, law in enumerate(laws)]
        return rl.m_estimate(log_weights, counts, workers=workers, **options)[-1]

    return Problem(f"{label}, counts {counts[:3]} {options or ''}", call, (len(laws) - 1) / 10)


def size(rng: Generator) -> int:
    return int(log_uniform(rng, 500, 20_000))


@family(GROUP, models=100)
def unsampled_wider(rng: Generator) -> Problem:
    """A density with no draws that is wider than the sampled one."""
    sd = rng.uniform(1, 2.5)
    return ask(f"sd {sd:.2f}", [stats.norm(), stats.norm(0, sd)], [size(rng), 0])


@family(GROUP, models=100)
def unsampled_others(rng: Generator) -> Problem:
    """A density with no draws that lies to one side, or has a heavier tail."""
    shift, scale = rng.uniform(0, 4), rng.uniform(0.5, 4)
    laws = [[stats.norm(), stats.norm(shift, rng.uniform(0.3, 1))], [stats.expon(), stats.expon(0, scale)]]
    return ask(f"shift {shift:.2f} or scale {scale:.2f}", laws[rng.integers(2)], [size(rng), 0])


def chains(rng: Generator, farthest: float, walkers: int = 1, **options: Any) -> Problem:
    distance, memory = rng.uniform(0.3, farthest), 1 - log_uniform(rng, 0.003, 0.95)
    label = f"distance {distance:.2f}, memory {memory:.3f}, {walkers} walkers"
    laws = [stats.norm(), stats.norm(distance)]
    return ask(
        label, laws, [size(rng)] * 2, lambda rng, n: autoregressive(rng, n, memory, walkers), **options
    )


@family(GROUP, models=100)
def slow_chains(rng: Generator) -> Problem:
    """Autoregressive chains of any memory and overlap, with `batches`."""
    return chains(rng, 6, batches=int(rng.choice([10, 20, 30])))


@family(GROUP, models=100)
def unannounced_chains(rng: Generator) -> Problem:
    """Autoregressive chains, without `batches`."""
    return chains(rng, 4)


@family(GROUP, models=100)
def interleaved_walkers(rng: Generator) -> Problem:
    """Chains that take turns, as an ensemble sampler's do once flattened."""
    return chains(rng, 3, walkers=int(log_uniform(rng, 2, 64)))


def ladder(rng: Generator, sign: int) -> Problem:
    s, gap, growth = int(rng.integers(2, 12)), rng.uniform(0.3, 2.5), rng.uniform(0, 0.2)
    laws = [stats.norm(gap * k, 1 + growth * k) for k in range(s)]
    return ask(f"{s} densities {gap:.2f} apart", laws, rng.integers(100, 2000, s).tolist(), sign=sign)


@family(GROUP)
def energies(rng: Generator) -> Problem:
    """A ladder of densities passed with the sign reversed."""
    return ladder(rng, -1)


@family(GROUP, models=100)
def ladders(rng: Generator) -> Problem:
    """A ladder of densities with independent draws."""
    return ladder(rng, 1)


@family(GROUP, models=100)
def thin_overlap(rng: Generator) -> Problem:
    """Two densities of different shapes and sample sizes, up to far apart."""
    distance, scale = rng.uniform(0, 7), log_uniform(rng, 0.01, 10)
    other = [stats.norm, stats.cauchy, stats.uniform, stats.expon][rng.integers(4)](distance, scale)
    label = f"{other.dist.name}({distance:.2f}, {scale:.2g})"
    return ask(label, [stats.norm(), other], [size(rng), size(rng) // 10])

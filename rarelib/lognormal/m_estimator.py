"""The right tail as a ratio of normalising constants, from a reference sample and a Gibbs sample.

Botev and Ridder, "An M-estimator for rare-event probability estimation", section 5. Half of the draws come
from f₁ ∝ f · N, where N counts the terms above γ, and half from f₂ ∝ f · 1{S > γ}. The two densities differ
only through N, so the histogram of N is all that is kept.

The paper runs one chain and cuts it into batches. Here the batches are independent chains, run side by side,
so that their spread is the real error however slowly they mix. Many starts bring more start-up bias than one,
so each chain first makes an eighth as many sweeps again, which are not counted.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from rarelib.core.diagnostics import check_mixing, rounding_error
from rarelib.core.draws import Draws
from rarelib.core.estimate import Estimate, doubt
from rarelib.core.run import Run
from rarelib.core.sampling import default_budget, until_precise
from rarelib.lognormal.asymptotics import log_asymptote
from rarelib.lognormal.exceedance import EXTRA, draw_exceedance
from rarelib.lognormal.gibbs import advance
from rarelib.lognormal.terms import Terms

MIN_OVERLAP = 100  # states of the chains with a term above γ
_LANES = 16  # chains in a task
_TASK_STATES = 2**19
_BLOCK = 2**16  # random numbers held at a time


def m_estimator(terms: Terms, gamma: float, run: Run, *, line: bool = False) -> Estimate:
    """Estimate P(S > γ) with the paper's coordinate Gibbs sampler.

    Strongly correlated terms can hardly move one at a time. With `line`, each sweep is followed by a draw along Σe_k,
    where X_k is the largest term. That draw moves them all together.

    `rel_error` is the real error. Two diagnostics give what it would be for independent draws:
    ``plug_in_rel_error`` by the full covariance formula, and ``slides_rel_error`` by that of the authors'
    slides, which lacks the term −1/λ₁.
    """
    if run.sobol:
        raise ValueError("the M-estimator runs Markov chains, which cannot use points='sobol'")
    level = math.log(gamma)

    def attempt(n: int, run: Run) -> Estimate:
        tasks = min(max(n // 2 // _TASK_STATES, 2), 256)
        chains = tasks * _LANES
        quotas = np.array([(total + np.arange(chains)[::-1]) // chains for total in (n - n // 2, n // 2)])
        jobs = [(run.generator(i), part) for i, part in enumerate(np.split(quotas, tasks, axis=1))]
        parts = run.map(partial(_histograms, terms, level, line), jobs)
        reference, states = np.concatenate(parts, axis=1)
        return from_histograms(reference, states, log_asymptote(terms, level))

    return until_precise(attempt, run, first=2**15, budget=default_budget(terms.dim) // 4)


def _histograms(
    terms: Terms, level: float, line: bool, job: tuple[np.random.Generator, np.ndarray]
) -> np.ndarray:
    """Return the histograms of N under f₁ and along the chains, as an array (2, chains, d + 1)."""
    (rng, quotas), d = job, terms.dim
    centre, cov = terms.mean - level, np.array(terms.cov)
    y, _ = draw_exceedance(terms, level, Draws(d + EXTRA, _LANES, rng))

    def reference(steps: int) -> np.ndarray:
        return draw_exceedance(terms, level, Draws(d + EXTRA, steps * _LANES, rng))[1].reshape(steps, _LANES)

    def chain(steps: int) -> np.ndarray:
        u = Draws(steps * (d + line), _LANES, rng).uniform()
        return advance(centre, cov, terms.precision, y, u.reshape(steps, d + line, _LANES))

    histograms = np.zeros((2, _LANES * (d + 1)), dtype=np.int64)
    block = max(_BLOCK // (_LANES * d), 16)
    warm_ups = 0, quotas.max() // 8
    for histogram, quota, draw, warm_up in zip(histograms, quotas, (reference, chain), warm_ups, strict=True):
        for start in range(-warm_up, quota.max(), block):
            steps = np.arange(start, min(start + block, quota.max()))[:, None]
            cells = draw(len(steps)) + (d + 1) * np.arange(_LANES)
            histogram += np.bincount(cells[(steps >= 0) & (steps < quota)], minlength=histogram.size)
    return histograms.reshape(2, _LANES, d + 1)


def from_histograms(reference: np.ndarray, chains: np.ndarray, log_reference: float) -> Estimate:
    """Solve the paper's equation Σ_k p_k / (kr + 1) = n₂, where r = ℓ₂n₁ / ℓ₁n₂.

    Parameters
    ----------
    reference, chains
        A row for each independent batch: how many of its draws from f₁, or f₂, have 0, 1, … d terms above γ.
    log_reference
        ln ℓ₁, the logarithm of Σ P(X_k > γ).
    """
    from scipy import optimize

    n1, n2, pooled = int(reference.sum()), int(chains.sum()), (reference + chains).sum(axis=0)
    n, k, overlap = n1 + n2, np.arange(len(pooled)), int(chains[:, 1:].sum())
    # The equation less p₀. With no overlap its root is infinite, so half a state stands in.
    log_r = optimize.brentq(
        lambda x: pooled[1:] @ (1 / (k[1:] * math.exp(x) + 1)) - max(overlap, 0.5), -50, 50, xtol=1e-14
    )
    log_value = log_reference + log_r + math.log(n2 / n1)

    h = 1 / (k * math.exp(log_r) + 1)  # the chance that a pooled draw with N = k came from f₂
    information = float(pooled @ (h * (1 - h)))
    deviations = [h - sample.sum(axis=0) @ h / sample.sum() for sample in (reference, chains)]
    by_batch = reference @ deviations[0], chains @ deviations[1]
    batches = max(int(np.count_nonzero(chains.sum(axis=1))), 2)
    variance = np.sum(np.square(by_batch)) * batches / (batches - 1) / information**2
    # States with no term above γ may be too rare to turn up. The error is then that of two of them, not 0.
    floor = 2 / n2 if len(k) > 2 else rounding_error(log_value)
    slides = 1 / information - 1 / n2
    found = {
        "slides_rel_error": math.sqrt(max(slides, 0)),
        "plug_in_rel_error": math.sqrt(max(slides - 1 / n1, 0)),
        "residual_share": 1 - overlap / n2,
    }
    estimate = Estimate(log_value, math.sqrt(variance + floor**2), n, dof=batches - 1.0, diagnostics=found)
    if overlap < MIN_OVERLAP:
        reason = f"Only {overlap} states of its chains have a term above the threshold, as f₁ needs."
        estimate = estimate if overlap else replace(estimate, rel_error=math.inf)
        return doubt(estimate, f"{reason} Raise n, or use method='auto'.")
    independent = chains.sum(axis=0) @ deviations[1] ** 2
    memory = by_batch[1] @ by_batch[1] / independent if independent > 1e-9 else 1.0
    return check_mixing(estimate, max(memory, 1.0), n2)

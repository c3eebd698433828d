"""Exact draws of the terms given S ≤ γ, by rejection: section 2.2 of Botev, Salomone and Mackinlay (2019)."""

from functools import partial
from typing import NamedTuple

import numpy as np

from rarelib.core.draws import Draws
from rarelib.core.rejection import accept, by_rejection
from rarelib.core.run import Run
from rarelib.lognormal.left import propose
from rarelib.lognormal.left_saddle import Saddle, saddle_point
from rarelib.lognormal.left_tilt import half_space
from rarelib.lognormal.terms import Terms
from rarelib.numerics.factor import correlate


class _Proposal(NamedTuple):
    """The terms in the order in which they are drawn, with their tilt and its bound."""

    order: np.ndarray
    terms: Terms
    gamma: float
    saddle: Saddle


def sample_below(terms: Terms, gamma: float, size: int, run: Run) -> np.ndarray:
    """Return `size` independent draws of the terms given S ≤ gamma, a row each."""
    proposer = partial(_accepted, best_proposal(terms, gamma))
    return by_rejection(proposer, (size, terms.dim), terms.dim, run, f"S ≤ {gamma:g}")


def best_proposal(terms: Terms, gamma: float) -> _Proposal:
    """Try the given order, and two that leave the terms that move the sum most for last.

    The acceptance rate is P(S ≤ gamma)/exp(bound), so the order with the least bound is the best.
    """
    given = np.arange(terms.dim)
    best = _Proposal(given, terms, gamma, saddle_point(terms, gamma))
    for influence in (half_space(terms, gamma).weights * terms.sd, terms.sd):
        order = np.argsort(np.round(influence, 9), kind="stable")
        if not np.array_equal(order, given):
            reordered = terms.reordered(order)
            saddle = saddle_point(reordered, gamma)
            if saddle.log_bound < best.saddle.log_bound - 0.1:
                best = _Proposal(order, reordered, gamma, saddle)
    return best


def _accepted(proposal: _Proposal, size: int, rng: np.random.Generator) -> tuple[np.ndarray, float]:
    order, terms, gamma, (tilt, log_bound, _) = proposal
    z, psi = propose(terms, gamma, tilt, Draws(terms.dim, size, rng))
    accepted, expected = accept(psi, log_bound, 1e-12 * abs(log_bound), rng)
    y = correlate(terms.factor, terms.mean, np.ascontiguousarray(z[:, accepted]))
    return np.exp(y[np.argsort(order)].T), expected

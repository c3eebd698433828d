"""Exact draws of the terms given S ≤ γ, by rejection: section 2.2 of Botev, Salomone and Mackinlay (2019)."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from rarelib.core import checks
from rarelib.core.draws import Draws
from rarelib.core.progress import progress
from rarelib.core.run import Run, stream
from rarelib.lognormal.left import average, propose
from rarelib.lognormal.left_saddle import Saddle, saddle_point
from rarelib.lognormal.left_tilt import half_space
from rarelib.lognormal.terms import Terms
from rarelib.numerics.factor import correlate

MAX_WORK = 4e9  # coordinates that a call may expect to propose: a minute or two of CPU time
_PILOT = 2**22  # the most coordinates spent on estimating the acceptance rate
BLOCK = 512  # proposals made at once

# Makes a block of proposals, and returns the terms of those that are accepted, a column each.
Acceptor = Callable[[np.random.Generator], np.ndarray]


class _Proposal(NamedTuple):
    """The terms in the order in which they are drawn, with their tilt and its bound."""

    order: np.ndarray
    terms: Terms
    gamma: float
    saddle: Saddle


def sample_below(
    terms: Terms,
    gamma: float,
    size: int,
    run: Run,
    sampler: Callable[[Terms, float, Run], tuple[Acceptor, float]] | None = None,
) -> tuple[np.ndarray, float]:
    """Return `size` independent draws of the terms given S ≤ gamma, a row each, and the acceptance rate.

    A request that would take too many proposals is refused before sampling starts.
    """
    size = checks.count("size", size, least=0)
    checks.fits_in_memory(f"{size:,} draws of {terms.dim} terms", size, terms.dim)
    pilot = run.child(0, n=_PILOT // terms.dim, rtol=0.2, sobol=False)
    accept, log_rate = (sampler or _sequentially)(terms, gamma, pilot)
    rate, limit = min(math.exp(log_rate), 1.0), MAX_WORK / terms.dim
    if size > rate * limit:
        raise _hopeless(size, gamma, rate, limit)

    draws, filled, proposed, accepted = np.empty((size, terms.dim)), 0, 0, 0
    with progress() as show:
        while filled < size:
            if proposed > 4 * limit:
                raise _hopeless(size, gamma, accepted / proposed, limit)
            blocks = math.ceil(1.1 * (size - filled) / rate / BLOCK)
            each = min(blocks, max(2**19 // (BLOCK * terms.dim), 4))
            keys = [(*run.key, 1, proposed // BLOCK, task) for task in range(min(-(-blocks // each), 32))]
            for kept in run.map(partial(_blocks, accept, each), keys):
                draws[filled : filled + len(kept)] = kept[: size - filled]
                filled, accepted = min(filled + len(kept), size), accepted + len(kept)
            proposed += len(keys) * each * BLOCK
            show(filled, size)
    return draws, accepted / proposed if proposed else rate


def _blocks(accept: Acceptor, blocks: int, key: tuple[int, ...]) -> np.ndarray:
    rng = stream(key)
    return np.hstack([accept(rng) for _ in range(blocks)]).T


def _sequentially(terms: Terms, gamma: float, pilot: Run) -> tuple[Acceptor, float]:
    """Return the paper's sampler, and the logarithm of its acceptance rate."""
    proposal = _best_proposal(terms, gamma)
    log_value = average(proposal.terms, gamma, proposal.saddle.tilt, pilot).log_value
    return partial(_accepted, proposal), log_value - proposal.saddle.log_bound


def _best_proposal(terms: Terms, gamma: float) -> _Proposal:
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


def _accepted(proposal: _Proposal, rng: np.random.Generator) -> np.ndarray:
    order, terms, gamma, (tilt, log_bound, _) = proposal
    z, psi = propose(terms, gamma, tilt, Draws(terms.dim, BLOCK, rng))
    if not psi.max() <= log_bound + 1e-8 + 1e-12 * abs(log_bound):
        raise FloatingPointError(
            f"a proposal's log-weight, {psi.max():.12g}, exceeds its bound, {log_bound:.12g}, so the "
            "draws would not be exact"
        )
    kept = np.ascontiguousarray(z[:, rng.standard_exponential(BLOCK) > log_bound - psi])
    return np.exp(correlate(terms.factor, terms.mean, kept))[np.argsort(order)]


def _hopeless(size: int, gamma: float, rate: float, limit: float) -> ValueError:
    most = int(rate * limit / 2)
    advice = f"Ask for at most about {most:,} at a time" if most else "Raise the threshold or use fewer terms"
    found = f"about {rate:.1g}" if rate > 1e-12 else "below 1e-12"
    return ValueError(
        f"the acceptance rate of exact draws given S ≤ {gamma:g} is {found}, too low for size = {size:,} "
        f"within the limit of {limit:.1g} proposals. {advice}."
    )

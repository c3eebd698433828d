"""A probability from a Markov chain that lives inside the event.

Gudmundsson and Hult, "MCMC for computing probabilities of rare events". With S the sum of the steps and M the
largest, P(S > b) = P(M > b) · P(S > b | M > b) / P(M > b | S > b). The first factor is known, and a Gibbs
sampler gives the last. The poster takes the middle one as 1, which needs steps that are never negative.
"""

import math
from functools import partial

import numpy as np
from scipy import special

from rarelib.core.diagnostics import MIN_ESS, UNSEEN_EXTREMES, check_mixing
from rarelib.core.draws import Draws
from rarelib.core.estimate import Estimate, annotate, doubt
from rarelib.core.run import Run
from rarelib.core.sampling import sample, until_precise
from rarelib.numerics.jit import compiled, inlined
from rarelib.numerics.lookup import Knots, to_logits, to_steps
from rarelib.numerics.special import exp, log
from rarelib.walk.table import Table, logit_of

CHAINS = 32  # independent chains, whose scatter gives the error bar
BURN_IN = 100  # sweeps that each chain discards, so that it forgets its start
_PER_TASK = 8  # chains that one worker advances together, so that their table look-ups overlap
_NOT_A_JUMP = "The event does not come about by one big step. Use method='auto'."


def log_max_sf(table: Table, m: int, b: float) -> float:
    """Return ln P(M > b) = ln(1 − F(b)ᵐ)."""
    t = float(table.logit(b))
    return math.log(m) - t if t > 100 else math.log(-math.expm1(m * special.log_expit(t)))


def steps_given_a_jump(table: Table, b: float, u: np.ndarray) -> np.ndarray:
    """Turn (m, size) uniforms into steps given that the largest exceeds b. The largest comes first."""
    m = len(u)
    log_cdf = np.log1p(-u[0] * math.exp(log_max_sf(table, m, b))) / m
    largest = np.where(log_cdf < -1e-100, logit_of(log_cdf), table.logit(b) - np.log(u[0]))
    return table.quantile(np.vstack([largest, logit_of(log_cdf + np.log(u[1:]))]))


def chains(table: Table, m: int, b: float, count: int, sweeps: int, rng: np.random.Generator) -> np.ndarray:
    """Run `count` Gibbs samplers given S > b. Return the share of each one's states that have M > b."""

    def uniform(*shape: int) -> np.ndarray:
        return np.maximum(rng.random(shape), 2.0**-54)

    # No negative step is left to cancel the jump, so the chains start inside the event.
    steps = np.maximum(steps_given_a_jump(table, b, uniform(m, count)), 0.0)
    block, jumps = max(2**16 // (m * count), 1), np.zeros(count)
    for length, kept in ((BURN_IN, False), (sweeps, True)):
        for start in range(0, length, block):
            big = sweep(table.knots, b, steps, uniform(min(block, length - start), m, count))
            if kept:
                jumps += big.sum(axis=1)
    return jumps / sweeps


def jump_suffices(table: Table, b: float, draws: Draws) -> np.ndarray:
    """Return the logarithm of the indicator of S > b, for independent draws given M > b."""
    return np.where(steps_given_a_jump(table, b, draws.uniform()).sum(axis=0) > b, 0.0, -np.inf)


def mcmc(table: Table, m: int, b: float, run: Run, corrected: bool = True) -> Estimate:
    """Estimate P(S > b). If steps can be negative, half of the draws go to the middle factor."""
    if b >= table.knots.upper:
        raise ValueError(
            "the MCMC methods need a threshold that one step can exceed, but these steps all fall short; "
            "use method='auto'"
        )
    attempt = partial(_attempt, table, m, b, corrected and table.knots.lower < 0)
    return until_precise(attempt, run, first=2**14, budget=2**26 // m)


def _attempt(table: Table, m: int, b: float, with_middle: bool, n: int, run: Run) -> Estimate:
    """Make one estimate from n draws. `share` estimates the last factor of the identity, and `middle` the second."""
    sweeps = max(n // (CHAINS * (1 + with_middle)), 1)
    states, streams = sweeps * CHAINS, [run.generator(i) for i in range(CHAINS // _PER_TASK)]
    shares = np.concatenate(run.map(partial(chains, table, m, b, _PER_TASK, sweeps), streams))
    share, variance = float(shares.mean()), float(shares.var(ddof=1)) / CHAINS
    middle, draws = 1.0, max(n - states, 2) * with_middle
    if with_middle:
        middle = sample(partial(jump_suffices, table, b), m, run.child(CHAINS, n=draws, rtol=None)).value
    if share == 0 or middle == 0:
        reason = f"No draw had both its sum and its largest step above the threshold. {_NOT_A_JUMP}"
        return doubt(Estimate(-math.inf, math.inf, states + draws), reason)

    error = math.hypot(math.sqrt(variance), UNSEEN_EXTREMES / states) / share
    if with_middle:
        error = math.hypot(error, math.sqrt((1 - middle) / (middle * draws)), UNSEEN_EXTREMES / draws)
    log_value = log_max_sf(table, m, b) + math.log(middle / share)
    estimate = Estimate(log_value, error, states + draws, dof=CHAINS - 1.0)
    estimate = annotate(estimate, share=share, middle=middle)
    if error**-2 < MIN_ESS:
        return doubt(estimate, f"Few of its states have a step above the threshold. {_NOT_A_JUMP}")
    memory = states * variance / (share * (1 - share)) if share < 1 else 1.0
    return check_mixing(estimate, max(memory, 1.0), states)


@compiled
def sweep(knots: Knots, b: float, steps: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Advance chains by a Gibbs sweep for each of the (sweeps, steps, chains) uniforms; say where M > b.

    A sweep redraws each step in turn, given that it exceeds b less the others. The sum of the others is
    built afresh from both sides, since subtracting a huge step from the total would round them away.
    """
    sweeps, m, chains = u.shape
    big, before, after = np.zeros((chains, sweeps), np.bool_), np.empty(chains), np.zeros((m, chains))
    for s in range(sweeps):
        for i in range(chains):
            before[i] = 0.0
            for j in range(m - 1, 0, -1):
                after[j - 1, i] = after[j, i] + steps[j, i]
        for j in range(m):
            row, uniform = steps[j], u[s, j]
            for i in range(chains):
                row[i] = b - before[i] - after[j, i]
            to_logits(knots, row)
            for i in range(chains):
                row[i] = _above(row[i], uniform[i])
            to_steps(knots, row)
            for i in range(chains):
                before[i] += row[i]
                big[i, s] |= row[i] > b
    return big


@inlined
def _above(t: float, u: float) -> float:
    """Return the logit whose upper tail is u times that of t."""
    top = max(t, 0.0)
    return top + log((exp(t - top) + (1 - u) * exp(-top)) / u)

"""Estimate the right tail of many weakly correlated terms, with a stratum for each rung of the `ladder`.

Let f be the density of Y. Rung m has the unnormalised density πₘ(y) = f(y) exp(θₘ(S − 1)) where the largest excess lies
on that rung, and 0 elsewhere. A line is all the y that differ by a common shift. Let G be the quantity on that line,
which is known exactly. We draw from a density qₘ that is close to πₘ, and give the draw the weight

    πₘ(y) / qₘ(y) · G / (the integral of all the π along the line).

Summed over the rungs, the first factor integrates to that denominator. So the weights are unbiased whatever the π are,
and we use that freedom twice. We replace S − 1 by its series in ln S, which makes the integral a normal one. We also
change the variance of the common shift in f, so that the terms are least correlated. The threshold is 1 throughout.

A part of the event that the rungs seldom draw would be missed in silence. So the plan declines what it does not fit.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from rarelib.core.draws import Draws, to_normal
from rarelib.core.sampling import Stratum
from rarelib.lognormal.terms import Terms
from rarelib.numerics.jit import compiled
from rarelib.numerics.special import exp, log, log_ndtr, log_sum_exp
from rarelib.numerics.truncated import draw_between
from rarelib.solver.probes import Layout
from rarelib.solver.sums.lines.crossing import integrate_shift
from rarelib.solver.sums.tilting.ladder import Prior, Rung, ladder
from rarelib.solver.sums.tilting.skewed import NONE_GIVEN, Skewed, draw, fitted_factor, skewed

_MOST_EXPLAINED = 20.0  # a term's variance over what the others leave of it; the ladder needs weak dependence
_WIDEST_GAP = 1.5  # standard deviations between neighbouring rungs' common shifts; a wider gap goes undrawn
_WILDEST = 4.0  # a term's standard deviation; with more, few draws hit the sliver where the tilt acts
_WILDEST_CALL = 2.0  # the same for a call; with more, a call's payoff escapes the rungs
_RAREST = 1e-12  # a term with a smaller chance of being the one that jumps is never chosen
_FLATTEST = 0.7  # the most precision that the tilt may take from the common shift; at 1 there is no integral


class _Lines(NamedTuple):
    """The laws π along a line, an entry for each rung that is sampled."""

    common: np.ndarray  # common @ (Y − mean) is the common shift
    b: float  # one over the shift's true standard deviation
    precision: float  # of the shift in the changed f
    shifts: np.ndarray  # the mean of the shift there
    pulls: np.ndarray  # π is that f times exp(constant + pull · t + bend · t² / 2), where t is ln S
    bends: np.ndarray
    constants: np.ndarray
    edges: np.ndarray  # the caps, with a row for each edge between rungs and a column for each term
    rungs: np.ndarray  # the edge that each rung starts from


def largest_strata(terms: Terms, quantity: str, neglect: float) -> tuple[list[Stratum], list[Layout], float]:
    """Return a stratum and a layout for each rung that matters, and the relative mass of the other rungs.

    There are no strata if the ladder does not fit the problem.
    """
    inverse = np.linalg.inv(terms.cov)
    too_wild = terms.sd.max() > (_WILDEST_CALL if quantity == "call" else _WILDEST)
    if too_wild or np.max(np.diag(inverse) * terms.sd**2) > _MOST_EXPLAINED:
        return [], [], 0.0
    b2, wanted = float(inverse.sum()), float(np.trace(inverse))
    common = inverse.sum(axis=1) / b2
    prior = Prior(terms.mean, terms.cov - (1 / b2 - 1 / wanted), 1 / b2 - 1 / wanted, b2**-0.5)
    inverse += (wanted - b2) * np.outer(common, common)
    rungs = ladder(prior, quantity == "call")
    gaps = np.abs(np.diff([rung.tilt for rung in rungs])) * math.sqrt(max(prior.shared, 0))
    if not rungs or gaps.max() > _WIDEST_GAP:
        return [], [], 0.0
    masses = special.softmax([rung.log_mass for rung in rungs])
    order = np.argsort(-np.round(np.log(masses + 1e-300), 3), kind="stable")
    kept = order[masses[order] > neglect / len(rungs)]
    tilts = np.array([rungs[m].tilt for m in kept])
    pulls = np.where(tilts > 0, tilts, float(quantity == "call"))
    edges = np.array([np.full(terms.dim, -math.inf), *(rung.caps for rung in rungs)])
    edges = edges[kept.min() : kept.max() + 2]
    bends, constants = np.minimum(tilts, _FLATTEST * wanted), -prior.shared * tilts**2 / 2
    rows = kept - kept.min()  # of `edges`, one for each rung
    lines = _Lines(common, math.sqrt(b2), wanted, prior.shared * tilts, pulls, bends, constants, edges, rows)
    log_scale = math.log(wanted / b2) / 2 - np.log(np.diag(terms.factor.lower)).sum()
    strata, layouts = [], []
    for index, m in enumerate(kept):
        try:
            proposal = _proposal(prior, inverse, rungs[m], log_scale)
        except np.linalg.LinAlgError:
            return [], [], 0.0
        kernel = partial(_log_weights, terms.mean, lines, index, rungs[m], proposal, quantity)
        strata.append(Stratum(kernel, terms.dim + 2 * (m > 0) + (quantity == "call"), masses[m]))
        layouts.append(Layout(proposal.centre, proposal.factor.lower))
    return strata, layouts, max(1 - masses[kept].sum(), 0.0)


def _proposal(prior: Prior, inverse: np.ndarray, rung: Rung, log_scale: float) -> Skewed:
    """Tabulate the proposal of a rung, wide enough to cover where a jump of any likely term pushes the others."""
    moved = prior.cov @ rung.slopes
    centre, factor = prior.mean + prior.shared * rung.tilt + moved, fitted_factor(inverse, rung.bends)
    pushes = None
    if rung.jumps is not None:
        likely = special.softmax(rung.jumps.log_masses) > 1e-6
        cov = factor.lower @ factor.lower.T
        pushes = ((cov / np.diag(cov) - np.eye(len(cov))) * (rung.jumps.medians - centre))[:, likely]
    caps = rung.caps if rung.tilt else None
    log_constant = log_scale - rung.slopes @ moved / 2
    return skewed(centre, factor, rung.slopes, rung.bends, rung.tilt, log_constant, caps, pushes)


def _log_weights(
    mean: np.ndarray, lines: _Lines, index: int, rung: Rung, proposal: Skewed, quantity: str, draws: Draws
) -> np.ndarray:
    u, jumps = draws.uniform(), rung.jumps
    z = to_normal(u[-len(mean) :])
    if jumps is None:
        y, log_ratio = draw(proposal, z, *NONE_GIVEN)
        y += proposal.centre[:, None]
    else:
        chances = special.softmax(jumps.log_masses)
        order = np.argsort(-np.round(jumps.log_masses, 3), kind="stable")  # The probes then try the rarest.
        order = order[chances[order] > _RAREST]
        k = order[np.searchsorted(np.cumsum(chances[order])[:-1], u[-len(mean) - 1])]
        means, sd = jumps.means[k], jumps.sd[k]
        lower, upper = (jumps.floors[k] - means) / sd, (rung.caps[k] - means) / sd
        score, log_p = np.empty((2, draws.size))
        draw_between(lower, upper, math.nan, u[-len(mean) - 2], score, log_p)
        y, log_ratio = draw(proposal, z, k, means + sd * score - proposal.centre[k])
        y += proposal.centre[:, None]
        # Any of the terms on the rung could have been the chosen one.
        candidates = np.maximum(np.count_nonzero(y > jumps.floors[:, None], axis=0), 1)
        log_ratio += score**2 / 2 + log_p + np.log(sd / chances[k] / candidates)
    t = log_sum_exp(y)
    unshifted = t - lines.common @ y + lines.common @ mean
    exact = integrate_shift(unshifted, lines.b, quantity, u[0])
    log_tilt = lines.constants[index] + t * (lines.pulls[index] + lines.bends[index] * t / 2)
    return log_ratio + log_tilt + exact - log_sum_exp(_log_line_masses(lines, y, t, unshifted))


@compiled
def _log_line_masses(lines: _Lines, y: np.ndarray, t: np.ndarray, unshifted: np.ndarray) -> np.ndarray:
    """Return the logarithm of ∫ π along each draw's line, a row for each rung."""
    # The most by which any term passes its cap, a row for each edge.
    overshoots = np.full((lines.edges.shape[0], t.size), -math.inf)
    for j in range(y.shape[0]):
        for edge in range(lines.edges.shape[0]):
            row, cap, term = overshoots[edge], lines.edges[edge, j], y[j]
            for i in range(t.size):
                row[i] = term[i] - cap if term[i] - cap > row[i] else row[i]
    found = np.empty((lines.rungs.size, t.size))
    for m in range(lines.rungs.size):
        precision, shift, pull = lines.precision - lines.bends[m], lines.shifts[m], lines.pulls[m]
        root, constant = math.sqrt(precision), lines.constants[m] + math.log(lines.precision / precision) / 2
        floors, caps, row = overshoots[lines.rungs[m]], overshoots[lines.rungs[m] + 1], found[m]
        for i in range(t.size):
            mean = unshifted[i] + shift
            centre = (lines.precision * mean + pull) / precision
            lower, upper = (t[i] - floors[i] - centre) * root, (t[i] - caps[i] - centre) * root
            near, far = log_ndtr(min(upper, -lower)), log_ndtr(max(min(lower, -upper), -1e100))
            height = 0.5 * (precision * centre * centre - lines.precision * mean * mean)
            row[i] = constant + height + near + log(max(1.0 - exp(far - near), 0.0))
    return found

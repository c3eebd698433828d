"""The probability of a box without Monte Carlo, where the covariance allows it.

The coordinates are split into independent groups. Each must have at most three coordinates, have one common factor,
or be a Markov chain in the given order.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from rarelib.core.diagnostics import rounding_error
from rarelib.core.estimate import Estimate, doubt
from rarelib.core.run import Run
from rarelib.gaussian.box import NEARLY_CERTAIN, Box, crossings
from rarelib.numerics.interval import log_probability
from rarelib.numerics.log_concave import ROUNDING, evaluations, over_factor
from rarelib.solver.boxes.exact import markov
from rarelib.solver.boxes.exact.small import Small

_SMALL = 3  # coordinates in a group of any covariance; each one more would take a hundred times as long
UNSETTLED = 1e-3  # a larger relative error is doubted
LOST_IN_ROUNDING = -1e7  # a doubt about a lower logarithm comes from rounding, which no sampler escapes
_CALL = 20_000  # operations that the Python around a group is worth


class Rule(NamedTuple):
    """How to integrate a group. An operation is the probability of one normal interval."""

    columns: np.ndarray
    integrate: Callable[[np.ndarray], np.ndarray]  # from `Box.bounds` to log-probabilities over their errors
    operations: Any  # for one box, or for each
    keeps_complement: bool = True  # whether 1 − P has a small relative error, too, when P is near 1


def exact(box: Box, run: Run) -> Estimate:
    """Return the probability of a box that is not empty, or refuse a covariance with none of the structures."""
    return judged(integrate(rules(box), box.bounds))


def judged(result: np.ndarray) -> Estimate:
    """Return the estimate of a single box, from the result of `integrate`."""
    estimate = Estimate(*result[:, 0].tolist())
    if estimate.rel_error < UNSETTLED:
        return estimate
    if estimate.log_value < LOST_IN_ROUNDING:
        return doubt(
            estimate, "The box is so far out that rounding blurs its logarithm. Take the value as 0."
        )
    return doubt(estimate, "The quadrature did not settle to three digits. Use method='auto'.")


def rules(box: Box) -> list[Rule]:
    """Return a rule for each independent group, and one for all the coordinates that are alone."""
    if np.count_nonzero(box.corr) == box.dim:
        return [Rule(np.arange(box.dim), _independent, 0)]
    if box.corr[0].all():
        return [_rule(box, np.arange(box.dim))]
    from scipy.sparse.csgraph import connected_components

    _, labels = connected_components(box.corr != 0, directed=False)
    sizes = np.bincount(labels)
    groups = [_rule(box, np.flatnonzero(labels == label)) for label in np.flatnonzero(sizes > 1)]
    return [Rule(np.flatnonzero(sizes[labels] == 1), _independent, 0), *groups]


def integrate(parts: list[Rule], bounds: np.ndarray) -> np.ndarray:
    """Return a row of log-probabilities over a row of relative errors, for `Box.bounds`."""
    log_value, error = reduce(np.add, (rule.integrate(bounds.take(rule.columns, axis=2)) for rule in parts))
    return np.array([np.minimum(log_value, 0.0), error + rounding_error(log_value) + 1e-14 * bounds.shape[2]])


def _rule(box: Box, index: np.ndarray) -> Rule:
    group = box.take(index)
    group.require_full_rank("method='exact'")
    if group.dim <= _SMALL:
        small = Small.of(group.corr if group.cov is None else group.cov)
        return Rule(index, small.integrate, _CALL + small.evaluations())
    if (loadings := _loadings(group.corr)) is not None:
        each = evaluations(math.sqrt(1 - np.max(loadings**2)))
        return Rule(index, partial(_one_factor, loadings), _CALL + each * group.dim, False)
    if markov.is_markov(group.corr):
        return Rule(index, partial(markov.integrate, group), markov.operations(group), False)
    raise ValueError(
        "method='exact' needs independent groups of coordinates, each with at most three, with one common factor "
        "(such as equal positive correlations) or Markov (such as a Brownian path); this covariance is not of that "
        "kind. Use method='auto'"
    )


def _independent(bounds: np.ndarray) -> np.ndarray:
    logs, outside = log_probability(*bounds.swapaxes(0, 1)), crossings(bounds).sum(axis=1)
    np.log1p(-outside, out=logs, where=outside < NEARLY_CERTAIN)
    return np.array([logs.sum(axis=1), np.zeros(len(bounds))])


def _one_factor(loadings: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    spare = (1 - loadings) * (1 + loadings)
    out = over_factor(np.insert(bounds, 0, [-math.inf, math.inf, math.inf], axis=2), loadings, np.sqrt(spare))
    # Rounding in the correlations is magnified by the inverse of the smallest conditional variance.
    out[1] += ROUNDING * (1 + np.abs(out[0])) / spare.min()
    return out


def _loadings(corr: np.ndarray) -> np.ndarray | None:
    """Return a with corr[i, j] = a[i] a[j] off the diagonal and every |a[i]| < 1, if there is one."""
    if not corr.all() or not (square := corr[0, 1] * corr[0, 2] / corr[1, 2]) > 0:
        return None
    loadings = corr[0] / math.sqrt(square)
    loadings[0] = math.sqrt(square)
    fitted = np.outer(loadings, loadings)
    np.fill_diagonal(fitted, 1.0)
    spare = 1 - np.max(loadings**2)
    return loadings if spare > 1e-14 and np.abs(fitted - corr).max() <= 1e-15 + 1e-13 * spare else None

"""Split a box into independent groups of coordinates, and find a quadrature rule for each group."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from rarelib.core.diagnostics import rounding_error
from rarelib.core.estimate import Estimate, doubt
from rarelib.core.run import Run
from rarelib.gaussian.box import Box
from rarelib.numerics.factor import common_loadings
from rarelib.numerics.interval import log_probability
from rarelib.numerics.log_concave import ROUNDING, over_factor
from rarelib.solver.boxes.exact import markov
from rarelib.solver.boxes.exact.small import Small
from rarelib.solver.boxes.outside import NEARLY_CERTAIN, crossings

_SMALL = 3  # coordinates in a group of any covariance; each one more would take a hundred times as long
UNSETTLED = 1e-3  # a larger relative error is doubted
LOST_IN_ROUNDING = -1e7  # a doubt about a lower logarithm comes from rounding, which no sampler escapes
_MOST_MISFIT = 2e-13  # between a correlation and its loadings' product; so little can join the error
_LEAST_OWN = 1e-14  # a smaller variance apart from the common factor is lost in rounding


class Rule(NamedTuple):
    """How to integrate a group."""

    columns: np.ndarray
    integrate: Callable[[np.ndarray], np.ndarray]  # maps `Box.bounds` to log-probabilities and errors
    keeps_complement: bool = True  # whether 1 − P has a small relative error, too, when P is near 1
    nodes: Any = 0  # the size of a Markov chain's grids, for one box or for each


def exact(box: Box, run: Run) -> Estimate:
    """Return the probability of a box that is not empty, or refuse a covariance with none of the structures."""
    return judged(integrate(rules(box), box.bounds))


def judged(result: np.ndarray) -> Estimate:
    """Return the estimate of a single box, from the result of `integrate`."""
    estimate = Estimate(*result[:, 0].tolist())
    if estimate.rel_error < UNSETTLED:
        return estimate
    if estimate.log_value < LOST_IN_ROUNDING:
        reason = "The box is so far out that rounding blurs its logarithm. Take the value as 0."
        return doubt(estimate, reason)
    return doubt(estimate, "The quadrature did not settle to three digits. Use method='auto'.")


def rules(box: Box) -> list[Rule]:
    """Return a rule for each independent group, and one for all the coordinates that are alone."""
    if np.count_nonzero(box.corr) == box.dim:
        return [Rule(np.arange(box.dim), _independent)]
    if box.corr[0].all():
        return [_rule(box, np.arange(box.dim))]
    from scipy.sparse.csgraph import connected_components

    _, labels = connected_components(box.corr != 0, directed=False)
    sizes = np.bincount(labels)
    groups = [_rule(box, np.flatnonzero(labels == label)) for label in np.flatnonzero(sizes > 1)]
    return [Rule(np.flatnonzero(sizes[labels] == 1), _independent), *groups]


def integrate(parts: list[Rule], bounds: np.ndarray) -> np.ndarray:
    """Return two rows for the boxes of `Box.bounds`: their log-probabilities, and their relative errors."""
    log_value, error = reduce(np.add, (rule.integrate(bounds.take(rule.columns, axis=2)) for rule in parts))
    return np.array([np.minimum(log_value, 0.0), error + rounding_error(log_value) + 1e-14 * bounds.shape[2]])


def _rule(box: Box, index: np.ndarray) -> Rule:
    group = box.take(index)
    group.require_full_rank("method='exact'")
    if group.dim <= _SMALL:
        return Rule(index, Small.of(group.corr if group.cov is None else group.cov).integrate)
    loadings = common_loadings(group.corr, _MOST_MISFIT)
    if loadings is not None and np.max(loadings**2) < 1 - _LEAST_OWN:
        misfit = np.abs(np.triu(np.outer(loadings, loadings) - group.corr, 1)).max()
        return Rule(index, partial(_one_factor, loadings, misfit), False)
    if markov.is_markov(group.corr):
        return Rule(index, partial(markov.integrate, group), False, markov.grids(group)[-1])
    raise ValueError(
        "method='exact' needs independent groups of coordinates, each with at most three, with one common factor "
        "(such as equal positive correlations) or Markov (such as a Brownian path); this covariance is not of that "
        "kind. Use method='auto'"
    )


def _independent(bounds: np.ndarray) -> np.ndarray:
    logs, outside = log_probability(*bounds.swapaxes(0, 1)), crossings(bounds).sum(axis=1)
    np.log1p(-outside, out=logs, where=outside < NEARLY_CERTAIN)
    return np.array([logs.sum(axis=1), np.zeros(len(bounds))])


def _one_factor(loadings: np.ndarray, misfit: float, bounds: np.ndarray) -> np.ndarray:
    spare = (1 - loadings) * (1 + loadings)
    out = over_factor(np.insert(bounds, 0, [-math.inf, math.inf, math.inf], axis=2), loadings, np.sqrt(spare))
    # An error in the correlations is magnified by the inverse of the smallest conditional variance.
    out[1] += (ROUNDING + len(loadings) * max(misfit - ROUNDING, 0)) * (1 + np.abs(out[0])) / spare.min()
    return out

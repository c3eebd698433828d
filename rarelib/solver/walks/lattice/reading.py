"""Read the law of a payment from a user's step law, a deductible and a limit."""

import math
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from rarelib.solver.walks.discrete import MASS_NOISE, MASS_SLACK, read_discrete
from rarelib.solver.walks.lattice.panels import NODES, SMALLEST, TO_SERIES, Panels, fit_tail, nodes_of
from rarelib.solver.walks.lattice.payment import SAME, Payment
from rarelib.walk.step import SF_NOISE, Step, quiet

# How many values of a discrete law are read, and what probability of further values is too small to read on for.
_HORIZONS = {2**12: SMALLEST, 2**16: 1e-30, 2**20: 0.0}
_SURROUNDINGS = 1e4  # an atom holds nearly all the mass within this many times the width of its panel
# These turn a panel's values of the tail into masses at its nodes, by Clenshaw and Curtis's rule on the density.
_SLOPES = chebyshev.chebval(NODES, chebyshev.chebder(TO_SERIES))
_WEIGHTS = chebyshev.chebval(1, chebyshev.chebint(TO_SERIES, lbnd=-1))


def paid(claims: Any, deductible: float, limit: float) -> np.ndarray:
    """Return the payments for some claims. With no deductible and no limit, a negative claim stays negative."""
    if not deductible and limit == math.inf:
        return np.asarray(claims, dtype=float)
    return np.clip(_tidy(np.subtract(claims, deductible), deductible), 0, limit)


def _tidy(amounts: np.ndarray, size: float) -> np.ndarray:
    """Round away the error of subtracting a number of this size, so that 100.1 − 100 is 0.1."""
    return np.where(
        np.abs(amounts) < abs(size), np.round(amounts, 13 - int(math.log10(abs(size) or 1))), amounts
    )


@quiet()
def from_discrete(law: Any, support: tuple[float, float], deductible: float, limit: float) -> Payment:
    """Return the payment for a discrete step."""
    for horizon, negligible in _HORIZONS.items():
        values, log_masses, log_rest = read_discrete(law, *support, horizon)
        values, masses, rest = paid(values, deductible, limit), np.exp(log_masses), math.exp(log_rest)
        missing = abs(masses.sum() + rest - 1)
        if (rest < negligible or values[-1] == limit) and missing < MASS_SLACK:
            break
    if not missing < MASS_SLACK:
        raise ValueError(f"the probabilities of the step law add up to {masses.sum() + rest:.7g}, not to 1")
    error = missing + SF_NOISE if rest > MASS_NOISE or support[0] == -math.inf else rest
    masses[-1] += rest
    masses /= masses.sum()
    points, index = np.unique(values[masses > SMALLEST], return_inverse=True)
    masses, rest = np.bincount(index, masses[masses > SMALLEST]), rest * (points[-1] < limit)
    tails = np.append(np.cumsum(masses[:0:-1])[::-1], 0.0)
    edges, errors = np.append(points, points[-1]), np.full(len(points), error)
    lower, upper = paid(support, deductible, limit)
    lower, upper = values[0] if lower > -math.inf else lower, values[-1] if log_rest == -math.inf else upper
    return Payment(0.0, edges, tails[None], errors, points, masses, 0 * points, lower, upper, rest)


@quiet()
def from_continuous(step: Step, deductible: float, limit: float) -> Payment:
    """Return the payment for a step that is declared to be continuous. Its sf may hide atoms all the same."""
    lower, upper = paid(step.loc + step.scale * np.array([step.lower, step.upper]), deductible, limit)
    if lower == upper:
        return from_discrete(_constant(lower), (lower, upper), 0.0, math.inf)
    # The tail is read outwards from the least payment, or from the law's location if there is no least one.
    offset = lower if lower > -math.inf else step.loc
    origin = (
        (offset + deductible - step.loc) / step.scale if offset == 0 or lower == -math.inf else step.lower
    )
    length = (upper - offset) / step.scale
    fitted = fit_tail(step, origin, lower - offset, length)
    left, right, tails, errors, _ = fitted
    drops, jumps = tails[:, 0] - tails[:, -1], _jumps(fitted)
    if step.is_builtin:  # SciPy's own laws have no atoms, so their sf has failed where it jumps.
        errors, jumps = errors + drops * jumps, np.zeros_like(jumps)

    # Each group has points, their masses and their widths. A width of SMALLEST marks a narrow part that is no atom.
    smooth, below = ~jumps & (drops > 0), max(1 - tails[0, 0], SMALLEST * (origin > step.lower))
    masses = -((tails[smooth] - tails[smooth, :1]) @ _SLOPES) * _WEIGHTS
    points = offset + step.scale * nodes_of(left[smooth], right[smooth])
    groups = [(points, masses, step.scale * (right - left)[smooth, None])]
    places = _tidy(offset + step.scale * right[jumps], abs(step.loc) + step.scale * abs(origin))
    groups.append((places, drops[jumps], 0.0))
    is_atom = lower > -math.inf and (origin > step.lower or (below > SF_NOISE and not step.is_builtin))
    groups.append((offset + step.scale * left[0] * (lower == -math.inf), below, 0.0 if is_atom else SMALLEST))
    rest = (
        0.0 if right[-1] == length or (jumps[-1] and tails[-1, -1] <= 0) else max(tails[-1, -1], errors[-1])
    )
    if right[-1] == length:
        groups.append((upper, tails[-1, -1], 0.0 if upper == limit else SMALLEST))
    elif rest:
        groups.append((offset + step.scale * right[-1], rest, SMALLEST))
    else:
        upper = places[-1]
    table = np.hstack([np.reshape(np.broadcast_arrays(*group), (3, -1)) for group in groups])
    table = table[:, table[1] > 0]
    points, masses, widths = table[:, np.argsort(table[0], kind="stable")]
    edges = step.scale * np.append(left, right[-1])
    return Payment(offset, edges, TO_SERIES @ tails.T, errors, points, masses, widths, lower, upper, rest)


def _jumps(fitted: Panels) -> np.ndarray:
    """Return which panels hold a jump of the tail, and not just the tip of a density that rises without bound."""
    left, right, tails, _, abrupt = fitted
    drops, reach = tails[:, 0] - tails[:, -1], _SURROUNDINGS * (right - left)
    around = np.interp(left - reach, left, tails[:, 0]) - np.interp(right + reach, right, tails[:, -1])
    return abrupt & (drops > 0.99 * around) & (drops > SAME)


def _constant(value: float) -> Any:
    from scipy import stats

    return stats.rv_discrete(values=([value], [1.0]))

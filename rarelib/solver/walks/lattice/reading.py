"""Read the law of a payment from a user's step law, a deductible and a limit."""

import math
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from rarelib.solver.walks.discrete import MASS_NOISE, MASS_SLACK, read_discrete
from rarelib.solver.walks.lattice.panels import NEAREST, NODES, SMALLEST, TO_SERIES, Panels, nodes_of
from rarelib.solver.walks.lattice.payment import SAME, Payment
from rarelib.solver.walks.lattice.tails import fit_tail
from rarelib.walk.step import SF_NOISE, BadLaw, Step, quiet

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
    rounded = np.round(amounts, 13 - int(math.log10(size or 1)))
    return np.where(np.abs(amounts) < size + 2 * NEAREST, rounded, amounts)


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
        raise BadLaw(f"the probabilities of the step law add up to {masses.sum() + rest:.7g}, not to 1")
    error = missing + SF_NOISE if rest > MASS_NOISE or support[0] == -math.inf else rest
    masses[-1] += rest
    lower, upper = paid(support, deductible, limit)
    lower, upper = values[0] if lower > -math.inf else lower, values[-1] if log_rest == -math.inf else upper
    kept = masses > SMALLEST
    points, index = np.unique(values[kept], return_inverse=True)
    masses, rest = np.bincount(index, masses[kept]) / masses.sum(), max(rest, SMALLEST) * (points[-1] < upper)
    return _of_atoms(points, masses, error + SMALLEST, (lower, upper), rest)


def _of_atoms(
    points: np.ndarray, masses: np.ndarray, error: float, support: tuple[float, float], rest: float
) -> Payment:
    tails = np.append(np.cumsum(masses[:0:-1])[::-1], 0.0)
    edges, errors = np.append(points, points[-1]), np.full(len(points), error)
    return Payment(0.0, edges, tails[None], errors, points, masses, 0 * points, *support, rest)


@quiet()
def from_continuous(step: Step, deductible: float, limit: float) -> Payment:
    """Return the payment for a step that is declared to be continuous. Its sf may hide atoms all the same."""
    lower, upper = paid(step.loc + step.scale * np.array([step.lower, step.upper]), deductible, limit)
    # The tail is read outwards from the least payment, or from the law's location if there is no least one.
    offset = lower if lower > -math.inf else step.loc
    at_the_support = lower > -math.inf and offset != 0
    origin = step.lower if at_the_support else (offset + deductible - step.loc) / step.scale
    length = (upper - offset) / step.scale
    if not length or not (fitted := fit_tail(step, origin, lower - offset, length)):
        return _of_atoms(np.array([lower]), np.ones(1), 0.0, (lower, upper), SMALLEST * (lower < upper))
    left, right, tails, errors, _ = fitted
    drops, jumps = tails[:, 0] - tails[:, -1], _jumps(fitted)
    if step.is_builtin:  # SciPy's own laws have no atoms, so their sf has failed where it jumps.
        errors, jumps = errors + drops * jumps, np.zeros_like(jumps)

    # Each group has points, their masses and their widths. A width of SMALLEST marks a narrow part that is no atom.
    smooth = ~jumps & (drops > 0)
    masses = -((tails[smooth] - tails[smooth, :1]) @ _SLOPES) * _WEIGHTS
    # A panel's right end keeps some mass even where the density vanishes, so that the points reach the end of the law.
    masses[:, -1] = np.maximum(masses[:, -1], (tails[smooth, -2] - tails[smooth, -1]) / 10)
    points = offset + step.scale * nodes_of(left[smooth], right[smooth])
    places = _tidy(offset + step.scale * right[jumps], abs(step.loc) + step.scale * abs(origin))
    groups = [(points, masses, step.scale * (right - left)[smooth, None]), (places, drops[jumps], 0.0)]

    # What is left lies at the two ends of the panels, or beyond them.
    below, above, rest = 1 - tails[0, 0], tails[-1, -1], 0.0
    if lower == -math.inf:
        groups.append((offset + step.scale * left[0], below, SMALLEST))
    elif origin > step.lower or (below > SF_NOISE and not step.is_builtin):
        groups.append((lower, max(below, SMALLEST), 0.0))
    else:
        groups.append((lower, below, SMALLEST))
    if right[-1] == length:
        groups.append((upper, above, 0.0 if upper == limit else SMALLEST))
    elif jumps[-1] and above <= 0:
        upper = places[-1]
    else:
        groups.append((offset + step.scale * right[-1], rest := max(above, errors[-1]), SMALLEST))

    table = np.hstack([np.reshape(np.broadcast_arrays(*group), (3, -1)) for group in groups])
    table = table[:, table[1] > 0]
    points, masses, widths = table[:, np.argsort(table[0], kind="stable")]
    edges, series = step.scale * fitted.edges, TO_SERIES @ tails.T
    return Payment(offset, edges, series, errors, points, masses, widths, lower, upper, rest)


def _jumps(fitted: Panels) -> np.ndarray:
    """Return which panels hold a jump of the tail, and not just the tip of a density that rises without bound."""
    left, right, tails, _, abrupt = fitted
    drops, reach = tails[:, 0] - tails[:, -1], _SURROUNDINGS * (right - left)
    around = np.interp(left - reach, left, tails[:, 0]) - np.interp(right + reach, right, tails[:, -1])
    return abrupt & (drops > 0.99 * around) & (drops > SAME)

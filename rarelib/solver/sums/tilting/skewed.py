"""Draw from a normal density times a factor exp(force · exp(y)) for each term, cut off at that term's cap.

The `force` is the tilt θ: it is negative in the left tail and positive in the right. We draw the terms in turn. Given
the earlier terms, each comes from its own exact factor, times a normal fit that stands for the later terms. For
independent terms that is the wanted law itself, in any dimension.

Each term has a table of its quantiles, with a row for each of several conditional means and a column for each normal
score. The weights use the density that the table really has, so a coarse table causes no bias.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from rarelib.numerics.factor import Factor, as_factor, offset
from rarelib.numerics.jit import compiled
from rarelib.numerics.special import LOG_HUGE, exp, log, ndtri_row, tails

NONE_GIVEN = np.empty(0, np.int64), np.empty(0)  # no term, and no value for it

_EDGE = 6.5  # a table's largest normal score, which leaves out a probability of 4e-11
_CELLS = 104  # between a table's columns, so that each is an eighth of a standard deviation wide
_SHIFTS = 4.5  # standard deviations of a term's conditional mean that the rows cover, for nearly any draw
_ROW_GAP = 0.3  # conditional standard deviations between rows; the law changes little over that
_MOST_ROWS = 17  # more would cost more set-up than they save in draws
_NODES = 256  # of the quadrature behind a row, so that a cell spans a few of them
_FEW_NODES = 48  # of a quadrature that only steers
_LEAST_PRECISION = 1e-6  # of a term's own, without its factor; rounding could otherwise make that negative
_SPAN = 8.0  # standard deviations of a density that are integrated; it has fallen to 1e-14 there
_FALL = _SPAN**2 / 2  # the same fall, as a logarithm
_MULTIPLIED = 8  # densities that are multiplied before their logarithm is taken; so few cannot underflow


class Skewed(NamedTuple):
    """The proposal. Its normal fit replaces each factor by exp(slope · e − bend · e² / 2), with e = y − centre."""

    centre: np.ndarray
    factor: Factor  # of the fit's covariance
    slopes: np.ndarray
    bends: np.ndarray
    low: np.ndarray  # the conditional mean of e in the first row of each table
    high: np.ndarray  # the same in the last row
    tables: np.ndarray  # a term's distance from its conditional mean, indexed by term, row and column
    capped: bool
    log_constant: float


def fitted_factor(precision: np.ndarray, bends: np.ndarray) -> Factor:
    """Return the Cholesky factor of the fit's covariance. Raises LinAlgError if the bends leave no normal law."""
    backwards = np.linalg.cholesky((precision + np.diag(bends))[::-1, ::-1])
    return as_factor(linalg.lapack.dtrtri(backwards, lower=True)[0].T[::-1, ::-1])


def skewed(
    centre: np.ndarray,
    factor: Factor,
    slopes: np.ndarray,
    bends: np.ndarray,
    force: float,
    log_constant: float,
    caps: np.ndarray | None = None,
    pushes: np.ndarray | None = None,
) -> Skewed:
    """Tabulate the proposal. The rows also cover each column of `pushes`, as a shift of the conditional means."""
    sd = np.diag(factor.lower)
    reach = _SHIFTS * np.linalg.norm(np.tril(factor.lower, -1), axis=1) + 1e-9 * sd
    low, high = -reach, reach
    if pushes is not None:
        low, high = low + pushes.min(axis=1, initial=0), high + pushes.max(axis=1, initial=0)
    rows = min(2 + int(np.max((high - low) / sd) / _ROW_GAP), _MOST_ROWS)
    shifts = low[:, None] + np.outer(high - low, np.arange(rows) / (rows - 1))
    variances = 1 / np.maximum(1 / sd**2 - bends, _LEAST_PRECISION / sd**2)
    means = variances[:, None] * (shifts / sd[:, None] ** 2 - slopes[:, None])
    rooms = (np.full(len(sd), math.inf) if caps is None else caps - centre)[:, None]
    # Each row is worked out about a point in its bulk, however far the factor has moved that from the mean.
    if force < 0:
        pulls = special.wrightomega((np.log(-force * variances) + centre)[:, None] + means)
        origins, forces = means - pulls, -pulls / variances[:, None]
    else:
        origins = np.minimum(means, rooms)
        pulls, forces = means - origins, force * np.exp(np.minimum(centre[:, None] + origins, LOG_HUGE))
    tables = _tabulate(pulls.ravel(), np.repeat(variances, rows), forces.ravel(), (rooms - origins).ravel())
    tables = tables.reshape(len(sd), rows, -1) + (origins - shifts)[:, :, None]
    return Skewed(centre, factor, slopes, bends, low, high, tables, caps is not None, log_constant)


@compiled
def _density(
    mean: float, variance: float, force: float, cap: float, out: np.ndarray
) -> tuple[float, float, float]:
    """Fill `out` with one term's density at the middles of equal cells, over the range that holds its mass.

    That range is near 0, or between 0 and the cap. The density is scaled to a peak of 1. Return where the cells start,
    their width, and by how much the log-density at its peak exceeds that at 0.
    """
    sd = math.sqrt(variance)
    left, right = -_SPAN * sd, cap if force > 0.0 else min(cap, _SPAN * sd)
    size = _FEW_NODES
    while True:
        step = (right - left) / size
        for i in range(size):
            y = left + step * (i + 0.5)
            out[i] = force * (exp(min(y, LOG_HUGE)) - 1.0) + y * (mean - 0.5 * y) / variance
        top = out[0]
        for i in range(size):
            top = max(top, out[i])
        first, last = 0, size - 1
        while out[first] < top - _FALL:
            first += 1
        while out[last] < top - _FALL:
            last -= 1
        close = 2 * (last - first) > _FEW_NODES - 8 or step < 1e-9 * sd
        if size == out.size and (close or size > _FEW_NODES):
            break
        left, right = left + step * max(first - 0.5, 0.0), left + step * min(last + 1.5, size)
        size = out.size if close else size
    for i in range(size):
        out[i] = exp(max(out[i] - top, -LOG_HUGE))
    return left, step, top


@compiled
def moments(means: np.ndarray, variances: np.ndarray, force: float, caps: np.ndarray) -> np.ndarray:
    """Return ln E[factor], and under that factor E y, Var y, E x, Var x and Cov(x, y), a row each. x is exp(y)."""
    found, density, sizes = np.empty((6, means.size)), np.empty(_FEW_NODES), np.empty(_FEW_NODES)
    for j in range(means.size):
        origin = min(means[j], caps[j])
        mean, at_origin = means[j] - origin, force * exp(origin)
        left, step, top = _density(mean, variances[j], at_origin, caps[j] - origin, density)
        for i in range(sizes.size):
            sizes[i] = exp(origin + left + step * (i + 0.5))
        total = y = x = yy = xx = xy = 0.0
        for i in range(sizes.size):
            total, y, x = total + density[i], y + density[i] * i, x + density[i] * sizes[i]
        y, x = y / total, x / total
        for i in range(sizes.size):
            dy, dx, p = step * (i - y), sizes[i] - x, density[i] / total
            yy, xx, xy = yy + p * dy * dy, xx + p * dx * dx, xy + p * dx * dy
        top += at_origin - 0.5 * mean * mean / variances[j]
        found[0, j] = top + log(total * step / math.sqrt(2 * math.pi * variances[j]))
        found[1, j], found[2, j], found[3, j] = origin + left + step * (y + 0.5), yy, x
        found[4, j], found[5, j] = xx, xy
    return found


@compiled
def _tabulate(means: np.ndarray, variances: np.ndarray, forces: np.ndarray, caps: np.ndarray) -> np.ndarray:
    """Return the quantiles of some laws at equally spaced normal scores, a row for each law."""
    density, below, scores = np.empty(_NODES), np.empty(_NODES), np.empty(_NODES)
    tables = np.empty((means.size, _CELLS + 1))
    for row in range(means.size):
        left, step, _ = _density(means[row], variances[row], forces[row], caps[row], density)
        total = above = 0.0
        for i in range(_NODES):
            below[i] = total = total + density[i]
        for i in range(_NODES - 2, -1, -1):
            above += density[i + 1]
            scores[i], below[i] = (below[i] - above) / total, below[i] * above / (total * total)
        ndtri_row(scores[:-1], below[:-1])
        i = 0
        for cell in range(_CELLS + 1):
            score = _EDGE * (2.0 * cell / _CELLS - 1.0)
            while i < _NODES - 3 and scores[i + 1] < score:
                i += 1
            place = i + 1 + (score - scores[i]) / (scores[i + 1] - scores[i])
            if score > scores[-2]:  # the last cell may end at the cap, where the scores are infinite
                place = _NODES - tails(score)[1] * total / density[-1]
            tables[row, cell] = left + step * place
    return tables


@compiled
def draw(
    proposal: Skewed, z: np.ndarray, given: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Turn normal scores `z` into Y less the centre. Return that, and the log of the true density over the proposal's.

    `z` is overwritten. In each draw, the term with the index `given` has its value already, unless the last two
    arguments are `NONE_GIVEN`. The ratio leaves out the proposal's density for that value.
    """
    m, rows, lower = z.shape[1], proposal.tables.shape[1], proposal.factor.lower
    moves, log_ratio = np.empty(z.shape), np.full(m, proposal.log_constant)
    running, mean, aim, stretch, link = np.empty(m), np.empty(m), np.empty(m), np.empty(m), np.empty(m)
    stretched = np.ones(m)
    # What the terms so far leave unexplained of the given term's value, and of its variance.
    gap, spread, variances = np.empty(given.size), np.empty(given.size), np.zeros(z.shape[0])
    for j in range(z.shape[0] if given.size else 0):
        for k in range(j + 1):
            variances[j] += lower[j, k] * lower[j, k]
    for i in range(given.size):
        gap[i], spread[i] = values[i], variances[given[i]]
    for j in range(z.shape[0]):
        offset(proposal.factor, j, z, running, mean)
        sd, low, high, scores, move = lower[j, j], proposal.low[j], proposal.high[j], z[j], moves[j]
        for i in range(m):
            aim[i] = mean[i]
        for i in range(given.size):
            link[i] = lower[given[i], j]
        for i in range(given.size):
            aim[i] += sd * link[i] * gap[i] / max(spread[i], 1e-300)
        table, scale = proposal.tables[j].ravel(), (rows - 1) / (high - low)
        for i in range(m):  # Interpolate the table. `stretch` is the derivative of the move in the score.
            within = min(max(aim[i], low), high)
            place, column = (within - low) * scale, (scores[i] + _EDGE) * (_CELLS / (2 * _EDGE))
            row, cell = min(np.int32(place), rows - 2), min(max(np.int32(column), 0), _CELLS - 1)
            at, up = np.uint32(row * (_CELLS + 1) + cell), place - row
            a, b = table[at], table[at + np.uint32(1)]
            a += up * (table[at + np.uint32(_CELLS + 1)] - a)
            b += up * (table[at + np.uint32(_CELLS + 2)] - b)
            # A capped table must not be shifted, or it would no longer end at the cap.
            move[i] = (within if proposal.capped else aim[i]) + a + (column - cell) * (b - a)
            stretch[i] = (b - a) * (_CELLS / (2 * _EDGE))
        for i in range(m if proposal.capped else 0):  # Past its end, a table would lead over the cap.
            if scores[i] > _EDGE:
                move[i], stretch[i] = mean[i], 0.0
        for i in range(given.size):
            if given[i] == j:
                move[i], scores[i], stretch[i] = values[i], 0.0, 1.0
        slope, bend = proposal.slopes[j], proposal.bends[j]
        for i in range(m):
            x, e = (move[i] - mean[i]) * (1.0 / sd), move[i]
            log_ratio[i] += 0.5 * (scores[i] * scores[i] - x * x) + e * (0.5 * bend * e - slope)
            scores[i], stretched[i] = x, stretched[i] * stretch[i]
        if j % _MULTIPLIED == 0 or j == z.shape[0] - 1:
            for i in range(m):
                log_ratio[i], stretched[i] = log_ratio[i] + log(stretched[i]), 1.0
        for i in range(given.size):
            gap[i], spread[i] = gap[i] - link[i] * scores[i], spread[i] - link[i] * link[i]
    return moves, log_ratio

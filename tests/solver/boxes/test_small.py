"""The exact rule in two and three dimensions, beside truths in high precision that share nothing with it."""

import itertools
import math

import mpmath as mp
import numpy as np
import pytest
from scipy import linalg, special, stats

import rarelib as rl
from audit.truths.boxes import log_between
from rarelib.numerics.interval import log_probability

INF = math.inf
NODES, WEIGHTS = np.polynomial.legendre.leggauss(20)
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def many_digits():
    with mp.workdps(40):
        yield


def between(a, b):
    return mp.ncdf(-a) - mp.ncdf(-b) if a > 0 else mp.ncdf(b) - mp.ncdf(a)


def standardised(cov, lower, upper):
    sd = [mp.sqrt(variance) for variance in np.diag(cov)]
    corr = [
        [entry / a / b for entry, b in zip(row, sd, strict=True)]
        for row, a in zip(cov.tolist(), sd, strict=True)
    ]
    return corr, [(a / s, b / s) for a, b, s in zip(lower.tolist(), upper.tolist(), sd, strict=True)]


def log_interval(lower, upper, width):
    """Return ln P(lower < Z < upper) for arrays of ends. A narrow interval is integrated, to keep its digits."""
    if width > 1:
        return log_between(lower, upper)
    inside = stats.norm.logpdf(lower[:, None] + width * (NODES + 1) / 2)
    narrow = special.logsumexp(inside, b=WEIGHTS * width / 2, axis=1)
    return np.where(width * np.abs(lower) < 1, narrow, log_between(lower, upper))


def by_factor(cov, lower, upper):
    """Return ln P by Gauss rules over a common factor, on panels that are graded towards every edge.

    Large terms cancel in the ends of the intervals. So those are worked out in many digits, at a centre near the peak.
    """
    r, ends = standardised(cov, lower, upper)
    first = mp.sqrt(abs(r[0][1]) if len(r) == 2 else r[0][1] * r[0][2] / r[1][2])
    terms = [(a, mp.sqrt(1 - a * a)) for a in (first, *(entry / first for entry in r[0][1:]))]
    terms = [(*term, *pair) for term, pair in zip(terms, ends, strict=True)]

    def log_height(centre, t):
        total = stats.norm.logpdf(centre + t)
        for a, s, low, high in terms:
            moved = (float((end - a * centre) / s) - float(a / s) * t for end in (low, high))
            total += log_interval(*moved, float((high - low) / s))
        return total

    centre = 0.0
    for reach in 10.0 ** np.arange(5, -8, -1):
        grid = np.linspace(-reach, reach, 21)
        centre += grid[log_height(centre, grid).argmax()]
    steps, floor = 11 / 1.5 ** np.arange(60), log_height(centre, np.zeros(1)) - 44
    left, right = (side * steps[log_height(centre, side * steps) < floor].min() for side in (-1, 1))
    edges = [
        float((end + k * s) / a - centre) for a, s, *pair in terms for end in pair for k in (-9, -4, 0, 4, 9)
    ]
    cuts = np.sort([*np.linspace(left, right, 9), *(t for t in edges if left < t < right)])
    half = np.diff(cuts)[:, None] / 2
    t = cuts[:-1, None] + half * (NODES + 1)
    return special.logsumexp(log_height(centre, t.ravel()), b=(half * WEIGHTS).ravel())


def by_plackett(cov, lower, upper):
    """Return ln P by integrating its derivative as the correlations grow from 0. The terms cancel, so P > 1e-20."""
    r, ends = standardised(cov, lower, upper)

    def slope(t):
        total = 0
        for i, j in itertools.combinations(range(len(r)), 2):
            rho = t * r[i][j]
            spare = 1 - rho**2
            for (p, x), (q, y) in itertools.product(enumerate(ends[i]), enumerate(ends[j])):
                if mp.isfinite(x) and mp.isfinite(y):
                    term = mp.npdf(x) * mp.npdf(y, rho * x, mp.sqrt(spare))
                    for k in set(range(len(r))) - {i, j}:
                        a, b = t * r[i][k], t * r[j][k]
                        mean = ((a - rho * b) * x + (b - rho * a) * y) / spare
                        sd = mp.sqrt(1 - (a * a + b * b - 2 * rho * a * b) / spare)
                        term *= between(*((end - mean) / sd for end in ends[k]))
                    total += (-1) ** (p + q) * r[i][j] * term
        return total

    return mp.log(mp.fprod(between(*pair) for pair in ends) + mp.quad(slope, [0, 1], maxdegree=5))


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(math.log(low), math.log(high), size))


def around(rng, cov, depth, narrowest):
    """Return a covariance in random units, and bounds near a point that is `depth` standard deviations out."""
    d = len(cov)
    centre = np.linalg.cholesky(cov) @ rng.standard_normal(d) * depth / math.sqrt(d)
    widths = np.where(rng.random(d) < 0.3, log_uniform(rng, narrowest, 1, d), rng.uniform(0.1, 6, d))
    lower = centre - widths * rng.choice([0, 0.3, 1], d)
    upper, sides, units = lower + widths, rng.integers(4, size=d), log_uniform(rng, 1e-3, 1e3, d)
    lower[sides == 0], upper[sides == 1] = -INF, INF
    return cov * np.outer(units, units), lower * units, upper * units


def factor_case(seed, d, thinnest=1e-8, depths=(0.5, 60)):
    rng = np.random.default_rng([d, seed])
    spare = np.where(
        rng.random(d) < 0.3, rng.uniform(0, 1, d), log_uniform(rng, thinnest, 1) * rng.uniform(0.3, 1, d)
    )
    loadings = np.sqrt(1 - spare) * rng.choice([-1, 1], d)
    return around(rng, np.outer(loadings, loadings) + np.diag(spare), log_uniform(rng, *depths), 1e-12)


def dense_cov(rng, thinnest=1e-8):
    root = rng.standard_normal((3, 3)) * np.sqrt([1, *log_uniform(rng, thinnest, 1, 2) ** [rng.random(), 1]])
    root /= np.linalg.norm(root, axis=1)[:, None]
    return root @ root.T


def dense_case(seed):
    rng = np.random.default_rng(seed)
    return around(rng, dense_cov(rng), log_uniform(rng, 0.5, 4), 1e-3)


def exact(cov, lower, upper):
    return rl.Gaussian(0, cov).probability(lower, upper, method="exact")


def assert_exact(estimate, log_truth):
    assert estimate.reliable
    assert abs(estimate.log_value - log_truth) <= min(estimate.rel_error, 1e-10)


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("seed", range(12))
def test_far_narrow_and_nearly_singular_boxes_with_a_factor(seed, d):
    assert_exact(exact(*(case := factor_case(seed, d))), by_factor(*case))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("d", [2, 3])
def test_an_interval_far_wider_than_its_mass(d, sign):
    lower, upper = np.sort(sign * np.array([[100, 0, 0], [100.9, INF, INF]])[:, :d], axis=0)
    assert_exact(exact(cov := 0.5 + 0.5 * np.eye(d), lower, upper), by_factor(cov, lower, upper))


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.filterwarnings("ignore::rarelib.ReliabilityWarning")
def test_the_error_covers_the_rounding_of_extreme_boxes(seed, d):
    found = exact(*(case := factor_case(seed, d, 1e-10, (50, 5000))))
    assert abs(found.log_value - by_factor(*case)) <= found.rel_error


@pytest.mark.parametrize("seed", range(3))
def test_any_covariance_in_three_dimensions(seed):
    assert_exact(exact(*(case := dense_case(seed))), by_plackett(*case))


@pytest.mark.parametrize("seed", range(40))
def test_orthants(seed):
    cov = dense_cov(np.random.default_rng(seed))
    r, _ = standardised(cov, np.zeros(3), np.zeros(3))
    angles = [mp.asin(r[i][j]) for i, j in itertools.combinations(range(3), 2)]
    assert_exact(exact(cov[:2, :2], 0, INF), mp.log(0.25 + angles[0] / (2 * mp.pi)))
    assert_exact(exact(cov, 0, INF), mp.log(0.125 + sum(angles) / (4 * mp.pi)))


@pytest.mark.parametrize("seed", range(40))
def test_far_boxes_do_not_depend_on_the_order_of_integration(seed):
    rng = np.random.default_rng(seed)
    cov, lower, upper = around(rng, dense_cov(rng), 40, 1e-12)
    found = [exact(cov[np.ix_(i, i)], lower[i], upper[i]) for i in ([0, 1, 2], [1, 2, 0], [2, 0, 1])]
    for one, other in itertools.combinations(found, 2):
        assert abs(one.log_value - other.log_value) <= one.rel_error + other.rel_error < 1e-3


@pytest.mark.parametrize(("d", "rho"), [(2, 0.0), (2, 0.6), (2, -0.999999), (3, -0.45), (3, 0.9999)])
def test_a_nearly_certain_box_keeps_ten_digits_of_its_complement(d, rho):
    case = rho + (1 - rho) * np.eye(d), np.array([-8, -INF, -8.2])[:d], np.array([8.5, 8, 8.1])[:d]
    found = rl.Gaussian(0, case[0]).probability(*case[1:])
    assert math.expm1(found.log_value) / mp.expm1(by_plackett(*case)) == pytest.approx(1, abs=1e-10)


def test_small_groups_inside_a_large_box():
    parts = [dense_case(0), factor_case(0, 2), dense_case(1)]
    cov = linalg.block_diag(*(part[0] for part in parts))
    lower, upper = (np.concatenate([part[i] for part in parts]) for i in (1, 2))
    i = np.random.default_rng(0).permutation(8)
    whole = exact(cov[np.ix_(i, i)], lower[i], upper[i])
    assert abs(whole.log_value - sum(exact(*part).log_value for part in parts)) < 2 * whole.rel_error < 1e-6


def test_an_interval_whose_ends_round_to_one_float_counts_its_width_once():
    found = log_probability(np.array([-1.0, 0.0, 1.0]), np.array([-1.0, 0.0, 1.0]), np.array(1e-20))
    assert np.exp(found) / 1e-20 == pytest.approx([float(mp.npdf(x)) for x in (-1, 0, 1)])
    for method in "exact", "auto":
        shifted = rl.Gaussian([1, 0], [[1, 0.6], [0.6, 1]]).probability([0, 1], [1e-20, INF], method=method)
        assert_exact(shifted, mp.log(1e-20 * mp.npdf(1) * mp.ncdf(-2)))

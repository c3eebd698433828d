import math

import numpy as np
import pytest
from scipy import optimize, special

from rarelib.core.draws import Draws
from rarelib.lognormal.left import propose
from rarelib.lognormal.left_saddle import saddle_point
from rarelib.lognormal.left_tilt import half_space, paper_tilt
from rarelib.lognormal.rivals.gulisashvili_tankov import least_variance_weights
from rarelib.lognormal.terms import Terms


def random_terms(seed, d):
    """Three factors of mixed signs, with standard deviations from 0.05 to 3."""
    rng = np.random.default_rng(seed)
    loadings = rng.normal(size=(d, 3))
    cov = loadings @ loadings.T + np.diag(rng.uniform(0.01, 1, d))
    scale = np.exp(rng.uniform(math.log(0.05), math.log(3), d)) / np.sqrt(np.diag(cov))
    return Terms.of(rng.normal(size=d), cov * np.outer(scale, scale))


def threshold(terms, factor):
    return factor * np.exp(terms.mean).sum()


def psi(terms, gamma, z, tilt):
    lower = terms.factor.lower
    y = terms.mean + lower @ z
    limits = z + (np.log(gamma - np.append(0, np.cumsum(np.exp(y))[:-1])) - y) / np.diag(lower)
    return tilt @ tilt / 2 - tilt @ z + special.log_ndtr(limits - tilt).sum()


@pytest.mark.parametrize("factor", [0.3, 0.9, 1.5])
@pytest.mark.parametrize("seed", range(3))
def test_the_tilt_solves_program_3_as_printed(seed, factor):
    terms = random_terms(seed, 3)
    gamma = threshold(terms, factor)

    def objective(v):
        w, mu = special.softmax(v[:3]), v[3:]
        gap = w @ (terms.mean - terms.factor.lower @ mu) - math.log(gamma) + special.entr(w).sum()
        return mu @ mu + special.log_ndtr(-gap / math.sqrt(w @ terms.cov @ w))

    best = min(optimize.minimize(objective, start).fun for start in 3 * np.eye(6)[:4])
    ours = objective(np.append(np.log(half_space(terms, gamma).weights), paper_tilt(terms, gamma)))
    assert ours == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("factor", [0.99, 0.1, 1e-6, 1e-200])
@pytest.mark.parametrize("d", [1, 2, 30, 500])
def test_the_half_space_touches_the_event(d, factor):
    terms = random_terms(d, d)
    gamma = threshold(terms, factor)
    _, distance, normal = half_space(terms, gamma)
    nearest = terms.mean - distance * terms.factor.lower @ normal
    assert special.logsumexp(nearest) == pytest.approx(math.log(gamma), abs=1e-6)


@pytest.mark.parametrize("factor", [1e250, 3, 0.5, 1e-3, 1e-30])
@pytest.mark.parametrize("d", [1, 2, 10, 100])
def test_no_weight_exceeds_the_saddle_point_bound(d, factor):
    terms = random_terms(d, d)
    gamma = threshold(terms, factor)
    tilt, log_bound, _ = saddle_point(terms, gamma)
    z, log_weights = propose(terms, gamma, tilt, Draws(d, 2000, np.random.default_rng(0)))
    assert np.all(np.isfinite(z))
    assert log_weights.max() <= log_bound + 1e-8 + 1e-12 * abs(log_bound)


@pytest.mark.parametrize("factor", [2, 0.5, 0.05])
def test_psi_is_flat_at_the_saddle_point_in_both_arguments(factor):
    terms = random_terms(1, 6)
    gamma = threshold(terms, factor)
    tilt, log_bound, point = saddle_point(terms, gamma)
    assert psi(terms, gamma, point, tilt) == pytest.approx(log_bound, rel=1e-10)
    for step in 1e-6 * np.eye(12):
        up, down = (psi(terms, gamma, point + s[:6], tilt + s[6:]) for s in (step, -step))
        assert abs(up - down) / 2e-6 < 1e-4


def test_the_compiled_weights_follow_the_formula():
    terms = random_terms(2, 9)
    gamma = threshold(terms, 2)
    tilt = paper_tilt(terms, gamma)
    z, log_weights = propose(terms, gamma, tilt, Draws(9, 50, np.random.default_rng(0)))
    assert log_weights == pytest.approx([psi(terms, gamma, column, tilt) for column in z.T], rel=1e-7)


@pytest.mark.parametrize("d", [1, 5, 200])
def test_least_variance_weights_meet_the_optimality_conditions(d):
    terms = random_terms(3, d)
    weights = least_variance_weights(terms)
    slopes = terms.cov @ weights / (weights @ terms.cov @ weights)
    assert weights.min() >= 0 and weights.sum() == pytest.approx(1)
    assert slopes.min() > 1 - 1e-7 and slopes[weights > 0] == pytest.approx(1)

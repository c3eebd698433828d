from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

from rarelib import ReliabilityWarning
from rarelib.mestimation.nested import nested_log_probabilities
from rarelib.mestimation.population import Score, climb, pilot
from rarelib.models.ratios import m_estimate
from rarelib.models.scores import splitting


def total(z):
    return z.sum(axis=1)


PROBLEMS = {
    "half-space": (total, 25, 30.0, stats.norm.sf(6)),
    "outside a ball": (lambda z: (z**2).sum(axis=1), 5, 45.0, stats.chi2.sf(45, 5)),
    "inside a tiny ball": (lambda z: -(z**2).sum(axis=1), 3, -1e-4, stats.chi2.cdf(1e-4, 3)),
    "corner": (lambda z: z.min(axis=1), 4, 2.0, stats.norm.sf(2) ** 4),
    "four separate parts": (lambda z: np.abs(z).max(axis=1), 2, 5.0, 4 * stats.norm.sf(5)),
    "whole numbers": (lambda z: (z > 1).sum(axis=1), 10, 7, stats.binom.sf(7, 10, stats.norm.sf(1))),
    "an indicator": (lambda z: z[:, 0] > 2.5, 1, 0.5, stats.norm.sf(2.5)),
    "mostly -inf": (lambda z: np.where(z[:, 0] > 2, z[:, 0], -np.inf), 1, 4.0, stats.norm.sf(4)),
    "common": (total, 1, -1.0, stats.norm.sf(-1)),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_agrees_with_closed_forms(name):
    score, dim, threshold, truth = PROBLEMS[name]
    estimate = splitting(score, dim, threshold, rng=1)
    assert estimate.reliable and estimate.rel_error <= 0.05
    assert abs(estimate.value / truth - 1) < 4 * estimate.rel_error


@pytest.mark.filterwarnings("ignore::rarelib.ReliabilityWarning")
def test_intervals_cover():
    estimates = splitting(total, 2, np.full(100, 4 * np.sqrt(2)), n=40_000, rng=2, workers=1)
    low, high = estimates.ci()
    truth = stats.norm.sf(4)
    assert np.mean((low < truth) & (truth < high)) >= 0.88 and estimates.reliable.mean() > 0.9
    assert abs(estimates.value.mean() - truth) < 4 * estimates.value.std() / 10


def test_formula_7_solves_the_m_estimators_equations():
    score, rng = Score(total, 3), np.random.default_rng(3)
    schedule = pilot(score, 7.0, None, rng).schedule
    scores = climb(score, schedule, 1, 200, rng)[0]
    log_w = np.where(scores.ravel() > np.append(-np.inf, schedule.levels)[:, None], 0.0, -np.inf)
    solved = m_estimate(log_w, [2000] * len(scores) + [0])
    np.testing.assert_allclose(
        solved.log_value[1:], nested_log_probabilities(scores, schedule.levels), rtol=1e-10
    )


def test_given_levels_are_used_and_n_is_kept():
    estimate = splitting(total, 1, 4.0, levels=[1, 2, 3, 3.5, 4], n=80_000, rng=4)
    assert (estimate.diagnostics["levels"], estimate.n) == (5, 80_000)
    assert abs(estimate.value / stats.norm.sf(4) - 1) < 4 * estimate.rel_error


@pytest.mark.parametrize("score", [lambda z: np.tanh(z[:, 0]), lambda z: -total(z**2), lambda z: 0 * z[:, 0]])
def test_an_unreachable_threshold_ends_with_a_warning(score):
    with pytest.warns(ReliabilityWarning, match="No run reached"):
        estimate = splitting(score, 2, 2.0, n=20_000, rng=5)
    assert (estimate.value, estimate.rel_error) == (0, np.inf)


def test_certain_and_impossible_events():
    assert splitting(total, 2, [-np.inf, -100, np.inf], n=1000, rng=1).value.tolist() == [1, 1, 0]


def test_too_few_draws_are_doubted():
    with pytest.warns(ReliabilityWarning):
        assert not splitting(total, 1, 8.0, n=10_000, rng=6).reliable


def test_workers_do_not_matter_nor_does_a_score_that_overwrites_its_input():
    def careless(z):
        result = total(z)
        z[:] = 0
        return result

    with ThreadPoolExecutor(2) as executor:
        runs = [(total, 1), (total, 3), (careless, executor)]
        assert len({splitting(f, 3, 5.0, n=30_000, rng=7, workers=w).value for f, w in runs}) == 1


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((3, 2, 1.0), {}, "must be a function"),
        ((np.sum, 2, 1.0), {}, r"returned shape \(\)"),
        ((lambda z: np.where(z[:, 0] > 2, np.nan, 0), 2, 1.0), {}, "returned NaN"),
        ((total, 0, 1.0), {}, "dim must be at least 1"),
        ((total, 10**6, 1.0), {}, "above the limit"),
        ((total, 2, np.nan), {}, "threshold is NaN"),
        ((total, 2, 3.0), {"levels": [2, 1]}, "larger than the one before"),
        ((total, 2, 3.0), {"levels": [2, 4]}, "above the threshold"),
        ((total, 2, 3.0), {"method": "subset"}, "unknown method"),
    ],
)
def test_bad_input_names_its_cause(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        splitting(*arguments, rng=0, **options)

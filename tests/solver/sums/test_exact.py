import csv
import math
from collections import defaultdict
from importlib import resources

import numpy as np
import pytest
from scipy import special, stats

from rarelib.core import refinement
from rarelib.solver.sums.bounds import rescaled
from rarelib.solver.sums.exact import at_levels

INDEX = np.arange(1.0, 11)


def equi(rho, sd):
    return np.outer(sd, sd) * (rho + (1 - rho) * np.eye(len(sd)))


def exchangeable(d, rho, sd):
    return np.zeros(d), equi(rho, np.full(d, sd))


MODELS = {
    "sln_table1": (np.zeros(20), np.diag(np.arange(1.0, 21))),
    "sln_table2": (INDEX - 10, np.diag(INDEX)),
    "sln_table3": (np.linspace(0, 0.25, 50), equi(0.25, np.full(50, 0.25))),
    "sln_table5": exchangeable(32, 0.5, 1.0),
    "sln_table6": (INDEX - 10, np.diag(INDEX)),
    "sln_table7": exchangeable(30, 0.0, 0.25),
    "sln_table8": exchangeable(10, 0.9, 0.25),
    "sln_table9": exchangeable(30, 0.9, 0.25),
    "sln_table10": exchangeable(60, 0.5, 1.0),
    "sln_table11": exchangeable(10, 0.2, 0.25),
}
REFERENCE = defaultdict(list)
for row in csv.DictReader(
    (resources.files("rarelib.compendium") / "data/reference.csv").read_text().splitlines()
):
    if row["gamma"]:
        numbers = [float(row[name]) for name in ("gamma", "value", "rel_tolerance")]
        REFERENCE[row["table"], row["rho"], row["quantity"]].append(numbers)


def exact(mean, cov, gammas, quantity):
    """Return the quadrature's own estimates, before any bound or rounding widens them."""
    levels = np.log(gammas)
    found = at_levels(mean, cov, levels, quantity)
    return [rescaled(one, quantity, level) for one, level in zip(found, levels, strict=True)]


def assert_within_bounds(estimates, log_truth):
    for estimate, truth in zip(estimates, log_truth, strict=True):
        assert estimate.reliable
        assert abs(estimate.log_value - truth) <= estimate.rel_error < 1e-8


def log_pdf_on_the_simplex(mean, cov, gamma, reach, step):
    """Integrate the joint density over the log-ratios of the terms to the last one, by brute force."""
    axis = np.arange(-round(reach / step), round(reach / step) + 1) * step
    ratios = np.stack(np.meshgrid(*[axis] * (len(mean) - 1), [0.0]), axis=-1).reshape(-1, len(mean))
    y = math.log(gamma) + special.log_softmax(ratios, axis=1)
    log_sum = special.logsumexp(stats.multivariate_normal(mean, cov).logpdf(y))
    return log_sum + (len(mean) - 1) * math.log(step) - math.log(gamma)


@pytest.mark.parametrize("table, rho, quantity", REFERENCE)
def test_reference_values(table, rho, quantity):
    gammas, values, tolerances = np.array(REFERENCE[table, rho, quantity]).T
    mean, cov = (INDEX - 10, equi(float(rho), np.sqrt(INDEX))) if rho else MODELS[table]
    estimates = exact(mean, cov, gammas, quantity)
    assert all(e.reliable and e.rel_error < 1e-8 for e in estimates)
    assert np.all(np.abs([e.value for e in estimates] / values - 1) < tolerances)


@pytest.mark.parametrize("quantity", ["cdf", "sf", "pdf"])
def test_one_term_far_below_the_smallest_float(quantity):
    gammas = np.array([1e-4, 1.0, 3.0, 1e5])
    truth = getattr(stats.lognorm(0.1, scale=math.e), "log" + quantity)(gammas)
    assert_within_bounds(exact(np.ones(1), np.array([[0.01]]), gammas, quantity), truth)


@pytest.mark.parametrize("rho", [-0.999, -0.5, 0.0, 0.01, 0.9])
@pytest.mark.parametrize("sd", [(0.05, 0.05), (0.05, 3.0), (2.0, 1.0)])
def test_the_density_of_two_terms(rho, sd):
    mean, cov, gammas = np.array([0.5, -1.0]), equi(rho, np.array(sd)), np.array([1.5, 2.1, 40.0])
    truth = [log_pdf_on_the_simplex(mean, cov, gamma, 50, 5e-4) for gamma in gammas]
    assert_within_bounds(exact(mean, cov, gammas, "pdf"), truth)


def test_the_density_with_loadings_of_both_signs():
    mean, loadings = np.array([0.0, 1.0, -1.0]), np.array([0.4, -0.3, 0.5])
    cov, gammas = np.outer(loadings, loadings) + np.diag([0.1, 0.3, 0.2]), np.array([0.01, 4.0, 1e3])
    truth = [log_pdf_on_the_simplex(mean, cov, gamma, 20, 0.08) for gamma in gammas]
    assert_within_bounds(exact(mean, cov, gammas, "pdf"), truth)


@pytest.mark.parametrize("quantity, sign, gamma", [("cdf", -1, 0.05), ("sf", 1, 500.0)])
def test_the_tails_are_integrals_of_the_density(quantity, sign, gamma):
    mean, cov = np.array([0.5, -1.0]), equi(-0.6, np.array([0.5, 0.8]))
    nodes, weights = np.polynomial.legendre.leggauss(40)
    x = gamma * np.exp(sign * 2 * (1 + nodes))
    log_pdf = [log_pdf_on_the_simplex(mean, cov, point, 30, 0.02) for point in x]
    truth = special.logsumexp(log_pdf, b=2 * weights * x)
    assert_within_bounds(exact(mean, cov, np.array([gamma]), quantity), [truth])


def test_the_moments_of_a_hundred_different_terms():
    sd = np.linspace(0.05, 0.8, 100)
    mean, cov, t = np.sin(np.arange(100.0)), np.diag(sd**2), np.arange(4, 9.5, 0.01)
    density = np.array([e.value for e in exact(mean, cov, np.exp(t), "pdf")])
    terms = np.exp(mean + sd**2 / 2)
    assert 0.01 * density @ np.exp(t) == pytest.approx(1, rel=1e-9)
    assert 0.01 * density @ np.exp(2 * t) == pytest.approx(terms.sum(), rel=1e-9)


def test_doubling_agrees_with_adding_one_by_one_where_one_term_takes_over():
    mean, cov = exchangeable(30, 0.0, 0.05)
    gammas = np.array([33.0, 36.0, 40.0, 45.0])
    apart = exact(mean + 1e-14 * np.arange(-14.5, 15), cov, gammas, "sf")
    assert_within_bounds(exact(mean, cov, gammas, "sf"), [e.log_value for e in apart])


def test_a_grid_that_is_too_coarse_is_doubted(monkeypatch):
    monkeypatch.setattr(refinement, "_COARSE", 0.3)
    monkeypatch.setattr(refinement, "_FINE", 0.01)
    assert "did not converge" in exact(*MODELS["sln_table7"], np.array([54.0]), "sf")[0].doubts


def test_a_threshold_beyond_any_grid_does_not_spoil_the_others():
    far, near = exact(*exchangeable(5, 0.0, 0.05), np.array([1e-300, 5.0]), "cdf")
    assert far.value == 0 and "beyond" in far.doubts
    assert_within_bounds([near], [exact(*exchangeable(5, 0.0, 0.05), np.array([5.0]), "cdf")[0].log_value])

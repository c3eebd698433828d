"""The plans for many weak terms and for wide sums, the routes of groups, and the shortcut to `exact`."""

import math

import numpy as np
import pytest
from scipy import linalg, special, stats

import rarelib as rl
from audit.truths.sums import few_terms
from rarelib.core.run import Run
from rarelib.core.sampling import sample_strata
from rarelib.lognormal.terms import Terms
from rarelib.solver.sums.choice.each_term import each_term_stratum
from rarelib.solver.sums.exact import at_levels
from rarelib.solver.sums.lines.crossing import integrate
from rarelib.solver.sums.lines.routes import explore, select
from rarelib.solver.sums.tilting import skewed
from rarelib.solver.sums.tilting.largest import largest_strata
from rarelib.solver.sums.tilting.suitability import suitability

pytestmark = pytest.mark.filterwarnings("error")


def errors_off(estimate, truth, truth_error=0.0):
    assert estimate.reliable
    return abs(estimate.value / truth - 1) / math.hypot(estimate.rel_error, truth_error)


def sectors(count, size, sd, rho):
    return sd**2 * np.kron(np.eye(count), rho + (1 - rho) * np.eye(size))


@pytest.mark.parametrize(("force", "cap"), [(-3.0, math.inf), (-1e6, math.inf), (0.8, 1.5), (0.0, 0.2)])
def test_a_skewed_term_has_its_law(force, cap):
    """The weights undo the table's own density, so they must be nearly constant and average to the integral."""
    y = np.linspace(-20, min(cap, 5), 400_001)
    log_density = stats.norm.logpdf(y, 0, 0.7) + force * np.exp(y)
    log_mass = special.logsumexp(log_density) + math.log(y[1] - y[0])
    zero, caps = np.zeros(1), None if cap == math.inf else np.array([cap])
    factor = skewed.fitted_factor(np.array([[1 / 0.49]]), zero)
    proposal = skewed.skewed(zero, factor, zero, zero, force, -math.log(0.7), caps)
    scores = special.ndtri((np.arange(20_000)[None] + 0.5) / 20_000)
    (drawn,), log_ratio = skewed.draw(proposal, scores, *skewed.NONE_GIVEN)
    weights = np.exp(log_ratio + force * np.exp(drawn) - log_mass)
    assert drawn.max() <= cap
    assert weights.mean() == pytest.approx(1, abs=2e-4)
    assert weights.std() < 0.05


@pytest.mark.parametrize("quantity", ["sf", "pdf", "call"])
@pytest.mark.parametrize("loadings", [np.zeros(12), np.full(12, 0.15), np.linspace(-0.15, 0.2, 12)])
def test_the_largest_term_is_unbiased(quantity, loadings):
    mean = np.linspace(-0.4, 0.4, 12) - math.log(30)
    terms = Terms.of(mean, np.diag(np.linspace(0.3, 0.2, 12)) + np.outer(loadings, loadings))
    strata = largest_strata(terms, quantity, 1e-9)[0]
    runs = [sample_strata(strata, Run.create(2**16, rng=seed), sobol=True) for seed in range(10)]
    truth = at_levels(terms.mean, terms.cov, np.zeros(1), quantity)[0].value
    assert len(strata) > 3
    assert all(run.reliable and run.rel_error < 2e-3 for run in runs)
    assert abs(sum((run.value / truth - 1) / run.rel_error for run in runs)) < 4.5 * math.sqrt(len(runs))


def test_the_largest_term_in_a_chain_agrees_with_counting():
    cov = 0.25 * (-0.3) ** np.abs(np.arange(20)[:, None] - np.arange(20))
    terms = Terms.of(np.full(20, -math.log(28)), cov)
    y = np.random.default_rng(0).multivariate_normal(terms.mean, cov, 10**6, method="cholesky")
    p = np.mean(np.exp(y).sum(axis=1) > 1)
    estimate = sample_strata(largest_strata(terms, "sf", 1e-9)[0], Run.create(2**16, rng=0), sobol=True)
    assert 1e-3 < p < 0.05
    assert errors_off(estimate, p, math.sqrt((1 - p) / p / 10**6)) < 4.5


def test_many_weak_terms_take_few_draws_and_their_intervals_cover():
    covered = []
    for d, sd, x, runs in (30, 0.25, 54, 40), (60, 0.25, 97, 12), (128, 1.0, 300, 8):
        s = rl.LognormalSum(0, sd**2 * np.eye(d))
        found = s.sf([x] * runs, rtol=0.004, points="sobol", rng=0)
        (low, high), truth = found.ci(), s.sf(x, method="exact").value
        assert set(found.diagnostics["plan"]) == {"largest term"} and np.max(found.n) <= 2**15
        assert all(errors_off(one, truth) < 4.5 for one in found)
        covered += list((low < truth) & (truth < high))
    assert np.mean(covered) >= 0.85


def test_sectors_need_no_exact_method_and_no_particular_workers():
    s = rl.LognormalSum(np.linspace(-0.3, 0.3, 100), sectors(10, 10, 0.8, 0.1))
    one, three = (s.sf(230, rng=0, workers=workers) for workers in (1, 3))
    assert one.diagnostics["plan"] == "largest term"
    assert one.n <= 2**19
    assert (one.log_value, one.rel_error) == (three.log_value, three.rel_error)


def test_a_group_that_grows_together_is_found_and_rules_the_ladder_out():
    """Alone, each term of a sector stays alone. Yet a whole sector is the shortest way to the threshold."""
    terms = Terms.of(np.full(200, -math.log(600)), sectors(4, 50, 0.25, 0.12))
    routes, _ = select(explore(terms.mean, terms.cov, False, True), "sf", 1e-6, 1500)
    by_sector = routes.shares[0].reshape(4, 50).sum(axis=1)
    assert by_sector.max() > 0.6
    assert routes.shares[0].max() < 0.02
    assert suitability(terms, routes) == 0


@pytest.mark.parametrize("x", [3.0, 30.0, 500.0])
def test_each_term_in_turn_gives_the_density(x):
    loadings = np.array([0.5, -0.4, 0.1, 0.8])
    mean, cov = (
        np.array([-2, 0, -1, 0.5]) - math.log(x),
        np.diag([9, 0.3, 4, 2]) + np.outer(loadings, loadings),
    )
    stratum, _ = each_term_stratum(Terms.of(mean, cov))
    estimate = sample_strata([stratum], Run.create(2**17, rng=0), sobol=True)
    assert estimate.rel_error < 0.01
    assert errors_off(estimate, at_levels(mean, cov, np.zeros(1), "pdf")[0].value) < 4.5


@pytest.mark.parametrize("x", [3.0, 30.0, 500.0])
def test_the_density_of_unlike_volatile_terms(x):
    loadings = np.array([0.5, -0.4, 0.1, 0.8])
    s = rl.LognormalSum([-2, 0, -1, 0.5], np.diag([9, 0.3, 4, 2]) + np.outer(loadings, loadings))
    estimate = s.pdf(x, n=2**17, rng=0)
    assert estimate.rel_error < 0.01
    assert errors_off(estimate, s.pdf(x, method="exact").value) < 4.5


@pytest.mark.parametrize("x", [15, 30, 100])
def test_the_density_of_table_6_needs_few_draws(x):
    s = rl.LognormalSum(np.arange(-9.0, 1), np.diag(np.arange(1.0, 11)))
    estimate = s.pdf(x, points="sobol", rtol=0.01, rng=0)
    assert (estimate.diagnostics["plan"], estimate.n) == ("each term", 4096)
    assert errors_off(estimate, s.pdf(x, method="exact").value) < 4.5


@pytest.mark.parametrize(("call", "x"), [("cdf", 220.0), ("sf", 900.0), ("pdf", 300.0)])
def test_a_large_model_with_its_short_set_up(call, x):
    s = rl.LognormalSum(np.repeat([-0.5, 0.0, 0.3, 0.1], 100), np.diag(np.tile([0.04, 0.16], 200)) + 0.03)
    estimate = getattr(s, call)(x, points="sobol", rng=0)
    assert errors_off(estimate, getattr(s, call)(x, method="exact").value) < 4.5


@pytest.mark.parametrize(("d", "x"), [(128, 300), (1000, 1900)])
def test_a_default_call_integrates_where_that_is_cheaper(d, x):
    s = rl.LognormalSum(0, np.eye(d))
    estimate = s.sf(x, rng=0)
    assert (estimate.method, estimate.diagnostics["plan"], estimate.n) == ("auto", "exact", 0)
    assert estimate.value == pytest.approx(s.sf(x, method="exact").value, rel=1e-12)


@pytest.mark.parametrize("options", [{"n": 4096}, {"points": "sobol"}, {"points": "random", "rtol": 0.01}])
@pytest.mark.parametrize(("call", "x"), [("sf", 30.0), ("isf", 1e-3), ("expected_shortfall", 1e-3)])
def test_n_or_points_makes_it_sample(call, x, options):
    estimate = getattr(rl.LognormalSum(0, np.eye(2)), call)
    integrated, sampled = estimate(x, rtol=1e-5, rng=0), estimate(x, rng=0, **options)
    assert integrated.diagnostics["plan"] == "exact" != sampled.diagnostics["plan"]
    assert set(sampled.diagnostics) <= set(integrated.diagnostics)
    assert errors_off(sampled, integrated.value, integrated.rel_error) < 4.5


def test_a_costly_quadrature_is_taken_only_for_a_tight_tolerance():
    loadings = np.linspace(0.2, 0.6, 5)
    s = rl.LognormalSum(0, 0.2 * np.eye(5) + np.outer(loadings, loadings))
    assert s.sf(30, rng=0).diagnostics["plan"] != "exact"
    assert s.sf(30, rtol=1e-7, rng=0).diagnostics["plan"] == "exact"


def crowd_and_group(d, calm, size, rho, wild, level):
    cov = linalg.block_diag(calm**2 * np.eye(d), sectors(1, size, wild, rho))
    return Terms.of(np.r_[np.zeros(d), np.full(size, level)], cov)


@pytest.mark.parametrize(
    ("terms", "x"),
    [
        (crowd_and_group(16, 0.43, 2, 0.48, 1.6, -8.8), 67.8),
        (crowd_and_group(20, 0.66, 5, 0.59, 2.7, -12.2), 110),
        (crowd_and_group(20, 0.5, 10, 0.3, 1.2, -4.5), 70),
    ],
)
def test_a_volatile_group_in_a_crowd_rules_the_ladder_out(terms, x):
    scaled = terms.scaled(math.log(x))
    assert (
        suitability(scaled, select(explore(scaled.mean, scaled.cov, False, True), "sf", 1e-6, 1500)[0]) == 0
    )


@pytest.mark.parametrize(("d", "sd", "rho", "x"), [(16, 1.3, 0.7, 6.67e6), (100, 2.3, 0.3, 37500)])
def test_volatile_terms_with_a_strong_common_shift(d, sd, rho, x):
    s = rl.LognormalSum(0, sectors(1, d, sd, rho))
    truth = s.sf(x, method="exact").value
    assert all(errors_off(found, truth) < 4.5 for found in s.sf([x] * 5, rtol=0.003, points="sobol", rng=0))


def test_probes_beyond_the_tables_neither_warn_nor_swamp_the_error():
    assert rl.LognormalSum(0, 0.42**2 * np.eye(600)).sf(700, n=2**14, rng=0).rel_error < 0.01
    assert rl.LognormalSum(0, np.diag([0.0005] + [0.32] * 329) ** 2).sf(400, n=4096, rng=0).reliable


def test_a_calm_term_keeps_its_route_beside_a_wild_one():
    """The common route leans towards the wild term, and is far longer than the calm term's own."""
    s = rl.LognormalSum([0, -11.56], np.diag([0.054, 4.538]) ** 2)
    truth = s.expected_shortfall(0.1314, method="exact").value
    found = s.expected_shortfall([0.1314] * 5, points="sobol", rng=0)
    assert all(errors_off(one, truth) < 4.5 for one in found)


def test_a_call_whose_draws_overshoot_the_calm_route_gives_it_a_sampler():
    cov = np.array([[0.073**2, 0.745 * 0.073 * 5.742], [0.745 * 0.073 * 5.742, 5.742**2]])
    routes, _ = select(explore(np.array([-0.14, -18.31]), cov, True, True), "call", 1e-6, 100)
    assert routes.shares[:, 1].min() < 0.5 < routes.shares[:, 1].max()


@pytest.mark.parametrize(
    ("mean", "sd", "rho", "q"), [(-7.2, [0.0515, 2.68], 0.147, 1.103), (-6.54, [0.07, 2], 0.47, 1.18)]
)
def test_the_shortfall_is_covered_where_a_calm_term_can_pass_the_quantile_alone(mean, sd, rho, q):
    """A call's draws along the volatile term are centred far out, but the calm term's payoff lies near 0."""
    cov = np.outer(sd, sd) * np.array([[1, rho], [rho, 1]])
    truth = few_terms(np.array([0, mean]), cov, 1)
    p = math.exp(truth.log_value("sf", q))
    shortfall = q + math.exp(truth.log_value("call", q)) / p
    found = rl.LognormalSum([0, mean], cov).expected_shortfall([p] * 20, points="sobol", rng=0)
    assert sum(errors_off(one, shortfall) > 2.04 for one in found) <= 3


def test_a_call_has_bounded_weights_on_a_line_that_is_past_the_threshold_throughout():
    """On this line S = 1.5 + exp(3r − 8), so the call is 0.5 + exp(−3.5)."""
    u = (np.arange(4096) + 0.5) / 4096
    y = np.tile([[math.log(1.5)], [-8.0]], len(u))
    weights = np.exp(integrate(y, np.array([0, 3.0]), 0.0, "call", u, drift=3.0))
    assert weights.mean() == pytest.approx(0.5 + math.exp(-3.5), rel=1e-4)
    assert weights.max() < 10 * weights.mean()


def test_tiny_volatile_terms_do_not_hide_the_crowds_common_route():
    terms = crowd_and_group(30, 0.4, 3, 0.5, 2.5, -20).scaled(math.log(65))
    routes, _ = select(explore(terms.mean, terms.cov, False, True), "sf", 1e-30, 1500)
    assert routes.shares.max(axis=1).min() < 0.04

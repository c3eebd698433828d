import math

import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import rarelib as rl
from rarelib.compendium import reference
from rarelib.compendium.problems import table_problems
from rarelib.core.estimate import Estimate
from rarelib.core.run import Run
from rarelib.core.sampling import sample_strata
from rarelib.lognormal.terms import Terms
from rarelib.solver.sums.choice import pilot
from rarelib.solver.sums.choice.plans import plans
from rarelib.solver.sums.lines.crossing import crossing

pytestmark = pytest.mark.usefixtures("sampled")


def assert_agree(estimate, log_truth, truth_error=0.0):
    assert estimate.reliable
    assert abs(math.expm1(estimate.log_value - log_truth)) < 4.5 * math.hypot(estimate.rel_error, truth_error)


def test_crossings_match_a_bracketing_root_finder():
    rng = np.random.default_rng(0)
    y, v = rng.normal(-2, 1.5, (4, 150)), np.array([1.3, 0.2, 0.0, -0.7])
    root, slope = crossing(y, v, -3.0, 60.0)
    for column, found, rise in zip(y.T, root, slope, strict=True):

        def h(r, column=column):
            return special.logsumexp(column + v * r)

        lowest = optimize.minimize_scalar(h, bounds=(-60, 60), method="bounded")
        if lowest.fun > 0:
            assert found == -math.inf
        else:
            assert found == pytest.approx(optimize.brentq(h, lowest.x, 60, xtol=1e-14), abs=1e-10)
            assert rise == pytest.approx(special.softmax(column + v * found) @ v, rel=1e-8)
    assert 10 < np.isinf(root).sum() < 140


@pytest.mark.parametrize("x", [1e-200, 0.01, 1.0, 7.0, 1e200])
def test_one_term_is_exact(x):
    s, z = rl.LognormalSum([0.3], [[0.25]]), (math.log(x) - 0.3) / 0.5
    assert s.cdf(x, rng=0).log_value == pytest.approx(special.log_ndtr(z), rel=1e-10, abs=1e-15)
    assert s.sf(x, rng=0).log_value == pytest.approx(special.log_ndtr(-z), rel=1e-10, abs=1e-15)
    assert s.pdf(x, rng=0).log_value == pytest.approx(stats.norm.logpdf(z) - math.log(0.5 * x), rel=1e-10)


PROBLEMS = {
    p.table: p for p in table_problems() if p.table not in ("sln_table4", "mest_table2", "mest_table3")
}


@pytest.mark.parametrize("table", PROBLEMS)
def test_agrees_with_the_reference_values(table):
    s, rows = PROBLEMS[table].model, reference(table)
    assert len(rows) >= len(PROBLEMS[table].gammas)
    for row in rows.itertuples():
        estimate = getattr(s, row.quantity)(row.gamma, rtol=0.02, rng=row.Index)
        assert estimate.rel_error <= 0.02
        assert_agree(estimate, math.log(row.value), row.rel_tolerance)


@pytest.mark.filterwarnings("ignore::rarelib.ReliabilityWarning")
def test_beats_the_vanishing_error_of_table_4():
    problem = next(p for p in table_problems() if p.method == "sequential")
    for gamma, truth in zip(problem.gammas, problem.truth(problem.gammas), strict=True):
        assert_agree(estimate := problem.model.cdf(gamma, n=4096, rng=0), truth.log_value, truth.rel_error)
        rival = problem.model.cdf(gamma, method="sequential", n=4096, rng=0)
        assert estimate.rel_error < rival.rel_error / 5


@pytest.mark.parametrize("quantity", ["cdf", "sf", "pdf", "put", "call"])
def test_every_plan_is_unbiased_with_negative_correlation(quantity):
    """The truth is one integral, over the first term, of a closed form for the second."""
    mean, rho, a, b = np.array([-1.0, -0.8]), -0.6, 0.9, 0.4
    terms = Terms.of(mean, np.array([[a * a, rho * a * b], [rho * a * b, b * b]]))

    def truth(quantity):
        def given(z):
            room, m, s = 1 - math.exp(mean[0] + a * z), mean[1] + rho * b * z, b * math.sqrt(1 - rho**2)
            t = (math.log(room) - m) / s
            put = room * special.ndtr(t) - math.exp(m + s * s / 2) * special.ndtr(t - s)
            return {"cdf": special.ndtr(t), "pdf": stats.norm.pdf(t) / s / room, "put": put}[quantity]

        return integrate.quad(lambda z: given(z) * stats.norm.pdf(z), -10, -mean[0] / a, epsabs=1e-12)[0]

    truths = {name: truth(name) for name in ("cdf", "pdf", "put")}
    truths |= {"sf": 1 - truths["cdf"], "call": truths["put"] + np.exp(mean + terms.sd**2 / 2).sum() - 1}
    found = list(plans(terms, quantity, Run.create(rng=0)))
    assert len(found) == 4
    estimates = [sample_strata(plan.strata, Run.create(2**15, rng=1), sobol=True) for plan in found]
    for plan, estimate in zip(found, estimates, strict=True):
        assert abs(estimate.value / truths[plan.quantity] - 1) < 4.5 * estimate.rel_error
    # Lines that graze the event make their density estimates noisy. The damped plan has no such lines.
    precise = [
        e for plan, e in zip(found, estimates, strict=True) if quantity != "pdf" or plan.name == "damped"
    ]
    assert all(e.reliable and e.rel_error < 0.01 for e in precise)


def test_intervals_cover_when_stopped_by_rtol():
    s = rl.LognormalSum(
        [0, -1, 0.5, 0], np.diag([0.3, 1.0, 0.1, 0.6]) + np.outer(*[[0.5, -0.7, 0.2, 0.4]] * 2)
    )
    covered = []
    for quantity, x in ("cdf", 0.7), ("sf", 400.0):
        truth = getattr(s, quantity)(x, method="exact").value
        for seed in range(100):
            low, high = getattr(s, quantity)(x, rng=seed).ci()
            covered.append(low < truth < high)
    assert np.mean(covered) >= 0.92


@pytest.mark.parametrize(("quantity", "x"), [("cdf", 500.0), ("sf", 2e5)])
def test_five_hundred_terms(quantity, x):
    s = rl.LognormalSum(np.zeros(500), 2.25 * np.eye(500) + 0.01)
    truth = getattr(s, quantity)(x, method="exact")
    assert truth.value < 1e-10
    assert_agree(getattr(s, quantity)(x, rtol=0.01, rng=0), truth.log_value, truth.rel_error)


def test_a_small_error_bar_alone_does_not_win_the_pilot():
    plan = next(plans(Terms.of(np.array([-3.0, -3.0]), np.eye(2)), "sf", Run.create(rng=0)))

    def trial(log_value, error):
        estimate = Estimate(log_value, error, diagnostics={"ess": 2000, "tail_index": 0.0})
        return pilot._Pilot(plan, estimate, error, 2 * math.log(error), np.ones(1))

    trials = [trial(-7.0, 1e-6), trial(-6.0, 0.05)]
    assert min(trials, key=lambda t: pilot._rank(t, trials)) is trials[1]

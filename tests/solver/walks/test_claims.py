"""Sums of claims with limits, deductibles and atoms, and what a user is told when they cannot be reached."""

import itertools
import math
import pickle

import numpy as np
import pytest
from scipy import special, stats

from audit.families.claims import spliced
from audit.truths import claims
from rarelib import RandomWalk, ReliabilityWarning

LOGNORMAL = stats.lognorm(1.5)
DIE = stats.randint(1, 7)


def own_law(a=0, b=math.inf, **functions):
    def method(function):
        return lambda self, x: function(x)

    methods = {f"_{name}": method(function) for name, function in functions.items()}
    return type("Own", (stats.rv_continuous,), methods)(a=a, b=b, name="own")()


def listed(values, chances):
    return stats.rv_discrete(values=(values, chances))


def assert_within_its_bound(estimate, truth, truth_error=1e-12, rtol=1e-3):
    assert estimate.reliable and estimate.n == 0 and estimate.rel_error <= rtol
    assert abs(truth - estimate.value) <= (estimate.rel_error + truth_error) * abs(estimate.value)


CAPPED = own_law(cdf=LOGNORMAL.cdf, b=20)
TWO_ATOMS = own_law(cdf=lambda x: 0.4 * (x >= 1) + 0.4 * (x >= math.e) - 0.2 * np.expm1(-x))
LIMITED = RandomWalk(LOGNORMAL, stats.poisson(3), limit=10)
LAYER = RandomWalk(stats.gamma(2, scale=100), stats.nbinom(2, 0.4), deductible=50, limit=125)
TEN_CLAIMS = RandomWalk(LOGNORMAL, stats.poisson(10), limit=20)
SPLICED = RandomWalk(spliced(stats.lognorm(1.404), 0.98, 0.793), stats.nbinom(17, 0.04282))
FRECHET = RandomWalk(stats.invweibull(3.102, loc=1e3, scale=1e4), stats.nbinom(3.3, 0.00697))


@pytest.mark.parametrize(
    ("call", "at", "truth", "digits"),
    [
        (LIMITED.sf, 25, 1.240464e-2, 7),
        (LIMITED.sf, 20, 3.96059e-2, 6),
        (LAYER.sf, 900, 2.466719e-2, 7),
        (LAYER.sf, 875, 2.75966e-2, 6),
        (LAYER.sf, 875 - 1e-9, 2.793e-2, 4),
        (RandomWalk(stats.expon(), 2, limit=1).sf, 1, 2 / math.e, 15),
        (RandomWalk(listed([1, 2, 5], [0.7, 0.25, 0.05]), stats.poisson(20)).sf, 60, 3.154321e-4, 7),
        (RandomWalk(stats.lognorm(2), stats.poisson(100)).expected_shortfall, 1e-3, 9470.69, 6),
        (TEN_CLAIMS.isf, 1e-3, 91.5085, 6),
        (TEN_CLAIMS.expected_shortfall, 1e-3, 99.6102, 6),
        (RandomWalk(CAPPED, stats.poisson(10)).sf, 100, 3.5633e-4, 5),
        (FRECHET.isf, 0.005, 20_090_716, 8),
        (RandomWalk(stats.truncpareto(1.5, 100), stats.poisson(1000)).sf, 3300, 5.49966e-4, 6),
        (SPLICED.sf, 70_000, 3.08629e-4, 6),
        (SPLICED.isf, 3.08629e-4, 70_000, 6),
        (RandomWalk(stats.lomax(2.5), stats.geom(0.001, loc=-1)).sf, 3000, 1.117725e-2, 7),
        (RandomWalk(stats.gamma(2), stats.poisson(20_000)).sf, 41_500, 8.67304e-6, 6),
    ],
)
def test_known_sums_of_claims(call, at, truth, digits):
    """Each truth is known to about one unit in its last digit."""
    estimate = call(at)
    assert_within_its_bound(estimate, truth, 10.0 ** (math.floor(math.log10(truth)) + 1 - digits) / truth)
    assert estimate.diagnostics["plan"] == "exact"


def test_a_quantile_of_steps_that_span_hundreds_of_decades():
    """The sum lies between its largest step and twenty times that."""
    estimate, largest = RandomWalk(stats.pareto(0.01), 20).isf(0.98), (1 - 0.02 ** (1 / 20)) ** -100
    assert estimate.reliable and estimate.rel_error < 1e-3 and largest < estimate.value < 1.1 * largest


@pytest.mark.parametrize("rtol", [1e-3, 1e-7])
@pytest.mark.parametrize("x", [0.3, 1.5 - 1e-9, 1.5, 1.5 + 1e-9, 4.0, 4.5, 60.0])
def test_capped_exponential_claims_at_their_atoms_and_beside_them(x, rtol):
    count = stats.poisson(2)
    truth = math.exp(claims.capped_exponential_tail(count, math.exp(-0.5), 1.5, x))
    walk = RandomWalk(stats.expon(), count, deductible=0.5, limit=1.5)
    beside = (
        x == 1.5 + 1e-9
    )  # A kink that is this near makes the error fall only in proportion to the spacing.
    assert_within_its_bound(walk.sf(x, rtol=max(rtol, 1e-5 * beside)), truth, rtol=max(rtol, 1e-5 * beside))
    assert_within_its_bound(walk.cdf(x), 1 - truth)


@pytest.mark.parametrize(
    "law", [stats.gamma(0.2), stats.weibull_min(0.5), stats.lomax(0.8), stats.norm(1, 2)]
)
@pytest.mark.parametrize("x", [2.0, 5.0])
def test_limited_claims_lie_between_their_rounded_sums(law, x):
    """The first two have tiny claims so often that many sums lie just above the atom at the limit."""
    count = stats.nbinom(3, 0.6)
    low, high = claims.rounded_bounds(lambda z: law.sf(z) * (z < 2), count, x, 5 * 2**10)
    estimate = RandomWalk(law, count, limit=2).sf(x)
    assert estimate.rel_error < 1e-3 and low < estimate.value * (1 + estimate.rel_error)
    assert estimate.value * (1 - estimate.rel_error) < high


def test_two_claims_with_an_unbounded_density_at_the_limit():
    """The sum exceeds the limit unless both claims together stay below it, and two gamma claims add their shapes."""
    estimate = RandomWalk(stats.gamma(0.1), 2, limit=1).sf(1)
    assert_within_its_bound(estimate, stats.gamma.sf(1, 0.2))


def test_a_deductible_thins_the_count_far_into_a_heavy_tail():
    """What a Pareto claim pays above a deductible is again a Pareto claim."""
    walk = RandomWalk(stats.lomax(2), stats.poisson(8), deductible=3)
    thinned = RandomWalk(stats.lomax(2, scale=4), stats.poisson(0.5))
    for x in (1, 100, 1e6, 1e40):
        truth = thinned.sf(x, method="exact")
        assert_within_its_bound(walk.sf(x), truth.value, truth.rel_error)


def test_terms_that_cut_nothing_off_leave_a_continuous_law():
    walk = RandomWalk(stats.uniform(2, 1), 3, deductible=2, limit=5)
    estimate = walk.sf(2.5, method="tilted", rng=1)
    assert abs(estimate.value / (0.5**3 / 6) - 1) < 4 * estimate.rel_error
    assert repr(walk) == "RandomWalk(uniform(loc=2, scale=1), n_steps=3, deductible=2, limit=5)"


@pytest.mark.parametrize("terms", [{"deductible": 5}, {"deductible": 1, "limit": 0.5}])
def test_claims_that_all_pay_the_same(terms):
    each = terms.get("limit", 0)
    walk = RandomWalk(stats.uniform(2, 1), stats.poisson(3), **terms)
    assert walk.sf(2).value == pytest.approx(stats.poisson.sf(4, 3) if each else 0, rel=1e-9)
    assert walk.isf(0.01).value == pytest.approx(each * stats.poisson.isf(0.01, 3), rel=1e-12)


@pytest.mark.parametrize("unit", [1, 0.1, 1e6 / 3])
def test_three_dice_by_enumeration(unit):
    totals = np.sort([sum(throw) for throw in itertools.product(range(1, 7), repeat=3)])
    walk, x = RandomWalk(listed(unit * np.arange(1, 7), np.full(6, 1 / 6)), 3), np.arange(2, 19.5, 0.5)
    np.testing.assert_allclose(walk.sf(unit * x).value, (totals > x[:, None]).mean(axis=1), rtol=1e-9)
    np.testing.assert_allclose(walk.cdf(unit * x).value, (totals <= x[:, None]).mean(axis=1), rtol=1e-9)
    # Many of these levels are exactly the probability beside an atom.
    k = np.arange(1, 216)
    np.testing.assert_allclose(walk.ppf(k / 216).value, unit * totals[k - 1], rtol=1e-13)
    np.testing.assert_allclose(walk.isf(k / 216).value, unit * totals[215 - k], rtol=1e-13)
    worst = np.cumsum(totals[::-1])[:-1] / k
    np.testing.assert_allclose(walk.expected_shortfall(k / 216).value, unit * worst, rtol=1e-8)


@pytest.mark.parametrize(
    ("step", "count", "total"),
    [
        (stats.poisson(3), 50, stats.poisson(150)),
        (stats.geom(0.01), 4, stats.nbinom(4, 0.01, loc=4)),
        (stats.bernoulli(0.3), stats.poisson(100_000), stats.poisson(30_000)),
        (stats.binom(4, 0.5, loc=-2), 100, stats.binom(400, 0.5, loc=-200)),
        (stats.skellam(2, 3), 10, stats.skellam(20, 30)),
    ],
)
def test_discrete_steps_whose_sum_is_known(step, count, total):
    walk, p = RandomWalk(step, count), np.array([0.3, 1e-3, 1e-9])
    x = total.isf(p)
    np.testing.assert_allclose(walk.isf(p).value, x, rtol=1e-13)
    np.testing.assert_allclose(walk.ppf(p).value, total.ppf(p), rtol=1e-13)
    for estimate, truth in zip(walk.sf(x), total.sf(x), strict=True):
        assert_within_its_bound(estimate, truth, 1e-10)


def test_a_tail_far_below_the_smallest_float():
    estimate = RandomWalk(stats.bernoulli(0.5), 5000).sf(4499)
    truth = special.logsumexp(stats.binom.logpmf(np.arange(4500, 5001), 5000, 0.5))
    assert truth < -1800 and abs(estimate.log_value - truth) <= estimate.rel_error < 1e-6


def test_a_deductible_leaves_decimal_amounts_as_they_are_written():
    walk = RandomWalk(listed([9000, 10_000.1, 10_000.3], [0.5, 0.25, 0.25]), 2, deductible=10_000, limit=0.2)
    np.testing.assert_allclose(walk.sf([0, 0.1, 0.2, 0.3, 0.4]).value, np.array([12, 8, 3, 1, 0]) / 16)


def test_amounts_that_nearly_share_a_unit_are_not_smeared_in_silence():
    """Such sums lie in narrow clusters. A lattice that blurs them converges well, but to the wrong number."""
    rng = np.random.default_rng(0)
    for ratio, mean in itertools.product([1.0003, 2.0001], [300, 3000]):
        amounts, means = np.array([1, ratio]), np.full(2, mean / 2)
        x = means @ amounts + rng.uniform(2, 5) * math.sqrt(means @ amounts**2)
        estimate = RandomWalk(listed(amounts, [0.5, 0.5]), stats.poisson(mean)).sf(x)
        assert_within_its_bound(estimate, math.exp(claims.few_amounts_tail(amounts, means, x)), 1e-10)


@pytest.mark.parametrize(
    "amounts", [[999.99, 25_000.5, 1e6], [1, math.e, math.pi], [-math.pi, 0, math.e], [1, 2, 1e9]], ids=str
)
@pytest.mark.parametrize(
    "count", [4, stats.binom(4, 0.6), stats.binom(3, 0.6, loc=1), listed([0, 1, 4], [0.2, 0.3, 0.5])]
)
def test_amounts_with_no_common_unit_at_every_atom(amounts, count):
    chances, law = [0.6, 0.3, 0.1], listed([4], [1]) if count == 4 else count
    outcomes = [way for m in range(5) for way in itertools.product(range(3), repeat=m)]
    sums = np.array([math.fsum(amounts[i] for i in way) for way in outcomes])
    masses = np.array([law.pmf(len(way)) * math.prod(chances[i] for i in way) for way in outcomes])
    walk = RandomWalk(listed(amounts, chances), count)
    for x in np.unique(sums[masses > 0])[1:-1:3]:
        assert_within_its_bound(walk.sf(x), masses[sums > x].sum())
        assert_within_its_bound(walk.cdf(x), masses[sums <= x].sum())


def test_amounts_with_no_common_unit_and_a_geometric_count():
    """The sum stays within 1 + e only with no claim, one claim, three small ones, or two that are not both large."""
    walk = RandomWalk(listed([1, math.e], [0.5, 0.5]), stats.geom(0.2, loc=-1))
    below = 0.2 * 0.8 ** np.arange(4) @ [1, 1, 3 / 4, 1 / 8]
    estimates = walk.cdf([1 + math.e, 3.7])
    assert estimates.value == pytest.approx([below, below - 0.2 * 0.8**2 / 2], rel=1e-3)
    assert_within_its_bound(walk.sf(1 + math.e, method="exact"), 1 - below, rtol=1e-8)


def test_an_all_but_certain_threshold_leaves_the_others_on_their_lattice():
    walk, x = RandomWalk(listed([10.01, 25.03], [0.7, 0.3]), stats.poisson(60)), np.linspace(700, 1200, 20)
    alone, beside = walk.cdf(x), walk.cdf(np.append(x, 1e4))
    assert np.all(beside.diagnostics["lattice_points"][:-1] > 0)
    np.testing.assert_array_equal(beside.value[:-1], alone.value)


def test_nearly_equal_claims_keep_their_stairs():
    count, shape = stats.poisson(2000), 1e6
    walk = RandomWalk(stats.gengamma(shape, 1, scale=1 / shape), count)
    for x in 2200 + np.array([0.0, 0.15, 0.85]):
        assert_within_its_bound(walk.sf(x), claims.gamma_sums(count, shape, x * shape)[0], 1e-8)


@pytest.mark.parametrize(
    "count",
    [100_000, stats.poisson(100_000), stats.nbinom(50, 50 / 100_050), stats.betabinom(200_000, 500, 500)],
    ids=["fixed", "poisson", "nbinom", "listed"],
)
def test_a_hundred_thousand_claims(count):
    walk, mean = RandomWalk(stats.gengamma(2, 1), count), 200_000
    x = walk.isf(1e-6).value
    p, below, excess = claims.gamma_sums(count, 2, x)
    assert x > mean and p == pytest.approx(1e-6, rel=0.01)
    assert_within_its_bound(walk.sf(x), p, 1e-8)
    assert_within_its_bound(walk.ppf(below), x, 1e-8)
    assert_within_its_bound(walk.expected_shortfall(p), x + excess / p, 1e-8)


def test_too_many_two_sided_steps_for_the_sampler_go_to_the_lattice():
    walk = RandomWalk(stats.Normal(mu=1), 50_000)
    assert_within_its_bound(walk.sf(51_000), special.ndtr(-1000 / 50_000**0.5))
    with pytest.raises(ValueError, match="above the limit of 10,000 steps"):
        walk.sf(51_000, method="tilted")


@pytest.mark.parametrize("place", [0.0, 2.5])
def test_a_hidden_point_mass_is_found(place):
    """Three steps, of which k are at the point mass and the others are exponential."""
    walk = RandomWalk(own_law(cdf=lambda x: 0.3 * (x >= place) - 0.7 * np.expm1(-x)), 3)
    k = np.arange(3)
    for x in (0.0, 2.5, 5.0, 7.5, 20.0):
        truth = stats.binom.pmf(k, 3, 0.3) @ stats.gamma.sf(x - k * place, 3 - k) + 0.3**3 * (3 * place > x)
        assert_within_its_bound(walk.sf(x), truth)
    assert_within_its_bound(walk.ppf(walk.cdf(3 * place).value - 0.01), 3 * place)


def test_a_law_without_parameters_need_not_be_frozen():
    uniform = stats.rv_histogram(([1, 1], [0, 0.5, 1]))
    assert_within_its_bound(RandomWalk(uniform, 3).sf(2.5), 0.5**3 / 6)
    capped = RandomWalk(type(CAPPED.dist)(a=0, b=20), 1)
    assert_within_its_bound(capped.sf(19), LOGNORMAL.sf(19))
    assert repr(capped) == "RandomWalk(Own(), n_steps=1)"


def test_a_sampler_takes_a_hidden_point_mass_where_it_does_no_harm():
    walk = RandomWalk(own_law(cdf=lambda x: 0.3 * (x >= 2.5) - 0.7 * np.expm1(-x)), 3)
    estimate = walk.sf(9, method="tilted", rng=1)
    assert abs(estimate.value / walk.sf(9).value - 1) < 4 * estimate.rel_error
    with pytest.raises(ValueError, match="point mass of 0.3 at 2.5"):
        walk.sf(7.5, method="tilted", rng=1)


@pytest.mark.parametrize("method", ["tilted", "crude", "mcmc", "asmussen_kroese", "importance"])
@pytest.mark.parametrize(
    ("step", "terms", "message"),
    [
        (LOGNORMAL, {"limit": 20}, "limit puts a point mass at 20"),
        (LOGNORMAL, {"deductible": 1}, "point mass at 0"),
        (DIE, {}, "discrete: each value is a point mass"),
        (CAPPED, {}, "point mass of 0.0229 at 20.*`limit`"),
    ],
)
def test_a_method_that_needs_a_continuous_law_names_the_point_mass(step, terms, message, method):
    with pytest.raises(ValueError, match=message):
        RandomWalk(step, 5, **terms).sf(25, method=method)


def test_exact_keeps_its_digits_and_n_does_not_force_draws():
    walk = RandomWalk(stats.expon(), stats.poisson(4), limit=2)
    truth = math.exp(claims.capped_exponential_tail(stats.poisson(4), 1, 2, 17))
    assert_within_its_bound(walk.sf(17, method="exact"), truth, rtol=1e-8)
    assert_within_its_bound(walk.sf(17, n=1000), truth)
    assert_within_its_bound(RandomWalk(stats.uniform(), 3).sf(2.5, method="exact"), 0.5**3 / 6, rtol=1e-8)


@pytest.mark.parametrize(
    ("call", "at", "message"),
    [
        (RandomWalk(own_law(cdf=stats.lomax(2).cdf), 3, deductible=1).sf, 1e12, "steps beyond"),
        (RandomWalk(stats.lomax(2), 3, deductible=1).sf, 1e200, "steps beyond .*underflows"),
        (RandomWalk(stats.expon(), stats.zipf(2.5), limit=1).sf, 1e6, "far tail of n_steps"),
        (RandomWalk(TWO_ATOMS, 2).sf, 1 + math.e, "has an atom"),
    ],
)
def test_what_cannot_be_reached_names_its_cause(call, at, message):
    with pytest.raises(ValueError, match=message):
        call(at)


def test_an_answer_that_falls_short_names_its_cause():
    with pytest.warns(ReliabilityWarning, match="fell short of rtol = 1e-15: it stopped at .* because"):
        estimates = LIMITED.sf([-1, 25], rtol=1e-15)
    assert estimates.reliable.all() and estimates.diagnostics["limited_by"][0] == ""
    assert estimates.value[1] == pytest.approx(1.240464e-2, rel=1e-6)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"deductible": -1}, "deductible must be a single positive number or 0"),
        ({"deductible": math.inf}, "deductible is infinite"),
        ({"limit": 0}, "limit must be a single positive number"),
        ({"limit": math.nan}, "limit is NaN"),
        ({"limit": [1, 2]}, "limit must be a single"),
    ],
)
def test_bad_terms_name_their_cause(terms, message):
    with pytest.raises(ValueError, match=message):
        RandomWalk(LOGNORMAL, 3, **terms)


def test_earlier_calls_and_pickling_do_not_matter():
    fresh = RandomWalk(LOGNORMAL, stats.poisson(3), limit=10)
    LIMITED.isf([0.1, 1e-9])
    assert pickle.loads(pickle.dumps(LIMITED)).sf(25).value == fresh.sf(25).value


@pytest.mark.parametrize(
    ("step", "count", "x", "truth"),
    [
        (listed([-3, -1], [0.5, 0.5]), stats.poisson(2), -2, 2 * math.exp(-2)),
        (stats.poisson(3, loc=0.1), 2, 7, stats.poisson.sf(6, 6)),
        (own_law(sf=lambda x: np.exp(-x)), 3, 5, stats.gamma.sf(5, 3)),
        (own_law(pdf=lambda x: ((x > 5) & (x < 10)) / 5), 2, 19, 0.02),
        (own_law(a=-math.inf, cdf=lambda x: (x >= 0) * (1 - np.exp(-abs(x)) / 2)), 2, 0, 0.75),
    ],
)
def test_unusual_laws(step, count, x, truth):
    assert_within_its_bound(RandomWalk(step, count).sf(x), truth)


def test_a_long_or_zero_inflated_count():
    """Claims that all pay 1 make the sum equal to its count."""
    assert_within_its_bound(
        RandomWalk(listed([1], [1]), stats.yulesimon(3)).sf(300), stats.yulesimon.sf(300, 3)
    )
    pmf = {"_pmf": lambda self, m: 0.2 * (m == 0) + 0.8 * stats.poisson.pmf(m, 30_000)}
    assert_within_its_bound(
        RandomWalk(LOGNORMAL, type("Own", (stats.rv_discrete,), pmf)(), limit=20).sf(500), 0.8
    )


def test_events_that_are_all_but_certain():
    assert LIMITED.cdf(1e6).value == RandomWalk(LOGNORMAL, stats.poisson(1e5), limit=20).sf(500).value == 1


@pytest.mark.parametrize("step", [stats.weibull_min(3, scale=30), stats.poisson(2)])
def test_a_deductible_that_no_claim_reaches(step):
    walk = RandomWalk(step, stats.poisson(3), deductible=300)
    assert walk.isf(0.01).value == walk.expected_shortfall(0.01).value == 0 and walk.cdf(1).value == 1
    with pytest.raises(ValueError, match="too small for a float"):
        walk.sf(1)


def test_the_bound_holds_the_rounding_of_a_very_fine_lattice():
    """One claim is at the limit and the other is tiny, or both are below the limit."""
    limit, x = 2.0**-7, 0.00781328125
    both_below = stats.gamma.cdf(x, 2) - 2 * math.exp(-limit) * stats.gamma.cdf(x - limit, 2)
    with pytest.warns(ReliabilityWarning, match="rounding errors"):
        estimate = RandomWalk(stats.expon(), 2, limit=limit).cdf(x, rtol=1e-7)
    assert_within_its_bound(estimate, both_below - 2 * math.exp(-limit) * math.expm1(limit - x))


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (own_law(b=4, pdf=lambda x: np.exp(-x)), "integrates to 0.98.*point mass.*`limit`"),
        (own_law(cdf=lambda x: -0.9 * np.expm1(-x)), "does not rise to 1"),
        (own_law(cdf=lambda x: 1 - math.exp(-x)), "takes an array"),
        (own_law(ppf=lambda p: p), "needs a _pdf"),
    ],
)
def test_a_faulty_law_names_its_fault(step, message):
    with pytest.raises(ValueError, match=message):
        RandomWalk(step, stats.poisson(3)).isf(0.01)

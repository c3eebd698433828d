import math

import numpy as np
import pytest
from scipy import integrate, special, stats

import rarelib as rl
from audit.families import black_boxes
from audit.family import run_model
from audit.truths.modes import curved_corner
from rarelib.gaussian.domain import Domain
from rarelib.solver.smooth import corner, pilot, search


def parabola(kappa):
    truth = integrate.quad(lambda t: stats.norm.pdf(t) * stats.norm.sf(4 + kappa * t * t), -12, 12, epsabs=0)
    return lambda z: z[:, 0] - 4 - kappa * z[:, 1] ** 2, 2, truth[0]


TAIL = stats.norm.sf
DOMAINS = {
    "half-space in 100 dimensions": (lambda z: z.sum(axis=1) / 10 - 7, 100, TAIL(7)),
    "convex parabola": parabola(2.0),
    "parabola with two nearest points": parabola(-0.5),
    "outside of a ball": (lambda z: (z**2).sum(axis=1) - 40, 4, stats.chi2.sf(40, 4)),
    "small far ball": (lambda z: 0.25 - ((z - [6, 0, 0]) ** 2).sum(axis=1), 3, stats.ncx2.cdf(0.25, 3, 36)),
    "union": (lambda z: np.maximum(z[:, 0] - 5, 100 * (z[:, 1] - 5.1)), 2, TAIL(5) + TAIL(5.1) * TAIL(-5)),
    "intersection": (lambda z: z - [3, 4, 2], 3, TAIL([3, 4, 2]).prod()),
    "product": (
        lambda z: z[:, 0] * z[:, 1] - 20,
        2,
        integrate.quad(special.k0, 20, 80, epsabs=0)[0] / math.pi,
    ),
    "one fails, or all six spares": (
        lambda z: np.maximum(z[:, 0] - 5, z[:, 1:].min(axis=1) - 1.3),
        7,
        TAIL(5) + TAIL(1.3) ** 6 * TAIL(-5),
    ),
    "a sliver through the origin, or a tail": (
        lambda z: np.maximum(z[:, 0] - 4, 1e-4 - abs(z[:, 1])),
        2,
        1 - 2 * TAIL(1e-4) * TAIL(-4),
    ),
    "a part towards which g does not slope": (
        lambda z: np.maximum(z[:, 0] - 5, np.where(z[:, 1] > 4.8, 1.0, -10.0)),
        3,
        TAIL(5) + TAIL(4.8) * TAIL(-5),
    ),
    "common": (lambda z: z[:, 0] + 0.3, 5, TAIL(-0.3)),
}


@pytest.mark.parametrize("name", DOMAINS)
def test_auto_agrees_with_the_truth(name):
    g, dim, truth = DOMAINS[name]
    estimate = rl.smooth_probability(g, dim, rtol=0.01, rng=0)
    assert estimate.reliable and estimate.rel_error <= 0.01
    assert abs(estimate.value / truth - 1) < 4.5 * estimate.rel_error


@pytest.mark.parametrize("blinded", [False, True])
def test_a_tiny_ball_does_not_hide_spares_in_larger_units(blinded, monkeypatch):
    """Nearly all hits are in the ball. The search must still find the spares, and if it is blinded the pilot must."""
    if blinded:
        monkeypatch.setattr(search, "_PATIENCE", 0)
    (run,) = run_model(black_boxes.series_systems.__name__, 7321, 28, 1)
    assert "ball(2)" in run["label"] and "spares(5)" in run["label"]
    assert run["outcome"] == "answered" and abs(run["log_value"] - run["log_truth"]) < 4.5 * run["rel_error"]
    assert blinded or run["n"] == 2**15  # With a corner at the spares' design point, one round is enough.


def test_one_shift_serves_a_convex_domain_and_is_doubted_on_two_tails():
    g, dim, truth = parabola(0.5)
    estimate = rl.smooth_probability(g, dim, method="mean_shift", n=50_000, rng=0)
    assert estimate.reliable and abs(estimate.value / truth - 1) < 4.5 * estimate.rel_error
    with pytest.warns(rl.ReliabilityWarning, match="seldom reach"):
        half = rl.smooth_probability(lambda z: abs(z[:, 0]) - 5, 2, method="mean_shift", n=50_000, rng=0)
    assert half.value == pytest.approx(TAIL(5), rel=0.1)


def test_too_many_hidden_parts_are_doubted(monkeypatch):
    """The limits are lowered, so that 33 parts are too many."""
    monkeypatch.setattr(search, "_MOST_FOUND", 2)
    monkeypatch.setattr(pilot, "MAX_PARTS", 2)
    with pytest.warns(rl.ReliabilityWarning, match="seldom reach"):
        rl.smooth_probability(
            lambda z: np.maximum(z[:, 0] - 5, 1e-3 * (np.abs(z[:, 1:]).min(axis=1) - 2)), 6, n=4096, rng=0
        )


def test_an_empty_domain_is_not_a_reliable_zero():
    with pytest.warns(rl.ReliabilityWarning, match="may be empty"):
        assert rl.smooth_probability(lambda z: -1 - z[:, 0] ** 2, 2, rng=0).value == 0


@pytest.mark.parametrize(
    ("g", "dim", "message"),
    [
        (lambda z: z[:, 0] > 3, 2, "a - b"),
        (lambda z: z[0] - 3, 2, "shape"),
        (lambda z: np.log(z[:, 0]) - 2, 2, "NaN"),
        (3.0, 2, "function"),
        (lambda z: z[:, 0], 501, "500"),
    ],
)
def test_bad_input_names_its_cause(g, dim, message):
    with pytest.raises(ValueError, match=message):
        rl.smooth_probability(g, dim, rng=0)


def test_a_gradient_across_an_edge_gives_no_face():
    """The search for faces starts within a finite difference of the edge where the first two meet."""
    basis = np.linalg.qr(np.random.default_rng(0).standard_normal((8, 3)))[0]
    domain, start = Domain(lambda z: (z @ basis).min(axis=1) - 1, 8), basis @ [1, 1 + 3e-6, 1.001]
    normals, offsets = corner._faces(domain, start - corner._ASIDE * np.cos(np.arange(8)))
    assert np.allclose(np.sort(normals @ basis), [[0, 0, 1]] * 3, atol=1e-6) and np.allclose(offsets, 1)


def test_a_slightly_curved_corner_is_answered():
    """The slivers between its flat faces and its true ones hold 0.7 % of the probability."""
    mode = curved_corner(6, 0.6, 0.001, as_columns=True)
    for seed in range(4):
        estimate = rl.smooth_probability(mode.g, mode.dim, n=2**15, rng=seed, workers=1)
        assert estimate.reliable and abs(estimate.value / mode.p - 1) < 3 * estimate.rel_error


@pytest.mark.filterwarnings("ignore::rarelib.ReliabilityWarning")
def test_slivers_that_the_draws_miss_join_the_error_bar(monkeypatch):
    """Without a loosened corner, a run often has no draw in them."""
    monkeypatch.setattr(corner, "_LOOSE", 0.0)
    mode = curved_corner(10, 0.8, 0.0005, as_columns=True)
    for seed in range(4):
        estimate = rl.smooth_probability(mode.g, mode.dim, n=2**15, rng=seed, workers=1)
        assert abs(estimate.value / mode.p - 1) < 3 * estimate.rel_error

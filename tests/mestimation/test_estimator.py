import logging
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import signal

from rarelib import ReliabilityWarning
from rarelib.models.ratios import m_estimate

quiet = pytest.mark.filterwarnings("ignore::rarelib.ReliabilityWarning")


def normals(centres, precisions, counts, seed=0, memory=0.0):
    """Return log-weights of normal densities at their pooled draws, and the true log ratios."""
    centres, precisions = np.array(centres, float), np.array(precisions, float)
    z = np.random.default_rng(seed).standard_normal(sum(counts) + 1000)
    z = signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], z)[1000:]
    x = np.repeat(centres, counts) + z / np.repeat(np.sqrt(precisions), counts)
    return -precisions[:, None] * (x - centres[:, None]) ** 2 / 2, np.log(precisions[0] / precisions) / 2


def z_scores(estimate, truth):
    return (estimate.log_value - truth)[1:] / estimate.rel_error[1:]


def windows(counts, seed=0):
    """Uniform densities on overlapping intervals of lengths 2, 3 and 6."""
    low, high = np.array([0.0, 1, 3]), np.array([2.0, 4, 9])
    x = np.random.default_rng(seed).uniform(np.repeat(low, counts), np.repeat(high, counts))
    return np.where((low[:, None] < x) & (x < high[:, None]), 0.0, -np.inf), np.log([1, 1.5, 3])


@pytest.mark.parametrize("counts", [[500, 900, 300, 700], [800, 0, 900, 400], [0, 900, 0, 700]])
@pytest.mark.parametrize("method", ["newton", "jacobi"])
def test_values_and_errors_agree_with_pymbar_and_the_truth(counts, method):
    logging.getLogger("pymbar").setLevel(logging.ERROR)
    pymbar = pytest.importorskip("pymbar")
    log_w, truth = normals([0, 0.5, 1.5, 2], [3, 1, 2, 1], counts)
    ours = m_estimate(log_w, counts, method=method)
    theirs = pymbar.MBAR(-log_w, counts, relative_tolerance=1e-12).compute_free_energy_differences()
    np.testing.assert_allclose(ours.log_value, -theirs["Delta_f"][0], atol=1e-7)
    np.testing.assert_allclose(ours.rel_error, theirs["dDelta_f"][0], rtol=1e-6)
    covariance = ours.diagnostics["covariance"]
    between = covariance[1, 1] + covariance[3, 3] - 2 * covariance[1, 3]
    assert between == pytest.approx(theirs["dDelta_f"][1, 3] ** 2, rel=1e-6)
    assert ours.reliable.all() and np.abs(z_scores(ours, truth)).max() < 4


def test_the_result_is_a_sequence_that_starts_with_exactly_one():
    log_w, _ = normals([0, 1], [1, 1], [200, 200])
    first, second = m_estimate(log_w.tolist(), (200.0, 200))
    assert (first.value, first.rel_error, second.n, second.method) == (1, 0, 400, "newton")
    assert m_estimate(log_w[:1], [400])[0].value == 1


def test_identical_densities_are_exact_though_the_slides_give_an_error():
    log_w, _ = normals([0, 0], [1, 1], [500, 500])
    for batches in (None, 10):
        ratio = m_estimate(log_w + [[0], [3]], [500, 500], batches=batches)[1]
        assert ratio.log_value == pytest.approx(3, abs=1e-12) and ratio.rel_error < 1e-8 and ratio.reliable
        assert ratio.diagnostics["slides_rel_error"] == pytest.approx(np.sqrt(2 / 1000))


def test_the_slides_error_is_their_formula():
    counts = np.array([300, 500, 200])
    log_w, _ = normals([0, 1, 2], [1, 2, 1], counts)
    estimate, share = m_estimate(log_w, counts), counts / 1000
    f = np.exp(log_w - estimate.log_value[:, None])
    f /= share @ f
    slides = np.linalg.inv(np.linalg.inv((f @ f.T / 1000)[1:, 1:]) - np.diag(share[1:])) / 1000
    np.testing.assert_allclose(estimate.diagnostics["slides_rel_error"][1:] ** 2, np.diag(slides))
    np.testing.assert_allclose(estimate.diagnostics["covariance"][1:, 1:], slides - 1 / 300)


@pytest.mark.parametrize(
    ("make", "counts", "batches"),
    [
        (lambda c, seed: normals([0, 1, 3], [1, 4, 1], c, seed), [300, 200, 400], None),
        (lambda c, seed: normals([0, 0.5, 2], [3, 1, 1], c, seed), [0, 500, 300], None),
        (windows, [300, 500, 600], None),
        (lambda c, seed: normals([0, 1, 2], [1, 4, 1], c, seed, memory=0.8), [2000, 0, 3001], 15),
    ],
)
@quiet
def test_error_bars_match_the_scatter(make, counts, batches):
    scores, reliable = [], []
    for seed in range(150):
        log_w, truth = make(counts, seed)
        estimate = m_estimate(log_w, counts, batches=batches, workers=1)
        scores.append(z_scores(estimate, truth))
        reliable.append(estimate.reliable.all())
    assert np.all(np.abs(np.std(scores, axis=0) - 1) < 0.25) and np.abs(np.mean(scores, axis=0)).max() < 0.3
    assert np.mean(reliable) > 0.9


def test_batches_shorter_than_the_memory_are_doubted():
    log_w, _ = normals([0, 1], [1, 1], [2000, 2000], memory=0.99)
    with pytest.warns(ReliabilityWarning, match="batches are short"):
        assert not m_estimate(log_w, [2000, 2000], batches=40)[1].reliable


@pytest.mark.parametrize("counts", [[1000, 1000, 1000], [1000, 1000, 0]])
@pytest.mark.parametrize("method", ["newton", "jacobi"])
@quiet
def test_vanishing_overlap_never_gives_a_wrong_number_with_a_small_error(counts, method):
    for seed, m in enumerate([0.7, 1, 1.3, 1.5, 1.7, 2, 2.5, 3, 5, 10, 100, 1e4]):
        if method == "jacobi" and 1 < m < 5:
            continue  # thousands of iterations
        log_w, truth = normals([0, 0.5, m], [10, 10, 1000], counts, seed)
        estimate = m_estimate(log_w, counts, method=method)
        assert truth[2] == pytest.approx(-2.302585)
        assert np.abs(z_scores(estimate, truth)).max() < 4 and estimate[1].reliable
        if m == 0.7 and counts[2]:
            assert estimate[2].reliable
        if m >= 2:
            assert not estimate[2].reliable and estimate[2].rel_error > 1


def test_two_far_clusters_leave_the_first_cluster_sound():
    log_w, truth = normals([0, 50, 1, 51], [1, 1, 2, 2], [500] * 4)
    with pytest.warns(ReliabilityWarning, match=r"densities \[1, 3\].*barely overlap"):
        estimate = m_estimate(log_w, [500] * 4)
    assert abs(estimate[2].log_value - truth[2]) < 4 * estimate[2].rel_error < 0.25


def test_densities_without_draws_that_the_draws_miss_are_doubted():
    log_w, _ = normals([0, 0], [1, 0.01], [5000, 0])
    with pytest.warns(ReliabilityWarning):
        assert not m_estimate(log_w, [5000, 0])[1].reliable
    with pytest.warns(ReliabilityWarning):
        assert not m_estimate(log_w[::-1], [0, 5000])[1].reliable
    log_w[1] = -np.inf
    with pytest.warns(ReliabilityWarning, match="None of the"):
        nothing = m_estimate(log_w, [5000, 0])[1]
    assert (nothing.value, nothing.rel_error) == (0, np.inf)
    with pytest.raises(ValueError, match="under the first density"):
        m_estimate(log_w[::-1], [0, 5000])


@pytest.mark.parametrize("counts", [[400, 400, 400], [0, 600, 600]])
@pytest.mark.parametrize("size", [1e3, 1e9])
def test_offsets_of_rows_and_columns_change_nothing_else(counts, size):
    log_w, _ = normals([0, 0.5, 2], [3, 1, 1], counts)
    rows, columns = size * np.array([1.0, -2, 3]), size * np.random.default_rng(1).normal(size=1200)
    plain, moved = m_estimate(log_w, counts), m_estimate(log_w + rows[:, None] + columns, counts)
    np.testing.assert_allclose(moved.log_value - (rows - rows[0]), plain.log_value, atol=1e-5)
    np.testing.assert_allclose(moved.rel_error, plain.rel_error, rtol=1e-4)


def test_a_long_ladder_of_nested_events_takes_few_newton_steps():
    levels = np.arange(0, 120, 2.0)
    x = np.repeat(levels, 100) + np.random.default_rng(0).exponential(size=100 * len(levels))
    with pytest.warns(ReliabilityWarning):
        estimate = m_estimate(np.where(x > levels[:, None], 0.0, -np.inf), [100] * len(levels))
    assert estimate[-1].log_value == pytest.approx(-levels[-1], rel=0.05)
    assert estimate[-1].diagnostics["iterations"] < 30


def test_any_workers_and_layout_give_the_same_bits_without_copying_the_matrix():
    counts = [100_000] * 6
    log_w, _ = normals(range(6), [1] * 6, counts)
    m_estimate(log_w[:1, :10], [10])
    tracemalloc.start()
    serial = m_estimate(log_w, counts, workers=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < log_w.nbytes / 5
    with ThreadPoolExecutor(2) as executor:
        for workers in (3, executor):
            assert np.array_equal(m_estimate(log_w, counts, workers=workers).log_value, serial.log_value)
    single = m_estimate(np.asfortranarray(log_w, dtype=np.float32), counts)
    np.testing.assert_allclose(single.log_value, serial.log_value, atol=1e-6)


OUT = -np.inf


@pytest.mark.parametrize(
    ("log_w", "counts", "options", "message"),
    [
        ([[0, 0, OUT, OUT], [OUT, OUT, 0, 0]], [2, 2], {}, "not connected"),
        ([[0, 0, 0, 0], [OUT, OUT, 0, 0]], [2, 2], {}, r"no draw from densities \[0\] .* \[1\]"),
        ([[0, OUT, 0, 0], [0, 0, 0, 0]], [2, 2], {}, "columns must be in order"),
        (np.array([[0, 0, 0, 0], [0, np.nan, 0, 0]]), [2, 2], {}, r"log_weights\[1, 1\] is NaN"),
        ([[0, 0, np.inf, 0], [0, 0, 0, 0]], [2, 2], {}, r"log_weights\[0, 2\] is \+inf"),
        ([0, 0], [2], {}, "a row for each density"),
        (np.zeros((4, 2)), [2, 2], {}, "transposed"),
        (np.zeros((2, 4)), [2, 3], {}, "add up to 5"),
        (np.zeros((2, 4)), [5, -1], {}, "at least 0"),
        (np.zeros((2, 4)), [1.5, 2.5], {}, "whole number"),
        (np.zeros((2, 4)), [2, 2], {"method": "newtn"}, "Did you mean 'newton'"),
        (np.zeros((2, 4)), [2, 2], {"batches": 3}, "more than the 2 draws"),
    ],
)
def test_bad_input_names_its_cause(log_w, counts, options, message):
    with pytest.raises(ValueError, match=message):
        m_estimate(log_w, counts, **options)

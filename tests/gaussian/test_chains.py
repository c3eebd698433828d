import math
from functools import cache, partial

import numpy as np
import pytest
from scipy import stats

from rarelib.core.diagnostics import autocorrelation_time
from rarelib.gaussian import chains
from rarelib.gaussian.box import Box

MEAN, COV, LOWER = (
    np.array([1.0, -2, 0]),
    np.array([[1, 0.8, -0.3], [0.8, 4, 0], [-0.3, 0, 0.5]]),
    [2.5, 0, -1],
)
BOX = Box.of(MEAN, COV, LOWER, np.inf)
each_chain = pytest.mark.parametrize(
    "run", [chains.independence_chain, partial(chains.random_walk_chain, scale=0.7, dof=5)]
)


@cache
def plain_hits():
    y = np.random.default_rng(0).multivariate_normal(MEAN, COV, 1_000_000, method="cholesky")
    return y[np.all(y > LOWER, axis=1)]


@each_chain
def test_a_chain_has_the_law_of_the_plain_draws_that_hit(run):
    kept, trace = plain_hits(), run(BOX, 2**18, rng=0).trace
    assert np.all(trace >= np.array(LOWER) - 1e-12)
    for power in 1, 2:
        for ours, theirs in zip(trace.T**power, kept.T**power, strict=True):
            error = theirs.std() * math.sqrt(autocorrelation_time(ours) / len(ours) + 1 / len(theirs))
            assert abs(ours.mean() - theirs.mean()) < 4.5 * error


@each_chain
def test_workers_do_not_matter(run):
    assert np.array_equal(*(run(BOX, 100_000, rng=1, workers=w).trace for w in (1, 3)))


def test_the_chain_leaves_the_most_likely_point_with_the_regeneration_chance():
    box = Box.of(np.zeros(1), np.eye(1), 3, np.inf)
    chance = math.exp(chains.log_regeneration(box, stats.norm.logsf(3)))
    moved = sum(chains.independence_chain(box, 1, rng=seed).acceptance for seed in range(400))
    assert stats.binomtest(int(moved), 400, chance).pvalue > 1e-4


def test_the_chain_length_is_the_first_to_meet_the_bound():
    steps = chains.chain_length(math.log(0.002), 1e-4)
    before, at = chains.total_variation_bound(math.log(0.002), [steps - 1, steps])
    assert at <= 1e-4 < before


def test_a_start_outside_the_box_is_refused():
    with pytest.raises(ValueError, match="point of the box"):
        chains.independence_chain(BOX, 10, start=MEAN)

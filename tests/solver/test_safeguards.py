"""The safeguards are applied from outside, and the papers' estimators are not charged for them."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import rarelib as rl
from rarelib.solver import safeguards

SUM, WALK = rl.LognormalSum(0, np.eye(3)), rl.RandomWalk(stats.lomax(2), 4)


@pytest.fixture
def costly_checks(monkeypatch):
    """Replace the clock by one that stands still, except that each check costs a second."""
    clock = SimpleNamespace(seconds=0.0)
    monkeypatch.setattr("rarelib.core.run.time", SimpleNamespace(process_time=lambda: clock.seconds))

    def charged(check):
        def run(*arguments):
            clock.seconds += 1
            return check(*arguments)

        return run

    for name in "_check_reach", "_cross_check":
        monkeypatch.setattr(safeguards, name, charged(getattr(safeguards, name)))
    return clock


@pytest.mark.parametrize(
    ("call", "x", "method"),
    [(SUM.sf, 60, "tilted"), (SUM.sf, 60, "m_estimator"), (SUM.pdf, 3, "conditional"), (WALK.sf, 60, "mcmc")],
)
def test_a_papers_estimator_is_timed_without_the_runs_that_check_it(costly_checks, call, x, method):
    estimates = call([x, x], method=method, n=2**15, rng=0, workers=1)
    assert costly_checks.seconds == 2
    assert estimates.seconds.tolist() == [0, 0]

"""The M-estimator of normalising constants, and fixed-effort splitting as its special case.

Read `estimator` first: it checks the `pool` of draws, calls the `solver`, and adds the `covariance`,
which the draws' `memory` may raise.

`fixed_effort` is splitting: `population` draws the samples, `nested` has the closed form, and `defence`
guards against a score that misleads.
"""

from rarelib.mestimation.estimator import m_estimate
from rarelib.mestimation.fixed_effort import splitting

__all__ = ["m_estimate", "splitting"]

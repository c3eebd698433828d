"""Botev and Ridder, "An M-estimator for rare-event probability estimation". Read `estimator` first.

It takes a `pool` of draws and solves the paper's `equations`. The `covariance` gives its errors.

Splitting with a `fixed_effort` is the special case of nested events. A `population` of draws climbs through the
events, and `nested` has the closed form of the estimate.
"""

from rarelib.core.exports import forwarded

__all__ = ["m_estimate", "splitting"]
__getattr__ = forwarded(__name__, __all__)

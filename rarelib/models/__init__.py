"""The public classes and functions. They check their input, and hand it to a paper's method or to the solver.

Each has a module: `lognormal_sum`, `gaussian`, `random_walk`, `smooth` for a domain, `scores` for splitting, and
`ratios` for the M-estimator.
"""

from rarelib.models.gaussian import Gaussian
from rarelib.models.lognormal_sum import LognormalSum
from rarelib.models.random_walk import RandomWalk
from rarelib.models.ratios import m_estimate
from rarelib.models.scores import splitting
from rarelib.models.smooth import smooth_probability

__all__ = ["Gaussian", "LognormalSum", "RandomWalk", "m_estimate", "smooth_probability", "splitting"]

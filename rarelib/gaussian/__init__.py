"""Rare events of a normal vector: boxes, and domains with smooth boundaries. Read `model` first.

The normal-tail paper: `program` finds the most likely point of a `box`, `asymptotics` has the tail formulas,
`shift` the estimator, and `chains` LE-MCMC. `smooth` is its section 6, for any domain.

The rest can wait: `methods` hands one box to its method, and `batch` many. `exact` needs no sampling, and `auto` is the
default. For a singular covariance, `reduction` removes repeated and fixed coordinates, and `polytope` finds a point
that meets all the bounds.
"""

from rarelib.gaussian.model import Gaussian
from rarelib.gaussian.smooth.probability import smooth_probability

__all__ = ["Gaussian", "smooth_probability"]

"""`method="auto"`: a few unbiased estimators, a pilot to choose among them, and scrambled Sobol points.

Read `portfolio` first, which chooses among the `plans`. Those are `damped` for the left tail, steered by `damping`,
and `lines` along the `routes` to the right tail, which a `partition` shares among them. `crossing` integrates along
a line for both, and the `probes` measure what the draws cannot reach. With short terms, both tails take lines along
`mixed_routes`, and `marching` integrates along them.
"""

from rarelib.lognormal.auto.portfolio import at_level, auto

__all__ = ["at_level", "auto"]

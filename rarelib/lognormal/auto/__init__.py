"""`method="auto"`: a few unbiased estimators, a pilot to choose among them, and scrambled Sobol points.

Read `portfolio` first. It takes a `shortcut` to `exact` where it may, and otherwise chooses among the `plans`:

- `lines` along the `routes` to the right tail, which a `partition` shares among them;
- `damped` for the left tail, steered by `damping`;
- `largest` for the right tail of many weakly correlated terms, steered by a `ladder`, if its `suitability` allows;
- `conditional` for the density of a wide sum.

The second and third draw from `skewed` laws. `crossing` integrates along a line, and the `probes` measure what the
draws cannot reach. With short terms, both tails take lines along `mixed_routes`, and `marching` integrates along them.
"""

from rarelib.lognormal.auto.portfolio import at_level

__all__ = ["at_level"]

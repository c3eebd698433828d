"""`method="auto"`: a few unbiased estimators, a pilot to choose among them, and scrambled Sobol points.

Read `portfolio` first, which chooses among the `plans`. Those are `damped` for the left tail, and `lines` along
the `routes` to the right tail; `crossing` integrates along a line for both. `risk` builds quantiles and
expected shortfall on top.
"""

from rarelib.lognormal.auto.portfolio import auto

__all__ = ["auto"]

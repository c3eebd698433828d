"""Tail probabilities of random walks. Read `model` first.

The poster's method is `mcmc`, and `rivals` are what it is compared with. The default is `exact` (with `iid_sum`)
where that applies and no `n` is given, and otherwise `tilted` (with `plan` and `chernoff`). The `loops` read a `step`
law from its `table`, which a `survey` fills. Every answer is checked against `bounds`.

A random `count` of steps makes a `compound` sum: its exact tail is a `series` over the counts, and its sampler takes
them in `blocks`. A `quantile` comes from a `search` on those tails.
"""

from rarelib.walk.model import RandomWalk

__all__ = ["RandomWalk"]

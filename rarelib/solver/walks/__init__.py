"""Tails, quantiles and shortfalls of a sum S of independent steps, whose number may be random.

A user's `model` is checked once. A fixed number of steps is treated as a random `count` with one value. `discrete`
reads such laws, and `generating` gives their generating functions. `choice` decides how a question is answered. Steps
that are bounded below go to the `lattice`, and so do all steps with point masses.

The other methods are for continuous steps. `compound` adds up a tail over the values of the count, either by the
`exact` methods or by `sampling`, and holds the result to `bounds`. A `quantile` comes from a `search` among such tails,
and a `shortfall` from their integral. `methods` guards the poster's estimators. Notebook 03 derives those estimators
and the lattice, and sketches our sampler.
"""

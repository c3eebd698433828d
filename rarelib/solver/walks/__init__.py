"""Tails and quantiles of a sum S of independent steps, whose number may be random.

A fixed number of steps is treated as a random `count` with one value. `compound` adds up a tail over the values of the
count, either by the `exact` methods or by `sampling`, and holds the result to `bounds`. A `quantile` comes from a
`search` among such tails. `methods` carries out the method that a caller named, and guards the poster's estimators.
Notebook 03 derives those estimators and sketches our sampler. No notebook derives the rest.
"""

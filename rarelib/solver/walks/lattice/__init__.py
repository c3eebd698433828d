"""The law of a sum of claims, by the fast Fourier transform on a lattice. Notebook 03 derives the method.

First, `reading` turns the user's law into a `payment`, which is what one step pays. For a continuous law, `tails` finds
how far its tail can be trusted, and stores it on `panels`. Some questions are then settled by the `ends` of the sum.

For the others, a `layout` chooses the tilt and the length of the transform. A `level` is the sum's law on one lattice.
`refinement` compares ever finer levels, which bounds the error of a tail, a quantile or a shortfall. `answers` lets
many thresholds share the same levels.
"""

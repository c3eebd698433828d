"""The law of a sum of claims, by the fast Fourier transform on a lattice. Notebook 03 derives the method.

What one step pays is held as a `payment`, whose tail `panels` reads from the user's law. A `layout` chooses the tilt
and the length of the transform for a threshold. A `level` is the sum's law on one lattice, and it gets that law from
the count's `generating` function. `refinement` compares ever finer levels, which bounds the error of a tail, a
quantile or a shortfall. `answers` lets many thresholds share the same levels.
"""

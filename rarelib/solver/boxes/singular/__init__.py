"""Boxes whose covariance is singular, or nearly so. No notebook derives these methods.

Such a box is a `polytope` for a shorter normal vector, with more faces than variables. `folded` draws those variables
one at a time, with a tilt that `barrier` finds. If there are very many faces, it is better to integrate along `rays`
from the middle of the polytope. `probability` chooses between those two samplers by a pilot run.
"""

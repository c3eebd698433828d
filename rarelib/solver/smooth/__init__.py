"""The probability that a standard normal vector lies in a domain g(z) ≥ 0, where g can only be evaluated.

The paper moves the mean to one design point, as notebook 08 derives. That misses every other design point, and its
weights have no variance if the boundary curves round the origin. So the default method, which no notebook derives,
draws from a defensive mixture. First `search` looks for all the design points, and for other points of the domain.
Then `pilot` fits the normal laws of a `mixture`, with a `corner` at each design point. It tests the mixture at the
other points, and adds a law for each part that it neglects. Last, `probability` samples and judges the result.
"""

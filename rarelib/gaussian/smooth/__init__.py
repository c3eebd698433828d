"""The probability of a domain g(z) ≥ 0: section 6 of the normal-tail paper, and beyond.

Read `probability` first. `domain` searches for the most likely points, and `pilot` fits a `mixture` about them.
"""

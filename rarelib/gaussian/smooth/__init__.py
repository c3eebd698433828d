"""The probability of a domain g(z) ≥ 0: section 6 of the normal-tail paper, and beyond.

Read `probability` first. `domain` solves for one most likely point, and `search` looks for them all. Then `pilot`
fits a `mixture` of normal laws about them, with a `corner` at each.
"""

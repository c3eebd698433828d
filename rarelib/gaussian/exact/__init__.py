"""`method="exact"` for a box. Read `groups` first: it splits a box into independent parts.

`small` does the parts with two or three coordinates, and `markov` those that are chains.
"""

"""`method="exact"` for a box: `groups` splits it into independent parts, and `markov` does those that are chains."""

"""Read `groups`, `markov`, `small`."""

"""Read `boxes`, `probes`, `ratios`, `smooth`, `splitting`, `sums`, `walks`."""

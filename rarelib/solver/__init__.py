"""Read `safeguards`, `boxes`, `probes`, `ratios`, `smooth`, `splitting`, `sums`, `walks`."""

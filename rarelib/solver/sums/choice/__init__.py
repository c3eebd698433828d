"""How `method="auto"` chooses a plan for a log-normal sum. Read `pilot` first.

It takes the `shortcut` of exact integration if that is cheaper than sampling. Otherwise it gives each of the `plans` a
pilot run, until one is plainly good enough. Every plan is unbiased, and the best one is run on fresh points, so the
choice causes no bias. The plans come from the packages beside this one, apart from `each_term`, which serves only
for densities. Notebook 11 derives them.
"""

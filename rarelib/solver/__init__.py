"""Our own methods: the defaults, the exact values, the quantiles and the checks. docs/glossary.md defines their words.

A default method works in the same way for every kind of problem. It integrates if that is cheap. Otherwise it finds
where the event is most likely, and samples there with scrambled Sobol points. Notebook 11 derives it for sums.

There is a package for log-normal `sums`, normal `boxes`, random `walks`, `smooth` domains, and `ratios` of normalising
constants, and a module for `splitting`. The `safeguards` check an estimate from outside, whichever method made it.
Notebook 10 shows why they are needed. The `probes` measure what a sampler's draws are too few to see.
"""

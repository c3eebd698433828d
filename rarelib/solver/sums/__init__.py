"""Log-normal sums with any weights and any covariance. Read `methods` first, since it lists every estimator.

A question about a sum is first restated by `thresholds`, so that the threshold is 1. The default method then makes a
`choice` among `exact` convolution, line sampling (`lines`), and `tilting` of each term. Notebook 11 derives the
samplers. Every answer is compared with proven `bounds`, and `reach` checks the papers' estimators of the right tail.

Quantiles and expected shortfall come from those probabilities in `risk`, and each term's mean in a tail comes from
`contributions`. Notebook 12 uses both. `draws` makes exact draws where the paper's sampler cannot.
"""

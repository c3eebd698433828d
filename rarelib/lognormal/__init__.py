"""Sums of dependent log-normal variables. Read `model` first, then `methods`, which lists every estimator.

The log-normal paper: `left` (with `left_tilt`), `density`, `paths` (with `left_saddle`), `asymptotics`, and
`right` (with `right_tilt`). The M-estimator paper: `m_estimator`, which draws from `exceedance` and `gibbs`.
`terms` is the model as the estimators see it, `thresholds` takes any sum to them, and `bounds` checks their answers.
`risk` turns probabilities into quantiles and expected shortfall, and `contributions` shares a tail among the terms.

The rest can wait: `rivals` are what the papers compare with, `exact` needs no sampling, and `auto` is the default.
"""

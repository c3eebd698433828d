"""Exponential tilting of a log-normal sum, for many weakly correlated terms. Step 5 of notebook 11 derives it.

Given a rare event, the law of each Yᵢ is a little skewed. A normal proposal misses that skew in every term, and the
misses multiply. The tilted density f(y) exp(θS) has the right skew, and `skewed` draws from it term by term.

For the left tail θ is negative: `damped` is the estimator, and `damping` finds θ. For the right tail θ is positive, so
the terms need caps: `largest` is the estimator, `ladder` finds the caps, and `suitability` says when it is safe.
"""

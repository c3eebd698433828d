"""The error bars of `m_estimate`, for draws of which nothing is known. Notebook 02 derives the estimator.

The paper's covariance holds for independent draws that really come from their densities. `errors` checks both
assumptions, and checks that the densities overlap. `autocorrelation` measures the dependence between the draws, and
gives errors by batch means if there is any.
"""

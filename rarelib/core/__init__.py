"""What every estimator shares: the result type, the sampling loop, input checks and normal tails."""

"""`method="exact"`: read `quadrature`. It applies to the covariances that `one_factor` recognises."""

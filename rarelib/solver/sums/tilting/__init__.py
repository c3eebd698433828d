"""Read `damped`, `damping`, `ladder`, `largest`, `skewed`, `suitability`."""

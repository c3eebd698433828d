"""Read `one_factor`, `quadrature`."""

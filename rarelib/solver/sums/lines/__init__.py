"""Read `crossing`, `marching`, `mixed_routes`, `partition`, `routes`, `sampler`."""

"""Read `barrier`, `folded`, `polytope`, `probability`, `rays`."""

"""Read `corner`, `mixture`, `pilot`, `probability`, `search`."""

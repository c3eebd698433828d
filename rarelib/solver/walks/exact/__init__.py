"""Read `closed_forms`, `iid_sum`, `series`."""

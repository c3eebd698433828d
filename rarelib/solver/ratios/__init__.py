"""Read `autocorrelation`, `errors`."""

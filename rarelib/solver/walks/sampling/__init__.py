"""Read `blocks`, `chernoff`, `loops`, `plan`, `tilted`."""

"""Read `batch`, `choice`, `exact`, `methods`, `outside`, `reduction`, `saddle`, `singular`, `tilted`."""

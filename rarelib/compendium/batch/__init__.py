"""Running notebooks through papermill, here or on a cluster. Read `job` first, and then `schedule`, which
runs many and shows their progress.

A `source` makes jobs from a notebook and its `imports`, and a `sweep` makes them over a grid. The `runner` gives
each job its parameters, and a `kernel` from the `launcher`; on a `cluster` it first unpacks the job's `luggage`.
The `manifest` stores what the jobs made.
"""

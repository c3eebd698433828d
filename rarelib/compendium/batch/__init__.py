"""Running notebooks through papermill, here or on a cluster. Read `job` first, and then `schedule`, which
runs many and shows their progress.

A `source` makes jobs from a notebook, its `imports` and its `inputs`, and a `sweep` makes them over a grid. A job for
one result holds a `selection` of the cells. The `runner` gives each job its `overrides`, and a `kernel` from the
`launcher` or from a `template`; on a `cluster` it first unpacks the job's `luggage`. The `manifest` stores what the
jobs made.
"""

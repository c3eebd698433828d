"""Running notebooks through papermill, here or on a cluster. Read `job` first, and then `schedule`, which
runs many and shows their `progress`.

A `selection` of notebooks or a `sweep` makes jobs from a `source` and its `imports`. The `runner` gives each job
its parameters by `injection`, and a `kernel` from the `launcher`; on a `cluster` it first unpacks the job's
`luggage`. The `manifest` stores what the jobs made, and `gather` stacks the tables of a sweep.
"""

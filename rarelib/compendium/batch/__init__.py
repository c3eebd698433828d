"""Running notebooks through papermill, here or on a cluster. Read `job` first, and then `schedule`.

Jobs come from a `selection` of notebooks or from a `sweep`. The `runner` gives each a `kernel`, started by the
`launcher`, here or on a `cluster`. The `manifest` stores what they made, and `gather` stacks a sweep's tables.
"""

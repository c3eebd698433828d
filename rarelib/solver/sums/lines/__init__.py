"""Line sampling for log-normal sums, which steps 1 to 4 of notebook 11 derive. Read `routes` first, then `sampler`.

A sum can reach a threshold by several routes, such as one huge term or many large ones. For each route we draw Y across
it, and find the `crossing` at which a line along it passes the threshold. The probability beyond that point is a normal
tail. The lines of every route cover the whole event, so a `partition` gives each route its own part.

With short terms a line can cross the threshold many times. `marching` then finds the crossings, and `mixed_routes`
finds the routes.
"""

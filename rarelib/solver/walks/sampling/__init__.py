"""The method "tilted": importance sampling for a walk with any kind of tail.

`bins` sorts the event by the size of its largest step. That size caps the other steps, so they can be tilted even if
their law has a heavy tail. `chernoff` finds the best tilt for each bin, and with it a bound on the bin's probability.
`tilted` draws from the mixture of all these tilts, in compiled `loops`. `strata` groups the values of a random count,
and each group gets a mixture of its own. Notebook 03 sketches the idea, but only these modules derive the bounds.
"""

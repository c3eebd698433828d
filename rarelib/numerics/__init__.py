"""Numerical tools that know nothing of estimates. No reader of the papers needs them.

`special`, `truncated` and `interval` are the normal law, in loops that compile well; `jit` compiles them.
`factor` has Cholesky factors. `convolution` adds positive variables, using `log_curve` and `log_trapezoid`.
`log_concave` integrates over a normal variable, for the exact probability of a box.
`lookup` reads a tabulated law, and `search` has bisection.
"""

"""What every estimator shares. Read `estimate`, the result, and then `sampling`, the one loop.

`run` holds a call's options. `checks` and `covariance` test its input, and `labels` matches that by name. The loop
hands out `draws`, keeps a `tally` of their weights and shows `progress`; `diagnostics` judges the error bar.
`rejection` makes exact draws.
`refinement` bounds the error of a quadrature, and `exports` lets a package offer public names.
"""

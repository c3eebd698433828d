"""What every estimator shares. Read `estimate`, the result, and then `sampling`, the one loop.

`run` holds a call's options and `checks` tests its input. The loop hands out `draws`, keeps a `tally` of their
weights and shows `progress`; `diagnostics` judges the error bar. `refinement` bounds the error of a quadrature.
"""

"""`method="auto"` for a box, and exact draws from one.

Read `choice` first. Where it does not prefer quadrature it uses `tilted`, whose order and tilt come from `saddle`,
or `outside` for a nearly certain box. A singular covariance goes to `singular`, which chooses between `folded`, whose
tilt comes from `barrier`, and `rays`.
"""

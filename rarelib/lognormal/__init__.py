"""Sums of dependent log-normal variables, as in two of the papers. The sum itself is described by `terms`.

Botev, Salomone and Mackinlay estimate the `left` tail, with the tilt of `left_tilt`, and the `density`. They make
exact draws of `paths` with the tilt of `left_saddle`. They estimate the `right` tail with the shifts of `right_tilt`,
and compare it with `asymptotics` and with `rivals`.

Botev and Ridder apply their `m_estimator` to the right tail. It draws from `exceedance` and from `gibbs`.
"""

"""The domain g(z) ≥ 0 of a user's function, and the search for a most likely point: program (9)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rarelib.gaussian.program import least_distance

FARTHEST = 1e3  # standard deviations, at which any search gives up
NUDGE = 1e-5  # the step of a finite difference, at which rounding and curvature do about equal harm


@dataclass(frozen=True)
class Domain:
    """The points z of a `dim`-dimensional space at which every component of g is at least 0."""

    g: Callable[[np.ndarray], ArrayLike]
    dim: int

    def values(self, z: np.ndarray) -> np.ndarray:
        """Return g on the rows of z, as an (n, k) array. The search goes far out, where g may be NaN."""
        with np.errstate(all="ignore"):
            values = np.asarray(self.g(z.copy()))
        if values.dtype.kind not in "fiu":
            hint = "; write the condition a >= b as a - b" if values.dtype == bool else ""
            raise ValueError(f"g must return real numbers; got {values.dtype}{hint}")
        if values.ndim not in (1, 2) or len(values) != len(z) or not values.size:
            raise ValueError(
                f"g must map an array of shape (n, {self.dim}), a point in each row, to shape (n,) or (n, k); "
                f"for n = {len(z)} it returned shape {values.shape}"
            )
        return values.reshape(len(z), -1).astype(float, copy=False)

    def contains(self, z: np.ndarray) -> np.ndarray:
        """Return which rows are in the domain. A NaN counts as outside."""
        return self.margin(z) >= 0

    def margin(self, z: np.ndarray) -> np.ndarray:
        """Return the least component of g at each row, or NaN if any is."""
        return self.values(z).min(axis=1) if len(z) else np.zeros(0)


def tangents(domain: Domain, z: np.ndarray) -> tuple[np.ndarray, ...] | None:
    """Return the tangent planes' unit normals and how far inside each of them z lies.

    Two more arrays say which components of g have a plane, and how long their gradients are. The result is None
    if no component has a plane, or if one without a plane is negative.
    """
    nudges = NUDGE * np.eye(domain.dim)
    values = domain.values(np.vstack([z, z + nudges, z - nudges]))
    gradients = (values[1 : domain.dim + 1] - values[domain.dim + 1 :]).T / (2 * NUDGE)
    norms = np.linalg.norm(gradients, axis=1)
    used = np.isfinite(norms * values[0]) & (norms > 0)
    if not used.any() or not np.all(values[0, ~used] >= 0):
        return None
    return gradients[used] / norms[used, None], values[0, used] / norms[used], used, norms[used]


def nearest_point(domain: Domain, z: np.ndarray, depth: float = 0.0) -> np.ndarray | None:
    """Return a point of the domain that is locally nearest to the origin, or None if the search from z fails.

    Each step solves program (4) for the tangent planes of g, and is shortened until a merit function falls. This is
    the method of Hasofer, Lind, Rackwitz and Fiessler, as improved by Zhang and Der Kiureghian (1995). It does not
    depend on the scale of g, and unlike SLSQP it keeps no dense Hessian. With a `depth`, the point is that far
    inside each boundary.
    """
    lengths = 0.5 ** np.arange(14)
    with np.errstate(all="ignore"):
        for _ in range(100):
            if (planes := tangents(domain, z)) is None:
                return None
            normals, slack, used, norms = planes
            slack = slack - depth
            multipliers = least_distance(normals, normals @ z - slack)
            if multipliers is None:  # No point is inside all the tangent planes, so head for the worst one.
                multipliers = np.where(slack == slack.min(), np.linalg.norm(z) + abs(slack.min()), 0.0)
                step = -slack.min() * normals[slack.argmin()]
            else:
                step = multipliers @ normals - z
            size = np.linalg.norm(step)
            if size < 1e-5:
                return z + step
            step *= min(1.0, (5 + np.linalg.norm(z)) / size)
            trials = z + np.outer(np.append(0.0, lengths), step)
            shortfall = np.maximum(depth - domain.values(trials)[:, used] / norms, 0.0)
            penalty = 2 * np.minimum(np.maximum(multipliers, np.linalg.norm(z) + 1), 1e6)
            merit = np.nan_to_num(np.sum(trials**2, axis=1) / 2 + shortfall @ penalty, nan=np.inf)
            if not (best := merit.argmin()) or np.linalg.norm(z := trials[best]) > FARTHEST:
                break
    return z if slack.min() > -1e-3 and np.linalg.norm(z) <= FARTHEST else None

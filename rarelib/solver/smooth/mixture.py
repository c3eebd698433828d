"""The proposal for a smooth domain: a mixture of normal laws and corners, with its draws and their weights."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from rarelib.core.draws import Draws, to_normal
from rarelib.gaussian.domain import Domain
from rarelib.numerics.special import log_sum_exp
from rarelib.solver.smooth.corner import Corner


class Component(NamedTuple):
    """A normal law with standard deviations `stretch` along the rows of `axes`, and `sd` across them."""

    mean: np.ndarray
    sd: float
    axes: np.ndarray
    stretch: np.ndarray

    @classmethod
    def round(cls, dim: int, sd: float) -> Self:
        """Return the law about the origin with one standard deviation in every direction."""
        return cls(np.zeros(dim), sd, np.empty((0, dim)), np.empty(0))

    @classmethod
    def fit(cls, points: np.ndarray, anchor: np.ndarray) -> Self:
        """Fit the rows of `points`. What sampling noise can explain is left at `anchor` and the identity.

        In many dimensions a plain fit would add more noise to the weights than it removes. The points come from
        short chains, and count for a third of their number.
        """
        size, dim = len(points) / 3, points.shape[1]
        mean = points.mean(axis=0)
        variances, vectors = np.linalg.eigh((points - mean).T @ (points - mean) / len(points))
        ratio = math.sqrt(dim / size) + 2 / math.sqrt(size)
        common = float(variances[dim // 2])  # the variance of the directions that differ only by noise
        for _ in range(3):  # The eigenvalues of pure noise fill the band of Marchenko and Pastur.
            low, high = common * (1 - ratio) * abs(1 - ratio), common * (1 + ratio) ** 2
            bulk = (low <= variances) & (variances <= high)
            common = float(variances[bulk].mean()) if bulk.any() else common
        axes = vectors.T[~bulk]
        along = (mean - anchor) @ axes.T @ axes
        across = mean - anchor - along
        noise = common * bulk.sum() / size
        mean = anchor + along + across * max(1 - noise / max(across @ across, 1e-300), 0.0)
        # Too narrow a proposal costs far more than too wide a one, but the cost of width adds up over directions.
        variances[bulk] = common
        narrow, wide = max(int(np.sum(variances < 0.9)), 1), max(int(np.sum(variances > 1.1)), 1)
        kept = np.append(variances[~bulk], common)
        widened = np.where(kept > 1.1, kept * (1 + 0.3 / wide**0.5), np.maximum(kept, 1.0))
        sds = np.sqrt(np.clip(kept * (1 + narrow**-0.5), 1e-24, widened))
        return cls(mean, float(sds[-1]), axes, sds[:-1])

    def transform(self, normal: np.ndarray) -> np.ndarray:
        """Turn rows of standard normal numbers into draws. The choice of eigenvectors does not matter."""
        return self.mean + self.sd * normal + (normal @ self.axes.T * (self.stretch - self.sd)) @ self.axes

    def log_density(self, z: np.ndarray) -> np.ndarray:
        """Return the log-density of each row, without the constant of the standard normal."""
        centred = z - self.mean
        along = centred @ self.axes.T
        centred -= along @ self.axes
        square = np.einsum("ij,ij->i", centred, centred) / self.sd**2 + along**2 @ self.stretch**-2.0
        return -square / 2 - np.log(self.stretch).sum() - (z.shape[1] - len(self.axes)) * math.log(self.sd)


class Mixture(NamedTuple):
    """Standard normal laws about the rows of `centres`, then the `fitted` laws, in proportions `shares`."""

    centres: np.ndarray
    fitted: Sequence[Component | Corner]
    shares: np.ndarray

    @classmethod
    def about(cls, centres: np.ndarray) -> Self:
        """Return standard normal laws about the centres, mostly in proportion to the half-spaces behind them."""
        shares = special.softmax(special.log_ndtr(-np.linalg.norm(centres, axis=1)))
        return cls(centres, (), 0.7 * shares + 0.3 / len(centres))

    def plus(self, fitted: Sequence[Component | Corner], share: float) -> Self:
        """Return the mixture with further components, which have `share` of the draws between them."""
        if not fitted:
            return self
        shares = np.append((1 - share) * self.shares, np.full(len(fitted), share / len(fitted)))
        return type(self)(self.centres, (*self.fitted, *fitted), shares)

    def draw(self, u: np.ndarray, normal: np.ndarray) -> np.ndarray:
        """Turn rows of standard normal numbers into draws. The uniform numbers `u` pick their components."""
        edges = np.cumsum(self.shares)
        which = np.searchsorted(edges, u * edges[-1])
        z = normal + self.centres[np.minimum(which, len(self.centres) - 1)]
        for j, component in enumerate(self.fitted, start=len(self.centres)):
            z[which == j] = component.transform(normal[which == j])
        return z

    def log_ratios(self, z: np.ndarray) -> np.ndarray:
        """Return the log of each component's density over the standard normal's, a row for each component."""
        shifted = self.centres @ z.T
        shifted -= np.sum(self.centres**2, axis=1, keepdims=True) / 2
        square = np.einsum("ij,ij->i", z, z)
        return np.vstack([shifted, *(component.log_density(z) + square / 2 for component in self.fitted)])

    def log_weights(self, z: np.ndarray) -> np.ndarray:
        """Return the log-weights of draws from the mixture."""
        return -log_sum_exp(np.ascontiguousarray(self.log_ratios(z) + np.log(self.shares)[:, None]))

    def best_shares(self, points: np.ndarray) -> np.ndarray:
        """Return the shares under which the points are most likely, by the EM algorithm."""
        likelihood = special.softmax(self.log_ratios(points), axis=0)
        shares = np.full(len(likelihood), 1 / len(likelihood))
        for _ in range(30):
            shares *= likelihood @ (1 / (shares @ likelihood)) / len(points)
        return shares

    def share_beyond(self, point: np.ndarray) -> float:
        """Return the share of draws that the laws about the centres put in the half-space behind a point."""
        distance = float(np.linalg.norm(point))
        normal = point / distance
        return float(self.shares[: len(self.centres)] @ special.ndtr(self.centres @ normal - distance))


def weighted_draws(
    domain: Domain, mixture: Mixture, draws: Draws, log_negligible: float = math.inf
) -> tuple[np.ndarray, np.ndarray]:
    """Return rows drawn from the mixture, and their log-weights. A draw takes dim + 1 uniform numbers.

    Far out, g may be NaN. Such a draw counts as outside if its weight is negligible, and is otherwise an error.
    """
    u = draws.uniform()
    z = mixture.draw(u[0], to_normal(u[1:]).T)
    margin, log_weights = domain.margin(z), np.full(draws.size, -math.inf)
    if (unknown := z[np.isnan(margin)]).size:
        refuse_nan(unknown[mixture.log_weights(unknown) > log_negligible])
    log_weights[margin >= 0] = mixture.log_weights(z[margin >= 0])
    return z, log_weights


def refuse_nan(z: np.ndarray) -> None:
    """Raise the error for rows at which g is NaN, if there are any."""
    if len(z):
        point = np.array2string(z[0], precision=3, threshold=8)
        raise ValueError(f"g returned NaN at z = {point}; return a negative number outside the domain")

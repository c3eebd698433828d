"""A multivariate normal law: the probability of a box, and exact draws from it."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from rarelib.core import checks
from rarelib.core.covariance import mean_and_cov
from rarelib.core.diagnostics import MOST_DISTANT, check_bounds
from rarelib.core.estimate import Estimate, doubt
from rarelib.core.run import Run, Seed, Workers, estimate_each, one_blas_thread
from rarelib.gaussian.asymptotics import asymptotic, savage
from rarelib.gaussian.auto.choice import auto
from rarelib.gaussian.auto.tilted import exact_draws
from rarelib.gaussian.box import Box
from rarelib.gaussian.exact.groups import exact
from rarelib.gaussian.shift import crude, mean_shift

MAX_DIM = 2000

METHODS: dict[str, Callable[[Box, Run], Estimate]] = {
    "auto": auto,
    "mean_shift": mean_shift,
    "crude": crude,
    "exact": exact,
    "asymptotic": asymptotic,
    "savage": savage,
}


class Gaussian:
    """A normal vector Y ~ N(mean, cov), in up to 2,000 dimensions.

    Parameters
    ----------
    mean
        A vector of d means.
    cov
        A symmetric positive definite (d, d) matrix.

    Examples
    --------
    >>> y = Gaussian(np.zeros(10), 0.5 + 0.5 * np.eye(10))
    >>> print(f"{y.probability(lower=5, rng=1).value:.1e}")
    5.4e-15
    >>> draws = y.sample(lower=5, size=1000, rng=1)
    >>> draws.shape, bool(draws.min() >= 5)
    ((1000, 10), True)
    """

    def __init__(self, mean: ArrayLike, cov: ArrayLike) -> None:
        self.mean, self.cov = mean_and_cov(mean, cov, MAX_DIM)
        self.mean.flags.writeable = self.cov.flags.writeable = False

    def __repr__(self) -> str:
        return f"Gaussian(dim={len(self.mean)})"

    def probability(
        self,
        lower: ArrayLike = -math.inf,
        upper: ArrayLike = math.inf,
        *,
        method: str = "auto",
        n: float | None = None,
        rtol: float | None = None,
        rng: Seed = None,
        workers: Workers = None,
        points: str | None = None,
    ) -> Estimate:
        """Estimate P(lower ≤ Y ≤ upper).

        Parameters
        ----------
        lower, upper
            One bound for all coordinates, or one for each. They may be infinite.
        method
            ``"auto"``: minimax tilting with reordering and Sobol points, for any box. For a nearly certain
            box it samples the outside, so that ``-expm1(log_value)`` is an accurate complement.
            ``"mean_shift"``: importance sampling about the most likely point. ``"crude"``: counting.
            ``"exact"``: quadrature, for independent groups with one common factor or Markov dependence.
            ``"asymptotic"`` and ``"savage"``: tail formulas with no error bar; Savage's needs every
            constraint to be active.
        n
            The number of draws, or with `rtol` the most to spend. Sobol points round it down to a power of 2.
        rtol
            The relative standard error to stop at; 0.001 if `n` is not given either.
        rng
            A seed or a Generator. The result does not depend on `workers`.
        workers
            A number of threads (all cores by default), or an executor.
        points
            ``"sobol"`` or ``"random"``. The default is Sobol points for ``"auto"`` alone.

        Examples
        --------
        >>> y = Gaussian(np.zeros(9), 0.5 + 0.5 * np.eye(9))
        >>> round(y.probability(lower=0, method="exact").value, 10)
        0.1
        """
        estimator = METHODS[checks.choice("method", method, METHODS)]
        run = Run.create(n, rtol, rng, workers, points)
        box = Box.of(self.mean, self.cov, lower, upper)

        def estimate(_: None, run: Run) -> Estimate:
            if box.empty or not box.bounded.any():
                return Estimate(-math.inf if box.empty else 0.0)
            if box.distance > MOST_DISTANT:
                reason = (
                    f"The box is {box.distance:.2g} standard deviations out; this is only an upper bound."
                )
                return doubt(Estimate(-(box.distance**2) / 2, math.inf), reason)
            part = box if box.bounded.all() else box.take(np.flatnonzero(box.bounded))
            return check_bounds(estimator(part, run), *part.log_bounds())

        return estimate_each(estimate, None, method, run)

    def sample(
        self,
        lower: ArrayLike = -math.inf,
        upper: ArrayLike = math.inf,
        size: float = 1,
        *,
        rng: Seed = None,
        workers: Workers = None,
    ) -> np.ndarray:
        """Return exact, independent draws of Y given lower ≤ Y ≤ upper, with shape (size, d).

        The arguments are those of `probability`. The draws come by rejection from the minimax sampler.

        Raises
        ------
        ValueError
            If the box has probability 0, or the acceptance rate is too low to finish in about a minute.

        Examples
        --------
        >>> print(f"{Gaussian(0, 1).sample(100, 101, 10_000, rng=1).mean():.3f}")
        100.010
        """
        run, count = Run.create(rng=rng, workers=workers), checks.count("size", size, least=0)
        box = Box.of(self.mean, self.cov, lower, upper)
        checks.fits_in_memory("the draws", count, box.dim)
        if box.empty:
            i = box.width.argmin()
            raise ValueError(
                f"the box has probability 0: coordinate {i} runs from {box.ends[0, i]} to {box.ends[1, i]}"
            )
        with one_blas_thread():
            return exact_draws(box, count, run)

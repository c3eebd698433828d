"""The sum of dependent log-normal variables."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from rarelib.core import checks
from rarelib.core.covariance import mean_and_cov
from rarelib.core.estimate import Estimate
from rarelib.core.run import Run, Seed, Workers, estimate_each, one_blas_thread
from rarelib.lognormal import paths, risk
from rarelib.lognormal.methods import RISK_METHODS, estimator
from rarelib.lognormal.terms import Terms

MAX_DIM = 1000
MAX_SD = 30.0  # of a term's logarithm; beyond it the term's mean overflows a float


class LognormalSum:
    """The sum S of ``weights * exp(Y)``, where Y is normal.

    Parameters
    ----------
    mean, cov
        The mean vector and the positive definite covariance matrix of Y, in up to 1,000 dimensions.
    weights
        Positive weights, all 1 by default.

    Notes
    -----
    Each estimating method takes a number or an array, returns an `Estimate`, and has these options.

    method
        "auto" picks an estimator by a pilot run. The papers' estimators and "exact" go by name. Quantiles
        and expected shortfall have "auto" and "exact".
    n, rtol
        `n` alone is the number of draws. `rtol` is the relative standard error to stop at, and `n` is then
        the budget. With neither, `rtol` is 0.001.
    rng
        A seed or a NumPy generator, as in SciPy.
    workers
        A number of threads, all cores by default, or an executor. The result does not depend on it.
    points
        "random" or "sobol". The default is Sobol points for "auto" and random ones for the papers' estimators.

    Examples
    --------
    >>> s = LognormalSum(mean=[0, 0, 0], cov=0.04 + 0.05 * np.eye(3))
    >>> tail = s.sf(20, rng=1)
    >>> print(f"{tail.value:.1e}", tail.reliable)
    1.8e-15 True
    """

    def __init__(self, mean: ArrayLike, cov: ArrayLike, weights: ArrayLike | None = None) -> None:
        self._mean, self._cov = mean_and_cov(mean, cov, MAX_DIM)
        shape = self._mean.shape
        self._weights = (
            np.ones(shape) if weights is None else np.atleast_1d(checks.real_array("weights", weights))
        )
        if self._weights.shape != shape:
            raise ValueError(
                f"shapes differ: mean has {shape[0]} entries, but weights has shape {self._weights.shape}"
            )
        if self._weights[i := self._weights.argmin()] <= 0:
            raise ValueError(f"weights must be positive, but weights[{i}] is {self._weights[i]:g}")
        self._terms = Terms.of(self._mean + np.log(self._weights), self._cov)
        if self._terms.sd[i := self._terms.sd.argmax()] > MAX_SD:
            raise ValueError(
                f"the variance cov[{i}, {i}] = {self._cov[i, i]:g} is above the limit of {MAX_SD**2:g}; "
                "cov is the covariance of the logarithms of the terms"
            )

    def __repr__(self) -> str:
        return f"<LognormalSum of {self._terms.dim} terms>"

    def cdf(
        self,
        x: ArrayLike,
        *,
        method: str = "auto",
        n: float | None = None,
        rtol: float | None = None,
        rng: Seed = None,
        workers: Workers = None,
        points: str | None = None,
    ) -> Estimate:
        """Estimate P(S ≤ x). See the class for the options."""
        return self._at_thresholds("cdf", x, method, Run.create(n, rtol, rng, workers, points))

    def sf(
        self,
        x: ArrayLike,
        *,
        method: str = "auto",
        n: float | None = None,
        rtol: float | None = None,
        rng: Seed = None,
        workers: Workers = None,
        points: str | None = None,
        theta: float | None = None,
    ) -> Estimate:
        """Estimate P(S > x). `theta` sets the boost of "variance_boosted" and "isve"."""
        return self._at_thresholds("sf", x, method, Run.create(n, rtol, rng, workers, points), theta)

    def pdf(
        self,
        x: ArrayLike,
        *,
        method: str = "auto",
        n: float | None = None,
        rtol: float | None = None,
        rng: Seed = None,
        workers: Workers = None,
        points: str | None = None,
    ) -> Estimate:
        """Estimate the density of S at x. See the class for the options."""
        return self._at_thresholds("pdf", x, method, Run.create(n, rtol, rng, workers, points))

    def ppf(
        self,
        p: ArrayLike,
        *,
        method: str = "auto",
        n: float | None = None,
        rtol: float | None = None,
        rng: Seed = None,
        workers: Workers = None,
        points: str | None = None,
    ) -> Estimate:
        """Estimate the x with P(S ≤ x) = p. `rtol` applies to x."""
        return self._at_levels(
            partial(risk.quantile, tail="cdf"), p, method, Run.create(n, rtol, rng, workers, points)
        )

    def isf(
        self,
        p: ArrayLike,
        *,
        method: str = "auto",
        n: float | None = None,
        rtol: float | None = None,
        rng: Seed = None,
        workers: Workers = None,
        points: str | None = None,
    ) -> Estimate:
        """Estimate the x with P(S > x) = p, the value at risk. `rtol` applies to x."""
        return self._at_levels(
            partial(risk.quantile, tail="sf"), p, method, Run.create(n, rtol, rng, workers, points)
        )

    def expected_shortfall(
        self,
        p: ArrayLike,
        *,
        method: str = "auto",
        n: float | None = None,
        rtol: float | None = None,
        rng: Seed = None,
        workers: Workers = None,
        points: str | None = None,
    ) -> Estimate:
        """Estimate E[S | S > isf(p)], the mean of the worst share p of outcomes."""
        if np.any(checks.real_array("p", p) == 0):
            raise ValueError("p must be above 0: no outcome lies beyond isf(0)")
        return self._at_levels(risk.expected_shortfall, p, method, Run.create(n, rtol, rng, workers, points))

    def sample_below(self, x: float, size: int, *, rng: Seed = None, workers: Workers = None) -> np.ndarray:
        """Return exact, independent draws of the weighted terms given S ≤ x, with shape (size, d)."""
        gamma = checks.real_array("x", x, finite=False)
        if gamma.ndim or gamma <= 0:
            raise ValueError(f"x must be a single positive number, since S ≤ 0 is impossible; got {x!r}")
        run = Run.create(rng=rng, workers=workers)
        with one_blas_thread():
            return paths.sample_below(self._terms, min(float(gamma), 1e300), size, run)[0]

    def _at_thresholds(
        self, quantity: str, x: ArrayLike, method: str, run: Run, theta: float | None = None
    ) -> Estimate:
        gammas = checks.real_array("x", x, finite=False)
        return estimate_each(
            estimator(self._terms, quantity, method, gammas, theta), gammas, method, run, stacklevel=4
        )

    def _at_levels(self, measure: Callable[..., Estimate], p: ArrayLike, method: str, run: Run) -> Estimate:
        levels = checks.real_array("p", p)
        if np.any(outside := (levels < 0) | (levels > 1)):
            raise ValueError(f"p is a probability and must lie between 0 and 1; got {levels[outside][0]:g}")
        if not (isinstance(method, str) and method in RISK_METHODS):
            raise ValueError(
                f"quantiles and expected shortfall have only method='auto' and method='exact'; got {method!r}"
            )
        if method == "exact":  # neither rtol nor the seed of its first guess may touch its last digits
            run = replace(Run.create(rng=0), rtol=None)
        return estimate_each(
            partial(measure, RISK_METHODS[method], self._terms), levels, method, run, stacklevel=4
        )

"""The sum of independent, identically distributed steps, and the choice of a method for its tail."""

from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from rarelib.core import checks
from rarelib.core.estimate import Estimate
from rarelib.core.run import Run, Seed, Workers, estimate_each
from rarelib.solver.walks.compound import Compound
from rarelib.solver.walks.count import Count
from rarelib.solver.walks.methods import POSTER_METHODS, upper_tail, with_plan
from rarelib.solver.walks.quantile import quantile
from rarelib.walk.step import Step

_FOR_ANY_COUNT = ("auto", "exact", "tilted")


class RandomWalk:
    """The sum S of `n_steps` independent steps with one continuous law.

    Parameters
    ----------
    step
        A frozen SciPy distribution, such as ``stats.t(3, loc=-1)``, or a random variable such as
        ``stats.Normal()``. Its tails may be heavy, light or bounded, on either side.
    n_steps
        The number of steps, up to 10,000; or a discrete SciPy law for it, such as ``stats.poisson(100)``. A
        random number is independent of the steps, and the sum of no steps is 0.

    Examples
    --------
    >>> from scipy import stats
    >>> estimate = RandomWalk(stats.t(3), 20).sf(50, rng=1)
    >>> f"{estimate.value:.1e}", estimate.reliable
    ('2.0e-04', True)
    >>> claims = RandomWalk(stats.lognorm(2), stats.poisson(100))
    >>> f"{claims.sf(5853.1).value:.4e}", f"{claims.isf(0.001).value:.0f}"
    ('9.9998e-04', '5853')
    """

    def __init__(self, step: Any, n_steps: Any) -> None:
        self._walk = Compound(Step.of(step), Count.of(n_steps))

    def __repr__(self) -> str:
        return f"RandomWalk({self._walk.step.name}, n_steps={self._walk.count.name})"

    def sf(
        self,
        x: ArrayLike,
        *,
        method: str = "auto",
        n: int | None = None,
        rtol: float | None = None,
        rng: Seed = None,
        workers: Workers = None,
    ) -> Estimate:
        """Estimate P(S > x).

        Parameters
        ----------
        x
            A threshold, or an array of them.
        method
            ``"auto"``
                ``"exact"`` where it applies, unless `n` is given, and otherwise ``"tilted"``.
                ``diagnostics["plan"]`` says which.
            ``"tilted"``
                Integrates the largest step out and tilts the others, with Sobol points. For any tail.
            ``"mcmc"``
                Gudmundsson and Hult's Gibbs sampler, corrected for negative steps. For heavy tails.
            ``"mcmc_poster"``
                The same without the correction. Biased, and not `reliable`, if steps can be negative.
            ``"asmussen_kroese"``, ``"importance"``, ``"crude"``
                Its rivals. Like the chains, they are doubted if a short ``"tilted"`` run contradicts them.
            ``"exact"``
                A closed form, or numerical convolution for steps that are bounded below.

            A random number of steps takes ``"auto"``, ``"exact"``, ``"tilted"`` and ``"crude"``.
        n
            The number of draws, or of Gibbs sweeps. With `rtol`, it is the budget.
        rtol
            The relative standard error to stop at. With neither `n` nor `rtol` it is 1e-3.
        rng
            A seed or a generator.
        workers
            The number of threads, by default one for each core, or a ``concurrent.futures`` executor.

        Raises
        ------
        ValueError
            If the answer depends on steps so far out that the law's own ``sf`` fails there, or on walks of more
            than 10,000 steps.
        """
        thresholds = checks.real_array("x", x, finite=False)
        checks.choice("method", method, ["auto", "tilted", *POSTER_METHODS, "exact"])
        run = Run.create(n, rtol, rng, workers)
        if not self._walk.count.fixed and method not in (*_FOR_ANY_COUNT, "crude"):
            raise ValueError(
                f"method={method!r} needs a fixed number of steps, but n_steps is {self._walk.count.name}; use "
                "method='auto', or give n_steps a whole number"
            )
        estimator = partial(with_plan, partial(upper_tail, self._walk), method)
        return estimate_each(estimator, thresholds, method, run)

    def isf(
        self,
        p: ArrayLike,
        *,
        method: str = "auto",
        n: int | None = None,
        rtol: float | None = None,
        rng: Seed = None,
        workers: Workers = None,
    ) -> Estimate:
        """Estimate the least x with P(S > x) ≤ p, the value at risk.

        The options are those of `sf`, but `rtol` applies to x, `n` to each probability in the search for it, and
        `method` is ``"auto"``, ``"exact"`` or ``"tilted"``. The result may be negative. It is exactly 0 if p falls
        within the chance of no steps, and an end of the support if p is 0 or 1.

        Examples
        --------
        >>> from scipy import stats
        >>> RandomWalk(stats.norm(), stats.poisson(1)).isf([0.01, 0.5, 0.99]).value.round(2).tolist()
        [2.81, 0.0, -2.81]
        """
        probabilities = checks.probabilities(p)
        if not (isinstance(method, str) and method in _FOR_ANY_COUNT):
            raise ValueError(f"quantiles have only method='auto', 'exact' and 'tilted'; got {method!r}")
        run = Run.create(n, rtol, rng, workers)
        estimator = partial(with_plan, partial(quantile, self._walk), method)
        return estimate_each(estimator, probabilities, method, run)

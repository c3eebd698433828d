"""The sum of independent, identically distributed steps, and the choice of a method for its tail."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from rarelib.core import checks
from rarelib.core.diagnostics import MIN_ESS, rounding_error
from rarelib.core.estimate import Estimate, annotate, doubt
from rarelib.core.run import Run, Seed, Workers, estimate_each
from rarelib.numerics.lookup import Curve
from rarelib.solver.safeguards import guarded
from rarelib.solver.walks.bounds import checked
from rarelib.solver.walks.compound import Compound
from rarelib.solver.walks.count import Cases, Count
from rarelib.solver.walks.exact import closed_forms as exact
from rarelib.solver.walks.quantile import quantile
from rarelib.solver.walks.sampling.plan import MAX_GUESSWORK, Plan, make_plan
from rarelib.solver.walks.sampling.tilted import tilted
from rarelib.walk import mcmc, rivals
from rarelib.walk.step import Step, quiet
from rarelib.walk.table import Table, beyond_the_table
from rarelib.walk.tabulation import MAX_LOGIT

CHECK_DRAWS = 4096
_CHECK = 2**32 - 2  # names the random stream of the check

_FOR_ANY_COUNT = ("auto", "exact", "tilted")
_SAMPLERS: dict[str, Callable[..., Estimate]] = {
    "mcmc": mcmc.mcmc,
    "mcmc_poster": partial(mcmc.mcmc, corrected=False),
    "crude": rivals.crude,
    "asmussen_kroese": rivals.asmussen_kroese,
    "importance": rivals.importance,
}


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
        self._step, self._count = Step.of(step), Count.of(n_steps)
        self._compound = Compound(self._step, self._count)
        self._planned: dict[float, tuple[Plan, bool]] = {}  # the latest alone, for repeats at one threshold

    def __repr__(self) -> str:
        return f"RandomWalk({self._step.name}, n_steps={self._count.name})"

    @property
    def _m(self) -> int:
        return self._count.least

    @property
    def _table(self) -> Table:
        return self._compound.table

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
        checks.choice("method", method, ["auto", "tilted", *_SAMPLERS, "exact"])
        run = Run.create(n, rtol, rng, workers)
        if self._count.fixed:
            return estimate_each(partial(_planned, self._sf, method), thresholds, method, run)
        if method not in (*_FOR_ANY_COUNT, "crude"):
            raise ValueError(
                f"method={method!r} needs a fixed number of steps, but n_steps is {self._count.name}; use "
                "method='auto', or give n_steps a whole number"
            )
        return estimate_each(partial(_planned, self._compound.tail, method), thresholds, method, run)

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
        levels = checks.probabilities(p)
        if not (isinstance(method, str) and method in _FOR_ANY_COUNT):
            raise ValueError(f"quantiles have only method='auto', 'exact' and 'tilted'; got {method!r}")
        run = Run.create(n, rtol, rng, workers)
        return estimate_each(
            partial(_planned, partial(quantile, self._compound), method), levels, method, run
        )

    def _sf(self, method: str, x: float, run: Run) -> Estimate:
        step, m = self._step, self._m
        b = (x - m * step.loc) / step.scale
        if known := _settled(step, m, b):
            return known
        if m == 1:
            return exact.closed_form(step, m, b) or _settled(self._table.curve, m, b) or self._one_step(b)
        if method == "exact":
            return checked(exact.exact(step, m, b), step, m, b)
        if method == "auto":
            with suppress(ValueError):
                if (known := checked(exact.exact(step, m, b), step, m, b)).reliable:
                    return known
        return checked(_settled(self._table.curve, m, b) or self._sample(method, b, run), step, m, b)

    def _sample(self, method: str, b: float, run: Run) -> Estimate:
        plan, complement = self._planned.get(b) or self._plan(b)
        self._planned = {b: (plan, complement)}
        if complement and plan.log_bound < -40:  # certain, to the precision of a float
            return Estimate(0.0, rounding_error(0.0))
        if method in ("auto", "tilted"):
            estimate = tilted([plan], run, complement)
            part = math.expm1(-estimate.log_value) if complement else 1.0
            log_planned = estimate.log_value + math.log(part) if part > 0 else -math.inf
            return _widened(estimate, part * plan.table.error(plan.m, plan.b, log_planned))
        estimate = _SAMPLERS[method](self._table, self._m, b, run)
        estimate = _widened(estimate, self._table.error(self._m, b, estimate.log_value))
        if method == "mcmc_poster" and self._table.curve.lower < 0:
            reason = "The poster's formula is biased when steps can be negative. Use method='mcmc'."
            return doubt(estimate, reason)
        if not estimate.reliable:
            return estimate
        check = tilted([plan], run.child(_CHECK, n=CHECK_DRAWS, rtol=None), complement)
        # The weights of these two are tame only while one jump is the likeliest route.
        shaky = method in ("asmussen_kroese", "importance") and estimate.diagnostics["variance_ess"] < MIN_ESS
        if shaky and check.log_value > mcmc.log_max_sf(self._table, self._m, b) + math.log(2):
            return doubt(estimate, "The event seldom comes about by one big step. Use method='auto'.")
        return guarded(estimate, second_opinion=lambda: check)

    def _plan(self, b: float) -> tuple[Plan, bool]:
        """Return the plan for the event or, if that is nearly certain, for its complement; and say which."""
        plan = make_plan(self._table, Cases.one(self._m, b))
        if plan.log_bound > -0.1:
            other = make_plan(self._table.mirrored(), Cases.one(self._m, -b))
            if other.log_bound < -1 and other.guesswork() * math.exp(other.log_bound) < 1e-9:
                return other, True
        if plan.guesswork() > MAX_GUESSWORK:
            raise self._beyond_the_table(b)
        return plan, False

    def _one_step(self, b: float) -> Estimate:
        with quiet():
            log_value = float(self._step.logsf(b))
        # Beyond the table, a logsf that is finite where the sf has underflowed must be a real one.
        if not (-math.inf < log_value < -MAX_LOGIT or self._table.logit(b) <= self._table.nodes[-1]):
            raise self._beyond_the_table(b)
        tabulated = float(self._table.log_sf(b))
        noise = abs(log_value - tabulated) if log_value > -MAX_LOGIT else 0.0
        return Estimate(log_value, max(rounding_error(log_value), noise))

    def _beyond_the_table(self, b: float) -> ValueError:
        x = self._m * self._step.loc + self._step.scale * b
        return ValueError(beyond_the_table(self._step, self._table, x))


def _planned(estimator: Callable[[str, float, Run], Estimate], method: str, x: float, run: Run) -> Estimate:
    """Call an estimator. Given `n`, the default method samples, unless only the exact one can reach x."""
    if method != "auto":
        return estimator(method, x, run)
    estimate = None
    if run.n is not None:
        with suppress(ValueError):
            estimate = estimator("tilted", x, run)
    estimate = estimate or estimator(method, x, run)
    return annotate(estimate, plan="tilted" if estimate.n else "exact")


def _settled(support: Step | Curve, m: int, b: float) -> Estimate | None:
    """Return 1 or 0 if the event is certain or impossible."""
    if m * support.lower < b < m * support.upper:
        return None
    return Estimate(0.0 if b <= m * support.lower else -math.inf)


def _widened(estimate: Estimate, table_error: float) -> Estimate:
    return replace(estimate, rel_error=math.hypot(estimate.rel_error, table_error))

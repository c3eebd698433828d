"""Choose between the lattice and the methods for continuous steps, and explain a refusal."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from rarelib.core.estimate import Estimate, annotate, doubt
from rarelib.core.run import DEFAULT_RTOL, Run
from rarelib.solver.walks.compound import Compound
from rarelib.solver.walks.count import MAX_CUT, MAX_STEPS, Count
from rarelib.solver.walks.discrete import discrete_name
from rarelib.solver.walks.exact.closed_forms import TOLERANCE, has_closed_form
from rarelib.solver.walks.lattice.answers import Question
from rarelib.solver.walks.lattice.ends import settled
from rarelib.solver.walks.lattice.payment import Payment
from rarelib.solver.walks.lattice.reading import from_continuous, from_discrete
from rarelib.solver.walks.methods import tail
from rarelib.solver.walks.quantile import quantile
from rarelib.solver.walks.shortfall import shortfall
from rarelib.walk.step import Step, is_discrete, quiet, support_of

_FEW = 10  # up to this many thresholds, a formula for each is about as quick as one lattice for all
_BEYOND_SAMPLING = 1e-4  # no affordable sample would improve on a lattice with a smaller error
_ROUGHEST_EXACT = 1e-5  # an answer to method="exact" is doubted if it has a larger error
_USELESS = 0.1  # a lattice with a larger error gives no answer
_SLIGHT = 0.1  # of a sampler's error; a smaller atom of the sum at the threshold does no harm


class Walk:
    """The sum of a `count` of payments. `continuous` is the same sum for the other methods, if they can take it."""

    def __init__(self, law: Any, count: Count, deductible: float, limit: float) -> None:
        self.count, self.continuous = count, None
        self._reading: Callable[[], Payment]
        if is_discrete(law):
            self.name = discrete_name(law, "step")
            self._reading = partial(from_discrete, law, support_of(law, "step", self.name), deductible, limit)
            self._obstacle = (
                f"needs a continuous law, but {self.name} is discrete: each value is a point mass"
            )
            return
        step = Step.of(law)
        self.name, self._reading = step.name, partial(from_continuous, step, deductible, limit)
        lower, upper = (step.loc + step.scale * end - deductible for end in (step.lower, step.upper))
        if upper > limit:
            self._obstacle = f"needs a continuous law, but the limit puts a point mass at {limit:g}"
        elif lower < 0 and (deductible or limit < math.inf):
            self._obstacle = "needs a continuous law, but the claims that pay nothing are a point mass at 0"
        elif count.log_beyond > math.log(MAX_CUT):
            self._obstacle = (
                f"takes up to {MAX_STEPS:,} steps, but n_steps = {count.name} is above that limit"
            )
        else:
            self.continuous = Compound(replace(step, loc=step.loc - deductible), count)

    @cached_property
    def payment(self) -> Payment:
        with quiet():
            return self._reading()

    @cached_property
    def _hidden_atoms(self) -> tuple[np.ndarray, np.ndarray]:
        """The places and the masses of any atoms in a law that was declared to be continuous."""
        if self.continuous and not self.continuous.step.is_builtin:
            with suppress(ValueError):
                return self.payment.atoms
        return np.zeros(0), np.zeros(0)

    def estimator(
        self, kind: str, upper: bool, method: str, values: np.ndarray
    ) -> Callable[[float, Run], Estimate]:
        """Return the function that estimates a "tail", a "quantile" or a "shortfall" at each of the values."""

        @cache
        def on_lattice(rtol: float) -> dict[float, Estimate]:
            return Question(self.payment, self.count, kind, upper).answers(values.ravel().tolist(), rtol)

        def by_name(method: str, value: float, run: Run) -> Estimate:
            if method not in ("auto", "exact"):
                return self._continuous(kind, upper, method, value, run)
            rtol = min(run.rtol or DEFAULT_RTOL, TOLERANCE if method == "exact" else 1.0)
            lattice, other = (
                lambda: on_lattice(rtol)[value],
                partial(self._continuous, kind, upper, value=value, run=run),
            )
            if self.continuous and not len(self._hidden_atoms[0]):
                if self.continuous.step.lower == -math.inf:
                    return other(method=method)
                if self._has_a_better_way(kind, method, value, values.size):
                    with suppress(ValueError):
                        if (estimate := other(method="exact")).reliable and estimate.rel_error <= max(
                            rtol, _ROUGHEST_EXACT * (method == "exact")
                        ):
                            return estimate
            return self._lattice_first(lattice, other, method, rtol)

        def automatic(value: float, run: Run) -> Estimate:
            """Given `n`, sample wherever that is possible. Name the plan that was taken."""
            estimate = None
            if run.n is not None:
                with suppress(ValueError):
                    estimate = by_name("tilted", value, run)
            estimate = estimate or by_name("auto", value, run)
            return annotate(estimate, plan="tilted" if estimate.n else "exact")

        return automatic if method == "auto" else partial(by_name, method)

    def _has_a_better_way(self, kind: str, method: str, value: float, size: int) -> bool:
        """Return whether a formula, or one convolution, should be tried before the lattice."""
        assert self.continuous
        step, count = self.continuous.step, self.count
        if method == "exact" and kind != "shortfall" and (count.fixed or has_closed_form(step)):
            return True
        if kind == "tail" and size <= _FEW:
            return (
                has_closed_form(step)
                or count.least == count.most == 1
                or not len(self.continuous.cases(step, value)[0].m)
            )
        return kind == "quantile" and value in (0, 1)

    def _lattice_first(
        self, lattice: Callable[[], Estimate], other: Callable[..., Estimate], method: str, rtol: float
    ) -> Estimate:
        """Return the lattice's answer if it meets rtol, and otherwise the better of it and another method's."""
        try:
            first = lattice()
        except ValueError:
            if self.continuous is None:
                raise
            return other(method=method)
        if first.rel_error <= rtol:
            return first
        cause, refusal = first.diagnostics["limited_by"], ""
        if self.continuous:
            try:
                second = other(method="exact" if first.rel_error < _BEYOND_SAMPLING else method)
                if first.rel_error > _USELESS or (second.reliable and second.rel_error < first.rel_error):
                    return second
            except ValueError as error:
                refusal = f" The other methods fail too: {error}"
        if first.rel_error > _USELESS:
            raise ValueError(f"the answer is out of reach, because {cause}.{refusal}")
        if method == "exact" and first.rel_error > _ROUGHEST_EXACT:
            return doubt(first, f"It has few digits, because {cause}.")
        return first

    def _continuous(self, kind: str, upper: bool, method: str, value: float, run: Run) -> Estimate:
        """Answer by a method for continuous steps. Those smear a hidden atom, which is often harmless."""
        if self.continuous is None:
            raise ValueError(f"method={method!r} {self._obstacle}; use method='auto'")
        places, masses = self._hidden_atoms
        try:
            if kind == "shortfall":
                known = settled(self.payment, self.count, kind, upper, value)
                return known or shortfall(self.continuous, self.payment, method, value, run)
            estimate = (tail if kind == "tail" else quantile)(self.continuous, method, value, run, upper)
        except ValueError:
            if not len(places):
                raise
        else:
            if not len(places) or kind == "quantile":
                return estimate
            m = self.count.m
            possible = (m > 0) & (m * places.min() <= value) & (value <= m * places.max())
            at_the_threshold = np.exp(self.count.log_p[possible]) @ masses.sum() ** m[possible]
            if at_the_threshold <= _SLIGHT * estimate.rel_error * estimate.value:
                return estimate
        raise ValueError(
            f"method={method!r} needs a continuous law, but {self.name} has a point mass of {masses[0]:.3g} at "
            f"{places[0]:.6g}. Use method='auto'. If the mass comes from a cap on claims, pass the uncapped law with "
            "`limit`"
        )

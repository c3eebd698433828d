"""Choose between the lattice and the methods for continuous steps, and explain a refusal."""

import math
from contextlib import suppress

import numpy as np

from rarelib.core.estimate import Estimate, annotate, doubt
from rarelib.core.run import DEFAULT_RTOL, Run
from rarelib.solver.walks.compound import Compound
from rarelib.solver.walks.exact.closed_forms import TOLERANCE, has_closed_form
from rarelib.solver.walks.lattice.answers import Question
from rarelib.solver.walks.lattice.ends import settled
from rarelib.solver.walks.methods import tail
from rarelib.solver.walks.model import Walk
from rarelib.solver.walks.quantile import quantile
from rarelib.solver.walks.shortfall import shortfall

# SciPy computes these laws point by point, and the lattice would need thousands of their values.
_SLOW_LAWS = "geninvgauss(", "ksone(", "kstwo(", "studentized_range("
_FEW = 10  # up to this many thresholds, a formula for each is about as quick as one lattice for all
_BEYOND_SAMPLING = 1e-4  # no affordable sample would improve on a lattice with a smaller error
_ROUGHEST_EXACT = 1e-5  # an answer to method="exact" is doubted if it has a larger error
_USELESS = 0.1  # a lattice with a larger error gives no answer
_SLIGHT = 0.1  # of a sampler's error; a smaller atom of the sum at the threshold does no harm


class Call:
    """One call for a "tail", a "quantile" or a "shortfall" at some values. `upper` says which tail is meant."""

    def __init__(self, walk: Walk, kind: str, upper: bool, method: str, values: np.ndarray) -> None:
        self._walk, self._kind, self._upper, self._method, self._values = walk, kind, upper, method, values
        self._on_lattice: dict[float, Estimate] = {}

    def estimate(self, value: float, run: Run) -> Estimate:
        """Estimate at one of the values. If "auto" is given `n`, it samples wherever it can."""
        if self._method == "exact":
            return self._without_draws_if_possible(value, run, min(run.rtol or 1.0, TOLERANCE))
        if self._method != "auto":
            return self._continuous(self._method, value, run)
        estimate = None
        if run.n is not None:
            with suppress(ValueError):
                estimate = self._continuous("tilted", value, run)
        estimate = estimate or self._without_draws_if_possible(value, run, run.rtol or DEFAULT_RTOL)
        return annotate(estimate, plan="tilted" if estimate.n else "exact")

    def _without_draws_if_possible(self, value: float, run: Run, rtol: float) -> Estimate:
        """Answer for "auto" or for "exact"."""
        compound = self._walk.continuous
        if compound and not len(self._walk.hidden_atoms[0]):
            is_slow = compound.step.is_builtin and compound.step.name.startswith(_SLOW_LAWS)
            # A shortfall takes dozens of sampled tails, so the lattice is worth a try even for two-sided steps.
            if (compound.step.lower == -math.inf or is_slow) and self._kind != "shortfall":
                return self._continuous(self._method, value, run)
            if self._lattice_is_second_best(compound, value):
                with suppress(ValueError):
                    estimate = self._continuous("exact", value, run)
                    if estimate.reliable and (self._method == "exact" or estimate.rel_error <= rtol):
                        return estimate
        try:
            if not self._on_lattice:
                question = Question(self._walk.payment, self._walk.count, self._kind, self._upper)
                self._on_lattice = question.answers(self._values.ravel().tolist(), rtol)
        except ValueError:
            if compound is None:
                raise
            return self._continuous(self._method, value, run)
        estimate = self._on_lattice[value]
        return estimate if estimate.rel_error <= rtol else self._improved(estimate, value, run)

    def _lattice_is_second_best(self, compound: Compound, value: float) -> bool:
        """Return whether to try a formula or the convolution first, for their digits."""
        step, count = compound.step, compound.count
        if self._method == "exact":
            return self._kind != "shortfall"
        if self._kind == "tail" and self._values.size <= _FEW:
            return has_closed_form(step) or count.most == 1 or not len(compound.cases(step, value)[0].m)
        return self._kind == "quantile" and value in (0, 1)

    def _improved(self, rough: Estimate, value: float, run: Run) -> Estimate:
        """Return the better of a lattice's answer that missed `rtol` and the answer of another method."""
        cause, refusal = rough.diagnostics["limited_by"], ""
        if self._walk.continuous:
            method = "exact" if rough.rel_error < _BEYOND_SAMPLING else self._method
            try:
                other = self._continuous(method, value, run)
                if rough.rel_error > _USELESS or (other.reliable and other.rel_error < rough.rel_error):
                    return other
            except ValueError as error:
                refusal = f" The other methods fail too: {error}"
        if rough.rel_error > _USELESS:
            raise ValueError(
                f"the {self._kind} at {value:g} is out of the lattice's reach, because {cause}.{refusal}"
            )
        if self._method == "exact" and rough.rel_error > _ROUGHEST_EXACT:
            return doubt(rough, f"It has few digits, because {cause}.")
        return rough

    def _continuous(self, method: str, value: float, run: Run) -> Estimate:
        """Answer by a method for continuous steps. Those smear a hidden atom, which is often harmless."""
        walk, compound = self._walk, self._walk.continuous
        if compound is None:
            raise ValueError(f"method={method!r} {walk.obstacle}; use method='auto'")
        places, masses = walk.hidden_atoms
        try:
            if self._kind == "quantile":
                return quantile(compound, method, value, run, self._upper)
            if self._kind == "shortfall":
                known = settled(walk.payment, walk.count, self._kind, self._upper, value)
                return known or shortfall(compound, walk.payment, method, value, run)
            estimate = tail(compound, method, value, run, self._upper)
            if not len(places) or walk.hidden_mass(value) <= _SLIGHT * estimate.rel_error * estimate.value:
                return estimate
        except (TypeError, ValueError, RuntimeError):
            if not len(places):
                if not compound.step.is_builtin:
                    _ = walk.payment  # If a user's law is at fault, then reading it names the cause.
                raise
        raise ValueError(
            f"only the lattice of method='auto' can take {walk.name} here, since that law has a point mass of "
            f"{masses[0]:.3g} at {places[0]:.6g}. If the mass comes from a cap on the claims, give the uncapped law "
            "and a `limit`"
        )

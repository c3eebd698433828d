"""A user's walk, in the two forms that the methods need: a payment for the lattice, and a continuous sum."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from rarelib.solver.walks.compound import Compound
from rarelib.solver.walks.count import MAX_CUT, MAX_STEPS, Count
from rarelib.solver.walks.discrete import discrete_name
from rarelib.solver.walks.lattice.payment import Payment
from rarelib.solver.walks.lattice.reading import from_continuous, from_discrete
from rarelib.walk.step import BadLaw, Step, is_discrete, support_of


class Walk:
    """The sum of a `count` of payments. If only the lattice can take it, then `obstacle` says why."""

    def __init__(self, law: Any, count: Count, deductible: float, limit: float) -> None:
        self.count, self.continuous = count, None
        if is_discrete(law):
            self.name = discrete_name(law, "step")
            self._read = partial(from_discrete, law, support_of(law, "step", self.name), deductible, limit)
            self.obstacle = f"needs a continuous law, but {self.name} is discrete: each value is a point mass"
            return
        step = Step.of(law)
        self.name, self._read = step.name, partial(from_continuous, step, deductible, limit)
        lower, upper = (step.loc + step.scale * end - deductible for end in (step.lower, step.upper))
        if upper > limit:
            self.obstacle = f"needs a continuous law, but the limit puts a point mass at {limit:g}"
        elif lower < 0 and (deductible or limit < math.inf):
            self.obstacle = "needs a continuous law, but the claims that pay nothing are a point mass at 0"
        elif count.log_beyond > math.log(MAX_CUT):
            self.obstacle = (
                f"cannot take n_steps = {count.name}, which is above the limit of {MAX_STEPS:,} steps"
            )
        elif not (step.defines("_pdf") or step.defines("_cdf")):
            self.obstacle = f"needs a _pdf or a _cdf, but {self.name} has neither"
        else:
            self.continuous = Compound(replace(step, loc=step.loc - deductible), count)

    @cached_property
    def payment(self) -> Payment:
        """The law of what one step pays."""
        try:
            return self._read()
        except BadLaw:
            raise
        except (TypeError, ValueError, RecursionError) as error:
            raise ValueError(
                f"the step law {self.name} cannot be evaluated ({error}). A law of your own needs a _pdf, a _pmf or a "
                "_cdf that takes an array"
            ) from error

    @cached_property
    def hidden_atoms(self) -> tuple[np.ndarray, np.ndarray]:
        """The places and the masses of any atoms in a user's own law, which was declared to be continuous."""
        if self.continuous and not self.continuous.step.is_builtin:
            with suppress(ValueError):
                return self.payment.atoms
        return np.zeros(0), np.zeros(0)

    def hidden_mass(self, x: float) -> float:
        """Return a bound on the probability that hidden atoms add up to exactly x."""
        (places, masses), m = self.hidden_atoms, self.count.m
        possible = (m > 0) & (m * places.min() <= x) & (x <= m * places.max())
        return float(np.exp(self.count.log_p[possible]) @ masses.sum() ** m[possible])

"""The one rule by which two numbers agree. docs/scorecard.md gives the reasoning.

Two numbers agree when their logarithms differ by at most

    slack + z × (the two relative standard errors, added in quadrature).

The slack is the printed rounding, and 25 % more when the numbers are themselves error bars. z is Bonferroni's
quantile for the number of comparisons on the scorecard.
"""

import math
from dataclasses import dataclass

from scipy import special

#: The chance that a correct run with honest error bars fails a comparison; and again, a calibration.
FALSE_ALARM = 0.001
#: How far apart two relative errors may be, before their noise is counted.
ERROR_BAR_SLACK = math.log(1.25)
#: A comparison that would let through a factor of 2 is no evidence of agreement.
TOO_WIDE = math.log(2)
#: Logarithms are stored to twelve digits.
ROUND_OFF = 1e-8


@dataclass(frozen=True)
class Measured:
    """The logarithm of a number, its standard error, and a bound on any other error such as rounding."""

    log: float
    error: float = 0.0
    dof: float = math.inf
    slack: float = 0.0


@dataclass(frozen=True)
class Rule:
    """The rule for a scorecard of so many comparisons."""

    comparisons: int

    @property
    def chance(self) -> float:
        """The chance of a false alarm on one side of one comparison."""
        return FALSE_ALARM / (2 * self.comparisons)

    def z(self, dof: float = math.inf) -> float:
        """Return the number of standard errors allowed, from Student's t for an error bar with few `dof`."""
        return -float(special.stdtrit(dof, self.chance))

    def allowed(self, a: Measured, b: Measured) -> float:
        """Return the largest difference of logarithms that counts as agreement."""
        return ROUND_OFF + a.slack + b.slack + math.hypot(self.z(a.dof) * a.error, self.z(b.dof) * b.error)

    def agree(self, a: Measured, b: Measured) -> bool:
        """Say whether two numbers agree. NaN agrees with nothing."""
        return a.log == b.log or abs(a.log - b.log) <= self.allowed(a, b)

    def overshoots(self, a: Measured, truth: Measured) -> bool:
        """Say whether `a` exceeds the truth by more than its error bar allows.

        Heavy-tailed weights cannot do this: the rare large draw that lifts a mean lifts its error bar too.
        """
        return a.log > truth.log and -math.expm1(truth.log - a.log) > self.allowed(a, truth)

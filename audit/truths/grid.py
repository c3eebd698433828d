"""The nodes of the trapezoid rule."""

import math

import numpy as np


def nodes(low: float, high: float, step: float) -> np.ndarray:
    """Return the whole multiples of `step` that span the interval from low to high.

    `np.arange(low, high, step)` would round the step to the precision of `low`, and so change the rule's total mass.
    """
    return step * np.arange(math.floor(low / step), math.ceil(high / step) + 1)

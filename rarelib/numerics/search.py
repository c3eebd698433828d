"""Bisection, for one search or for an array of them."""

from collections.abc import Callable
from typing import Any

import numpy as np


def bisect(holds: Callable[[Any], Any], inside: Any, outside: Any, halvings: int) -> tuple[Any, Any]:
    """Close in on the point where a condition stops holding. Return the nearest points inside and outside.

    Examples
    --------
    >>> [float(end) for end in bisect(lambda x: x * x < 2, 1.0, 2.0, 4)]
    [1.375, 1.4375]
    """
    for _ in range(halvings):
        middle = (inside + outside) / 2
        held = holds(middle)
        inside, outside = np.where(held, middle, inside), np.where(held, outside, middle)
    return inside, outside

"""Two searches along a line: bisection, and the backtracking that shortens a step of Newton's method."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


def bisect(holds: Callable[[Any], Any], inside: Any, outside: Any, halvings: int) -> tuple[Any, Any]:
    """Close in on the point where a condition stops holding. Return the nearest points inside and outside.

    The ends may be arrays, for many searches at once.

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


def backtrack(attempt: Callable[[float], T | None], halvings: int = 50) -> T | None:
    """Try a step at the lengths 1, 1/2, 1/4 and so on. Return the first result that is not None, if there is one."""
    return next((found for k in range(halvings) if (found := attempt(0.5**k)) is not None), None)

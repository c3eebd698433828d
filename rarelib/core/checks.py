"""Input checks and the library's stated limits. Each failure is one ValueError that names its cause."""

import difflib
import math
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

MAX_DRAWS = 10**10
MAX_BYTES = 2**32


def real_array(name: str, values: ArrayLike, *, finite: bool = True) -> np.ndarray:
    """Return a float copy of `values`, with no NaN and, unless allowed, no infinity."""
    try:
        if np.iscomplexobj(values):
            raise TypeError("it holds complex numbers")
        array = np.array(values, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a real number or a regular array of them: {error}") from None
    bad = ~np.isfinite(array) if finite else np.isnan(array)
    if bad.any():
        index = tuple(int(i) for i in np.argwhere(bad)[0])
        where = f"{name}{list(index)}" if index else name
        found = "NaN" if np.isnan(array[index]) else "infinite"
        raise ValueError(f"{where} is {found}; it must be a {'finite ' * finite}number")
    return array


def probabilities(p: ArrayLike) -> np.ndarray:
    """Return numbers from 0 to 1."""
    values = real_array("p", p)
    if np.any(outside := (values < 0) | (values > 1)):
        raise ValueError(f"p is a probability and must lie between 0 and 1; got {values[outside][0]:g}")
    return values


def one_or_each(name: str, values: Any, size: int, *, finite: bool = True) -> np.ndarray:
    """Return `size` numbers, from that many or from a single one."""
    array = real_array(name, values, finite=finite)
    if array.shape not in ((), (size,)):
        raise ValueError(f"shapes differ: {name} must be one number or {size} of them; got {array.shape}")
    return np.full(size, array)


def number(name: str, value: Any) -> float:
    """Return a single finite number."""
    array = real_array(name, value)
    if array.ndim:
        raise ValueError(f"{name} must be a single number; got {value!r}")
    return float(array)


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    """Return a single finite number above 0, or from 0."""
    array = real_array(name, value)
    if array.ndim or array < 0 or (array == 0 and not or_zero):
        raise ValueError(f"{name} must be a single positive number{' or 0' * or_zero}; got {value!r}")
    return float(array)


def count(name: str, value: Any, least: int = 1, most: int = MAX_DRAWS) -> int:
    """Return a whole number within limits. A float such as 1e6 is accepted."""
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value).is_integer():
        raise ValueError(f"{name} must be a whole number; got {value!r}")
    whole = int(float(value))
    if whole < least:
        raise ValueError(f"{name} must be at least {least}; got {whole}")
    if whole > most:
        raise ValueError(f"{name} = {whole:,} is above the limit of {most:,}")
    return whole


def choice(name: str, value: Any, options: Iterable[str]) -> str:
    """Return `value` if it is one of the options, and otherwise name the nearest."""
    options = list(options)
    if isinstance(value, str) and value in options:
        return value
    nearest = difflib.get_close_matches(str(value), options, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise ValueError(f"unknown {name} {value!r}; choose from {', '.join(options)}.{hint}")


def fits_in_memory(what: str, *shape: int) -> None:
    """Refuse a float array of this shape if it would pass the memory limit."""
    size = 8 * math.prod(shape)
    if size > MAX_BYTES:
        raise ValueError(
            f"{what} would take {size / 2**30:,.1f} GiB of memory, above the limit of {MAX_BYTES // 2**30} GiB; "
            "ask for less at a time"
        )

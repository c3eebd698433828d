"""A user's step law: checked, and split into a standard law, a location and a scale."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

SF_NOISE = 1e-15  # the error of an sf that is one minus a cdf
_SF_RELATIVE = 1e-7  # and the relative error of one that is a quadrature


@dataclass(frozen=True)
class Step:
    """The law of ``loc + scale * Y``. The functions and the ends of the support are those of Y.

    Working with Y keeps a large location from rounding the steps away.
    """

    name: str
    family: type
    shapes: tuple[Any, ...]
    loc: float
    scale: float
    lower: float
    upper: float
    law: Any
    cdf: Callable[..., Any]
    sf: Callable[..., Any]
    logsf: Callable[..., Any]
    ppf: Callable[..., Any]

    @property
    def has_tails(self) -> bool:
        """Whether the law gives its own cdf or sf. SciPy's integral of a bare density can be anything far out."""
        from scipy.stats import rv_continuous

        return any(
            getattr(self.family, name, None) is not getattr(rv_continuous, name) for name in ("_cdf", "_sf")
        )

    def tail_bounds(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return numbers that P(Y > y) lies between, by the law's own sf. Where that fails, they are 0 and 1."""
        tails = np.full(len(y), np.nan)
        with quiet(), suppress(ArithmeticError, RuntimeError):
            tails = np.asarray(self.sf(y)) if self.has_tails else tails
        slack = np.where(tails > 0, _SF_RELATIVE * tails + SF_NOISE, np.inf)
        return np.fmax(tails - slack, 0.0), np.fmin(tails + slack, 1.0)

    @classmethod
    def of(cls, law: Any) -> Step:
        """Check a frozen SciPy distribution, or one of SciPy's newer random variables like ``Normal()``."""
        from scipy import stats

        family = getattr(law, "dist", law)
        if isinstance(family, stats.rv_discrete) or "DiscreteDistribution" in map(name_of, type(law).__mro__):
            raise ValueError(f"step must be a continuous law, but {name_of(family)} is discrete")
        if isinstance(law, stats.rv_continuous | type):
            raise ValueError(
                f"step must be a frozen distribution: call {name_of(law)} with its parameters, as in "
                "stats.t(3) or stats.cauchy()"
            )
        if isinstance(family, stats.rv_continuous):
            names = family.shapes.replace(",", " ").split() if family.shapes else []
            given = dict(zip([*names, "loc", "scale"], law.args, strict=False)) | law.kwds
            name = f"{name_of(family)}({', '.join(f'{key}={value}' for key, value in given.items())})"
            _support(law, name)
            shapes, standard = tuple(given[key] for key in names), law
            loc, scale = float(given.get("loc", 0)), float(given.get("scale", 1))
            if (loc, scale) != (0, 1):
                standard = family(*shapes)
            functions = standard.cdf, standard.sf, standard.logsf, standard.ppf
            return cls(
                name, type(family), shapes, loc, scale, *_support(standard, name), standard, *functions
            )
        if all(hasattr(law, name) for name in ("ccdf", "icdf", "support")):
            functions = law.cdf, law.ccdf, law.logccdf, law.icdf
            return cls(str(law), type(law), (), 0.0, 1.0, *_support(law, str(law)), law, *functions)
        raise ValueError(
            f"step must be a frozen SciPy distribution, such as stats.t(3); got {name_of(type(law))}"
        )


def name_of(thing: Any) -> str:
    """Return what to call a law, or a class, in a message."""
    return str(getattr(thing, "__name__", None) or getattr(thing, "name", None) or type(thing).__name__)


def _support(law: Any, name: str) -> tuple[float, float]:
    with quiet():
        lower, upper = law.support()
    if np.ndim(lower) or np.ndim(upper):
        raise ValueError(f"step must be a single law, but {name} has an array of parameters")
    if math.isnan(lower) or not lower < upper:
        raise ValueError(f"the parameters of the step law {name} are not valid")
    return float(lower), float(upper)


@contextmanager
def quiet() -> Iterator[None]:
    """Silence a law that is probed beyond its working range. Its answers are checked instead."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield

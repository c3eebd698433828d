"""A user's step law: checked, and split into a standard law, a location and a scale."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

SF_NOISE = 1e-15  # the absolute error of an sf that is computed as one minus a cdf
SF_RELATIVE = 1e-7  # the relative error of an sf that is computed by quadrature


class BadLaw(ValueError):
    """A step law whose functions do not describe a distribution."""


@dataclass(frozen=True)
class Step:
    """The law of ``loc + scale * Y``. The functions and the ends of the support are those of the *standard step* Y.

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
        return self.defines("_cdf") or self.defines("_sf")

    def defines(self, method: str) -> bool:
        """Return whether the law has a method of its own in place of SciPy's generic one."""
        from scipy.stats import rv_continuous

        return getattr(self.family, method, None) is not getattr(rv_continuous, method)

    @property
    def is_builtin(self) -> bool:
        """Whether the law is one of SciPy's own, and so can hide no point mass."""
        return self.family.__module__.startswith("scipy.")

    def tail_bounds(self, y: Any) -> tuple[Any, Any]:
        """Return numbers that P(Y > y) lies between, by the law's own sf. Where that fails, they are 0 and 1."""
        tails = np.full(np.shape(y), np.nan)
        with quiet(), suppress(ArithmeticError, RuntimeError):
            tails = np.asarray(self.sf(y)) if self.has_tails else tails
        slack = np.where(tails > 0, SF_RELATIVE * tails + SF_NOISE, np.inf)
        return np.fmax(tails - slack, 0.0), np.fmin(tails + slack, 1.0)

    @classmethod
    def of(cls, law: Any) -> Self:
        """Check a frozen SciPy distribution, or one of SciPy's newer random variables like ``Normal()``."""
        from scipy import stats

        # A histogram, or a user's own law without parameters, is complete even if it is not frozen.
        if isinstance(law, stats.rv_continuous) and not (law.numargs or law is getattr(stats, law.name, 0)):
            law = law()
        family = getattr(law, "dist", law)
        if isinstance(law, stats.rv_continuous | type):
            raise ValueError(
                f"step must be a frozen distribution: call {name_of(law)} with its parameters, as in "
                "stats.t(3) or stats.cauchy()"
            )
        if isinstance(family, stats.rv_continuous):
            names = family.shapes.replace(",", " ").split() if family.shapes else []
            given = dict(zip([*names, "loc", "scale"], law.args, strict=False)) | law.kwds
            name = f"{name_of(family)}({', '.join(f'{key}={value}' for key, value in given.items())})"
            support_of(law, "step", name)  # checks loc and scale too
            shapes = tuple(given[key] for key in names)
            loc, scale = float(given.get("loc", 0)), float(given.get("scale", 1))
            law = law if (loc, scale) == (0, 1) else family(*shapes)
            ends, functions = support_of(law, "step", name), (law.cdf, law.sf, law.logsf, law.ppf)
            return cls(name, type(family), shapes, loc, scale, *ends, law, *functions)
        if all(hasattr(law, name) for name in ("ccdf", "icdf", "support")):
            ends, functions = support_of(law, "step", str(law)), (law.cdf, law.ccdf, law.logccdf, law.icdf)
            return cls(str(law), type(law), (), 0.0, 1.0, *ends, law, *functions)
        raise ValueError(
            f"step must be a frozen SciPy distribution, such as stats.t(3); got {name_of(type(law))}"
        )


def name_of(thing: Any) -> str:
    """Return what to call a law, or a class, in a message."""
    name = getattr(thing, "__name__", None) or getattr(thing, "name", None)
    is_unnamed = name in (None, "Distribution")  # SciPy gives that name to a law that has none.
    return type(thing).__name__ if is_unnamed else str(name)


def is_discrete(law: Any) -> bool:
    """Return whether a law is one of SciPy's discrete distributions or discrete random variables."""
    ancestors = type(getattr(law, "dist", law)).__mro__
    return any(name_of(ancestor) in ("rv_discrete", "DiscreteDistribution") for ancestor in ancestors)


def support_of(law: Any, argument: str, name: str) -> tuple[float, float]:
    """Return the ends of the support of the law that was passed as `argument`, and refuse invalid parameters."""
    with quiet():
        lower, upper = law.support()
    if np.ndim(lower) or np.ndim(upper):
        raise ValueError(f"{argument} must be a single law, but {name} has an array of parameters")
    if not (lower < upper or (lower == upper and is_discrete(law))):
        raise ValueError(f"the parameters of {argument} = {name} are not valid")
    return float(lower), float(upper)


@contextmanager
def quiet() -> Iterator[None]:
    """Silence a law that is called beyond its working range. Its answers are checked instead."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield

"""Rare-event Monte Carlo with error bars that can be trusted.

The names below are imported on first use. So a program that imports only a paper's package never loads the solver.
"""

import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

from rarelib.core.estimate import Estimate, ReliabilityWarning
from rarelib.core.exports import forwarded

if TYPE_CHECKING:
    from rarelib import finance
    from rarelib.models import Gaussian, LognormalSum, RandomWalk, m_estimate, smooth_probability, splitting

__all__ = [
    "Estimate",
    "Gaussian",
    "LognormalSum",
    "RandomWalk",
    "ReliabilityWarning",
    "finance",
    "m_estimate",
    "smooth_probability",
    "splitting",
]


def __getattr__(name: str) -> Any:
    if name.isidentifier() and importlib.util.find_spec(f"rarelib.{name}"):
        return importlib.import_module(f"rarelib.{name}")
    return forwarded("rarelib", __all__)(name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

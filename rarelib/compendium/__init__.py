"""What the notebooks use to run their experiments and to save and show the results.

Those names come from `lab`, and from `papers`, which has the published numbers; `problems` has the tables' models.
The `cli` runs notebooks from the `catalogue` in a `batch`, and makes a `scorecard` and a `report` of them.
`model_files` reads a user's own model, and `refresh` rewrites the committed results. All write their files
through `atomic` and `csv_tables`.

The names below are loaded on first use, so that the command line starts without pandas and matplotlib.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rarelib.compendium.lab.bench import Lab, equicorrelated
    from rarelib.compendium.lab.plots import figure, plot_estimates, style
    from rarelib.compendium.lab.tables import tidy
    from rarelib.compendium.lab.views import timings, wide
    from rarelib.compendium.papers import published, reference

__all__ = [
    "Lab",
    "equicorrelated",
    "figure",
    "plot_estimates",
    "published",
    "reference",
    "style",
    "tidy",
    "timings",
    "wide",
]

_MODULES = ("papers", "lab.tables", "lab.plots", "lab.views", "lab.bench")  # the lightest come first


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    modules = (import_module(f"{__name__}.{module}") for module in _MODULES)
    return next(getattr(module, name) for module in modules if hasattr(module, name))


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

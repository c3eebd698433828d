"""What the notebooks use to run their experiments and to save and show the results.

The names below are loaded on first use, so that the command line starts without pandas and matplotlib.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rarelib.compendium.lab import Lab, equicorrelated
    from rarelib.compendium.papers import published, reference
    from rarelib.compendium.plots import figure, plot_estimates, style
    from rarelib.compendium.tables import tidy
    from rarelib.compendium.views import timings, wide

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

_MODULES = {
    "lab": ("Lab", "equicorrelated"),
    "papers": ("published", "reference"),
    "plots": ("figure", "plot_estimates", "style"),
    "tables": ("tidy",),
    "views": ("timings", "wide"),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

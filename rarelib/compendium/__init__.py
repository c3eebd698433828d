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

_MODULES = {
    "lab.bench": ("Lab", "equicorrelated"),
    "papers": ("published", "reference"),
    "lab.plots": ("figure", "plot_estimates", "style"),
    "lab.tables": ("tidy",),
    "lab.views": ("timings", "wide"),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

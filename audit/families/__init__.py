"""The families, a module for each kind of call. Importing a module registers its families."""

import importlib
import pkgutil

from audit.family import FAMILIES

__all__ = ["FAMILIES"]

for module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{module.name}")

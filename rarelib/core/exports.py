"""Let a package offer public names that are defined elsewhere, without importing them in advance."""

import importlib
from collections.abc import Callable
from typing import Any


def forwarded(package: str, names: list[str], home: str = "rarelib.models") -> Callable[[str], Any]:
    """Return a module's `__getattr__`, which fetches any of the names from `home` when a user first asks for it."""

    def fetch(name: str) -> Any:
        if name not in names:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(importlib.import_module(home), name)

    return fetch

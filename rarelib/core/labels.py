"""Matching pandas objects by their labels, without importing pandas."""

import sys
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from rarelib.core import checks

Labels = tuple[Hashable, ...]

_LISTED = 10  # labels that a message shows


def align(inputs: dict[str, Any], model: Labels | None = None) -> tuple[Labels | None, list[Any]]:
    """Put labelled inputs in one order: the `model`'s, or else that of the first. Return it, and the inputs.

    A Series or a dict is matched by its keys, and a square DataFrame by its rows and its columns. An input without
    labels is left as it is. It is refused if the others disagree on their order, unless its own cannot matter.

    Examples
    --------
    >>> import pandas as pd
    >>> names, (_, b) = align({"a": pd.Series({"x": 1, "y": 2}), "b": pd.Series({"y": 4, "x": 3})})
    >>> names, b.tolist()
    (('x', 'y'), [3, 4])
    """
    axes = {name: _axes(value) for name, value in inputs.items()}
    inputs = {name: _entries(value) if len(axes[name]) == 1 else value for name, value in inputs.items()}
    found = [("the model", model)] if model else []
    found += [(name, labels) for name in inputs for labels in axes[name]]
    if not found:
        return None, list(inputs.values())
    # Names lead before row numbers.
    lead, order = min(found, key=lambda pair: set(pair[1]) == set(range(len(pair[1]))))
    values, plain, shuffled = [], [], []
    for name, value in inputs.items():
        places = [_places(labels, name, order, lead) for labels in axes[name]]
        known = [index for index in places if index is not None]
        if known:  # a table with names on one side only has the same order on the other
            value = np.asarray(value)[np.ix_(*(known[0] if index is None else index for index in places))]
            shuffled += [name for index in known if index != sorted(index)]
        else:
            plain.append(name)
        values.append(value)
    if shuffled and (unplaced := [name for name in plain if not _exchangeable(inputs[name])]):
        clash = f"the rows and columns of {lead}" if shuffled[0] == lead else f"{lead} and {shuffled[0]}"
        raise ValueError(f"{clash} are in different orders, so {unplaced[0]} needs labels too")
    return order, values


def align_rows(inputs: dict[str, Any], model: Labels | None, size: int) -> list[np.ndarray]:
    """Return checked arrays whose last axis is in the order of `align`, for vectors or tables with one in each row.

    A DataFrame is matched by its columns, unless it is a single column of `size` entries. Rows go by position.
    """
    pandas = sys.modules.get("pandas")
    arrays, indices = {}, []
    headings: dict[str, Any] = {}  # for each input, the positions along its last axis, with their labels
    for name, value in inputs.items():
        if isinstance(value, Mapping):  # of numbers, or of columns
            arrays[name] = np.moveaxis(checks.real_array(name, list(value.values()), finite=False), 0, -1)
            headings[name] = {label: i for i, label in enumerate(value)}
            continue
        arrays[name] = array = checks.real_array(name, value, finite=False)
        if pandas and isinstance(value, pandas.Series | pandas.DataFrame):
            if array.shape == (size, 1) and size > 1:
                value, arrays[name] = value.iloc[:, 0], array[:, 0]
            if value.ndim == 2 and model and set(value.index) == set(model) != set(value.columns):
                raise ValueError(f"{name} has the model's labels on its rows, not its columns; transpose it")
            headings[name] = pandas.Series(range(value.shape[-1]), value.axes[-1])
            indices += [axis.tolist() for axis in value.axes[:-1]]
        elif array.ndim and np.any(array != array[..., :1]):  # its order matters
            headings[name] = np.arange(array.shape[-1])
    if any(rows != indices[0] and set(rows) == set(indices[0]) for rows in indices[1:]):
        raise ValueError(f"the rows of {' and '.join(inputs)} are in different orders; give them one index")
    orders = dict(zip(headings, align(headings, model)[1], strict=True))
    reordered = {name: arrays[name][..., np.asarray(order, int)] for name, order in orders.items()}
    return [reordered.get(name, array) for name, array in arrays.items()]


def _axes(value: Any) -> list[Labels]:
    """Return the labels of a vector, or those of both sides of a matrix, and none for what has no labels."""
    pandas = sys.modules.get("pandas")
    if isinstance(value, Mapping):
        return [tuple(value)]
    if not (pandas and isinstance(value, pandas.Series | pandas.DataFrame)):
        return []
    axes = [tuple(axis.tolist()) for axis in value.axes]
    if len(set(value.shape)) > 1:  # a frame of one row or one column is a vector
        return [max(axes, key=len)] if 1 in value.shape else []
    unnamed = axes[-1] == tuple(f"V{i + 1}" for i in range(len(value)))  # as R writes them
    return axes[:1] * len(axes) if unnamed and not set(axes[0]) & set(axes[-1]) else axes


def _entries(vector: Any) -> np.ndarray:
    return np.ravel(list(vector.values()) if isinstance(vector, Mapping) else vector)


def _places(labels: Labels, name: str, order: Labels, lead: str) -> list[int] | None:
    """Return where in `labels` each label of `order` is, or None if they are mere numbering."""
    if labels == order:
        return list(range(len(order)))
    if set(labels) != set(order) and set(map(str, labels)) == set(map(str, order)):
        # A CSV header turns numbers into text.
        labels, order = tuple(map(str, labels)), tuple(map(str, order))
    places, wanted = {label: i for i, label in enumerate(labels)}, set(order)
    if places.keys() != wanted:
        if labels == tuple(range(len(labels))):  # pandas gives 0, 1, 2, … to what has no name.
            return None
        extra = [label for label in places if label not in wanted]
        absent = [label for label in order if label not in places]
        here, there = (f"the columns of {name}", "its rows") if name == lead else (name, lead)
        causes = [f"{_listed(extra)} in {here} but not in {there}"] if extra else []
        causes += [f"{_listed(absent)} in {there} but not in {here}"] if absent else []
        raise ValueError(f"the labels differ: {'; '.join(causes)}. Give both the same labels, or none")
    for owner, names in (name, labels), (lead, order):
        counts = Counter(names)
        if repeated := [label for label in places if counts[label] > 1]:
            raise ValueError(f"{owner} repeats {_listed(repeated)}, so it cannot be matched by name")
    return [places[label] for label in order]


def _listed(labels: Sequence[Hashable]) -> str:
    rest = f" and {len(labels) - _LISTED} more" if len(labels) > _LISTED else ""
    return ", ".join(map(repr, labels[:_LISTED])) + rest


def _exchangeable(value: Any) -> bool:
    """Return whether a vector or a square matrix is the same in any order."""
    array = np.asarray(value, dtype=object)
    if array.ndim == 2 and len(set(array.shape)) == 1:
        parts = [array.diagonal(), array[~np.eye(len(array), dtype=bool)]]
    else:
        parts = [array.ravel()]
    return all(np.all(part == part[:1]) for part in parts)

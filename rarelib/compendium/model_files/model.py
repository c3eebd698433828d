"""Put the files of one model together."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rarelib.compendium.model_files.files import FilePath, read_matrix, read_vector
from rarelib.compendium.model_files.labels import counts_up, match


@dataclass(frozen=True)
class Model:
    """The arguments of a `LognormalSum`, in one order, with notes on whatever had to be assumed."""

    labels: tuple[str, ...]
    mean: np.ndarray
    cov: np.ndarray
    weights: np.ndarray
    notes: tuple[str, ...] = ()


def read_model(
    mean_path: FilePath,
    cov_path: FilePath,
    weights_path: FilePath | None = None,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Model:
    """Read a mean, a covariance and optional weights from CSV, xlsx or npy files.

    Labelled entries are matched by name, and come back in the order of the mean. Without labels they are
    numbered from 1, and without a file the weights are 1. What could be read in two ways raises a ValueError
    that names the file, the cell and the cure.

    Parameters
    ----------
    mean_path, cov_path, weights_path
        The files. ``"book.xlsx:Sheet"`` picks a sheet.
    decimal
        ``"point"`` or ``"comma"``, for files in which the numbers themselves do not tell.
    encoding
        The code page of text files that are not Unicode; Windows-1252 by default.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     mean, cov = pathlib.Path(folder, "mean.csv"), pathlib.Path(folder, "cov.csv")
    ...     _ = mean.write_text("Gold;0,5\\nOil;-1"), cov.write_text(",Oil,Gold\\nOil,4\\nGold,1,2")
    ...     model = read_model(mean, cov)
    >>> model.labels, model.mean.tolist(), model.cov.tolist()
    (('Gold', 'Oil'), [0.5, -1.0], [[2.0, 1.0], [1.0, 4.0]])
    """
    cov = read_matrix(cov_path, decimal=decimal, encoding=encoding)
    paths = {"mean": mean_path, "cov": cov_path} | ({"weights": weights_path} if weights_path else {})
    parts = {
        role: cov if role == "cov" else read_vector(path, role, like=cov, decimal=decimal, encoding=encoding)
        for role, path in paths.items()
    }
    labelled = {role: part.cells for role, part in parts.items() if part.cells}
    lead = min(labelled, key=lambda role: counts_up(labelled[role]), default="mean")
    orders = {
        role: order
        for role, cells in labelled.items()
        if (order := match(cells, labelled[lead], str(paths[role]), str(paths[lead])))
    }
    d = len(cov.values)
    for role, part in parts.items():
        if len(part.values) != d:
            raise ValueError(f"{paths[role]} has {len(part.values)} numbers, but {cov_path} is {d} by {d}")
    in_place = list(range(d))
    unlabelled = [role for role in parts if role not in orders]
    shuffled = [role for role in orders if orders[role] != in_place]
    if unlabelled and (shuffled or cov.reordered):
        clash = (
            f"{paths[lead]} and {paths[shuffled[0]]}" if shuffled else f"the rows and columns of {cov_path}"
        )
        raise ValueError(f"{clash} are in different orders, so {paths[unlabelled[0]]} needs labels too")
    values = {role: part.values[orders.get(role, in_place)] for role, part in parts.items()}
    return Model(
        parts[lead].labels or tuple(str(i + 1) for i in in_place),
        values["mean"],
        np.ascontiguousarray(values["cov"][:, orders.get("cov", in_place)]),
        values.get("weights", np.ones(d)),
        tuple(note for part in parts.values() for note in part.notes),
    )

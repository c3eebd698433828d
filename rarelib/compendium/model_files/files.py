"""Read one file as a vector or as a covariance matrix."""

from __future__ import annotations

import io
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from rarelib.compendium.model_files import cells
from rarelib.compendium.model_files.cells import Cell
from rarelib.compendium.model_files.labels import counts_up
from rarelib.compendium.model_files.matrix import find_matrix, symmetric
from rarelib.compendium.model_files.table import find_table, numbers_in
from rarelib.compendium.model_files.vector import find_vector

FilePath = str | os.PathLike[str]
_MAX_BYTES = 2**26
_DECIMALS = {None: None, "point": ".", "comma": ","}


@dataclass(frozen=True)
class Labelled:
    """What one file holds. `reordered` marks a matrix whose columns were not in the order of its rows."""

    values: np.ndarray
    cells: list[Cell] | None = None
    reordered: bool = False
    notes: list[str] = field(default_factory=list)

    @property
    def labels(self) -> tuple[str, ...] | None:
        """The names of the entries, if the file has any."""
        return tuple(cell.text for cell in self.cells) if self.cells else None


def read_vector(
    path: FilePath,
    role: str = "mean",
    *,
    like: Labelled | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Labelled:
    """Read a vector of means or, with ``role="weights"``, of positive weights.

    `like` is the covariance that it goes with, whose size and labels settle some layouts. See `read_model` for
    the other arguments.
    """
    size, known = (len(like.values), like.cells) if like else (None, None)
    with _source(path, decimal, encoding) as (content, notes):
        places: Sequence[object]
        if isinstance(content, np.ndarray):
            if content.size not in (1, *content.shape):
                raise ValueError(f"a vector is needed, but the array has shape {content.shape}")
            values, labels, places = content.ravel(), None, [f"entry [{i}]" for i in range(content.size)]
        else:
            delimiter = None
            if isinstance(content, str):
                delimiter = _vector_delimiter(content, size, decimal)
                content = cells.split(content, delimiter)
            found, labels = find_vector(*find_table(content), role, size, known)
            values, places = np.array(numbers_in(found, delimiter, _DECIMALS[decimal]), dtype=float), found
        for i in np.flatnonzero(np.isnan(values))[:1]:
            raise ValueError(f"{places[i]} is not a number")
        for i in np.flatnonzero((values <= 0) & (role == "weights"))[:1]:
            raise ValueError(f"{places[i]} is a weight and must be positive")
        return Labelled(values, labels, notes=notes)


def read_matrix(path: FilePath, *, decimal: str | None = None, encoding: str | None = None) -> Labelled:
    """Read a covariance matrix, whole or as one triangle. See `read_model` for the arguments."""
    with _source(path, decimal, encoding) as (content, notes):
        if isinstance(content, np.ndarray):
            values = content.reshape(1, 1) if content.size == 1 else content
            if values.ndim != 2 or values.shape[0] != values.shape[1]:
                raise ValueError(f"a covariance matrix is square, but the array has shape {content.shape}")
            units = np.zeros_like(values)
            return Labelled(symmetric(values, units, lambda i, j: f"entry [{i}, {j}] ({values[i, j]:g})"))
        delimiter = None
        if isinstance(content, str):
            delimiter = cells.find_delimiter(content)
            if delimiter == " " and len(_comma_pairs(content)) > (decimal == "comma"):
                delimiter = ","
            content = cells.split(content, delimiter)
        square, labels, reordered = find_matrix(*find_table(content))
        given = np.array([[not cell.missing for cell in row] for row in square])
        filled = [cell for row in square for cell in row if not cell.missing]
        numbers = numbers_in(filled, delimiter, _DECIMALS[decimal])
        values, units = np.full(given.shape, np.nan), np.zeros(given.shape)
        values[given] = numbers
        units[given] = [10.0 ** min(int(number.as_tuple().exponent), 300) for number in numbers]
        matrix = symmetric(values, units, lambda i, j: square[i][j])
        if (change := np.nanmax(np.abs(matrix - values))) > 1e-12 * matrix.max():
            notes.append(f"{path}: averaged mirror entries that differ by up to {2 * change:.2g}")
        return Labelled(matrix, labels, reordered, notes)


def _comma_pairs(text: str) -> list[list[Cell]]:
    """Return the lines such as 0,25, which are one number or two, if no line has more numbers than that."""
    lines = [row for row in cells.split(text, " ") if row and all(cell.numeric for cell in row)]
    if any(len(row) > 1 for row in lines):
        return []
    rows = cells.split(text, ",")
    return [row for row in rows if len(row) == 2 and all(cell.numeric for cell in row)]


def _vector_delimiter(text: str, size: int | None, decimal: str | None) -> str:
    """Tell a column with decimal commas from two columns, or refuse to."""
    delimiter = cells.find_delimiter(text)
    pairs = _comma_pairs(text) if delimiter == " " else []
    if not pairs or decimal:
        return "," if pairs and decimal == "point" else delimiter
    rows = [row for row in cells.split(text, ",") if any(cell.text for cell in row)]
    heading = rows[: rows.index(pairs[0])][-1:]
    if (
        (heading and len(heading[0]) == 2 and not heading[0][1].text.count(" "))
        or len(pairs) == 1
        and size == 2
    ):
        return "," if len(pairs) > 1 or sum(any(c.numeric for c in row) for row in rows) == 1 else delimiter
    numbers = sum(any(cell.numeric for cell in row) for row in rows)
    if len(pairs) == numbers and (counts_up([row[0] for row in pairs]) or numbers == 1) and size != 1:
        left, right = pairs[0]
        raise ValueError(
            f"line {left.row + 1} ('{left.text},{right.text}') may be two numbers or one with a decimal comma; "
            "say which with --decimal point or --decimal comma"
        )
    return delimiter


@contextmanager
def _source(
    path: FilePath, decimal: str | None, encoding: str | None
) -> Iterator[tuple[np.ndarray | cells.Rows | str, list[str]]]:
    """Yield a file's array, cells or text, and a list of notes. Errors get the file's name."""
    if decimal not in _DECIMALS:
        raise ValueError(f"decimal must be 'point' or 'comma'; got {decimal!r}")
    file, sheet = Path(path).expanduser(), None
    if not file.exists() and (parts := re.fullmatch(r"(.+\.xls[xm]):(.+)", str(file), re.IGNORECASE)):
        file, sheet = Path(parts[1]), parts[2]
    try:
        with file.open("rb") as stream:
            data = stream.read(_MAX_BYTES + 1)
    except OSError as error:
        raise ValueError(f"{file}: {error.strerror}") from None
    try:
        if len(data) > _MAX_BYTES:
            raise ValueError(f"it is larger than the limit of {_MAX_BYTES // 2**20} MiB")
        if data.startswith(b"\x93NUMPY"):
            yield _array(data), []
        elif data.startswith(b"PK\x03\x04"):
            yield cells.workbook_rows(data, sheet), []
        elif data.startswith(b"\xd0\xcf\x11\xe0"):
            raise ValueError(
                "it is an old xls or a password-protected workbook; save it as plain xlsx or CSV"
            )
        else:
            text, guessed = cells.decode(data, encoding)
            yield text, [f"{path}: not UTF-8, so its labels were read as Windows-1252"] * guessed
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _array(data: bytes) -> np.ndarray:
    try:
        array = np.load(io.BytesIO(data), allow_pickle=False)
    except (ValueError, EOFError, MemoryError) as error:
        raise ValueError(f"it is not a whole array of plain numbers ({error})") from None
    if array.dtype.kind not in "fiu" or array.size == 0:
        raise ValueError(f"an array of real numbers is needed, but it has {array.size} of type {array.dtype}")
    for index in np.argwhere(np.isinf(np.atleast_1d(array)))[:1]:
        raise ValueError(f"entry {index.tolist()} is infinite")
    return array.astype(float)

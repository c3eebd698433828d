"""How a result table is written to CSV and read back."""

from pathlib import Path
from typing import Any

import pandas as pd

from rarelib.compendium.atomic import write_atomic

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def write_csv(frame: pd.DataFrame, path: Path | str) -> None:
    """Write a table atomically, without its index, and with numbers to twelve digits.

    Text that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    frame = frame.rename(columns=_plain)
    for position, dtype in enumerate(frame.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            frame.isetitem(position, frame.iloc[:, position].astype(object).map(_plain))
    text = frame.to_csv(index=False, lineterminator="\n", float_format="%.12g")
    write_atomic(Path(path), text.encode())


def read_csv(path: Path, **options: Any) -> pd.DataFrame:
    """Read a table that `write_csv` wrote. Only an empty cell counts as missing."""
    return pd.read_csv(path, keep_default_na=False, na_values=[""], **options)


def _plain(cell: Any) -> Any:
    if not isinstance(cell, str) or not cell.lstrip(" ").startswith(_FORMULA_STARTS):
        return cell
    try:
        float(cell)
    except ValueError:
        return "'" + cell
    return cell

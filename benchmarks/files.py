"""Reading large files of a user."""

import contextlib
import io
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import Result, race

from rarelib.compendium.model_files import read_matrix, read_prices


def large_files(repeats: int) -> Iterator[Result]:
    moves = np.random.default_rng(0).normal(0, 0.02, (2500, 500))
    days = pd.bdate_range("2015-01-01", periods=2500, name="date")
    prices = pd.DataFrame(500 * np.exp(moves.cumsum(axis=0)), days).add_prefix("A")
    listed = prices.round(2).stack().rename_axis(["date", "ticker"]).rename("price")
    prices.to_excel(book := io.BytesIO())
    cases = [
        ("prices, 17 digits", prices.to_csv(), read_prices),
        ("prices, as $1,234.56", prices.map("${:,.2f}".format).to_csv(), read_prices),
        ("prices, as xlsx", book.getvalue(), read_prices),
        ("prices, one under another", listed.to_csv(), read_prices),
        ("prices, refused as a covariance", prices.to_csv(), refuse),
        ("a covariance of 500 assets", np.log(prices).diff().cov().to_csv(), read_matrix),
    ]
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="error"):
        path = Path(folder, "table.csv")
        for name, content, read in cases:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
            ((seconds, _),) = race(repeats, lambda seed, read=read: read(path))
            yield Result(
                f"reading {name}", "2,500 days of 500 assets" * ("prices" in name), "", seconds, "s", most=5
            )


def refuse(path: Path) -> None:
    with contextlib.suppress(ValueError):
        read_matrix(path)
        raise SystemExit("A table of prices was read as a covariance.")

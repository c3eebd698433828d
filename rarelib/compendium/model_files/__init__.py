"""A user's own model, from CSV, xlsx or npy files as people really save them.

Read `model` first, which matches the `files` by their `labels`, and picks the weights and the volatilities.
In each file, `cells` or `workbooks` gives the text and `numerals` its numbers, `table` finds the table, and `vector` or
`matrix` tells labels from values. `labelled` reads a row or column in the role and the unit that its heading gives.
`prices` reads a table of prices in the same way, with its `dates` and its `price_columns`.
"""

from typing import TYPE_CHECKING

from rarelib.compendium.model_files.files import read_matrix, read_vector
from rarelib.compendium.model_files.model import Model, read_model
from rarelib.core.exports import forwarded

if TYPE_CHECKING:
    from rarelib.compendium.model_files.prices import read_prices

__all__ = ["Model", "read_matrix", "read_model", "read_prices", "read_vector"]
# Only `read_prices` needs pandas, which loads slowly.
__getattr__ = forwarded(__name__, ["read_prices"], f"{__name__}.prices")

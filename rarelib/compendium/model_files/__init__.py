"""A user's own model, from CSV, xlsx or npy files as people really save them.

Read `model` first, which matches the `files` by their `labels`, and has `sources` pick the weights and the
volatilities. In each file, `cells` decodes the text and `numerals` its numbers, `table` finds the table, and `vector`
or `matrix` tells labels from values. `headings` says what a column holds, `beside` parts such columns from a matrix,
and `labelled` reads them in their units. `history` explains a table of prices or returns.
"""

from rarelib.compendium.model_files.files import read_matrix, read_vector
from rarelib.compendium.model_files.model import Model, read_model

__all__ = ["Model", "read_matrix", "read_model", "read_vector"]

"""A user's own model, from CSV, xlsx or npy files as people really save them.

Read `model` first, which matches the `files` by their `labels`. In each file, `cells` decodes the text and
`numerals` its numbers, `table` finds the table, and `vector` or `matrix` tells labels from values.
"""

from rarelib.compendium.model_files.files import read_matrix, read_vector
from rarelib.compendium.model_files.model import Model, read_model

__all__ = ["Model", "read_matrix", "read_model", "read_vector"]

"""A user's own model, from CSV, xlsx or npy files as people really save them.

`cells` decodes a file, `table` finds the table in it, `vector` and `matrix` tell labels from values, and `model`
matches the files by name.
"""

from rarelib.compendium.model_files.files import read_matrix, read_vector
from rarelib.compendium.model_files.model import Model, read_model

__all__ = ["Model", "read_matrix", "read_model", "read_vector"]

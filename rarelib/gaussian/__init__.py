"""Rare events of a normal vector: boxes, and domains with smooth boundaries."""

from rarelib.gaussian.model import Gaussian
from rarelib.gaussian.smooth import smooth_probability

__all__ = ["Gaussian", "smooth_probability"]

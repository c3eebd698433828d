"""Rare events of a normal vector: boxes, and domains with smooth boundaries."""

from rarelib.gaussian.model import Gaussian

__all__ = ["Gaussian"]

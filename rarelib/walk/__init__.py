"""Tail probabilities of random walks."""

from rarelib.walk.model import RandomWalk

__all__ = ["RandomWalk"]

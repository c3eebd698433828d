"""`method="auto"`: a few unbiased estimators, a pilot to choose among them, and scrambled Sobol points."""

from rarelib.lognormal.auto.portfolio import auto

__all__ = ["auto"]

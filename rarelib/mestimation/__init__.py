"""The M-estimator of normalising constants, and fixed-effort splitting as its special case."""

from rarelib.mestimation.estimator import m_estimate
from rarelib.mestimation.fixed_effort import splitting

__all__ = ["m_estimate", "splitting"]

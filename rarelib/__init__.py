"""Rare-event Monte Carlo with error bars that can be trusted."""

from rarelib import finance
from rarelib.core.estimate import Estimate, ReliabilityWarning
from rarelib.gaussian import Gaussian
from rarelib.lognormal.model import LognormalSum
from rarelib.mestimation import m_estimate, splitting

__all__ = ["Estimate", "Gaussian", "LognormalSum", "ReliabilityWarning", "finance", "m_estimate", "splitting"]

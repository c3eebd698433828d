"""Rare-event Monte Carlo with error bars that can be trusted."""

from rarelib import finance
from rarelib.core.estimate import Estimate, ReliabilityWarning
from rarelib.gaussian import Gaussian, smooth_probability
from rarelib.lognormal.model import LognormalSum
from rarelib.mestimation import m_estimate, splitting
from rarelib.walk import RandomWalk

__all__ = [
    "Estimate",
    "Gaussian",
    "LognormalSum",
    "RandomWalk",
    "ReliabilityWarning",
    "finance",
    "m_estimate",
    "smooth_probability",
    "splitting",
]

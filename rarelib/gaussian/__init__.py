"""The tail of the multivariate normal law.

Botev, Mackinlay and Chen (2017), "Logarithmically efficient estimation of the tail of the multivariate normal
distribution". The event is a `box`, and `program` finds its most likely point. `asymptotics` has the paper's tail
formulas, `shift` its estimator, and `chains` its LE-MCMC. `domain` finds the most likely point of a smooth domain.
"""

from rarelib.core.exports import forwarded

__all__ = ["Gaussian", "smooth_probability"]
__getattr__ = forwarded(__name__, __all__)

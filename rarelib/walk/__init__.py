"""Gudmundsson and Hult's poster, "MCMC for computing probabilities of rare events".

The poster's method is `mcmc`, and `rivals` holds the estimators that it is compared with. They read the law of a
`step` from a `table`, which `tabulation` fills from SciPy's functions.
"""

from rarelib.core.exports import forwarded

__all__ = ["RandomWalk"]
__getattr__ = forwarded(__name__, __all__)

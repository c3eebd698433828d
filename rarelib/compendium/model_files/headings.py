"""What a heading says about the numbers under it."""

from __future__ import annotations

import re

from rarelib.compendium.model_files.labels import key

_ROLES = {
    "mean": r"means?|mu|μ",
    "weights": r"weights?|weightings?|w|wg?ts?|exposures?|gewicht(e|ung)?|poids",
    "vol": r"vol[as]?|volatilit(y|ies|ät|é|à)|volatilidad|sigmas?|σ|s ?ds?|stds?"
    r"|(s|st|std|standard) ?dev(iation)?s?( ?[sp])?|standardabweichung|[eé]cart type",
    "variance": r"vars?|variances?|varianz|(sigma|σ|vol|sd) ?(2|sq|squared)",
}
_QUALIFIER = (
    r"log|ln|returns?|of|in|y|i|asset|portfolio|expected|implied|hist|historical|reali[sz]ed"
    r"|ann|annual|annuali[sz]ed|yearly|monthly|weekly|daily|p ?a|\d+ ?[dwmy]|pct|per ?cent(age)?|bps?|d ?b"
)
_UNITS = {"%": r"%|pct|per ?cent", "bp": r"\bbps?\b|basis point", "dB": r"\bdb\b"}


def role_of(heading: str, qualified: bool = True) -> str:
    """Return "mean", "weights", "vol", "variance" or "". Unless `qualified`, words such as "annual" rule it out.

    Examples
    --------
    >>> [role_of(heading) for heading in ("Std. Dev. (%)", "annualVol", "σ²", "VaR", "Volume")]
    ['vol', 'vol', 'variance', '', '']
    """
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub(r"(?<=.)[(\[].*", "", heading))
    words = " ".join(re.findall(r"\w+", key(spaced)))
    before, after = (f"(({_QUALIFIER}) )*", f"(log)?( ({_QUALIFIER}))*") if qualified else ("", "")
    for role, names in _ROLES.items():
        if re.fullmatch(f"{before}(log ?)?({names}){after}", words):
            return role
    return ""


def unit_of(heading: str) -> str:
    """Return "%", "bp", "dB" or ""."""
    return next((unit for unit, pattern in _UNITS.items() if re.search(pattern, key(heading))), "")

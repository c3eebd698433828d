"""Numbers as people and spreadsheets write them."""

import re
from decimal import Decimal
from functools import lru_cache

# Dashes, the spaces and apostrophes that group thousands, and full-width ASCII.
_PLAIN = (
    dict.fromkeys(map(ord, "−–‒‐‑"), "-")
    | dict.fromkeys(map(ord, "\u00a0\u202f\u2009"), " ")
    | {ord("’"): "'"}
    | {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
)
CURRENCY = re.compile(r"(?:US|R|C|A)?[$€£¥₹]|\b(?:USD|EUR|GBP|CHF|JPY)\b")
_USUAL = re.compile(r"-?\d+\.(\d\d?|\d{4,})(e[-+]\d\d)?", re.ASCII)  # three decimals could be thousands
_PARTS = re.compile(r"([-+]?) ?([\d.,' ]*\d[.,]?)(?:[eEdD]([-+]?\d{1,3}))? ?(%?)", re.ASCII)
_DIGITS = {
    mark: re.compile(
        rf"(\d*|[1-9]\d{{0,2}}([{other}' ])\d{{3}}(?:\2\d{{3}})*|[1-9]\d?(?:,\d\d)+,\d{{3}})(?:[{mark}](\d*))?"
    )
    for mark, other in (".,", ",.")
}


@lru_cache(maxsize=2**16)
def readings(text: str) -> dict[str, Decimal]:
    """Return the number that `text` stands for under each decimal mark with which it is one.

    Examples
    --------
    >>> readings("1,250"), readings("(2,5 %)"), readings("Bonds")
    ({'.': Decimal('1250'), ',': Decimal('1.250')}, {',': Decimal('-0.025')}, {})
    """
    if _USUAL.fullmatch(text):
        return {".": Decimal(text)}
    text, currency = CURRENCY.subn("", text.translate(_PLAIN))
    text = "0" if currency and text.strip() == "-" else text.strip()  # Accountants write $ - for nothing.
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1].strip()
    elif text.endswith("-"):
        text = "-" + text[:-1]
    parts = _PARTS.fullmatch(text)
    if not parts:
        return {}
    sign, digits, exponent, percent = parts.groups()
    found = {}
    for mark, pattern in _DIGITS.items():
        if (match := pattern.fullmatch(digits)) and mark not in match[1]:
            whole = re.sub(r"\D", "", match[1])
            found[mark] = Decimal(f"{sign}0{whole}.{match[3] or ''}e{int(exponent or 0) - 2 * bool(percent)}")
    return found

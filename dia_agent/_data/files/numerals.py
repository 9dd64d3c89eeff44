"""One cell as people and tools write it: a number, money, a yes or a no, or nothing."""

from __future__ import annotations

import math
import re

from ..._base.text import tidy

NO_LABEL = {"", "na", "n/a", "#n/a", "#na", "nan", "null", "<na>", "\\n", "(null)", "<null>"}
EMPTY = {
    *NO_LABEL,
    *("none", "nil", "nat", "undefined", "missing", "n.a.", "[null]", "<nil>", "<missing>"),
    *("(blank)", "(empty)", "(none)", "(not set)", "#null!", "#nv", "#n/d", "#n/b"),
    *("-", "--", "---", ".", "?", "\u2013", "\u2014", "\u2205", '""', "''", "[]", "{}"),
}
"""For a number, an id or a consent. As a label, "none" is a name."""
YES = {"true", "yes", "y", "t", "wahr", "ja", "vrai", "oui", "verdadero", "sí"}
NO = {"false", "no", "n", "f", "falsch", "nein", "faux", "non", "falso"}

_SPACES = " '\u2019\u00a0\u202f"
_CURRENCY = re.compile(
    r"[a-z]{0,3}\$|[¢£¤¥\u20a0-\u20c0฿元円]|(?<![a-z])(?:zł|kč|(?:kr|fr|rs)\.?|ft|lei|rp|usd|eur|gbp"
    r"|jpy|chf|cad|aud|nzd|cny|hkd|sgd|inr|krw|brl|mxn|sek|nok|dkk|pln|czk|huf|ron|try|zar|aed"
    r"|ils|rub|uah|idr|thb|php|ars|clp|cop)(?![a-z])"
)
_ALWAYS_WITH_A_POINT = ("$", "us$", "£", "¥", "₹")


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    """India groups by two above the thousands."""
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands}{_SPACES}]\d{{3}})+"
    whole = rf"(?:\d+|{grouped}|[1-9]\d?(?:[{thousands}]\d\d)+[{thousands}]\d{{3}})"
    return re.compile(
        rf"[-+]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[-+]?\d+)?", re.ASCII
    )


_NUMBERS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {
    ".": str.maketrans("", "", f",{_SPACES}"),
    ",": str.maketrans(",", ".", f".{_SPACES}"),
}


class Numeral:
    def __init__(self, cell: str) -> None:
        self.word = tidy(cell).casefold().replace("\u2212", "-").removeprefix("'")
        currency = _CURRENCY.search(self.word)
        self.currency = currency[0] if currency else ""
        digits = self.word
        if currency:
            digits = digits[: currency.start()].rstrip() + digits[currency.end() :].lstrip()
            digits = re.sub("^[-\u2013]$|(?<=[.,])[-\u2013]+$", "00", digits)  # A dash is zero.
        if negative := re.fullmatch(r"\(\s*([\d.,].*?)\s*\)|([\d.,].*\d)-", digits):
            digits = f"-{negative[1] or negative[2]}"  # As accountants write.
        self._digits = digits

    def value(self, decimal: str) -> float | None:
        """NaN for a missing value, and None for what is no number."""
        if _NUMBERS[decimal].fullmatch(self._digits):
            return float(self._digits.translate(_PLAIN[decimal]))
        if self.word in EMPTY:
            return math.nan
        return 1.0 if self.word in YES else 0.0 if self.word in NO else None

    def marks(self) -> list[str]:
        """The decimal marks under which it is a number."""
        marks = [mark for mark, rule in _NUMBERS.items() if rule.fullmatch(self._digits)]
        leads = self.currency in _ALWAYS_WITH_A_POINT and not self.word.endswith(self.currency)
        return ["."] if len(marks) > 1 and leads and "," in self._digits else marks

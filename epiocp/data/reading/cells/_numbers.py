"""Numbers as people write them, and the marks that stand in place of one."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Sequence

# A run of this many digits is near to overflowing a float.
_TOO_MANY_DIGITS = 300

_MISSING = frozenset({
    "", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "nd", "n.d.", "n/d",
    "-", "--", "–", "—", ".", "..", "...", "…", "?",
})  # fmt: skip
# What stands for a count that is withheld.
_WITHHELD = re.compile(
    r"[^\w\s]+"  # symbols: **
    r"|[\[(]?[^\W\d]{1,2}[\])]?"  # a letter or two: X, (c)
    r"|\[\D+\]"  # words in brackets: [low]
    r"|(?:[<≤]=?|less than|under) ?\d+"  # a bound: <5
    r"|(?:su?ppr|withh|redact|confiden|mask)\D*",  # a word to that effect: suppressed
    re.IGNORECASE,
)
# 1.5 or 1.2345, but not 1.234. This is the commonest kind of fraction, and can be read in one way only.
_PLAIN_FRACTION = re.compile(r"-?\d{1,99}\.(?:\d\d?|\d{4,})")
# The footnote's mark in 98², which Unicode normalisation would turn into a digit.
_SUPERSCRIPT = re.compile("[²³¹⁰-⁹]")
_TO_PLAIN_MINUS = str.maketrans({"−": "-", "–": "-"})


def _number_pattern(decimal_mark: str, thousands_mark: str) -> re.Pattern[str]:
    gap = f"[{thousands_mark} '’]"
    in_thousands = rf"[1-9]\d{{0,2}}(?:{gap}\d{{3}})+"  # 1,234,567
    in_lakhs = rf"[1-9]\d?(?:{gap}\d\d)+{gap}\d{{3}}"  # 12,34,567, as in India
    with_whole_part = rf"(?:\d+|{in_thousands}|{in_lakhs})(?:[{decimal_mark}]\d*)?"  # 12 or 12.5
    only_fraction = rf"[{decimal_mark}]\d+"  # .5
    exponent = r"[eE][+-]?\d+"  # E+06
    return re.compile(rf"[+-]?(?:{with_whole_part}|{only_fraction})(?:{exponent})?")


# By decimal mark, a number: 1,234.5 or 1.234,5.
_NUMBER = {
    ".": _number_pattern(decimal_mark=".", thousands_mark=","),
    ",": _number_pattern(decimal_mark=",", thousands_mark="."),
}
# By decimal mark, what `float` cannot take in such a number: the comma of 1,234.5, or the point of 1.234,5.
_GROUPING = {mark: re.compile(rf"[^\deE+\-{mark}]") for mark in _NUMBER}


def number_readings(text: str) -> dict[str, float]:
    """The number that a cell means under each decimal mark. Empty if it is no number."""
    if is_plain_count(text):
        return dict.fromkeys(_NUMBER, float(text))
    if _PLAIN_FRACTION.fullmatch(text):
        return {".": float(text)}
    if _SUPERSCRIPT.search(text):
        return {}
    plain = unicodedata.normalize("NFKC", text).translate(_TO_PLAIN_MINUS)
    # Spreadsheets put an apostrophe before a number to keep it as text.
    plain = plain.lstrip("'").removesuffix("%").rstrip()
    readings = {}
    for mark, pattern in _NUMBER.items():
        if pattern.fullmatch(plain):
            value = float(_GROUPING[mark].sub("", plain).replace(mark, "."))
            if math.isfinite(value):
                readings[mark] = value
    return readings


def is_plain_count(text: str) -> bool:
    return text.isdecimal() and len(text) < _TOO_MANY_DIGITS


def is_number(text: str) -> bool:
    return bool(number_readings(text))


def has_numbers(cells: Sequence[str]) -> bool:
    # Plain counts first: trying each date and name as a number is slow.
    return any(map(str.isdecimal, cells)) or any(map(number_readings, cells))


def is_missing(text: str) -> bool:
    return text.lower() in _MISSING


def is_withheld(text: str) -> bool:
    return bool(_WITHHELD.fullmatch(text)) and not is_missing(text)

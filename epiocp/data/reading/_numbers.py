"""Numbers as people write them, with the decimal mark settled by the evidence of the file."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping

from ..._errors import DataError

_MISSING = frozenset({
    "", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "nd", "n.d.", "n/d",
    "-", "--", "–", "—", ".", "..", "...", "…", "?",
})  # fmt: skip
# What stands for a count that is withheld: a symbol, a letter or two, a bound on it, or a word to that effect.
_WITHHELD = re.compile(
    r"[^\w\s]+|[\[(]?[^\W\d]{1,2}[\])]?|\[\D+\]|(?:[<≤]=?|less than|under) ?\d+"
    r"|(?:su?ppr|withh|redact|confiden|mask)\D*",
    re.IGNORECASE,
)


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    groups = f"[{other} '’]"
    whole = rf"\d+|[1-9]\d{{0,2}}(?:{groups}\d{{3}})+|[1-9]\d?(?:{groups}\d\d)+{groups}\d{{3}}"  # the last is India's
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_POINTED = re.compile(r"-?\d{1,99}\.(?:\d\d?|\d{4,})")  # the commonest case, which can be read in one way only
_PLAIN = str.maketrans({"−": "-", "–": "-"})


def readings(text: str) -> dict[str, float]:
    """The number that a cell means under each decimal mark. Empty if it is no number."""
    if text.isdecimal() and len(text) < 300:
        return dict.fromkeys(".,", float(text))
    if _POINTED.fullmatch(text):
        return {".": float(text)}
    if re.search("[²³¹⁰-⁹]", text):  # a footnote's mark, which NFKC would make a digit
        return {}
    text = unicodedata.normalize("NFKC", text).translate(_PLAIN).lstrip("'").removesuffix("%").rstrip()
    found = {
        mark: float(re.sub(rf"[^\deE+\-{mark}]", "", text).replace(mark, "."))
        for mark, pattern in _PATTERNS.items()
        if pattern.fullmatch(text)
    }
    return {mark: value for mark, value in found.items() if math.isfinite(value)}


def is_missing(text: str) -> bool:
    return text.lower() in _MISSING


def is_withheld(text: str) -> bool:
    return bool(_WITHHELD.fullmatch(text)) and not is_missing(text)


def evidence(texts: Iterable[str]) -> dict[str, str]:
    """For each decimal mark, a cell that can be read with no other."""
    found: dict[str, str] = {}
    for text in texts:
        if not text.isdecimal() and len(options := readings(text)) == 1:
            found.setdefault(next(iter(options)), text)
    return found


def _mark(name: str, lines: Mapping[str, int], elsewhere: Collection[str], separator: str) -> str:
    own = evidence(lines)
    if len(own) > 1:
        raise DataError(
            f"{name} has both `{own['.']}` (line {lines[own['.']]}) and `{own[',']}` (line {lines[own[',']]}), "
            "which disagree on the decimal mark. Write its numbers one way."
        )
    doubtful = [text for text in lines if not text.isdecimal() and len(set(readings(text).values())) > 1]
    if own or not doubtful:
        return next(iter(own), ".")
    text = doubtful[0]
    mark = next(iter(elsewhere)) if len(elsewhere) == 1 else "." if separator == "," and not elsewhere else None
    # 987 then 1.234 looks like counts with a thousands separator, whatever the other columns do.
    whole = [int(item) for item in lines if item.isdecimal() and len(item) < 300]
    counts = bool(whole) and max(whole) < 1000
    if mark is None or (counts and mark in text) or len({"." in item for item in doubtful}) > 1:
        options = readings(text)
        raise DataError(
            f'{name} is ambiguous: `{text}` on line {lines[text]} is {options["."]:g} with decimal=".", '
            f'and {options[","]:g} with decimal=",". Pass one of the two.'
        )
    return mark


def settle(
    name: str, lines: Mapping[str, int], decimal: str | None, elsewhere: Collection[str], separator: str
) -> dict[str, float]:
    """The value of each text that is a number or missing, given the line on which it first appears.

    `elsewhere` has the decimal marks for which the whole file has evidence.
    """
    mark = decimal or _mark(name, lines, elsewhere, separator)
    values = {text: options[mark] for text in lines if mark in (options := readings(text))}
    return values | {text: math.nan for text in lines if is_missing(text)}

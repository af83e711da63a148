"""How a paper writes numbers, sums, products and brackets. Each function joins pieces that are in LaTeX already."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from fractions import Fraction

DECIMAL_DIGITS = 7  # of a number that was computed
_LARGEST_DENOMINATOR = 1000  # of a fraction that a user may have typed as one, such as 3/365
_LARGEST_NUMERATOR = 100
_TYPED_DIGITS = 12  # a number with no more than these was typed, and keeps them all
_PERIOD_DIGITS = 5  # of the time in a rate that was typed as its reciprocal, such as 1/5.2 or 1/25550
_LARGE_ROUND_NUMBER = re.compile(r"-?\d{1,3}0{5,}")  # is written with a power of ten
_ROUND_NUMBER_DIGITS = 4
_MULTIPLES_OF_PI = {math.pi: r"\pi", 2 * math.pi: r"2 \pi", 4 * math.pi: r"4 \pi"}
_STARTS_WITH_NUMBER = re.compile(r"\d")
_NUMBER = re.compile(r"[\d.]+")


def time_in_latex(time: float) -> str:
    return decimal(time, _TYPED_DIGITS)


def decimal(number: float, digits: int) -> str:
    mantissa, _, exponent = f"{number:.{digits}g}".partition("e")
    if not exponent:
        return mantissa
    power = f"10^{{{int(exponent)}}}"
    return power if mantissa == "1" else rf"{mantissa} \cdot {power}"


def whole_number(number: int) -> str:
    digits = str(number)
    return decimal(float(number), _ROUND_NUMBER_DIGITS) if _LARGE_ROUND_NUMBER.fullmatch(digits) else digits


def as_typed(number: float) -> str:
    """A number as its user most likely typed it: 0.25, 1/14, 2/3 or 2π."""
    if number < 0:
        return "-" + as_typed(-number)
    if number == math.inf:
        return r"\infty"
    if number.is_integer() and number < 10**_TYPED_DIGITS:
        return whole_number(int(number))
    if _rounded(number, _TYPED_DIGITS) == number:
        return decimal(number, _TYPED_DIGITS)
    period = _rounded(1 / number, _PERIOD_DIGITS)
    if period > 2 and 1 / period == number:
        return fraction("1", as_typed(period))
    simple = Fraction(number).limit_denominator(_LARGEST_DENOMINATOR)
    if simple.denominator > 1 and simple.numerator < _LARGEST_NUMERATOR and float(simple) == number:
        return fraction(str(simple.numerator), str(simple.denominator))
    if number in _MULTIPLES_OF_PI:
        return _MULTIPLES_OF_PI[number]
    season = _rounded(math.tau / number, _PERIOD_DIGITS)
    if season > 1 and math.tau / season == number:
        return fraction(_MULTIPLES_OF_PI[math.tau], as_typed(season))
    return decimal(number, DECIMAL_DIGITS)


def _rounded(number: float, digits: int) -> float:
    return float(f"{number:.{digits}g}")


def sum_of(terms: Iterable[str]) -> str:
    """A term that is subtracted begins with its sign."""
    return " + ".join(terms).replace("+ -", "- ") or "0"


def product_of(factors: Sequence[str]) -> str:
    """Each factor has its brackets already."""
    # A thin space keeps a name of several letters apart from its neighbours.
    has_long_name = any(factor.startswith((r"\mathrm", r"\text")) for factor in factors)
    space = r" \, " if has_long_name else " "
    pieces: list[str] = []
    for factor in factors:
        if pieces:
            pieces.append(r" \cdot " if _would_run_together(pieces[-1], factor) else space)
        pieces.append(factor)
    return "".join(pieces) or "1"


def _would_run_together(left: str, right: str) -> bool:
    """Side by side, 2 and 3 would read as 23, and 2 and ⅓ as a mixed number."""
    if _STARTS_WITH_NUMBER.match(right):
        return True
    return bool(_NUMBER.fullmatch(left) and re.match(r"\\frac\{[\d.]+\}\{\d", right))


def fraction(numerator: str, denominator: str) -> str:
    return rf"\frac{{{numerator}}}{{{denominator}}}"


def bracketed(text: str) -> str:
    # A line can break inside plain brackets, but not between \left and \right.
    is_tall = re.search(r"\\(frac|int|begin)", text)
    return rf"\left({text}\right)" if is_tall else f"({text})"


def raised(text: str, exponent: str | None) -> str:
    return f"{text}^{{{exponent}}}" if exponent else text


def extremum(command: str, arguments: Iterable[str]) -> str:
    """`command` is "min" or "max"."""
    listed = r",\, ".join(arguments)
    return rf"\{command}\left\{{{listed}\right\}}"


def cases(rows: Iterable[tuple[str, str]]) -> str:
    """Each row is a value, and when it applies."""
    body = r" \\ ".join(f"{value} & {condition}" for value, condition in rows)
    return rf"\begin{{cases}} {body} \end{{cases}}"


def integral(integrand: str, start: str, end: str) -> str:
    return rf"\int_{{{start}}}^{{{end}}} {integrand} \, dt"

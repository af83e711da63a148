"""A product written out as the SymPy expression that the user gets.

It is built unevaluated, since SymPy would turn √(β/1000) into √10 √β/100. Two of SymPy's classes are given another
way to print. They hold what the plain ones would, and are pickled as those.
"""

from __future__ import annotations

from functools import cmp_to_key
from typing import Any

import sympy

from ._brackets import Brackets, has_quotient, is_negative, powers
from ._samples import simplest

_MOST_REPEATED = 9  # names that may be repeated, so that each route of infection is a term of its own

_PRINTED_DIGITS = 4
_MOST_TYPED_DIGITS = 6  # a decimal that ends within so many digits was probably typed, and is printed whole
_DOUBLE_DIGITS = 15
_LARGEST_INTEGER = 10**10
# Fractions that read better than their decimals: 2/3 and 1/365, and as factors also 1/2, 1/4 and 1/1000.
_LARGEST_NUMERATOR = 9
_LARGEST_DENOMINATOR = 1000
_HALF_AND_QUARTER = (2, 4)
_POPULATIONS = range(100, _LARGEST_INTEGER)


class Float(sympy.Float):
    """A number that is held in full, and printed to a few digits."""

    __slots__ = ()

    def _printed(self, printer: Any) -> Any:
        digits = _digits_to_print(float(self))
        return printer._print(sympy.Float(f"{float(self):.{digits}g}", digits))  # noqa: SLF001

    _sympystr = _latex = _pretty = _printed

    # Printers take the sign off a product, and build it again.

    def __neg__(self) -> Any:
        return Float(-float(self))

    def __mul__(self, other: Any) -> Any:
        return self if other is sympy.S.One else super().__mul__(other)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return sympy.Float, (float(self),)


class Add(sympy.Add):
    """A sum that prints its positive terms first: 1 - ε u, where SymPy has -ε u + 1. A root comes last.

    SymPy hashes and sorts by the name of a class, so this has the same one.
    """

    __slots__ = ()
    __hash__ = sympy.Add.__hash__

    def __eq__(self, other: object) -> bool:
        return isinstance(other, sympy.Add) and self.args == other.args

    @property
    def func(self) -> Any:
        return sympy.Add

    def as_ordered_terms(self, order: Any = None, data: bool = False) -> Any:
        terms = super().as_ordered_terms(order, data)
        if data:
            return terms
        first, *others = sorted(terms, key=lambda term: (is_negative(term), _is_root(term)))
        return [first, *sorted(others, key=_is_root)]

    def __reduce_ex__(self, protocol: Any) -> Any:
        return sympy.Add, self.args


def _is_root(term: Any) -> bool:
    return any(factor.is_Pow and factor.exp == sympy.S.Half for factor in sympy.Mul.make_args(term))


def largest_of(roots: list[Any], brackets: Brackets) -> Any:
    """The expression for the largest of some products."""
    writer = _Writer(brackets)
    formulas = [writer.write(_by_routes(brackets.simple_fraction(root, keep_routes=True), brackets)) for root in roots]
    if not formulas:
        return sympy.S.Zero
    if len(formulas) == 1:
        return formulas[0]
    return sympy.Max(*formulas, evaluate=False)


def _by_routes(product: Any, brackets: Brackets) -> Any:
    """A product with one bracket of quotients as a sum, unless that repeats too much."""

    sums = [symbol for symbol, power in powers(product).items() if power == 1 and has_quotient(brackets.terms(symbol))]
    if len(sums) != 1:
        return product
    routes = brackets.terms(sums[0])
    has_root = any(brackets.meanings[term].is_Pow for term in routes if term in brackets.meanings)
    if has_root or any(map(is_negative, routes)):
        return product
    by_routes = sympy.Add(*(route * product / sums[0] for route in routes))
    return by_routes if brackets.size(by_routes) <= brackets.size(product) + _MOST_REPEATED else product


class _Writer:
    def __init__(self, brackets: Brackets) -> None:
        self._brackets = brackets
        self._meanings = brackets.meanings
        self._written: dict[Any, Any] = {}

    def write(self, node: Any) -> Any:
        if node not in self._written:
            self._written[node] = self._write(node)
        return self._written[node]

    def _write(self, node: Any) -> Any:
        if node in self._meanings:
            return self.write(self._meanings[node])
        if node.is_Rational:
            return _number(node)
        if node.is_Add:
            terms = [part for term in node.args for part in sympy.Add.make_args(self.write(term))]
            # The sums around one of ours are ours too, or SymPy's cache would put an equal, plain one in their place.
            kind = Add if any(is_negative(term) or term.has(Add) for term in terms) else sympy.Add
            return kind(*_in_order(terms), evaluate=False)
        if node.is_Mul:
            plainer = self._brackets.simple_fraction(node, keep_routes=True) if _is_product(node) else node
            if plainer != node:
                return self.write(plainer)
            coefficient, factors = node.as_coeff_mul()
            written = [self.write(factor) for factor in factors]
            if coefficient != 1:
                written.append(_coefficient(coefficient))
            return sympy.Mul(*_in_order(written), evaluate=False)
        if node.is_Pow:
            return self._power(node.base, node.exp)
        if isinstance(node, sympy.Function | sympy.Max | sympy.Min) and not node.is_Piecewise:
            return node.func(*map(self.write, node.args), evaluate=False)
        return node

    def _power(self, base: Any, exponent: Any) -> Any:
        meaning = self._meanings.get(base, base)
        if exponent.is_Integer and isinstance(meaning, sympy.exp):
            return self.write(meaning**exponent)
        if exponent.is_Integer and meaning.is_Pow:
            base = meaning.base
            exponent *= meaning.exp
        if exponent == 1:
            return self.write(base)
        return sympy.Pow(self.write(base), exponent if exponent.is_Number else self.write(exponent), evaluate=False)


def _is_product(node: Any) -> bool:
    """What is inside a function need not be one."""
    return all(base.is_Atom and sympy.S(power).is_Integer for base, power in node.as_powers_dict().items())


def _in_order(parts: list[Any]) -> list[Any]:
    """As SymPy holds them, so that the formula equals the same one typed by hand."""
    numbers = [part for part in parts if part.is_Number]
    others = [part for part in parts if not part.is_Number]
    return numbers + sorted(others, key=cmp_to_key(sympy.Basic.compare))


# Numbers


def _coefficient(fraction: Any) -> Any:
    fraction = simplest(fraction)
    is_divisor = abs(fraction.p) == 1 and (fraction.q in _HALF_AND_QUARTER or fraction.q in _POPULATIONS)
    return fraction if is_divisor else _number(fraction)


def _number(fraction: Any) -> Any:
    fraction = simplest(fraction)
    if fraction.is_Integer and abs(fraction) < _LARGEST_INTEGER:
        return fraction
    is_short = abs(fraction.p) <= _LARGEST_NUMERATOR and fraction.q <= _LARGEST_DENOMINATOR
    if is_short and not _is_typed(float(fraction)):
        return fraction
    prints_short = _is_typed(float(fraction)) and abs(fraction) < _LARGEST_INTEGER
    return sympy.Float(float(fraction)) if prints_short else Float(float(fraction))


def _is_typed(value: float) -> bool:
    return float(f"{value:.{_MOST_TYPED_DIGITS}g}") == value


def _digits_to_print(value: float) -> int:
    """More than the usual few if those would end in zeros, and so pass 0.99996 off as 1."""
    if _is_typed(value):
        return _MOST_TYPED_DIGITS
    for digits in range(_PRINTED_DIGITS, _DOUBLE_DIGITS):
        if float(f"{value:.{digits}g}") != float(f"{value:.{_PRINTED_DIGITS - 2}g}"):
            return digits
    return _DOUBLE_DIGITS

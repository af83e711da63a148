"""Algebra that keeps brackets closed.

Every quantity is a *product*: a fraction times whole powers of symbols. A symbol is a parameter, or stands for a sum
of products, a root or a function. So an exit rate stays one factor, and cancels as one. Each sum is kept once, in
its shortest form, and with the sign that makes it positive: 1 - p, and never p - 1.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

import numpy as np
import sympy

from ._polynomials import factored
from ._samples import Samples, simplest

_WORTH_MERGING = 0.7  # quotients, such as routes, go over one denominator only if that shrinks them to this share
_WORTH_SPLITTING = 1.5  # a difference may grow this much in becoming a product of positive factors
_MOST_REWRITTEN = 150  # symbols in a sum for which a shorter form is sought
_DEEPEST_MERGING = 2  # the parts of a merged sum are merged in turn, at a cost that is exponential in the depth
_SMALL_MULTIPLES = (1, 2, 3, 4)  # these count stages or neighbours, as in γ + 2 m
_LARGEST_MULTIPLE = 30  # whole numbers up to this read better than a fraction
_DECIMAL = 10**6  # a multiple of the denominator of any decimal that is typed
_LARGEST_SURD = 100  # the root of a larger number, or of a fraction, reads better as a decimal


def powers(product: Any) -> dict[Any, int]:
    """The power of each symbol in a product."""
    pairs = (factor.as_base_exp() for factor in sympy.Mul.make_args(product) if not factor.is_Number)
    return {base: int(power) for base, power in pairs}


def is_negative(term: Any) -> bool:
    """Whether it is written with a minus sign."""
    return bool(term.as_coeff_Mul()[0] < 0)


def has_quotient(products: Iterable[Any]) -> bool:
    return any(power < 0 for product in products for power in powers(product).values())


def shared_factor(products: Iterable[Any]) -> Any:
    """The symbols that all of them have above the line, or all below it."""
    first, *others = map(powers, products)
    factors = []
    for symbol, power in first.items():
        found = [power, *(other.get(symbol, 0) for other in others)]
        if min(found) > 0 or max(found) < 0:
            factors.append(symbol ** min(found, key=abs))
    return sympy.Mul(*factors)


def common_divisor(products: Iterable[Any]) -> Any:
    """The least product that leaves none of them a quotient, by a symbol or a small number."""
    number = 1
    divisors: Counter[Any] = Counter()
    for product in products:
        divisors |= Counter(powers(1 / product))
        if product.as_coeff_Mul()[0].q in _SMALL_MULTIPLES:
            number = math.lcm(number, product.as_coeff_Mul()[0].q)
    return sympy.Mul(number, *(symbol**power for symbol, power in divisors.items()))


class Brackets:
    """The symbols that stand for sums, roots and functions in one formula, and the operations that make them."""

    def __init__(self, samples: Samples) -> None:
        self.samples = samples
        self.meanings: dict[Any, Any] = {}
        self._symbols: dict[Any, Any] = {}  # by meaning
        self._sizes: dict[Any, int] = {}
        self._totals: dict[Any, Any] = {}
        self._depth = 0  # of the sums that are being merged, one within another
        self._sums_by_shape = {self._shape(sympy.S.One): sympy.S.One}

    def product(self, expression: Any, *, cleared: bool = False) -> Any:
        """Any expression as a product. `cleared` says that SymPy has cleared its sums of fractions."""
        if expression.is_Number:
            return simplest(sympy.Rational(expression))
        if expression.is_Symbol:
            return expression
        if expression.is_Add:
            terms = [self.product(term, cleared=cleared) for term in expression.args]
            return self.total(terms, cleared=cleared)
        if expression.is_Mul:
            return sympy.Mul(*(self.product(factor, cleared=cleared) for factor in expression.args))
        if expression.is_Pow and expression.exp.is_Rational:
            base = self.product(expression.base, cleared=cleared)
            return self._radical(base, expression.exp.q) ** expression.exp.p
        return self.closed(expression)

    def total(self, products: Iterable[Any], *, cleared: bool = False) -> Any:
        """The sum of products, as a product."""
        whole = sympy.Add(*products)
        if not whole.is_Add:
            return whole
        if self.samples.cancel(list(whole.args)):
            return sympy.S.Zero
        shared = shared_factor(whole.args)
        inner = sympy.Add(*(term / shared for term in whole.args))
        if inner not in self._totals:
            self._totals[inner] = self._shortest(inner, cleared=cleared)
        return shared * self._totals[inner]

    def simple_fraction(self, product: Any, *, keep_routes: bool = False) -> Any:
        """With a divisor taken out of a bracket wherever that is no longer: μ + ω for μ (1 + ω/μ).

        `keep_routes` leaves the quotients above the line apart, unless the divisor then cancels.
        """
        outside = powers(product)
        for bracket, power in outside.items():
            divisor = common_divisor(self.terms(bracket))
            if keep_routes and power > 0:
                divisor = shared_factor([divisor, product])
            if divisor.is_Number:
                continue
            other = product * (self.times(bracket, divisor) / divisor / bracket) ** power
            if bracket not in powers(other) and self.size(other) <= self.size(product):
                return self.simple_fraction(other, keep_routes=keep_routes)
        return product

    def times(self, bracket: Any, factor: Any) -> Any:
        """With the factor multiplied into each of its terms."""
        return self.total(term * factor for term in self.terms(bracket))

    def root(self, product: Any, degree: int) -> Any:
        """The root of a product that no admissible values make negative."""
        if any(power % degree for power in powers(product).values()):
            return self._radical(product, degree)
        outside = sympy.Mul(*(symbol ** (power // degree) for symbol, power in powers(product).items()))
        return self.positive(outside) * self._radical(abs(product.as_coeff_Mul()[0]), degree)

    def positive(self, product: Any) -> Any:
        """The product or its negative."""
        return product if self.samples.of(product)[0] > 0 else -product

    def closed(self, meaning: Any) -> Any:
        """A symbol for an expression, which is to be printed just as it is."""
        if meaning not in self._symbols:
            symbol = sympy.Symbol(f"({len(self.meanings):06})")  # no parameter can have this name
            self._symbols[meaning] = symbol
            self.meanings[symbol] = meaning
            self._sizes[symbol] = self.size(meaning)
            self.samples.define(symbol, meaning)
        return self._symbols[meaning]

    def sealed(self, meaning: Any) -> Any:
        """The same, but never taken for a sum, so that it reads alike wherever it appears."""
        return self.closed(self.closed(meaning))

    def terms(self, symbol: Any) -> tuple[Any, ...]:
        """Those of the sum that a symbol stands for, if it stands for one."""
        meaning = self.meanings.get(symbol, symbol)
        return meaning.args if meaning.is_Add else ()

    def size(self, expression: Any) -> int:
        """How many names and numbers it takes to write."""
        if expression.is_Atom:
            return self._sizes.get(expression, 1)
        if expression.is_Pow and expression.exp.is_Number:
            return self.size(expression.base)
        if expression.is_Mul:
            return sum(self.size(factor) for factor in expression.args if factor is not sympy.S.NegativeOne)
        return sum(map(self.size, expression.args))

    def opened(self, expression: Any, which: Callable[[Any], Any] | None = None) -> Any:
        """With its meaning in place of each symbol that `which` accepts, by default those for sums."""
        symbols = filter(which or self.terms, expression.free_symbols)
        return expression.xreplace({symbol: self.opened(self.meanings[symbol], which) for symbol in symbols})

    def values(self, expressions: Iterable[Any], numbers: dict[Any, float]) -> np.ndarray:
        """Complex numbers, which are NaN where there is no value."""

        @cache
        def value(expression: Any) -> Any:
            if expression.is_Symbol:
                return value(self.meanings[expression]) if expression in self.meanings else sympy.S(numbers[expression])
            known = {symbol: value(symbol) for symbol in expression.free_symbols}
            if not all(number.is_finite for number in known.values()):
                return sympy.nan
            return expression.xreplace(known).evalf()

        return np.array([complex(value(expression)) for expression in expressions])

    def _radical(self, product: Any, degree: int) -> Any:
        if degree == 1:
            return product
        exponent = sympy.Rational(1, degree)
        if product.is_Number and product >= 0:
            rounded = simplest(float(product) ** float(exponent))
            is_surd = product.is_Integer and product <= _LARGEST_SURD and not rounded.is_Integer
            if not is_surd:
                return rounded
        return self.closed(sympy.Pow(product, exponent, evaluate=False))

    # The shortest form of a sum whose terms share no factor

    def _shortest(self, whole: Any, *, cleared: bool) -> Any:
        known = self._known_multiple(whole)
        if known is not None:
            return known
        if self.size(whole) <= _MOST_REWRITTEN:
            shorter = self._with_a_bracket_opened(whole)
            if shorter is not None:
                return self.total(sympy.Add.make_args(shorter), cleared=cleared)
            if self._depth < _DEEPEST_MERGING and self._repeats_a_symbol(whole):
                self._depth += 1
                merged = self._merged(whole)
                self._depth -= 1
                if merged is not None:
                    return merged
        return self._bracket(whole, cleared=cleared)

    def _known_multiple(self, whole: Any) -> Any | None:
        """The sum as a multiple of 1, or of a bracket that is no longer than it."""
        known = self._sums_by_shape.get(self._shape(whole))
        if known is None or self.size(known) > self.size(whole):
            return None
        ratio = self.samples.ratio(whole, known)
        return None if ratio is None else ratio * known

    def _shape(self, expression: Any) -> tuple[str, ...]:
        """A key that its multiples share."""
        values = self.samples.of(expression)
        return tuple(f"{float(value / values[-1]):.10e}" for value in values)

    def _repeats_a_symbol(self, whole: Any) -> bool:
        """If its terms have nothing to do with each other, a sum has no factors."""
        parts = [self.opened(term).free_symbols for term in whole.args]
        return sum(map(len, parts)) > len(set().union(*parts))

    def _with_a_bracket_opened(self, whole: Any) -> Any | None:
        """A shorter sum in which terms have cancelled, as in p σ + (1 - p) σ + μ."""
        for symbol in sorted(whole.free_symbols, key=str):
            if self.terms(symbol):
                opened = self._multiplied_out(whole, [symbol])
                if self.size(opened) < self.size(whole):
                    return opened
        return None

    def _multiplied_out(self, whole: Any, symbols: list[Any]) -> Any:
        terms = list(whole.args)
        for symbol in symbols:
            outside = [term / symbol for term in terms if powers(term).get(symbol) == 1]
            terms = [term for term in terms if powers(term).get(symbol) != 1]
            terms += [factor * term for factor in outside for term in self.terms(symbol)]
        return sympy.Add(*terms)

    def _merged(self, whole: Any) -> Any | None:
        """The sum over one denominator and factored, if that is worth the loss of its terms."""
        size = self.size(whole)
        # A difference such as 1 - p stays closed, unless opening it gains something.
        forms = dict.fromkeys([self.opened(whole, self._is_plain_sum), self.opened(whole)])
        merged = [factored(form, most_terms=2 * size) for form in forms]
        products = [sympy.Mul(*map(self._as_symbol, sympy.Mul.make_args(form))) for form in merged if form is not None]
        if not products:
            return None
        product = min(products, key=self.size)

        if any(map(is_negative, whole.args)):
            # A determinant reads better in positive factors, as γ (γ + 2 m), even if they are a little longer.
            has_minus = any(is_negative(term) for symbol in powers(product) for term in self.terms(symbol))
            splits = len(powers(product)) > 1 and not has_minus
            is_better = self.size(product) < size or (splits and self.size(product) <= _WORTH_SPLITTING * size)
        elif has_quotient(whole.args):
            is_better = self.size(product) <= _WORTH_MERGING * size
        else:
            is_better = self.size(product) < size
        return product if is_better else None

    def _is_plain_sum(self, symbol: Any) -> bool:
        terms = self.terms(symbol)
        return bool(terms) and not any(map(is_negative, terms))

    def _as_symbol(self, factor: Any) -> Any:
        """A factor that SymPy found, with a symbol for its sum."""
        base, power = factor.as_base_exp()
        if not base.is_Add:
            return factor
        whole = sympy.Add(*(self.product(term, cleared=True) for term in base.args))
        return (self._bracket(whole, cleared=True) if whole.is_Add else whole) ** power

    def _bracket(self, whole: Any, *, cleared: bool) -> Any:
        """A number times the symbol for a sum."""
        bare = [term.as_coeff_Mul()[1] for term in whole.args]
        flat = self._multiplied_out(whole, [symbol for symbol in bare if self.terms(symbol)])
        if flat.is_Add and self.size(flat) <= self.size(whole):
            whole = flat
        known = self._known_multiple(whole)
        if known is not None:
            return known
        sign = sympy.sign(self.samples.near(whole)) or 1
        scale = sign * _scale(sign * whole, cleared=cleared)
        whole = whole / scale
        symbol = self.closed(self._gathered(whole) if cleared else whole)
        self._sums_by_shape[self._shape(symbol)] = symbol
        return scale * symbol

    def _gathered(self, whole: Any) -> Any:
        """A sum that SymPy multiplied out, with brackets again: first each 1 - p, then what terms of one sign share."""
        terms = list(whole.args)
        for symbol in sorted(whole.free_symbols, key=str):
            paired = [term for term in terms if not is_negative(term) and -symbol * term in terms]
            if paired:
                terms = [term for term in terms if term not in paired and -term / symbol not in paired]
                terms.append(self.total([1, -symbol]) * self.total(paired, cleared=True))
        while True:
            groups = defaultdict(list)
            for term in terms:
                for symbol, power in powers(term).items():
                    if power > 0:
                        groups[str(symbol), is_negative(term)].append(term)
            largest = max((groups[key] for key in sorted(groups)), key=len, default=[])
            if not 1 < len(largest) < len(terms):
                break
            terms = [term for term in terms if term not in largest] + [self.total(largest, cleared=True)]
        gathered = sympy.Add(*terms)
        return gathered if gathered.is_Add else whole


def _scale(whole: Any, *, cleared: bool) -> Any:
    """The number to take out of a sum, so that it reads γ + 0.2 and 1 - 0.8 u, and not 5 γ + 1 and 5 - 4 u."""
    constant, terms = whole.as_coeff_add()
    sizes = {abs(term.as_coeff_Mul()[0]) for term in whole.args}
    if 1 in sizes and not cleared:
        return sympy.S.One
    is_remaining_share = constant > 0 and all(map(is_negative, terms))
    if is_remaining_share:
        return constant
    if cleared:
        return _clearing_factor(terms)
    return sizes.pop() if len(sizes) == 1 else sympy.S.One


def _clearing_factor(terms: tuple[Any, ...]) -> Any:
    """A rate that was typed as a number stands where a symbol would, so the terms with most symbols have none."""
    degrees = [sum(powers(term).values()) for term in terms]
    leading = [term for term, degree in zip(terms, degrees, strict=True) if degree == max(degrees)]
    counts = Counter(abs(term.as_coeff_Mul()[0]) for term in leading)
    if all(size / min(counts) in _SMALL_MULTIPLES for size in counts):
        return min(counts)
    commonest = max(counts, key=lambda size: (counts[size], size))
    # 3 γ + 7 μ is not 7 (3 γ/7 + μ): a fraction that is neither a decimal nor 1/n was not typed.
    ratios = [size / commonest for size in counts]
    denominator = math.lcm(*(ratio.q for ratio in ratios))
    is_untyped = any(ratio.p > 1 and _DECIMAL % ratio.q for ratio in ratios)
    return commonest / denominator if is_untyped and denominator <= _LARGEST_MULTIPLE else commonest

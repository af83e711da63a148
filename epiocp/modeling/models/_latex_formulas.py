"""A model's expressions in LaTeX, as the user wrote them.

The notation is that of the optimality system. SymPy is not used, since it reorders terms and cancels them.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from enum import IntEnum
from itertools import chain, count
from typing import NamedTuple

from ..expressions._expression import Expr
from ..expressions._graph import pieces_and_starts, symbols
from ..expressions._latex_names import LatexNames, name_in_latex, name_parts
from ..expressions._latex_notation import (
    as_typed,
    bracketed,
    cases,
    extremum,
    fraction,
    product_of,
    raised,
    sum_of,
    time_in_latex,
)
from ._delays import delay_operands
from ._latex_terms import PIECEWISE, SUMS, Term, abbreviated, continues, read_terms
from ._model_data import ModelData, group_names

_TOTAL_LETTERS = ("N", "P", "M")
_OTHER_LETTERS = ("f", "g", "h", "phi", "psi")  # not λ, which the costates have
_ONE_SYMBOL = re.compile(r"[\w.{}]+")  # as a time: T or 30, but not t - 5
_MOST_PIECES = 12  # of a piecewise input, that are all written out
_LARGEST_EXPONENT = 6  # in symbols and numbers, for e^x rather than exp(x)


class _Precedence(IntEnum):
    SUM = 0
    PRODUCT = 1  # which may begin with a minus sign
    POWER = 2
    ATOM = 3


class _Printed(NamedTuple):
    text: str
    precedence: _Precedence
    opposite: _Printed | None = None  # what it is the negative of, without the brackets that the sign needed


class Mention(NamedTuple):
    term: Term
    is_delay: bool  # or else it is mentioned for its name. A delay that is named is mentioned for both.


class Formulas:
    """Prints `roots`, and remembers what the reader must then be told.

    Where a method takes `when`, that is the time at which the expression is taken, such as "t - 5" or "T". At "t",
    states and controls are written without it.
    """

    def __init__(self, model: ModelData, roots: Sequence[Expr], subscripts: Mapping[Expr, str]) -> None:
        self.names = LatexNames()
        self.to_explain: list[Mention] = []  # the named terms, series and delays that have been printed
        self._terms = read_terms(roots, subscripts)
        self._delays: set[Term] = set()
        self._term_names: dict[Term, str] = {}
        declared = group_names(model.symbols)
        self._letters_in_use = {name_in_latex(name_parts(name)[0]) for name in declared}
        self._declared = {name_in_latex(name) for name in declared}

    def term(self, root: Expr) -> Term:
        return self._terms[root]

    def text(self, term: Term, when: str = "t") -> str:
        return self._printed(term, when).text

    def factor(self, term: Term, when: str = "t") -> str:
        """In brackets, if a product would need them."""
        return _as_factor(self._printed(term, when))

    def definition(self, term: Term) -> str:
        """What a named term stands for."""
        return self._written_out(term, "t").text

    def earlier(self, delay: Term, when: str = "t") -> str:
        """The time that is one lag before `when`."""
        lag = self._printed(delay_operands(delay.args).lag, "t")
        return sum_of([when, _negated(lag).text])

    def new_name(self, letters: Sequence[str], otherwise: str, subscript: str = "") -> str:
        """The first of `letters` that means nothing else. When none is left it is `otherwise`, numbered if need be."""
        free = [letter for letter in letters if name_in_latex(letter) not in self._letters_in_use]
        names = chain([*free, otherwise], (f"{otherwise}_{number}" for number in count(2)))
        candidates = (name_in_latex(f"{name}_{subscript}") for name in names)
        symbol = next(symbol for symbol in candidates if not self._is_in_use(symbol))
        self.names.reserve(symbol)
        return symbol

    def _is_in_use(self, symbol: str) -> bool:
        return symbol in self._declared or self.names.has_given(symbol)

    def _name_of(self, term: Term) -> str:
        if term not in self._term_names:
            self._term_names[term] = self._new_name_for(term)
            self.to_explain.append(Mention(term, is_delay=False))
        return self._term_names[term]

    def _new_name_for(self, term: Term) -> str:
        if term.op == "series":
            return self.new_name([], otherwise=term.data.name)
        if term.is_total:
            subscripts = {subscript_of(symbol.name) for symbol in symbols([term])}
            return self.new_name(_TOTAL_LETTERS, otherwise="total", subscript=_common(subscripts))
        return self.new_name(_OTHER_LETTERS, otherwise="term", subscript=_common(term.subscripts))

    def _printed(self, term: Term, when: str) -> _Printed:
        if not term.is_named and term.op != "series":
            return self._written_out(term, when)
        name = self._name_of(term)
        is_input = term.op in ("series", *PIECEWISE)
        return _Printed(f"{name}({when})" if is_input else _at(name, term, when), _Precedence.ATOM)

    def _written_out(self, term: Term, when: str) -> _Printed:
        if term.op == "number":
            return _number(term.data)
        if term.op == "symbol":
            return self._symbol(term, when)
        if term.op in SUMS:
            return self._sum(term, when)
        if term.op == "multiply":
            return self._product(term, when)
        if term.op in PIECEWISE:
            return self._cases(term)
        if term.op == "delayed":
            if term not in self._delays:
                self._delays.add(term)
                self.to_explain.append(Mention(term, is_delay=True))
            return self._printed(delay_operands(term.args).expr, self.earlier(term, when))
        if term.op == "peak":
            return _Printed(rf"\max_{{t}} {self.factor(term.args[0])}", _Precedence.SUM)
        operands = [self._printed(arg, when) for arg in term.args]
        if term.op == "exp" and self._fits_above_e(term.args[0], operands[0].text):
            return _Printed(raised("e", operands[0].text), _Precedence.POWER)
        return _operation(term.op, operands)

    def _fits_above_e(self, exponent: Term, text: str) -> bool:
        is_small = exponent.size <= _LARGEST_EXPONENT and r"\frac" not in text and "^" not in text
        return is_small and not self._is_in_use("e")

    def _symbol(self, term: Term, when: str) -> _Printed:
        if term.data.kind == "time":
            return _Printed(when, _Precedence.ATOM if _ONE_SYMBOL.fullmatch(when) else _Precedence.SUM)
        return _Printed(_at(self.names[term.data.name], term, when), _Precedence.ATOM)

    def _sum(self, whole: Term, when: str) -> _Printed:
        terms = _links(whole)
        if terms[0][1].is_number(0):  # 0 - x
            del terms[0]
        kinds = [(op == "subtract", term.form) if term.has_members else None for op, term in terms]
        signed = []
        following = 0
        for place in abbreviated(kinds, leading=2):
            if place is None:  # the dots take the sign of the first term that they stand for
                op, _ = terms[following]
                printed = _Printed(r"\cdots", _Precedence.ATOM)
            else:
                op, term = terms[place]
                printed = self._printed(term, when)
                following = place + 1
            signed.append(_negated(printed) if op == "subtract" else printed)
        if len(signed) == 1:
            return signed[0]
        return _Printed(sum_of(printed.text for printed in signed), _Precedence.SUM)

    def _product(self, whole: Term, when: str) -> _Printed:
        factors = [self._printed(term, when) for _, term in _links(whole) if not term.is_number(1)]
        if len(factors) <= 1:
            return factors[0] if factors else _number(1.0)
        sign, first = _split_sign(factors[0])
        texts = [_as_factor(factor) for factor in (first, *factors[1:]) if factor.text != "1"]
        return _Printed(sign + product_of(texts), _Precedence.PRODUCT)

    def _cases(self, term: Term) -> _Printed:
        pieces, starts = pieces_and_starts(term, term.args)
        if len(pieces) == 1:
            return self._printed(pieces[0], "t")

        def date(place: int) -> str:
            start = starts[place]
            return self.text(start) if isinstance(start, Term) else time_in_latex(start)

        rows = []
        kind = "piece" if len(pieces) > _MOST_PIECES else None
        for place in abbreviated([kind] * len(pieces), leading=3):
            if place is None:
                rows.append((r"\vdots", ""))
            elif place == len(pieces) - 1:
                rows.append((self.text(pieces[place]), rf"t \ge {date(place)}"))
            else:
                rows.append((self.text(pieces[place]), rf"{date(place)} \le t < {date(place + 1)}"))
        return _Printed(cases(rows), _Precedence.ATOM)


def subscript_of(state: str) -> str:
    """Its index in its group, or else its last subscript: what a name that goes with it should have too."""
    _, bracket, index = state.partition("[")
    if bracket:
        return index.removesuffix("]")
    _, *subscripts = name_parts(state)
    return subscripts[-1] if subscripts else ""


def _common(subscripts: Collection[str]) -> str:
    return next(iter(subscripts)) if len(subscripts) == 1 else ""


def _at(name: str, term: Term, when: str) -> str:
    return f"{name}({when})" if term.varies and when != "t" else name


def _links(whole: Term) -> list[tuple[str, Term]]:
    """The terms of a sum or the factors of a product, each with the operation that joins it to those before."""
    links = [(whole.op, whole.args[1])]
    while continues(whole, whole.args[0]):
        whole = whole.args[0]
        links.append((whole.op, whole.args[1]))
    links.append(("", whole.args[0]))
    return links[::-1]


def _number(value: float) -> _Printed:
    text = as_typed(value)
    is_plain = text.replace(".", "").isdigit()
    return _Printed(text, _Precedence.ATOM if is_plain else _Precedence.PRODUCT)


def _split_sign(printed: _Printed) -> tuple[str, _Printed]:
    """The minus sign that belongs to the whole, if there is one, and the rest."""
    if printed.opposite is not None:
        return "-", printed.opposite
    if printed.precedence > _Precedence.SUM and printed.text.startswith("-"):
        return "-", _Printed(printed.text[1:], _Precedence.PRODUCT)
    return "", printed


def _negated(printed: _Printed) -> _Printed:
    sign, rest = _split_sign(printed)
    return rest if sign else _Printed("-" + _as_factor(printed), _Precedence.PRODUCT, opposite=printed)


def _as_factor(printed: _Printed) -> str:
    needs_brackets = printed.precedence == _Precedence.SUM or printed.text.startswith("-")
    return bracketed(printed.text) if needs_brackets else printed.text


def _operation(op: str, operands: list[_Printed]) -> _Printed:
    """One that needs only the text of its operands."""
    first = operands[0]
    if op == "negative":
        return _negated(first)
    if op == "divide":
        sign, numerator = _split_sign(first)
        return _Printed(sign + fraction(numerator.text, operands[1].text), _Precedence.PRODUCT)
    if op == "power":
        base = first.text if first.precedence == _Precedence.ATOM else bracketed(first.text)
        return _Printed(raised(base, operands[1].text), _Precedence.POWER)
    if op in ("minimum", "maximum"):
        command = op.removesuffix("imum")
        return _Printed(extremum(command, [operand.text for operand in operands]), _Precedence.POWER)
    if op == "absolute":
        return _Printed(rf"\left|{first.text}\right|", _Precedence.ATOM)
    if op == "sqrt":
        return _Printed(rf"\sqrt{{{first.text}}}", _Precedence.POWER)
    if op == "expm1":
        return _Printed(rf"\exp{bracketed(first.text)} - 1", _Precedence.SUM)
    if op == "log1p":
        return _Printed(r"\log" + bracketed(sum_of(["1", first.text])), _Precedence.POWER)
    return _Printed(rf"\{op}{bracketed(first.text)}", _Precedence.POWER)

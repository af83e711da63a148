"""Expressions at another time. A state, control or costate at t + offset is a symbol of its own, like `S(t - tau)`."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import sympy

_DIGITS = 12  # of an offset, in a symbol's name


class TimeShift(NamedTuple):
    present: Any  # the symbol at time t
    offset: Any


class TimeShifts:
    """Every symbol that varies in time, as a `TimeShift`. Shifting an expression adds those that it makes."""

    def __init__(self, t: Any, present: Iterable[Any]) -> None:
        self._t = t
        self.by_symbol = {symbol: TimeShift(symbol, sympy.S.Zero) for symbol in present}

    def add_present(self, symbol: Any) -> None:
        self.by_symbol[symbol] = TimeShift(symbol, sympy.S.Zero)

    def shifted(self, expr: Any, offset: Any) -> Any:
        """`expr` at t + `offset`."""
        changes = {self._t: self._t + offset}
        for symbol in self._varying_in(expr):
            changes[symbol] = self._shifted_symbol(symbol, offset)
        for piecewise in expr.atoms(sympy.Piecewise):
            changes[piecewise] = self._shifted_piecewise(piecewise, offset)
        return expr.xreplace(changes)

    def lags_in(self, expr: Any) -> set[Any]:
        return {-self.by_symbol[symbol].offset for symbol in self._varying_in(expr)} - {0}

    def delayed_by(self, lag: Any) -> set[Any]:
        """The symbols at t - `lag`."""
        return {symbol for symbol, shift in self.by_symbol.items() if shift.offset == -lag}

    def _varying_in(self, expr: Any) -> set[Any]:
        return expr.free_symbols & self.by_symbol.keys()

    def _shifted_symbol(self, symbol: Any, offset: Any) -> Any:
        present, old_offset = self.by_symbol[symbol]
        total = old_offset + offset
        if total == 0:
            return present
        shifted = sympy.Symbol(f"{present.name}(t {_signed_text(total)})")
        self.by_symbol[shifted] = TimeShift(present, total)
        return shifted

    def _shifted_piecewise(self, piecewise: Any, offset: Any) -> Any:
        """Each condition stays in the form t < date."""
        pieces = []
        for value, condition in piecewise.args:
            until = True if condition == sympy.true else self._t < condition.gts - offset
            pieces.append((self.shifted(value, offset), until))
        return sympy.Piecewise(*pieces)


def _signed_text(offset: Any) -> str:
    """Such as "- tau" or "+ 13.7"."""
    decimals = {number: sympy.Float(number, _DIGITS) for number in offset.atoms(sympy.Rational) if number.q > 1}
    text = str(offset.xreplace(decimals))
    signed = f"- {text[1:]}" if text.startswith("-") else f"+ {text}"
    return re.sub(r"(\.\d*?)0+\b", r"\1", signed)  # without trailing zeros

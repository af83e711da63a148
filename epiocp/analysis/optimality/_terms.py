"""A problem's parts in SymPy, and derivatives of them arranged as a paper would print them."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import sympy

from ...modeling._definition import Definition
from ...modeling._delays import delays
from ...modeling._expression import Expr, Table
from ...modeling._graph import fold
from ...modeling._sympy import exact, to_sympy


class Symbolic:
    """The parts of a problem, and the symbols that its optimality system adds, named so as not to clash."""

    def __init__(self, definition: Definition) -> None:
        self.definition = definition
        model = definition.model
        self.sense = -1 if definition.maximize else 1  # H is least, or else greatest
        self._taken = {*model.symbols, *model.groups}
        self.t = sympy.Symbol("t")
        self.end = self._fresh("t_f" if "T" in self._taken else "T")
        self.states = {name: sympy.Symbol(name) for name in definition.states}
        self.costates = {name: self._fresh(f"lambda_{name}") for name in definition.states}
        self.after = {name: sympy.Symbol(f"{symbol.name}^+") for name, symbol in self.costates.items()}
        self.hold_start = self._fresh("t_k")
        self._tables: dict[Table, Table] = {}
        self.inputs: dict[Any, Any] = {}
        # Each symbol that varies in time, as one that stands for the present and an offset from t.
        present = [*self.states.values(), *map(sympy.Symbol, definition.controls), *self.costates.values()]
        self.offsets = {symbol: (symbol, sympy.S.Zero) for symbol in present}

        self.rates = dict(zip(definition.rates, self.convert(list(definition.rates.values())), strict=True))
        self.running_cost, self.terminal_cost = self.convert([definition.running_cost, definition.terminal_cost])
        self.impulses = [dict(zip(i.jumps, self.convert(list(i.jumps.values())), strict=True)) for i in model.impulses]
        self.bounds = {
            name: tuple(
                missing if bound is None else self.convert([bound])[0]
                for bound, missing in ((control.lower, -sympy.oo), (control.upper, sympy.oo))
            )
            for name, control in model.controls.items()
        }
        self.multipliers: dict[str, Any] = {}
        self.sides: dict[str, list[Any]] = {}
        for number, (name, constraint) in enumerate(definition.constraints.items(), 1):
            self.multipliers[name] = self._fresh("nu" if len(definition.constraints) == 1 else f"nu_{number}")
            sign = -1 if constraint.sense == ">=" else 1
            self.sides[name] = [sign * side for side in self.convert([constraint.left, constraint.right])]
            if constraint.kind == "path":
                self.offsets[self.multipliers[name]] = self.multipliers[name], sympy.S.Zero
        used = sympy.Tuple(
            self.running_cost, *self.rates.values(), *(side for pair in self.sides.values() for side in pair)
        )
        lags = {-self.offsets[symbol][1] for symbol in used.free_symbols & self.offsets.keys()} - {0}
        ordered = sorted(lags, key=lambda lag: (self.value(lag), str(lag)))
        # By lag, what is 1 until a lag before the end, and then 0.
        self.indicators = {lag: self._fresh(f"chi_{k}" if lags - {lag} else "chi") for k, lag in enumerate(ordered, 1)}

    def value(self, expr: Any) -> float:
        """Of an expression of the parameters and the final time; NaN for any other."""
        known = {sympy.Symbol(name): v for name, v in self.definition.parameters.items() if isinstance(v, float)}
        number = sympy.sympify(expr.xreplace(known | {self.end: self.definition.horizon[1]}))
        return float(number) if number.is_number and number.is_real else math.nan

    def shifted(self, expr: Any, offset: Any) -> Any:
        """`expr` at t + `offset`. A state at another time is a symbol of its own, named like `S(t - tau)`."""
        changes = {self.t: self.t + offset}
        for symbol in expr.free_symbols & self.offsets.keys():
            base = self.offsets[symbol][0]
            total = self.offsets[symbol][1] + offset
            shown = str(total.xreplace({r: sympy.Float(r, 12) for r in total.atoms(sympy.Rational) if r.q > 1}))
            shown = re.sub(r"(\.\d*?)0+\b", r"\1", f"- {shown[1:]}" if shown.startswith("-") else f"+ {shown}")
            changes[symbol] = base if total == 0 else sympy.Symbol(f"{base.name}(t {shown})")
            self.offsets[changes[symbol]] = base, total
        for piecewise in expr.atoms(sympy.Piecewise):
            changes[piecewise] = sympy.Piecewise(
                *(
                    (self.shifted(piece, offset), True if until == sympy.true else self.t < until.gts - offset)
                    for piece, until in piecewise.args
                )
            )
        return expr.xreplace(changes)

    def advanced(self, weighted: Sequence[tuple[Any, Any]]) -> list[tuple[Any, Any]]:
        """The terms of H, each a lag later, in which the present states and controls are the delayed ones."""
        found = []
        for lag, indicator in self.indicators.items():
            late = {symbol for symbol, (_, offset) in self.offsets.items() if offset == -lag}
            for weight, part in weighted:
                if (own := sympy.Add(*(term for term in sympy.Add.make_args(part) if term.free_symbols & late))) != 0:
                    found.append((indicator * self.shifted(weight, lag), self.shifted(own, lag)))
        self._name_inputs([part for _, part in found])
        return found

    def histories(self) -> list[tuple[Any, Any, Any]]:
        """Each delayed expression, its lag, and its history; None where that is the default."""
        found = {}
        for node in delays(self.definition.expressions):
            late, lag = self.convert([node, node.args[2]])
            found[late] = lag, self.shifted(self.convert([node.args[3]], False)[0], -lag) if node.args[3:] else None
        return [(late, *rest) for late, rest in found.items()]

    def _fresh(self, name: str) -> Any:
        while name in self._taken:
            name += "_0"
        self._taken.add(name)
        return sympy.Symbol(name)

    @property
    def series(self) -> list[str]:
        return [table.name for table in self._tables.values()]

    def convert(self, roots: Sequence[Expr], name_inputs: bool = True) -> list[Any]:
        def name_series(node: Expr, args: list[Expr]) -> Expr:
            # Two series may share a name, and a name may be any text.
            if node.op == "series" and node.data not in self._tables:
                name = "_".join(re.findall(r"[^\W_]+", node.data.name))
                name = self._fresh(name if name.isidentifier() else f"series_{len(self._tables) + 1}").name
                self._tables[node.data] = node.data._replace(name=name)
            return Expr(node.op, tuple(args), self._tables[node.data] if node.op == "series" else node.data)

        converted = to_sympy(fold(roots, name_series), self.shifted)
        self._name_inputs(converted if name_inputs else [])
        return converted

    def _name_inputs(self, converted: Sequence[Any]) -> None:
        for expr in converted:
            for piecewise in sorted(expr.atoms(sympy.Piecewise), key=sympy.default_sort_key):
                if piecewise not in self.inputs:
                    self.inputs[piecewise] = self._fresh(f"g_{len(self.inputs) + 1}")

    def adjoined(self, kind: str) -> list[tuple[Any, Any]]:
        """The multiplier and the excess of each constraint of one kind; for a total, its integrand.

        The multiplier has the sign with which it enters H, where its own is positive if the constraint binds.
        """
        return [
            (self.sense * self.multipliers[name], left if kind == "total" else left - right)
            for name, (left, right) in self.sides.items()
            if self.definition.constraints[name].kind == kind
        ]

    def at_end(self, expr: Any) -> Any:
        return expr.subs(self.t, self.end) if expr.has(sympy.Derivative) else expr.xreplace({self.t: self.end})

    def over_hold(self, control: str) -> Callable[[Any], Any]:
        """What counts for a held control is the integral over each period."""
        hold = self.definition.model.controls[control].hold
        if hold is None:
            return lambda expr: expr
        return lambda expr: sympy.Integral(expr, (self.t, self.hold_start, self.hold_start + exact(hold)))

    def sign(self, expr: Any) -> int | None:
        """The sign of an expression of the fixed parameters, at their values; otherwise None."""
        known = {name: value for name, value in self.definition.model.parameters.items() if isinstance(value, float)}
        for piecewise in expr.atoms(sympy.Piecewise):
            signs = {self.sign(expr.xreplace({piecewise: piece})) for piece, _ in piecewise.args}
            return signs.pop() if len(signs) == 1 else None
        # A discount factor is positive whatever the time.
        expr = sympy.Mul(*(factor for factor in sympy.Mul.make_args(expr) if factor.func != sympy.exp))
        if not all(symbol.name in known for symbol in expr.free_symbols):
            return None
        value = expr.xreplace({symbol: exact(known[symbol.name]) for symbol in expr.free_symbols}).evalf()
        return int(sympy.sign(value)) if value.is_comparable else None


def derivative(expr: Any, by: Any) -> Any:
    """The derivative, with the factors that do not depend on `by` left as they were written."""
    if expr.is_Add:
        return sympy.Add(*(derivative(term, by) for term in expr.args))
    constant, rest = expr.as_independent(by, as_Add=False)
    if rest.has(sympy.Abs):
        real = {symbol: sympy.Dummy(real=True) for symbol in rest.free_symbols}
        return constant * rest.xreplace(real).diff(real[by]).xreplace({v: k for k, v in real.items()})
    slope = rest.diff(by)
    if slope.is_Add and sympy.count_ops(slope) < 60 and slope.is_rational_function():
        slope = min(slope, sympy.factor(slope), key=sympy.count_ops)
    return constant * slope


def quotient(above: Any, below: Any) -> Any:
    """One fraction, with what the terms above have in common taken out."""
    # SymPy would carry the division inside a piecewise input, which then loses its name.
    names = {piecewise: sympy.Dummy() for piecewise in sympy.Tuple(above, below).atoms(sympy.Piecewise)}
    above = above.xreplace(names)
    below = below.xreplace(names)
    terms = sympy.Add.make_args(above)
    common = sympy.Mul(*set.intersection(*(set(sympy.Mul.make_args(term.as_coeff_Mul()[1])) for term in terms)))
    number, below = below.as_coeff_Mul()
    result = sympy.Mul(common / below, sympy.Add(*(term / common for term in terms)))
    if number != 1:
        result = sympy.Mul(1 / number, *sympy.Mul.make_args(result), evaluate=not result.is_Add)
    with sympy.evaluate(False):
        return result.xreplace({name: piecewise for piecewise, name in names.items()})


def gathered(weighted: Sequence[tuple[Any, Any]], by: Any, sign: int = 1) -> Any:
    """The derivative of the sum of weight × part, with each rate once: β I (λ_S - λ_E), not two terms."""
    by_rate: dict[Any, list[Any]] = defaultdict(list)
    for weight, part in weighted:
        if by in part.free_symbols:
            for term in sympy.Add.make_args(part):
                slope = derivative(term, by) if by in term.free_symbols else sympy.S.Zero
                for piece in sympy.Add.make_args(slope):
                    number, rate = piece.as_coeff_Mul()
                    by_rate[rate].append(sign * number * weight)
    by_weights: dict[Any, list[Any]] = defaultdict(list)
    for rate, weights in by_rate.items():
        number, combined = sympy.Add(*weights).as_content_primitive()
        if all(term.could_extract_minus_sign() for term in sympy.Add.make_args(combined)):
            number = -number
            combined = -combined
        by_weights[combined].append(number * rate)
    return sympy.Add(*(sympy.Add(*rates) * combined for combined, rates in by_weights.items()))

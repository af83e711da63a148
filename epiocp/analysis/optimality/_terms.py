"""A problem's terms in SymPy, and the symbols that its optimality system adds to them."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import sympy

from ...modeling._definition import Definition
from ...modeling._sympy import exact, to_sympy
from ...modeling.expressions._expression import Constraint, Expr, TimeSeries
from ...modeling.expressions._graph import fold
from ._algebra import WeightedTerm
from ._shifts import TimeShifts


class SymbolicBounds(NamedTuple):
    lower: Any
    upper: Any


class ConstraintSides(NamedTuple):
    """With their signs such that the constraint is left <= right, or left == right. For a total, left is integrated."""

    left: Any
    right: Any


class SymbolicProblem:
    """The added symbols are named so as not to clash with the model's.

    Attributes:
        sense: 1 if H is minimised, and -1 if it is maximised.
        end: The symbol of the final time.
        costates: By state.
        costates_after: By state, its costate just after a jump.
        impulses: For each, the new value of each state that it changes.
        multipliers: By constraint.
        input_symbols: By piecewise input, the symbol that stands for it in print.
    """

    def __init__(self, definition: Definition) -> None:
        model = definition.model
        self.definition = definition
        self.sense = -1 if definition.maximize else 1
        self.input_symbols: dict[Any, Any] = {}
        self._taken = {*model.symbols, *model.groups}
        self._renamed_tables: dict[TimeSeries, TimeSeries] = {}

        self.t = sympy.Symbol("t")
        self.end = self.new_symbol("t_f" if "T" in self._taken else "T")
        self.states = {name: sympy.Symbol(name) for name in definition.states}
        self.controls = {name: sympy.Symbol(name) for name in definition.controls}
        self.costates = {name: self.new_symbol(f"lambda_{name}") for name in definition.states}
        self.costates_after = {name: sympy.Symbol(f"{costate.name}^+") for name, costate in self.costates.items()}
        self._hold_start = self.new_symbol("t_k")
        self.shifts = TimeShifts(self.t, [*self.states.values(), *self.controls.values(), *self.costates.values()])

        self.rates = self._convert_by_name(definition.rates)
        self.running_cost, self.terminal_cost = self.convert([definition.running_cost, definition.terminal_cost])
        self.impulses = [self._convert_by_name(impulse.jumps) for impulse in model.impulses]
        self.bounds = {name: self._bounds_of(name) for name in definition.controls}
        self.multipliers: dict[str, Any] = {}
        self.sides: dict[str, ConstraintSides] = {}
        for name, constraint in definition.constraints.items():
            self._add_constraint(name, constraint)

    def _convert_by_name(self, expressions: Mapping[str, Expr]) -> dict[str, Any]:
        return dict(zip(expressions, self.convert(list(expressions.values())), strict=True))

    def _bounds_of(self, name: str) -> SymbolicBounds:
        control = self.definition.model.controls[name]
        lower = -sympy.oo if control.lower is None else self.convert([control.lower])[0]
        upper = sympy.oo if control.upper is None else self.convert([control.upper])[0]
        return SymbolicBounds(lower, upper)

    def _add_constraint(self, name: str, constraint: Constraint) -> None:
        is_alone = len(self.definition.constraints) == 1
        multiplier = self.new_symbol("nu" if is_alone else f"nu_{len(self.multipliers) + 1}")
        self.multipliers[name] = multiplier
        sign = -1 if constraint.sense == ">=" else 1
        left, right = self.convert([constraint.left, constraint.right])
        self.sides[name] = ConstraintSides(sign * left, sign * right)
        if constraint.kind == "path":
            self.shifts.add_present(multiplier)

    # Names

    def new_symbol(self, name: str) -> Any:
        while name in self._taken:
            name += "_0"
        self._taken.add(name)
        return sympy.Symbol(name)

    @property
    def series_names(self) -> list[str]:
        return [table.name for table in self._renamed_tables.values()]

    def convert(self, roots: Sequence[Expr]) -> list[Any]:
        """To SymPy, with a symbol set aside for each new piecewise input."""
        converted = self.convert_unnamed(roots)
        self.name_inputs(converted)
        return converted

    def convert_unnamed(self, roots: Sequence[Expr]) -> list[Any]:
        def with_series_renamed(node: Expr, args: list[Expr]) -> Expr:
            data = self._renamed(node.data) if node.op == "series" else node.data
            return Expr(node.op, tuple(args), data)

        return to_sympy(fold(roots, with_series_renamed), self.shifts.shifted)

    def name_inputs(self, expressions: Sequence[Any]) -> None:
        for expr in expressions:
            for piecewise in sorted(expr.atoms(sympy.Piecewise), key=sympy.default_sort_key):
                if piecewise not in self.input_symbols:
                    self.input_symbols[piecewise] = self.new_symbol(f"g_{len(self.input_symbols) + 1}")

    def _renamed(self, table: TimeSeries) -> TimeSeries:
        """Two series may share a name, and a name may be any text."""
        if table not in self._renamed_tables:
            words = re.findall(r"[^\W_]+", table.name)
            name = "_".join(words)
            if not name.isidentifier():
                name = f"series_{len(self._renamed_tables) + 1}"
            self._renamed_tables[table] = table._replace(name=self.new_symbol(name).name)
        return self._renamed_tables[table]

    # Pieces of the conditions

    def constraint_terms(self, kind: str) -> list[WeightedTerm]:
        """The multiplier and the excess of each constraint of one kind; for a total, its integrand.

        The multiplier has the sign with which it enters H, where its own is positive if the constraint binds.
        """
        terms = []
        for name, (left, right) in self.sides.items():
            if self.definition.constraints[name].kind == kind:
                adjoined = left if kind == "total" else left - right
                terms.append(WeightedTerm(self.sense * self.multipliers[name], adjoined))
        return terms

    def at_end(self, expr: Any) -> Any:
        if expr.has(sympy.Derivative):  # of a series, which must be taken before t is replaced
            return expr.subs(self.t, self.end)
        return expr.xreplace({self.t: self.end})

    def over_hold(self, control: str, expr: Any) -> Any:
        """What counts for a held control is the integral of `expr` over each period. For any other it is `expr`."""
        hold = self.definition.model.controls[control].hold
        if hold is None:
            return expr
        return sympy.Integral(expr, (self.t, self._hold_start, self._hold_start + exact(hold)))

    # Numbers

    def value(self, expr: Any) -> float:
        """Of an expression of the fixed parameters and the final time; NaN for any other."""
        known = self._fixed_parameters() | {self.end: self.definition.horizon[1]}
        number = sympy.sympify(expr.xreplace(known))
        return float(number) if number.is_number and number.is_real else math.nan

    def sign(self, expr: Any) -> int | None:
        """The sign of an expression of the fixed parameters, at their values and at all times; otherwise None."""
        piecewise = next(iter(expr.atoms(sympy.Piecewise)), None)
        if piecewise is not None:
            signs = {self.sign(expr.xreplace({piecewise: value})) for value, _ in piecewise.args}
            return signs.pop() if len(signs) == 1 else None
        # A discount factor is positive whatever the time.
        undiscounted = sympy.Mul(*(factor for factor in sympy.Mul.make_args(expr) if factor.func != sympy.exp))
        known = self._fixed_parameters()
        if not undiscounted.free_symbols <= known.keys():
            return None
        number = undiscounted.xreplace({symbol: exact(known[symbol]) for symbol in undiscounted.free_symbols}).evalf()
        return int(sympy.sign(number)) if number.is_comparable else None

    def _fixed_parameters(self) -> dict[Any, float]:
        parameters = self.definition.parameters
        return {sympy.Symbol(name): value for name, value in parameters.items() if isinstance(value, float)}

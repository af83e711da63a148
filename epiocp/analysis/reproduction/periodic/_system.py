"""A model as a periodic system: its expressions with time left in them, and its controls as constants."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...._errors import ModelError
from ....modeling.expressions._algebra import substitute
from ....modeling.expressions._evaluate import evaluate
from ....modeling.expressions._expression import Expr, as_expr
from ....modeling.expressions._graph import fold, symbols
from ....modeling.expressions._values import Free, positive
from ....modeling.models._model_data import Impulse, ModelData, internal_symbol
from ...autonomous._arguments import check_fixed_parameters
from ...autonomous._parametrised import SystemNumbers
from ...autonomous._system import AutonomousSystem


@dataclass(frozen=True, eq=False)
class PeriodicSystem:
    """Its `constants` are the parameters and then the controls. An array `theta` has a column for each."""

    frozen: AutonomousSystem  # the model at the start, for its names, its numbers and the user's `at`
    period: Expr  # of the parameters
    rates: dict[str, Expr]  # by state
    new_infections: dict[str, Expr]  # by infected compartment
    impulses: list[Impulse]

    @property
    def model(self) -> ModelData:
        return self.frozen.model

    @property
    def start(self) -> float:
        return self.frozen.fixed_time.t

    @property
    def constants(self) -> list[str]:
        return [*self.model.parameters, *self.model.controls]

    @property
    def expressions(self) -> list[Expr]:
        jumps = [jump for impulse in self.impulses for jump in impulse.jumps.values()]
        return [*self.rates.values(), *self.new_infections.values(), *jumps]

    def theta(self, numbers: SystemNumbers) -> np.ndarray:
        return np.column_stack([numbers.p[:, : len(self.model.parameters)], numbers.u])

    def by_name(self, theta: np.ndarray) -> dict[str, Any]:
        """One set of constants, or the columns of many."""
        return dict(zip(self.constants, theta.T, strict=True))

    def periods(self, theta: np.ndarray) -> np.ndarray:
        (periods,) = evaluate([self.period], self.by_name(theta))
        return np.broadcast_to(periods, len(theta))

    def changes_of(self, name: str) -> list[Expr]:
        """The rate of a state, and its value after each impulse that sets it."""
        return [self.rates[name], *(impulse.jumps[name] for impulse in self.impulses if name in impulse.jumps)]


def periodic_system(frozen: AutonomousSystem, period: Expr) -> PeriodicSystem:
    """That of the model which `frozen` holds at its start."""
    model = frozen.model
    if frozen.delay_free.delays:
        raise ModelError(
            f"{frozen.subject} takes no delay with a period, and the model has `{frozen.delay_free.delays[0]}`. "
            "Write the wait as a chain of stages, as in model.flow(E[:-1], E[1:], stages / lag * E[:-1])."
        )

    def as_constant(node: Expr, _args: list[Expr]) -> Expr | None:
        is_control = node.op == "symbol" and node.data.kind == "control"
        return internal_symbol(node.data.name, "parameter") if is_control else None

    rates = model.rates()
    new_infections = frozen.delay_free.new_infections
    stated = PeriodicSystem(frozen, period, rates, new_infections, list(model.impulses))
    dates = [date for impulse in model.impulses if impulse.dated for date in impulse.at]
    check_fixed_parameters(model, [*stated.expressions, *dates, period], frozen.subject)
    return replace(
        stated,
        rates=dict(zip(rates, substitute(list(rates.values()), as_constant), strict=True)),
        new_infections=dict(zip(new_infections, substitute(list(new_infections.values()), as_constant), strict=True)),
    )


def read_period(model: ModelData, period: Any) -> Expr:
    """A positive number, or else a parameter, its name, or an expression of parameters."""
    if isinstance(period, str) and period in model:
        period = model[period]
    if not isinstance(period, Expr):
        return as_expr(positive(period, "The period"))
    return model.checked_expr(period, "The period", kinds=("parameter",))


def period_and_controls(
    model: ModelData, period: Any, controls: Mapping[str, Any]
) -> tuple[Expr | None, Mapping[str, Any]]:
    """For a function whose `period=` is optional. The result is None where the ordinary R0 is wanted, or will do.

    A control or a free value of that name keeps the keyword for itself.
    """
    if period is None:
        return None, controls
    stated = model.parameters | model.initial
    first = model.members("period")[0]
    if first in model.controls or isinstance(stated.get(first), Free):
        return None, {**controls, "period": period}
    expression = read_period(model, period)
    return (expression if changes_with_time(model) else None), controls


def changes_with_time(model: ModelData) -> bool:
    """If not, the model has every period, and its R0 is the ordinary one."""
    if model.impulses:
        return True
    return any(symbol.kind == "time" for symbol in symbols(_without_delay_clocks(list(model.rates().values()))))


def _without_delay_clocks(expressions: Sequence[Expr]) -> list[Expr]:
    """A delay has time as an operand, and a history, although it makes no rate change with time."""
    return substitute(expressions, lambda node, args: args[1] if node.op == "delayed" else None)


def at_levels(expressions: Sequence[Expr], levels: Mapping[str, float]) -> list[Expr]:
    """With these states as numbers. A term that is then 0 by its form is dropped, even if it would be 0 / 0."""
    zero = as_expr(0)

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node.op == "symbol" and node.data.name in levels:
            level = levels[node.data.name]
            return as_expr(level) if level else zero
        vanishes = [arg is zero for arg in args]
        if node.op == "multiply" and any(vanishes):
            return zero
        if node.op in ("divide", "negative") and vanishes[0]:
            return zero
        if node.op in ("add", "subtract") and vanishes[1]:
            return args[0]
        return Expr(node.op, tuple(args), node.data) if args else node

    return fold(expressions, visit)

"""A stack: draws side by side in one problem, which has one policy and one set of free values for all of them.

Each draw gets a copy of every state that the draws affect, with its own numbers in place of the drawn parameters. With
J_i for the cost of draw i, there are two kinds of stack:

    weighted:    minimise Σ w_i J_i
    worst case:  minimise z, subject to J_i ≤ z for each i (the epigraph form)
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ....modeling._capping import capped
from ....modeling._define import validated
from ....modeling._definition import Definition
from ....modeling._restating import with_fields
from ....modeling._schedule import pulse_times
from ....modeling.expressions._algebra import add_all, substitute
from ....modeling.expressions._evaluate import evaluate
from ....modeling.expressions._expression import Constraint, Expr, as_expr
from ....modeling.expressions._graph import pieces_and_dates, symbols
from ....modeling.expressions._values import Free, unused
from ....modeling.models._model_data import Impulse, ModelData, internal_symbol
from ._scenarios import Scenarios, names_in


def weighted_stack(scenarios: Scenarios, imposed: Sequence[int], weights: Mapping[int, float]) -> Definition:
    """The least weighted sum of some draws' costs, under the constraints of the `imposed` draws.

    The weights are parameters, so that a solve with other weights can go on from the last.
    """
    builder = _StackBuilder(scenarios, scenarios.common)
    for row in dict.fromkeys([*imposed, *weights]):
        builder.add_states(row)
        if row in imposed:
            builder.add_constraints(row)
    if len(weights) == 1:
        (only_row,) = weights
        return builder.finish(*builder.costs_in(only_row))

    running_terms = []
    terminal_terms = []
    for row, weight in weights.items():
        factor = builder.add_parameter(scenarios.weight_name(row), float(weight))
        running_cost, terminal_cost = builder.costs_in(row)
        running_terms.append(factor * running_cost)
        terminal_terms.append(factor * terminal_cost)
    return builder.finish(add_all(running_terms), add_all(terminal_terms))


def worst_case_stack(scenarios: Scenarios, imposed: Sequence[int], costliest: Sequence[int]) -> Definition:
    """The least ceiling on the costs of the `costliest` draws, which are among the `imposed`."""
    # A constraint cannot hold a peak, so each peak becomes a free cap, and each draw has its own copy of that.
    template = capped(scenarios.common) if scenarios.common.peaks else scenarios.common
    builder = _StackBuilder(scenarios, template, copied_parameters=_added_parameters(template, scenarios.common))
    for row in imposed:
        builder.add_states(row)
        builder.add_constraints(row)

    ceiling = builder.add_parameter(scenarios.worst_cost_name, Free(lower=None, upper=None))
    for row in costliest:
        running_cost, terminal_cost = builder.costs_in(row)
        if all(symbol.kind == "parameter" for symbol in symbols([terminal_cost])):
            constraint = Constraint(running_cost, "<=", ceiling - terminal_cost, "total")
        else:
            accrued = builder.add_integral(scenarios.symbol_name("running cost", row), running_cost)
            constraint = Constraint(accrued + terminal_cost, "<=", ceiling, "end")
        name = unused(scenarios.constraint_name("the cost", row), builder.constraints)
        builder.constraints[name] = constraint
    return builder.finish(as_expr(0), ceiling)


def cap_names(scenarios: Scenarios) -> list[str]:
    """The free value that stands for each peak of the cost. A worst-case stack has a copy of each for every draw."""
    return _added_parameters(capped(scenarios.common), scenarios.common)


def _added_parameters(extended: Definition, original: Definition) -> list[str]:
    return list(extended.parameters)[len(original.parameters) :]


class _StackBuilder:
    """A stack as it is being built from `template`, which is the problem of one draw.

    Each draw gets a copy of the uncertain states, and of the free values `copied_parameters`.
    """

    def __init__(self, scenarios: Scenarios, template: Definition, copied_parameters: Sequence[str] = ()) -> None:
        self._scenarios = scenarios
        self._template = template
        self._copied_parameters = copied_parameters
        self._fixed_values = {name: value for name, value in template.parameters.items() if not isinstance(value, Free)}
        self._replacements: dict[int, dict[str, Expr]] = {}  # by row, what stands for each symbol in that draw
        # By their place in the template, and by row for those whose dates differ between draws.
        self._impulses: dict[tuple[int, int | None], Impulse] = {}

        self._model = _shared_model(template, scenarios.uncertain_states, copied_parameters)
        for name in scenarios.uncertain_states:
            initial = template.initial[name]
            if isinstance(initial, Free):  # it is chosen once, for all the draws
                self.add_parameter(name, initial)
        self.constraints = {
            name: constraint
            for name, constraint in template.constraints.items()
            if not self._differs_by_draw([constraint.excess])
        }

    def add_parameter(self, name: str, value: float | Free) -> Expr:
        self._model.parameters[name] = value
        return self._add_symbol(name, "parameter")

    def add_integral(self, name: str, rate: Expr) -> Expr:
        self._model.initial[name] = 0.0
        self._model.equations[name] = rate
        return self._add_symbol(name, "state")

    def add_states(self, row: int) -> None:
        """One draw's copies, with their initial values, rates and impulses."""
        scenarios = self._scenarios
        template = self._template
        states = scenarios.uncertain_states
        copy_names = {name: scenarios.symbol_name(name, row) for name in (*states, *self._copied_parameters)}

        replacements = {name: as_expr(float(values[row])) for name, values in scenarios.drawn.items()}
        for name in states:
            replacements[name] = self._add_symbol(copy_names[name], "state")
        for name in self._copied_parameters:
            replacements[name] = self.add_parameter(copy_names[name], template.parameters[name])
        self._replacements[row] = replacements

        rates = self._in_draw(row, [template.rates[name] for name in states])
        for name, rate in zip(states, rates, strict=True):
            self._model.initial[copy_names[name]] = self._initial_value(row, name)
            self._model.equations[copy_names[name]] = rate
        self._model.compartments += [copy_names[name] for name in template.model.compartments if name in copy_names]
        for place, impulse in enumerate(template.impulses):
            self._add_impulse(row, place, impulse, copy_names)

    def add_constraints(self, row: int) -> None:
        """One draw's copies of those that differ by draw. Its states must have been added."""
        for name, constraint in self._template.constraints.items():
            if self._differs_by_draw([constraint.excess]):
                left, right = self._in_draw(row, [constraint.left, constraint.right])
                copy_name = self._scenarios.constraint_name(name, row)
                self.constraints[copy_name] = replace(constraint, left=left, right=right)

    def costs_in(self, row: int) -> list[Expr]:
        """One draw's running cost and terminal cost."""
        return self._in_draw(row, [self._template.running_cost, self._template.terminal_cost])

    def finish(self, running_cost: Expr, terminal_cost: Expr) -> Definition:
        self._model.impulses = list(self._impulses.values())
        stack = with_fields(
            self._template,
            model=self._model,
            constraints=self.constraints,
            settled={},
            running_cost=running_cost,
            terminal_cost=terminal_cost,
        )
        return validated(stack)

    def _add_symbol(self, name: str, kind: str) -> Expr:
        self._model.symbols[name] = internal_symbol(name, kind)
        return self._model.symbols[name]

    def _differs_by_draw(self, roots: Sequence[Any]) -> bool:
        return self._scenarios.is_uncertain(roots) or not names_in(roots).isdisjoint(self._copied_parameters)

    def _initial_value(self, row: int, state: str) -> Any:
        if state in self._scenarios.drawn:
            return float(self._scenarios.drawn[state][row])
        initial = self._template.initial[state]
        if isinstance(initial, Free):
            return self._model.symbols[state]  # the parameter that all the draws share
        if isinstance(initial, Expr):
            return self._in_draw(row, [initial])[0]
        return initial

    def _add_impulse(self, row: int, place: int, impulse: Impulse, copy_names: Mapping[str, str]) -> None:
        """Draws in which it has the same dates share one impulse."""
        times = self._impulse_times(row, impulse)
        key = (place, row if self._differs_by_draw(impulse.at) else None)
        stacked = self._impulses.setdefault(key, Impulse({}, impulse.every, times))
        jumps = self._in_draw(row, list(impulse.jumps.values()))
        for state, jump in zip(impulse.jumps, jumps, strict=True):
            stacked.jumps[copy_names.get(state, state)] = jump

    def _impulse_times(self, row: int, impulse: Impulse) -> tuple[Any, ...]:
        if not impulse.dated:
            return impulse.at
        dates = self._in_draw(row, impulse.at)
        numbers = self._as_numbers(dates)
        if numbers is None:
            return tuple(dates)
        schedule = self._template.schedule
        return tuple(pulse_times(np.array(numbers), schedule.start, schedule.slack).tolist())

    def _in_draw(self, row: int, roots: Sequence[Expr]) -> list[Expr]:
        """`roots` as they are in one draw."""
        replacements = self._replacements[row]

        def change(node: Expr, args: list[Expr]) -> Expr | None:
            if node.op == "symbol":
                return replacements.get(node.data.name)
            if node.op == "dated":
                return self._as_piecewise(args)
            return None

        return substitute(roots, change)

    def _as_piecewise(self, args: list[Expr]) -> Expr | None:
        """What changes at dates, as a piecewise function with fixed breaks. None if a date is free."""
        pieces, dates = pieces_and_dates(args)
        numbers = self._as_numbers(dates)
        if numbers is None:
            return None
        # A date that is before the one that it follows takes effect with that one, and the later piece wins.
        starts = np.maximum.accumulate(numbers).tolist()
        piece_by_start = dict(zip(starts, pieces, strict=True))
        time = args[0]
        return Expr("piecewise", (time, *piece_by_start.values()), tuple(piece_by_start))

    def _as_numbers(self, dates: Sequence[Expr]) -> list[float] | None:
        """None if one is free. A problem whose dates are all numbers need not be rewritten."""
        if not names_in(dates) <= self._fixed_values.keys():
            return None
        return [float(date) for date in evaluate(dates, self._fixed_values)]


def _shared_model(template: Definition, copied_states: Sequence[str], copied_parameters: Sequence[str]) -> ModelData:
    """The model without what each draw will have a copy of, and without what only analyses and figures read."""
    shared_states = [name for name in template.states if name not in copied_states]
    model = template.model.copy()
    model.groups = {}
    model.labels = {}
    model.infected = []
    model.new_infections = None
    model.flows = []
    model.impulses = []
    model.initial = {name: template.initial[name] for name in shared_states}
    model.equations = {name: template.rates[name] for name in shared_states}
    model.compartments = [name for name in model.compartments if name in shared_states]
    for name in copied_parameters:
        del model.parameters[name]
    for name in (*copied_parameters, *copied_states):
        del model.symbols[name]
    return model

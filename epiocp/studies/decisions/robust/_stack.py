"""Draws side by side in one frozen problem, which has one policy and one set of free values for all of them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...._errors import ModelError
from ....modeling._capping import capped
from ....modeling._define import revalued, validated
from ....modeling._definition import Definition
from ....modeling._evaluate import evaluate
from ....modeling._expression import Constraint, Expr, add_all, as_expr, substitute
from ....modeling._graph import pieces_and_dates, symbols
from ....modeling._model_data import Control, Impulse, internal_symbol
from ....modeling._restating import with_controls, with_fields
from ....modeling._schedule import pulse_times
from ....modeling._values import Free, unused
from ....results.ensemble._simulate import check_columns
from ....rewriting._maximum import negated


def _names(roots: Iterable[Any]) -> set[str]:
    return {symbol.name for symbol in symbols(root for root in roots if isinstance(root, Expr))}


def _each_draw(definition: Definition, draws: pd.DataFrame) -> list[Definition]:
    check_columns(definition, draws)
    found = []
    for label, values in zip(draws.index, draws.to_dict("records"), strict=True):
        try:
            found.append(definition := revalued(definition, values))
        except ModelError as error:
            raise ModelError(f"Draw {label} is not valid. {error}") from None
    return found


def _tightest(each: Sequence[Definition], drawn: Iterable[str]) -> dict[str, Control]:
    """The controls, with the limits that hold in every draw."""
    first = each[0]
    controls = dict(each[0].model.controls)
    bounds = np.array([definition.bounds(definition.p) for definition in each])  # (draws, 2, controls)
    paces = np.min([definition.max_changes for definition in each], axis=0)
    for j, (name, control) in enumerate(controls.items()):
        lower = bounds[:, 0, j].max()
        upper = bounds[:, 1, j].min()
        changes: dict[str, Any] = {"max_change": float(paces[j]) if np.isfinite(paces[j]) else None}
        for side, level, levels in (("lower", lower, bounds[:, 0, j]), ("upper", upper, bounds[:, 1, j])):
            used = _names([getattr(control, side)])
            if (levels != level).any() or not used.isdisjoint(drawn):
                if not used.isdisjoint(first.free):
                    raise ModelError(
                        f"The {side} bound of `{name}` depends on both a drawn value and a free one. Make it a "
                        f"constraint instead: `{name} {'<=' if side == 'upper' else '>='} {getattr(control, side)}`."
                    )
                if lower > upper:
                    raise ModelError(
                        f"No value of `{name}` is within its bounds in every draw: it must be at least {lower:g} in "
                        f"one and at most {upper:g} in another. The plan has one `{name}` for all the draws."
                    )
                changes[side] = as_expr(float(level))
        controls[name] = replace(control, **changes)
    return controls


class Scenarios:
    """A problem under each of its draws. Draws go by their rows, and the cost is always one to minimise.

    `shares` is each draw's part in the mean: of several equal draws, the first has it all. `uncertain` names the
    drawn values and the states that they reach. The other states, and constraints on them, are stacked only once.
    """

    def __init__(self, definition: Definition, draws: pd.DataFrame) -> None:
        self.draws = draws
        self.each = _each_draw(definition, draws)
        first = self.each[0]
        numbers = np.array([each.p for each in self.each])
        varies = np.ptp(numbers, axis=0) > 0
        given = {name for name, value in first.slots.items() if isinstance(value, float)}
        self.drawn = {name: numbers[:, j] for j, name in enumerate(first.slots) if varies[j] and name in given}
        if len({each.horizon for each in self.each}) > 1 or _names([first.final_time]) & self.drawn.keys():
            raise ModelError("The final time differs between the draws, but one plan has one horizon. Fix it.")
        self.table = np.column_stack([np.zeros(len(draws)), *self.drawn.values()])
        firsts, copies = np.unique(self.table, axis=0, return_index=True, return_counts=True)[1:]
        self.shares = np.zeros(len(draws))
        self.shares[firsts] = copies / len(draws)
        labels = [str(label) for label in draws.index]
        self.labels = labels if len(set(labels)) == len(labels) else [repr(label) for label in draws.index]

        common = with_controls(first, _tightest(self.each, self.drawn))
        if first.delayed and any((each.off(each.p) != common.off(common.p)).any() for each in self.each):
            raise ModelError(
                "A control's value when nothing is done, which is its past in a delay, differs between the draws. "
                "Give it an `off` that is the same in all of them, and within their bounds."
            )
        self.common = negated(common) if first.maximize else common
        self.uncertain = _reached(first, self.drawn)
        self.states = [name for name in first.states if name in self.uncertain]
        self.constraints = [name for name, c in first.constraints.items() if self.differs([c.excess])]
        self.costs_differ = self.differs([first.running_cost, first.terminal_cost])

    def differs(self, roots: Iterable[Any]) -> bool:
        return not self.uncertain.isdisjoint(_names(roots))

    def constraint_name(self, name: str, row: int) -> str:
        return f"{name} in draw {self.labels[row]}"

    def symbol_name(self, name: str, row: int) -> str:
        return f"{name}[draw {self.labels[row]}]"

    def weight_name(self, row: int) -> str:
        return unused(f"weight_{row}", self.common.model)

    @property
    def worst_name(self) -> str:
        return unused("worst_cost", self.common.model)


def _reached(definition: Definition, drawn: Iterable[str]) -> set[str]:
    sources = {name: _names([rate, definition.initial[name]]) for name, rate in definition.rates.items()}
    for impulse in definition.impulses:
        for name, jump in impulse.jumps.items():
            sources[name] |= _names([jump, *impulse.at])
    found = set(drawn)
    while fresh := {name for name, used in sources.items() if name not in found and not used.isdisjoint(found)}:
        found |= fresh
    return found


class _Stack:
    """A stacked problem as it is being built. `own` are the free values of which each draw has a copy."""

    def __init__(self, scenarios: Scenarios, single: Definition, own: Sequence[str] = ()) -> None:
        self._scenarios = scenarios
        self._single = single
        self._own = own
        self.model = model = single.model.copy()
        self._fixed = {name: value for name, value in single.parameters.items() if not isinstance(value, Free)}
        shared = [name for name in single.states if name not in scenarios.uncertain]
        model.groups = {}
        model.labels = {}
        model.infected = []
        model.new_infections = None
        model.flows = []
        model.impulses = []
        model.initial = {name: single.initial[name] for name in shared}
        model.equations = {name: single.rates[name] for name in shared}
        model.compartments = [name for name in model.compartments if name in shared]
        for name in own:
            del model.parameters[name], model.symbols[name]
        for name in scenarios.states:
            del model.symbols[name]
            if isinstance(free := single.initial[name], Free):  # chosen once, for all the draws
                self.parameter(name, free)
        self._copies: dict[int, dict[str, Expr]] = {}
        self._impulses: dict[tuple[int, Any], Impulse] = {}
        self.constraints = {name: c for name, c in single.constraints.items() if not self._is_own([c.excess])}

    def _is_own(self, roots: Sequence[Any]) -> bool:
        return self._scenarios.differs(roots) or not _names(roots).isdisjoint(self._own)

    def _symbol(self, name: str, kind: str) -> Expr:
        self.model.symbols[name] = internal_symbol(name, kind)
        return self.model.symbols[name]

    def parameter(self, name: str, value: float | Free) -> Expr:
        self.model.parameters[name] = value
        return self._symbol(name, "parameter")

    def integral(self, name: str, rate: Expr) -> Expr:
        self.model.initial[name] = 0.0
        self.model.equations[name] = rate
        return self._symbol(name, "state")

    def _dates(self, dates: Sequence[Expr]) -> list[float] | None:
        """As numbers, unless one is free. A problem whose dates are all numbers need not be rewritten."""
        known = _names(dates) <= self._fixed.keys()
        return [float(date) for date in evaluate(dates, self._fixed)] if known else None

    def within(self, row: int, roots: Sequence[Expr]) -> list[Expr]:
        """`roots` as they are in one draw."""

        def change(node: Expr, args: list[Expr]) -> Expr | None:
            if node.op == "dated" and (dates := self._dates(pieces_and_dates(args)[1])) is not None:
                pieces = dict(zip(np.maximum.accumulate(dates).tolist(), pieces_and_dates(args)[0], strict=True))
                return Expr("piecewise", (args[0], *pieces.values()), tuple(pieces))
            return self._copies[row].get(node.data.name) if node.op == "symbol" else None

        return substitute(roots, change)

    def add(self, row: int, watched: bool) -> None:
        """One draw's states and, if it is `watched`, its constraints."""
        scenarios = self._scenarios
        single = self._single
        model = self.model
        values = {name: float(column[row]) for name, column in scenarios.drawn.items()}
        names = {name: scenarios.symbol_name(name, row) for name in (*scenarios.states, *self._own)}
        self._copies[row] = (
            {name: as_expr(value) for name, value in values.items()}
            | {name: self._symbol(names[name], "state") for name in scenarios.states}
            | {name: self.parameter(names[name], single.parameters[name]) for name in self._own}
        )
        rates = self.within(row, [single.rates[name] for name in scenarios.states])
        for name, rate in zip(scenarios.states, rates, strict=True):
            initial = values.get(name, single.initial[name])
            if isinstance(initial, Expr | Free):
                initial = model.symbols[name] if isinstance(initial, Free) else self.within(row, [initial])[0]
            model.initial[names[name]] = initial
            model.equations[names[name]] = rate
        model.compartments += [names[name] for name in single.model.compartments if name in names]
        for index, impulse in enumerate(single.impulses):
            self._add_impulse(row, index, impulse, names)
        for name, constraint in single.constraints.items() if watched else ():
            if self._is_own([constraint.excess]):
                left, right = self.within(row, [constraint.left, constraint.right])
                self.constraints[scenarios.constraint_name(name, row)] = replace(constraint, left=left, right=right)

    def _add_impulse(self, row: int, index: int, impulse: Impulse, names: Mapping[str, str]) -> None:
        """Draws in which it has the same dates share one impulse."""
        at: tuple[Any, ...] = tuple(self.within(row, impulse.at)) if impulse.dated else impulse.at
        if impulse.dated and (dates := self._dates(at)) is not None:
            schedule = self._single.schedule
            at = tuple(pulse_times(np.array(dates), schedule.start, schedule.slack).tolist())
        key = (index, row if self._is_own(impulse.at) else None)
        jumps = self._impulses.setdefault(key, Impulse({}, impulse.every, at)).jumps
        for name, jump in zip(impulse.jumps, self.within(row, list(impulse.jumps.values())), strict=True):
            jumps[names.get(name, name)] = jump

    def costs(self, row: int) -> list[Expr]:
        return self.within(row, [self._single.running_cost, self._single.terminal_cost])

    def finished(self, running_cost: Expr, terminal_cost: Expr) -> Definition:
        self.model.impulses = list(self._impulses.values())
        costs = {"running_cost": running_cost, "terminal_cost": terminal_cost}
        return validated(with_fields(self._single, model=self.model, constraints=self.constraints, settled={}, **costs))


def weighted(scenarios: Scenarios, watched: Sequence[int], weights: Mapping[int, float]) -> Definition:
    """The least weighted sum of some draws' costs, under the constraints of the `watched`.

    The weights are parameters, so that a solve with others can go on from the last.
    """
    stack = _Stack(scenarios, scenarios.common)
    for row in dict.fromkeys([*watched, *weights]):
        stack.add(row, row in watched)
    if len(weights) == 1:
        return stack.finished(*stack.costs(next(iter(weights))))
    factors = {row: stack.parameter(scenarios.weight_name(row), float(weight)) for row, weight in weights.items()}
    parts = [[factor * cost for cost in stack.costs(row)] for row, factor in factors.items()]
    return stack.finished(*map(add_all, zip(*parts, strict=True)))


def worst(scenarios: Scenarios, watched: Sequence[int], rivals: Sequence[int]) -> Definition:
    """The least free value that the cost of each of the `rivals`, which are among the `watched`, stays under."""
    single = capped(scenarios.common) if scenarios.common.peaks else scenarios.common
    stack = _Stack(scenarios, single, list(single.parameters)[len(scenarios.common.parameters) :])
    for row in watched:
        stack.add(row, True)
    ceiling = stack.parameter(scenarios.worst_name, Free(None, None))
    for row in rivals:
        running, terminal = stack.costs(row)
        if all(symbol.kind == "parameter" for symbol in symbols([terminal])):
            constraint = Constraint(running, "<=", ceiling - terminal, "total")
        else:
            accrued = stack.integral(scenarios.symbol_name("running cost", row), running)
            constraint = Constraint(accrued + terminal, "<=", ceiling, "end")
        stack.constraints[unused(scenarios.constraint_name("the cost", row), stack.constraints)] = constraint
    return stack.finished(as_expr(0), ceiling)

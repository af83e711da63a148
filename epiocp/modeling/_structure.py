"""What the form of a problem shows, before anything is integrated."""

from __future__ import annotations

import numpy as np

from ._definition import Definition
from .expressions._expression import Expr
from .expressions._graph import fold, symbols, walk

# The operations that give 0 when all their operands are 0.
_ZERO_PRESERVING = (
    "add", "subtract", "minimum", "maximum",
    "negative", "absolute", "expm1", "log1p", "sqrt", "sin", "tan", "arcsin", "arctan", "sinh", "tanh",
)  # fmt: skip


class Structure:
    """Which states matter, and what each constraint contains.

    Attributes:
        needed: The places of the states that the cost or a constraint depends on.
        constraints: All of them, in the problem's order.
        kinds: For "path", "total", "at" and "end", the places of the constraints of that kind.
        equality: By constraint, whether it is one.
        path_controls: (path constraints, inputs): whether the one contains the other.
        path_uncontrolled: By path constraint, whether it has no control in it, as a cap on a state has none.
        path_states: By path constraint, whether it contains a state.
        path_time: By path constraint, whether it depends on time itself.
        path_breaks: By path constraint, whether it contains a piecewise input or a series.
    """

    def __init__(self, definition: Definition) -> None:
        self.needed = _needed_states(definition)
        self.constraints = list(definition.constraints.values())
        self.kinds = {kind: self._places_of(kind) for kind in ("path", "total", "at", "end")}
        self.equality = np.array([constraint.sense == "==" for constraint in self.constraints], dtype=bool)

        path = self.excesses("path")
        contents = [_names_in(excess, definition) for excess in path]
        has_input = [[name in names for name in definition.inputs] for names in contents]
        self.path_controls = np.array(has_input, dtype=bool).reshape(len(path), len(definition.inputs))
        self.path_uncontrolled = ~self.path_controls.any(axis=1)
        self.path_states = np.array([not names.isdisjoint(definition.states) for names in contents], dtype=bool)
        self.path_time = np.array(["t" in names for names in contents], dtype=bool)
        self.path_breaks = np.array([_has_breaks(excess) for excess in path], dtype=bool)

    def _places_of(self, kind: str) -> np.ndarray:
        return np.array([i for i, constraint in enumerate(self.constraints) if constraint.kind == kind], dtype=int)

    def totals(self, side: str) -> list[Expr]:
        """The "left" or the "right" of each total, signed so that its excess is ∫ left dt + right."""
        terms = []
        for i in self.kinds["total"]:
            constraint = self.constraints[i]
            subtracted_side = "left" if constraint.sense == ">=" else "right"
            term = constraint.left if side == "left" else constraint.right
            terms.append(-term if side == subtracted_side else term)
        return terms

    def excesses(self, kind: str) -> list[Expr]:
        return [self.constraints[i].excess for i in self.kinds[kind]]


def structure(definition: Definition) -> Structure:
    """It is built once for all problems of the same form."""
    return definition.compiled.get("structure", lambda: Structure(definition))


def free_slots(definition: Definition) -> np.ndarray:
    """The places in `p` of the values that the solver chooses."""
    return np.array([i for i, name in enumerate(definition.slots) if name in definition.free], dtype=int)


def free_values(definition: Definition) -> np.ndarray:
    """Those places, but for the final time's."""
    slots = free_slots(definition)
    final_time_slot = len(definition.slots) - 1
    return slots[slots < final_time_slot]


def _delay_sources(definition: Definition) -> dict[str, str]:
    """By delayed input, the state or control whose earlier value it is. Nothing else here reads a delayed input."""
    sources = {}
    for delayed in definition.delayed_inputs:
        names = definition.states if delayed.of_state else definition.inputs
        sources[definition.inputs[delayed.column]] = names[delayed.source]
    return sources


def _names_in(expr: Expr, definition: Definition) -> set[str]:
    """The symbols in `expr`. A delayed input counts as its source, and as time."""
    sources = _delay_sources(definition)
    names: set[str] = set()
    for symbol in symbols([expr]):
        if symbol.name in sources:
            names.update((sources[symbol.name], "t"))
        else:
            names.add(symbol.name)
    return names


def _has_breaks(expr: Expr) -> bool:
    return any(node.op in ("piecewise", "series") for node in walk([expr]))


def _drivers(definition: Definition) -> dict[str, list[Expr]]:
    """What can change each state: its rate, and its values after each impulse. For a delayed input, its source."""
    drivers = {name: [rate] for name, rate in definition.rates.items()}
    for impulse in definition.impulses:
        for name, jump in impulse.jumps.items():
            drivers[name].append(jump)
    for name, source in _delay_sources(definition).items():
        drivers[name] = [definition.model.symbols[source]]
    return drivers


def _states_in(roots: list[Expr]) -> set[str]:
    return {symbol.name for symbol in symbols(roots) if symbol.kind == "state"}


def _needed_states(definition: Definition) -> np.ndarray:
    """The states that the cost or a constraint depends on, however indirectly. A replay gives the rest."""
    excesses = [constraint.excess for constraint in definition.constraints.values()]
    newest = _states_in([definition.running_cost, definition.terminal_cost, *excesses])
    # A program has rows for every delayed input, and so needs the source of each.
    newest |= set(_delay_sources(definition).values()).intersection(definition.states)
    if not newest:
        newest = {definition.states[0]}  # a program needs one

    drivers = _drivers(definition)
    needed: set[str] = set()
    while newest:
        needed |= newest
        newest = _states_in([driver for name in newest for driver in drivers[name]]) - needed
    return np.array([i for i, name in enumerate(definition.states) if name in needed])


def unseedable(definition: Definition, p: np.ndarray) -> np.ndarray:
    """By state: whether it starts at 0, and no control or free value can ever move it from there."""
    initial = dict(zip(definition.states, definition.initial_state(p), strict=True))
    empty = {name for name, value in initial.items() if value == 0}
    if not empty:
        return np.zeros(len(initial), dtype=bool)

    zeros = _fixed_at_zero(definition, p)
    # An initial value that is free, or an expression of what is free, may be 0 at this `p` alone.
    stated = {name: definition.initial[name] for name in empty}
    derived = {name: value for name, value in stated.items() if isinstance(value, Expr)}
    vanishes = _vanishing(list(derived.values()), zeros)
    empty -= {name for name, is_zero in zip(derived, vanishes, strict=True) if not is_zero}
    empty -= set(definition.free)
    empty |= set(_delay_sources(definition))  # each stays at 0 if its source does

    key = ("unseedable", frozenset(empty), frozenset(zeros))
    staying = definition.compiled.get(key, lambda: _invariant_subset(_drivers(definition), empty, zeros))
    return np.array([name in staying for name in definition.states])


def _fixed_at_zero(definition: Definition, p: np.ndarray) -> set[str]:
    """The parameters and inputs that are 0, and that the solver cannot move."""
    values = dict(zip(definition.slots, p, strict=True))
    parameters = {name for name in definition.parameters if values[name] == 0 and name not in definition.free}
    lower, upper = definition.bounds(p)
    inputs = {name for name, low, high in zip(definition.inputs, lower, upper, strict=True) if low == high == 0}
    return parameters | inputs


def _invariant_subset(drivers: dict[str, list[Expr]], empty: set[str], zeros: set[str]) -> set[str]:
    """The largest part of `empty` that nothing flows into while all of it is 0."""
    while True:
        owners = []
        roots = []
        for name in empty:
            for driver in drivers[name]:
                owners.append(name)
                roots.append(driver)
        vanishes = _vanishing(roots, empty | zeros)
        seeded = {name for name, is_zero in zip(owners, vanishes, strict=True) if not is_zero}
        if not seeded:
            return empty
        empty = empty - seeded


def _vanishing(roots: list[Expr], zeros: set[str]) -> list[bool]:
    """Whether each of `roots` is 0 by its form when the symbols in `zeros` are, whatever the others may be."""

    def is_zero(node: Expr, operand_is_zero: list[bool]) -> bool:
        if node.op == "number":
            return bool(node.data == 0)
        if node.op == "symbol":
            return node.data.name in zeros
        if node.op == "multiply":
            return any(operand_is_zero)
        if node.op in ("divide", "power"):  # 0/0 and 0**0 are not 0
            return operand_is_zero[0] and not operand_is_zero[1]
        if node.op == "piecewise":  # its first operand is time
            return all(operand_is_zero[1:])
        return node.op in _ZERO_PRESERVING and all(operand_is_zero)

    return fold(roots, is_zero)

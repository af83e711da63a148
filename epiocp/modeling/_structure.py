"""What the form of a problem shows, before anything is integrated."""

from __future__ import annotations

import numpy as np

from ._definition import Definition
from ._expression import Expr
from ._graph import fold, symbols, walk

_KEEP_ZERO = ("negative", "absolute", "expm1", "log1p", "sqrt", "sin", "tan", "arcsin", "arctan", "sinh", "tanh")


class Structure:
    """Which states matter, and what each constraint contains.

    `kinds` lists the constraints of each kind by their place in the problem. The `path_` arrays have a row for each
    constraint that holds at all times.
    """

    def __init__(self, definition: Definition) -> None:
        self.needed = _needed(definition)
        self.constraints = list(definition.constraints.values())
        self.kinds = {
            kind: np.array([i for i, c in enumerate(self.constraints) if c.kind == kind], dtype=int)
            for kind in ("path", "total", "at", "end")
        }
        self.equality = np.array([c.sense == "==" for c in self.constraints], dtype=bool)
        path = [self.constraints[i].excess for i in self.kinds["path"]]
        used = [{symbol.name for symbol in symbols([excess])} for excess in path]
        delayed = np.array(
            [any(definition.inputs[link.column] in names for link in definition.delayed_inputs) for names in used]
        )
        for link in definition.delayed_inputs:  # a constraint on a link is one on what it repeats
            name = definition.inputs[link.column]
            origin = definition.states if link.of_state else definition.inputs
            used = [names - {name} | {origin[link.source]} if name in names else names for names in used]
        contains = [[name in names for name in definition.inputs] for names in used]
        self.path_controls = np.array(contains, dtype=bool).reshape(len(path), len(definition.inputs))
        self.path_uncontrolled = ~self.path_controls.any(axis=1)  # such as a cap on a state
        self.path_states = np.array([not names.isdisjoint(definition.states) for names in used], dtype=bool)
        self.path_time = np.array(["t" in names for names in used], dtype=bool) | delayed.astype(bool)
        self.path_breaks = np.array(
            [any(node.op in ("piecewise", "series") for node in walk([excess])) for excess in path], dtype=bool
        )

    def totals(self, side: str) -> list[Expr]:
        """Each total's excess is the integral of its "left" plus its "right"."""
        totals = (self.constraints[i] for i in self.kinds["total"])
        return [getattr(c, side) if (c.sense == ">=") == (side == "right") else -getattr(c, side) for c in totals]

    def excesses(self, kind: str) -> list[Expr]:
        return [self.constraints[i].excess for i in self.kinds[kind]]


def structure(definition: Definition) -> Structure:
    return definition.compiled.get("structure", lambda: Structure(definition))


def free_slots(definition: Definition) -> np.ndarray:
    """The places in `p` of the values that the solver chooses."""
    return np.array([i for i, name in enumerate(definition.slots) if name in definition.free], dtype=int)


def free_values(definition: Definition) -> np.ndarray:
    """Those places, but for the final time's."""
    slots = free_slots(definition)
    return slots[slots < len(definition.slots) - 1]


def _sources(definition: Definition) -> dict[str, list[Expr]]:
    """By state, its rate and then its values after each impulse. By link, what it repeats."""
    sources = {name: [rate] for name, rate in definition.rates.items()}
    for impulse in definition.impulses:
        for name, jump in impulse.jumps.items():
            sources[name].append(jump)
    for link in definition.delayed_inputs:
        origin = (definition.states if link.of_state else definition.inputs)[link.source]
        sources[definition.inputs[link.column]] = [definition.model.symbols[origin]]
    return sources


def _needed(definition: Definition) -> np.ndarray:
    """The states that the cost or a constraint depends on, however indirectly. A replay gives the rest."""
    sources = _sources(definition)
    pending = [definition.running_cost, definition.terminal_cost]
    pending += [constraint.excess for constraint in definition.constraints.values()]
    # A program has rows for every link, and so needs what each one repeats.
    pending += [
        definition.model.symbols[definition.states[link.source]] for link in definition.delayed_inputs if link.of_state
    ]
    if not any(symbol.kind == "state" for symbol in symbols(pending)):
        pending = [definition.model.symbols[definition.states[0]]]  # a program needs one
    found: set[str] = set()
    while pending:
        fresh = {symbol.name for symbol in symbols(pending) if symbol.kind == "state"} - found
        found |= fresh
        pending = [source for name in fresh for source in sources[name]]
    return np.array([i for i, name in enumerate(definition.states) if name in found])


def vanishing(roots: list[Expr], zeros: set[str]) -> list[bool]:
    """Whether each of `roots` is 0 by its form when the symbols in `zeros` are, whatever the others may be."""

    def visit(node: Expr, args: list[bool]) -> bool:
        if node.op == "number":
            return bool(node.data == 0)
        if node.op == "symbol":
            return node.data.name in zeros
        if node.op == "multiply":
            return any(args)
        if node.op == "divide" or node.op == "power":
            return args[0] and not args[1]
        if node.op == "piecewise":
            return all(args[1:])
        return node.op in ("add", "subtract", "minimum", "maximum", *_KEEP_ZERO) and all(args)

    return fold(roots, visit)


def unseedable(definition: Definition, p: np.ndarray) -> np.ndarray:
    """By state: whether it starts at 0, and no control or free value can ever move it from there."""
    empty = {name for name, x in zip(definition.states, definition.initial_state(p), strict=True) if x == 0}
    if empty:
        lower, upper = definition.bounds(p)
        zeros = {name for name in definition.parameters if name not in definition.free}
        zeros &= {name for name, value in zip(definition.slots, p, strict=True) if value == 0}
        zeros |= {name for name, low, high in zip(definition.inputs, lower, upper, strict=True) if low == high == 0}
        derived = {name: value for name in empty if isinstance(value := definition.initial[name], Expr)}
        empty -= {name for name, zero in zip(derived, vanishing([*derived.values()], zeros), strict=True) if not zero}
        empty -= set(definition.free)
        empty |= {definition.inputs[link.column] for link in definition.delayed_inputs}
        key = ("unseedable", frozenset(empty), frozenset(zeros))
        empty = definition.compiled.get(key, lambda: _staying(_sources(definition), empty, zeros))
    return np.array([name in empty for name in definition.states])


def _staying(sources: dict[str, list[Expr]], empty: set[str], zeros: set[str]) -> set[str]:
    """The largest part of `empty` that nothing flows into while all of it is 0."""
    while True:
        pairs = [(name, source) for name in empty for source in sources[name]]
        still = vanishing([source for _, source in pairs], empty | zeros)
        seeded = {name for (name, _), zero in zip(pairs, still, strict=True) if not zero}
        if not seeded:
            return empty
        empty = empty - seeded

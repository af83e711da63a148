"""A model without delays that has the same equilibria and the same R0 as one with them. Its stability differs.

At rest a delayed value is the present one, so most delays just drop out. Two things would be lost by that alone:

- A queue, x' = g(t) - g(t - lag), would say 0 = 0, although it holds lag * g. Its outflow becomes x / lag.
- Infections that leave a stage of fixed length would pass for progression. They are counted as new where they arrive.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._errors import ModelError
from ...modeling._delays import Unfolding, delays, initial_name, undelayed
from ...modeling._evaluate import evaluate
from ...modeling._expression import Expr, add_all, as_expr, substitute
from ...modeling._graph import fold, symbols
from ...modeling._model_data import ModelData
from ._infections import new_infections

_PROBES = 4
_SAME = 1e-11
_MATCHED = 1e-3  # of a queue's content: its history is integrated by the midpoint rule
_MIDPOINTS = (np.arange(256) + 0.5) / 256


class Queue(NamedTuple):
    """The state `name` gains `inflow`, which is `enters` late, and loses the same as `outflow`, `leaves` late."""

    name: str
    inflow: Expr
    outflow: Expr
    enters: Expr
    leaves: Expr


def _has(node: Expr, *kinds: str) -> bool:
    return any(symbol.kind in kinds for symbol in symbols([node]))


def terms(root: Expr) -> list[Expr]:
    """What is added up in `root`, each with its sign. A factor without states, and any divisor, is multiplied in."""

    def visit(node: Expr, parts: list[list[Expr]]) -> list[Expr]:
        if node.op in ("add", "subtract"):
            return parts[0] + (parts[1] if node.op == "add" else [-term for term in parts[1]])
        if node.op == "negative":
            return [-term for term in parts[0]]
        if node.op == "divide" and len(parts[0]) > 1:
            return [term / node.args[1] for term in parts[0]]
        for side in (0, 1) if node.op == "multiply" else ():
            if len(parts[side]) > 1 and not _has(node.args[1 - side], "state") and _has(node.args[side], "state"):
                return [node.args[1 - side] * term for term in parts[side]]
        return [node]

    return fold([root], visit)[0]


class Steady:
    """`rates` and `new` have no delays. The parameters in `varied` may take other values than the model's."""

    def __init__(self, model: ModelData, varied: Collection[str] = ()) -> None:
        self.model = model
        self.rates = model.rates()
        self.queues: list[Queue] = []
        self.delays = delays(self.rates.values())
        self._rows: dict[str, list[Expr]] = {}
        if not self.delays:
            return
        # What holds at these values is taken to hold by the model's form. A parameter that is 0 stays so.
        random = np.random.default_rng(0)
        self._numbers = model.numbers()
        self._probes: dict[str, np.ndarray | float] = {
            name: random.uniform(0.1, 0.9, _PROBES) for name in model.symbols
        }
        for name in model.parameters:
            self._probes[name] = (self._numbers[name] or 0.1 * (name in varied)) * random.uniform(0.8, 1)
        self._probes["t"] = 0.0
        late = {name: terms(rate) for name, rate in self.rates.items() if delays([rate])}
        self.queues = [queue for name, own in late.items() if (queue := self._queue(name, own, varied))]
        self._rows = {name: self._drained(own) for name, own in late.items()}
        self.rates |= {name: undelayed([add_all(own)])[0] for name, own in self._rows.items()}
        self._count_queues_as_infected()

    def _level(self, root: Expr) -> np.ndarray:
        return np.broadcast_to(evaluate(undelayed([root]), self._probes)[0], _PROBES)

    def _lateness(self, term: Expr) -> Expr | None:
        """The lag that all the states and controls in `term` have, if there is one."""

        def visit(node: Expr, found: list[dict[float, Expr]]) -> dict[float, Expr]:
            if node.op == "symbol":
                return {0.0: as_expr(0)} if node.data.kind in ("state", "control") else {}
            if node.op != "delayed":
                return {value: lag for part in found for value, lag in part.items()}
            own = float(self._level(node.args[2])[0])
            return {value + own: lag + node.args[2] if value else node.args[2] for value, lag in found[1].items()}

        lags = fold([term], visit)[0]
        return next(iter(lags.values())) if len(lags) == 1 else None

    def _by_lateness(self, own: Sequence[Expr]) -> dict[float, list[Expr]]:
        """NaN stands for no single lag."""
        groups: dict[float, list[Expr]] = {}
        for term in own:
            lag = self._lateness(term)
            groups.setdefault(np.nan if lag is None else float(f"{self._level(lag)[0]:.12g}"), []).append(term)
        return groups

    def _queue(self, name: str, own: list[Expr], varied: Collection[str]) -> Queue | None:
        groups = self._by_lateness([term for term in own if self._level(term).any()])
        if len(groups) != 2 or np.isnan(list(groups)).any():
            return None
        inflow = add_all(groups[min(groups)])
        outflow = -add_all(groups[max(groups)])
        enters = self._lag(inflow)
        leaves = self._lag(outflow)
        stay = leaves - enters
        passing = evaluate([stay], self._numbers)[0] == 0 and not any(s.name in varied for s in symbols([stay]))
        if passing or not np.allclose(self._level(inflow), self._level(outflow), rtol=_SAME, atol=0):
            return None
        return Queue(name, inflow, outflow, enters, leaves)

    def _lag(self, term: Expr) -> Expr:
        lag = self._lateness(term)
        assert lag is not None
        return lag

    def _ratio(self, term: Expr, other: Expr) -> Expr | None:
        """`term / other` as an expression of the parameters, if it is one."""
        with np.errstate(all="ignore"):
            ratios = self._level(term) / self._level(other)
        if not (ratios[0] and np.isfinite(ratios).all() and np.allclose(ratios, ratios[0], rtol=_SAME, atol=0)):
            return None
        if abs(abs(ratios[0]) - 1) < _SAME:
            return as_expr(float(np.sign(ratios[0])))
        share = undelayed([term / other])
        return substitute(
            share, lambda n, _: as_expr(0.25) if n.op == "symbol" and _has(n, "state", "control") else None
        )[0]

    def _drained(self, own: list[Expr]) -> list[Expr]:
        """The terms `own`, with what is a share of a queue's outflow in terms of its content."""
        for queue in self.queues:
            late = next(iter(self._by_lateness([queue.outflow])))
            group = self._by_lateness(own).get(late, [])
            stay = (
                queue.leaves if queue.enters.op == "number" and not queue.enters.data else queue.leaves - queue.enters
            )
            for part in [group] if self._ratio(add_all(group), queue.outflow) is not None else [[t] for t in group]:
                if (share := self._ratio(add_all(part), queue.outflow)) is not None:
                    own = [term for term in own if not any(term is other for other in part)]
                    own.append(share * self.model[queue.name] / stay)
        return own

    def _infects(self, term: Expr) -> bool:
        return any(symbol.name in self.model.infected for symbol in symbols([term]))

    def _count_queues_as_infected(self) -> None:
        """Those who incubate for a fixed time act on nothing, so a user need not have named them."""
        for queue in reversed(self.queues):
            fed = symbols(self.rates[name] for name in self.model.infected)
            passed = any(symbol.name == queue.name for symbol in fed) and queue.name not in self.model.infected
            stated = symbols(self.model.rates()[name] for name in self.model.infected)
            if passed and self._infects(queue.inflow) and all(symbol.name != queue.name for symbol in stated):
                self.model = self.model.copy()
                self.model.infected.append(queue.name)

    @cached_property
    def new(self) -> dict[str, Expr]:
        """The rate at which each infected compartment receives new infections."""
        given = new_infections(self.model)
        if not self.delays:
            return dict(zip(given, undelayed(list(given.values())), strict=True))
        named = {name: self._drained(terms(rate)) for name, rate in given.items()}
        healthy = {s.name for s in symbols(given.values()) if s.kind == "state"} - set(self.model.infected)

        def transmits(term: Expr) -> bool:
            if not any(self._infects(node.args[1]) for node in delays([term])):
                return False
            if any(symbol.name in healthy for symbol in symbols([term])):
                return True
            return not healthy and any(self._ratio(term, rate) is not None for rate in given.values())

        for name, own in named.items():
            if arriving := [term for term in self._rows.get(name, []) if transmits(term)]:
                named[name] = [term for term in own if not transmits(term)] + arriving
        return {name: undelayed([add_all(own)])[0] for name, own in named.items()}

    def remarks(self) -> list[str]:
        """On what the equilibria of `rates` leave out."""
        return [*self._of_counters(), *self._of_queues()]

    def _of_counters(self) -> list[str]:
        """On each state that acts only by its change over a lag. The others may be at rest while it grows."""
        if not self.delays:
            return []
        roots = list(self.rates.values())
        found = []
        levels = np.array([self._level(root) for root in roots])
        for symbol in symbols(self.delays):
            if symbol.kind == "state" and symbol.name not in self.model.infected:
                moved = evaluate(roots, self._probes | {symbol.name: 2 * self._probes[symbol.name]})
                if all(np.allclose(new, old, rtol=_SAME, atol=0) for new, old in zip(moved, levels, strict=True)):
                    found.append(
                        f"`{symbol.name}` acts only by its change over a lag. States of rest in which it goes on "
                        "growing, as a hazard does at an endemic state, are not sought: simulate for those."
                    )
        return found

    def _of_queues(self) -> list[str]:
        """On each queue whose initial value is not what its history has put there. The difference never leaves."""
        model = self.model
        found = []
        for queue in self.queues:
            values = self._numbers | {initial_name(name): self._numbers[name] for name in model.initial}
            with suppress(ModelError):  # a history need not cover the time before 0
                due = 0.0
                for sign, flow, lag in ((1, queue.outflow, queue.leaves), (-1, queue.inflow, queue.enters)):
                    if length := float(evaluate([lag], values)[0]):
                        history = Unfolding(model, values, 0.0, length, _SAME * length)([flow])
                        due += sign * length * np.mean(evaluate(history, values | {"t": length * _MIDPOINTS})[0])
                if abs((held := values[queue.name]) - due) > _MATCHED * max(abs(held), abs(due)):
                    found.append(
                        f"`{queue.name}` starts at {held:.6g}, but the history of its delay takes {due:.6g} out of it. "
                        "The equilibria are those of a history that matches; in a simulation the difference stays "
                        f"in `{queue.name}` for ever."
                    )
        return found

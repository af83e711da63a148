"""A problem with delays as an ordinary one, in which each earlier value is one more input: a link."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

from .._errors import ModelError
from ._declarations import Control
from ._delays import Unfolding, initial_name
from ._expression import Expr, Symbol, as_expr, substitute
from ._graph import flatten, symbols
from ._model import Impulse
from ._schedule import pulse_times, time_slack
from ._values import MAX_LAGS

if TYPE_CHECKING:
    from ._definition import Definition

_KEPT = 8  # sets of lags whose compiled functions are kept


class Link(NamedTuple):
    """From the start plus `lag` on, the column `control` at t is the state or control `source` at t - `lag`."""

    control: int
    of_state: bool
    source: int
    lag: float


def unfolding(stated: Definition) -> Unfolding:
    start = stated.start_time
    end = stated.horizon[1]
    return Unfolding(stated.model, {**stated.parameters, **stated.settled}, start, end, time_slack(start, end))


def _at_instants(definition: Definition) -> list[Expr]:
    once = [c for c in definition.constraints.values() if c.kind in ("at", "end")]
    return [definition.terminal_cost, *(side for c in once for side in (c.left, c.right))]


def lowered(stated: Definition) -> Definition:
    """Lags and dates become numbers. Links follow the controls, and the initial values that a history needs follow
    the parameters."""
    start = stated.start_time
    end = stated.horizon[1]
    if "final_time" in stated.free:
        raise ModelError(
            "The final time cannot be free in a problem with delays: the solver finds it by stretching time, which "
            'would stretch the lags too. Fix it, and compare several with ep.sweep(problem, {"final_time": [...]}).'
        )
    unfold = unfolding(stated)
    model = stated.model._copy()
    roots = unfold(stated.expressions)
    new = dict(zip(map(id, stated.expressions), roots, strict=True))

    def impulse(old: Impulse) -> Impulse:
        at = tuple(pulse_times(unfold.dates(old.at), start, time_slack(start, end)).tolist()) if old.dated else old.at
        return Impulse({name: new[id(jump)] for name, jump in old.jumps.items()}, old.every, at)

    model._flows, model._equations = [], {name: new[id(rate)] for name, rate in stated.rates.items()}
    model._impulses = list(map(impulse, stated.impulses))
    model._new_infections = None
    used = {symbol.name for symbol in symbols(roots)}
    links = []
    instants = symbols(new[id(root)] for root in _at_instants(stated))
    used |= {initial_name(unfold.pasts[symbol.name].name) for symbol in instants if symbol.name in unfold.pasts}
    for state, value in stated.initial.items():
        if (name := initial_name(state)) in used and not isinstance(value, Expr):
            model._parameters[name] = value
            model._initial[state] = model._symbols[name] = Expr("symbol", data=Symbol(name, "parameter", 0))
    for name, (source, lag) in unfold.pasts.items():
        if name in used:
            if end - start > MAX_LAGS * lag * (1 + 1e-12):
                raise ModelError(
                    f"The lag of `{source}`, {lag:g}, is too short for a horizon of {end - start:g}: no step can be "
                    f"longer than the lag, and the limit is {MAX_LAGS:,} steps. Use a lag of 0, or a shorter horizon."
                )
            of_state = source in stated.initial
            index = (stated.states if of_state else stated.controls).index(source)
            links.append(Link(len(model._controls), of_state, index, lag))
            model._controls[name] = Control(None, None, None)
            model._symbols[name] = Expr("symbol", data=Symbol(name, "control", 0))

    kept: dict[Any, dict[Any, Any]] = stated.cached("lowered", dict)
    rows, tops = flatten(roots)
    key = (*((op, *args, data) for op, args, data in rows), *tops, *(impulse.at for impulse in model._impulses), *links)
    if key not in kept and len(kept) >= _KEPT:
        del kept[next(iter(kept))]
    return replace(
        stated,
        model=model,
        running_cost=new[id(stated.running_cost)],
        terminal_cost=new[id(stated.terminal_cost)],
        constraints={
            name: replace(c, left=new[id(c.left)], right=new[id(c.right)]) for name, c in stated.constraints.items()
        },
        compiled=kept.setdefault(key, {}),
        settled={},
        links=tuple(links),
    )


class Copy(NamedTuple):
    """A state that follows the state `source` up to `until`, and then keeps its value."""

    source: int
    until: float
    jumps: bool  # whether an impulse at that very time counts, as it does for `ep.at` but not at the end


def with_copies(linked: Definition) -> tuple[Definition, list[Copy]]:
    """A lowered problem as solvers take it. They read only states at a single instant, so each link in the terminal
    cost, or in a constraint at one time, becomes a copy. Those come after the other states."""
    links = {linked.controls[link.control]: link for link in linked.links}
    if not any(symbol.name in links for symbol in symbols(_at_instants(linked))):
        return linked, []
    model = linked.model._copy()
    start = linked.start_time
    end = linked.horizon[1]
    names: dict[Copy, str] = {}

    def at(time: float, root: Expr) -> Expr:
        def copied(node: Expr, _: list[Expr]) -> Expr | None:
            if node.op != "symbol" or (link := links.get(node.data.name)) is None:
                return None
            copy = Copy(link.source, max(time - link.lag, start), time < end)
            name = names.setdefault(copy, f"{linked.states[copy.source]}({copy.until!r}{'+' * copy.jumps})")
            return model._symbols.setdefault(name, Expr("symbol", data=Symbol(name, "state", 0)))

        return substitute([root], copied)[0]

    cost = at(end, linked.terminal_cost)
    constraints = dict(linked.constraints)
    for name, c in constraints.items():
        if c.kind in ("at", "end"):
            time = end if c.time is None else c.time
            constraints[name] = replace(c, left=at(time, c.left), right=at(time, c.right))
    for (index, until, jumps), name in names.items():
        source = linked.states[index]
        model._initial[name] = linked.initial[source]
        model._equations[name] = Expr("piecewise", (model.t, linked.rates[source], as_expr(0)), (-math.inf, until))
        last = until + linked.schedule.slack * (1 if jumps else -1)
        for old, fires in zip(linked.impulses, linked.schedule.fires.T, strict=True):
            if source in old.jumps:
                times = linked.schedule.breaks[fires]
                model._impulses.append(Impulse({name: old.jumps[source]}, None, tuple(times[times < last].tolist())))
    compiled: dict[Any, Any] = linked.cached("copies", dict)
    return replace(linked, model=model, terminal_cost=cost, constraints=constraints, compiled=compiled), list(names)

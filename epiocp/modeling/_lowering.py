"""A problem with delays as an ordinary one, in which each earlier value is one more input: a link."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

from .._errors import ModelError
from ._declarations import Control
from ._delays import Unfolding, initial_name
from ._expression import Expr, Symbol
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
    start, end = stated.start_time, stated.horizon[1]
    return Unfolding(stated.model, {**stated.parameters, **stated.settled}, start, end, time_slack(start, end))


def lowered(stated: Definition) -> Definition:
    """Lags and dates become numbers. Links follow the controls, and the initial values that a history needs follow
    the parameters."""
    start, end = stated.start_time, stated.horizon[1]
    if "final_time" in stated.free:
        raise ModelError(
            "The final time cannot be free in a problem with delays: the solver finds it by stretching time, which "
            'would stretch the lags too. Fix it, and compare several with ep.sweep(problem, {"final_time": [...]}).'
        )
    unfold, model = unfolding(stated), stated.model._copy()
    roots = unfold(stated.expressions)
    new = dict(zip(map(id, stated.expressions), roots, strict=True))

    def impulse(old: Impulse) -> Impulse:
        at = tuple(pulse_times(unfold.dates(old.at), start, time_slack(start, end)).tolist()) if old.dated else old.at
        return Impulse({name: new[id(jump)] for name, jump in old.jumps.items()}, old.every, at)

    model._flows, model._equations = [], {name: new[id(rate)] for name, rate in stated.rates.items()}
    model._impulses, model._new_infections = list(map(impulse, stated.impulses)), None
    used, links = {symbol.name for symbol in symbols(roots)}, []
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

"""A model with delays as an ordinary one, in which each earlier value is one more input."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple

from .._errors import ModelError
from ._schedule import pulse_times, time_slack
from .expressions._expression import Constraint, Expr
from .expressions._graph import flatten, symbols
from .expressions._values import MAX_LAGS
from .models._delays import EarlierValue, Unfolding, initial_name
from .models._model_data import DelayedInput, Impulse, ModelData

_ROUNDING = 1e-12  # so that a horizon of exactly `MAX_LAGS` lags is allowed


class Lowering(NamedTuple):
    model: ModelData
    rewritten: Callable[[Expr], Expr]  # for any of the problem's expressions
    form: Hashable  # equal for two lowerings that can share what is compiled


def at_instants(terminal_cost: Expr, constraints: Mapping[str, Constraint]) -> list[Expr]:
    """The expressions that are read at a single time."""
    once = [constraint for constraint in constraints.values() if constraint.kind in ("at", "end")]
    return [terminal_cost, *(side for constraint in once for side in (constraint.left, constraint.right))]


def lower(
    stated: ModelData,
    rates: Mapping[str, Expr],
    expressions: Sequence[Expr],
    instants: Sequence[Expr],
    settled: Mapping[str, float],
    start: float,
    horizon: tuple[float, float],
) -> Lowering:
    """Lags and dates become numbers, and the initial values that a history needs become further parameters.

    `expressions` are all those of the problem, the `rates` and `instants` among them.
    """
    earliest, end = horizon
    if earliest < end:
        raise ModelError(
            "The final time cannot be free in a problem with delays: the solver finds it by stretching time, which "
            'would stretch the lags too. Fix it, and compare several with ep.sweep(problem, {"final_time": [...]}).'
        )
    slack = time_slack(start, end)
    unfold = Unfolding(stated, {**stated.parameters, **settled}, start, end, slack)
    roots = unfold(expressions)
    by_identity = dict(zip(map(id, expressions), roots, strict=True))

    def rewritten(expr: Expr) -> Expr:
        return by_identity[id(expr)]

    def rewritten_impulse(impulse: Impulse) -> Impulse:
        jumps = {name: rewritten(jump) for name, jump in impulse.jumps.items()}
        if not impulse.dated:
            return Impulse(jumps, impulse.every, impulse.at)
        times = pulse_times(unfold.dates(impulse.at), start, slack)
        return Impulse(jumps, impulse.every, tuple(times.tolist()))

    model = stated.copy()
    model.flows = []
    model.equations = {name: rewritten(rate) for name, rate in rates.items()}
    model.impulses = [rewritten_impulse(impulse) for impulse in stated.impulses]
    model.new_infections = None

    used = {symbol.name for symbol in symbols(roots)}
    # An earlier state that is read at one time is later kept in a copy, which starts where its source does.
    for symbol in symbols(map(rewritten, instants)):
        if symbol.name in unfold.earlier_values:
            used.add(initial_name(unfold.earlier_values[symbol.name].name))
    _name_initial_values(model, used)
    for name, earlier in unfold.earlier_values.items():
        if name in used:
            _check_lag(earlier, end - start)
            _add_delayed_input(model, name, earlier)

    rows, root_rows = flatten(roots)
    nodes = [(op, *args, data) for op, args, data in rows]
    dates = [impulse.at for impulse in model.impulses]
    return Lowering(model, rewritten, form=(*nodes, *root_rows, *dates, *model.delayed_inputs))


def _name_initial_values(model: ModelData, used: set[str]) -> None:
    """An expression can refer to an initial value only if that is a parameter."""
    for state, value in list(model.initial.items()):
        name = initial_name(state)
        if name in used and not isinstance(value, Expr):
            model.parameters[name] = value
            model.initial[state] = model.add_internal(name, "parameter")


def _check_lag(earlier: EarlierValue, span: float) -> None:
    if span > MAX_LAGS * earlier.lag * (1 + _ROUNDING):
        raise ModelError(
            f"The lag of `{earlier.name}`, {earlier.lag:g}, is too short for a horizon of {span:g}: no step can be "
            f"longer than the lag, and the limit is {MAX_LAGS:,} steps. Use a lag of 0, or a shorter horizon."
        )


def _add_delayed_input(model: ModelData, name: str, earlier: EarlierValue) -> None:
    of_state = earlier.name in model.initial
    sources = list(model.initial if of_state else model.controls)
    column = len(model.controls) + len(model.delayed_inputs)
    model.delayed_inputs.append(DelayedInput(name, column, of_state, sources.index(earlier.name), earlier.lag))
    model.add_internal(name, "delayed")

"""A problem with delays, as one with delayed inputs.

`Definition.lowered` has such an input in place of each delay. That is enough for the equations, the running cost and
the constraints that hold over time. But solvers read only states at a single instant. So where the terminal cost, or a
constraint at one time T, reads x(T - lag), a copy z of that state is added:

    z(start) = x(start),   z' = x' until T - lag,   and z' = 0 from then on.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._options import Options
from ..modeling._definition import Definition
from ..modeling._lowering import at_instants
from ..modeling.expressions._algebra import substitute
from ..modeling.expressions._expression import Expr, as_expr
from ..modeling.expressions._graph import symbols
from ..modeling.models._model_data import Impulse, ModelData
from ..results._solution_data import SolutionData
from ..results._trajectory_data import TrajectoryData
from ..simulation._delays import lowered_along, with_cuts
from ..simulation._piecewise import Piecewise, midpoints
from ._shared import Solver, as_stated, origin, solve_and_map_back


class Copy(NamedTuple):
    """A state that follows the state `source` up to `until`, and then keeps its value."""

    source: int
    until: float
    jumps: bool  # whether an impulse at that very time counts, as it does for `ep.at` but not at the end


def solve_delays(inner: Solver, definition: Definition, guess: TrajectoryData | None, options: Options) -> SolutionData:
    if not definition.delayed:
        return inner(definition, guess, options)
    rewritten, copies = with_copies(definition.lowered)
    guess = _lowered_guess(rewritten, guess)
    return solve_and_map_back(inner, rewritten, guess, options, partial(_map_back, definition, copies))


def with_copies(lowered: Definition) -> tuple[Definition, list[Copy]]:
    """A lowered problem as solvers take it, and the states that it adds after the others."""
    read_at_instants = symbols(at_instants(lowered.terminal_cost, lowered.constraints))
    if not any(symbol.kind == "delayed" for symbol in read_at_instants):
        return lowered, []
    delayed_inputs = {delayed.name: delayed for delayed in lowered.delayed_inputs}
    model = lowered.model.copy()
    end = lowered.horizon[1]
    names: dict[Copy, str] = {}

    def copy_of(time: float, node: Expr, _operands: list[Expr]) -> Expr | None:
        """The state that stands for a delayed input at `time`. It is declared when it is first needed."""
        if node.op != "symbol" or node.data.kind != "delayed":
            return None
        delayed = delayed_inputs[node.data.name]
        copy = Copy(delayed.source, until=max(time - delayed.lag, lowered.start_time), jumps=time < end)
        if copy not in names:
            side = "+" if copy.jumps else ""
            names[copy] = f"{lowered.states[copy.source]}({copy.until!r}{side})"
            model.add_internal(names[copy], "state")
        return model.symbols[names[copy]]

    def read_at(time: float, root: Expr) -> Expr:
        return substitute([root], partial(copy_of, time))[0]

    cost = read_at(end, lowered.terminal_cost)
    constraints = dict(lowered.constraints)
    for name, constraint in lowered.constraints.items():
        if constraint.kind in ("at", "end"):
            time = end if constraint.time is None else constraint.time
            left = read_at(time, constraint.left)
            right = read_at(time, constraint.right)
            constraints[name] = replace(constraint, left=left, right=right)
    for copy, name in names.items():
        _add_dynamics(model, lowered, name, copy)
    compiled = lowered.compiled.of_rewriting("copies")
    rewritten = replace(lowered, model=model, terminal_cost=cost, constraints=constraints, compiled=compiled)
    return rewritten, list(names)


def _add_dynamics(model: ModelData, lowered: Definition, name: str, copy: Copy) -> None:
    """The source's own start, rate and impulses, up to `copy.until`."""
    source = lowered.states[copy.source]
    schedule = lowered.schedule
    model.initial[name] = lowered.initial[source]
    piece_starts = (-math.inf, copy.until)
    model.equations[name] = Expr("piecewise", (model.t, lowered.rates[source], as_expr(0)), piece_starts)
    cutoff = copy.until + (schedule.slack if copy.jumps else -schedule.slack)
    for impulse, fires in zip(lowered.impulses, schedule.fires.T, strict=True):
        if source in impulse.jumps:
            times = schedule.breaks[fires & (schedule.breaks < cutoff)]
            model.impulses.append(Impulse({name: impulse.jumps[source]}, every=None, at=tuple(times.tolist())))


def _lowered_guess(rewritten: Definition, guess: TrajectoryData | None) -> TrajectoryData | None:
    """Solvers match a guess by name, so one of another problem needs only its own delayed inputs."""
    if guess is None or not guess.definition.delayed:
        return guess
    if earlier := origin(guess, rewritten):
        return earlier
    definition, p, inputs = lowered_along(guess.definition, guess.p, guess.controls, guess.states)
    return TrajectoryData(definition, p, guess.states, inputs, guess.cost)


def _map_back(stated: Definition, copies: list[Copy], solution: SolutionData) -> SolutionData:
    """Drop the copies and the delayed inputs."""
    # Lags and dates are numbers in the lowered problem, which therefore knows no sensitivity to them.
    unknown = dict.fromkeys(stated.date_parameters, math.nan)
    return as_stated(
        stated,
        solution,
        states=solution.states.columns(slice(len(stated.states))),
        controls=solution.controls.columns(slice(len(stated.controls))),
        costates=_stated_costates(stated, copies, solution.evidence.costates),
        sensitivities=solution.evidence.sensitivities | unknown,
    )


def _stated_costates(stated: Definition, copies: list[Copy], costates: Piecewise) -> Piecewise:
    """While a copy follows its source, whatever changes the one changes the other, so their costates add."""
    if not copies:
        return costates
    states = len(stated.states)
    edges = with_cuts(costates.edges, np.array([copy.until for copy in copies]), stated.schedule.slack)
    values = costates.on(edges, costates.terms).copy()
    for column, copy in enumerate(copies, start=states):
        following = midpoints(edges) < copy.until
        values[following, :, copy.source] += values[following, :, column]
    return Piecewise(edges, values[..., :states])

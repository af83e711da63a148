"""A problem with delays, as one with links."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._options import Options
from ..modeling._definition import Definition
from ..modeling._expression import Expr, as_expr, substitute
from ..modeling._graph import symbols
from ..modeling._lowering import at_instants
from ..modeling._model_data import Impulse, ModelData
from ..results._solution_data import SolutionData
from ..results._trajectory_data import TrajectoryData
from ..simulation._delays import linked, lowered_run, narrowed, with_cuts
from ..simulation._piecewise import Piecewise
from ._shared import Solver, origin, restated, through


class Copy(NamedTuple):
    """A state that follows the state `source` up to `until`, and then keeps its value."""

    source: int
    until: float
    jumps: bool  # whether an impulse at that very time counts, as it does for `ep.at` but not at the end


def with_copies(lowered: Definition) -> tuple[Definition, list[Copy]]:
    """A lowered problem as solvers take it, and the states that it adds after the others.

    Solvers read only states at a single instant. So each delayed input in the terminal cost, or in a constraint at
    one time, becomes a copy of its source.
    """
    if not any(symbol.kind == "delayed" for symbol in symbols(at_instants(lowered.terminal_cost, lowered.constraints))):
        return lowered, []
    by_name = {delayed.name: delayed for delayed in lowered.delayed_inputs}
    model = lowered.model.copy()
    end = lowered.horizon[1]
    names: dict[Copy, str] = {}

    def read_at(time: float, root: Expr) -> Expr:
        def copied(node: Expr, _: list[Expr]) -> Expr | None:
            if node.op != "symbol" or node.data.kind != "delayed":
                return None
            delayed = by_name[node.data.name]
            copy = Copy(delayed.source, until=max(time - delayed.lag, lowered.start_time), jumps=time < end)
            if copy not in names:
                side = "+" if copy.jumps else ""
                names[copy] = f"{lowered.states[copy.source]}({copy.until!r}{side})"
                model.add_internal(names[copy], "state")
            return model.symbols[names[copy]]

        return substitute([root], copied)[0]

    cost = read_at(end, lowered.terminal_cost)
    constraints = dict(lowered.constraints)
    for name, old in constraints.items():
        if old.kind in ("at", "end"):
            time = end if old.time is None else old.time
            constraints[name] = replace(old, left=read_at(time, old.left), right=read_at(time, old.right))
    for copy, name in names.items():
        _add_dynamics(model, lowered, name, copy)
    compiled = lowered.compiled.of_rewriting("copies")
    return replace(lowered, model=model, terminal_cost=cost, constraints=constraints, compiled=compiled), list(names)


def _add_dynamics(model: ModelData, lowered: Definition, name: str, copy: Copy) -> None:
    """The source's own start, rate and impulses, up to `copy.until`."""
    source = lowered.states[copy.source]
    schedule = lowered.schedule
    model.initial[name] = lowered.initial[source]
    model.equations[name] = Expr("piecewise", (model.t, lowered.rates[source], as_expr(0)), (-math.inf, copy.until))
    last = copy.until + (schedule.slack if copy.jumps else -schedule.slack)
    for impulse, fires in zip(lowered.impulses, schedule.fires.T, strict=True):
        if source in impulse.jumps:
            times = schedule.breaks[fires & (schedule.breaks < last)]
            model.impulses.append(Impulse({name: impulse.jumps[source]}, every=None, at=tuple(times.tolist())))


def _start(rewritten: Definition, guess: TrajectoryData | None) -> TrajectoryData | None:
    """Solvers match a guess by name, so one of another problem needs only its own links."""
    if guess is None or not guess.definition.delayed:
        return guess
    if earlier := origin(guess, rewritten):
        return earlier
    own, p, controls = lowered_run(guess.definition, guess.p, guess.controls)
    return TrajectoryData(own, p, guess.states, linked(own, controls, guess.states), guess.cost)


def _costates(stated: Definition, copies: list[Copy], costates: Piecewise) -> Piecewise:
    """While a copy follows its source, whatever changes the one changes the other."""
    if not copies:
        return costates
    count = len(stated.states)
    untils = np.array([copy.until for copy in copies])
    edges = with_cuts(costates.edges, untils, stated.schedule.slack)
    values = costates.on(edges, costates.values.shape[1]).copy()
    for k, copy in enumerate(copies, count):
        following = (edges[:-1] + edges[1:]) / 2 < copy.until
        values[following, :, copy.source] += values[following, :, k]
    return Piecewise(edges, values[..., :count])


def _back(stated: Definition, copies: list[Copy], solution: SolutionData) -> SolutionData:
    """Lags and dates are numbers in the lowered problem, which therefore knows no sensitivity to them."""
    return restated(
        stated,
        solution,
        states=narrowed(solution.states, len(stated.states)),
        controls=narrowed(solution.controls, len(stated.controls)),
        costates=_costates(stated, copies, solution.evidence.costates),
        sensitivities=solution.evidence.sensitivities | dict.fromkeys(stated.date_parameters, math.nan),
    )


def solve_delays(inner: Solver, definition: Definition, guess: TrajectoryData | None, options: Options) -> SolutionData:
    if not definition.delayed:
        return inner(definition, guess, options)
    rewritten, copies = with_copies(definition.lowered)
    return through(lambda: inner(rewritten, _start(rewritten, guess), options), partial(_back, definition, copies))

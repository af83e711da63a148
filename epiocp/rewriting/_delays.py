"""A problem with delays, as one with links."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from .._options import Options
from ..modeling._definition import Definition
from ..modeling._lowering import Copy, with_copies
from ..results._solution import Solution
from ..results._trajectory import Trajectory
from ..simulation._delays import linked, lowered, narrowed, with_cuts
from ..simulation._piecewise import Piecewise
from ._shared import Solver, origin, restated, through


def _start(rewritten: Definition, guess: Trajectory | None) -> Trajectory | None:
    """Solvers match a guess by name, so one of another problem needs only its own links."""
    if guess is None or not guess._definition.delayed:
        return guess
    if earlier := origin(guess, rewritten):
        return earlier
    own, p, controls = lowered(guess._definition, guess._p, guess._controls)
    return Trajectory(own, p, guess._states, linked(own, controls, guess._states), guess.cost)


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


def _back(stated: Definition, copies: list[Copy], solution: Solution) -> Solution:
    """Lags and dates are numbers in the lowered problem, which therefore knows no sensitivity to them."""
    return restated(
        stated,
        solution,
        states=narrowed(solution._states, len(stated.states)),
        controls=narrowed(solution._controls, len(stated.controls)),
        costates=_costates(stated, copies, solution._evidence.costates),
        sensitivities=solution.sensitivities | dict.fromkeys(stated.date_parameters, math.nan),
    )


def solve_delays(inner: Solver, definition: Definition, guess: Trajectory | None, options: Options) -> Solution:
    if not definition.delayed:
        return inner(definition, guess, options)
    rewritten, copies = with_copies(definition.lowered)
    return through(lambda: inner(rewritten, _start(rewritten, guess), options), partial(_back, definition, copies))

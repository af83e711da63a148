"""A problem with delays, as one with links."""

from __future__ import annotations

import math
from functools import partial

from ..modeling._definition import Definition
from ..results._solution import Solution
from ..results._trajectory import Trajectory
from ..simulation._links import linked, narrowed, widened
from ._shared import Options, Solver, origin, restated, through


def _start(stated: Definition, guess: Trajectory | None) -> Trajectory | None:
    """Solvers match a guess by name, so one of another problem can go as it is."""
    if guess is None or (earlier := origin(guess, stated.lowered)) is not None:
        return guess and earlier
    own = guess._definition
    if not own.delayed:
        return guess
    controls = linked(own.lowered, widened(guess._controls, len(own.lowered.controls)), guess._states)
    return Trajectory(own.lowered, own.lowered_p(guess._p), guess._states, controls, guess.cost)


def _back(stated: Definition, solution: Solution) -> Solution:
    """Lags and dates are numbers in the lowered problem, which therefore knows no sensitivity to them."""
    return restated(
        stated,
        solution,
        controls=narrowed(solution._controls, len(stated.controls)),
        sensitivities=solution.sensitivities | dict.fromkeys(stated.date_parameters, math.nan),
    )


def solve_delays(inner: Solver, definition: Definition, guess: Trajectory | None, options: Options) -> Solution:
    if not definition.delayed:
        return inner(definition, guess, options)
    return through(lambda: inner(definition.lowered, _start(definition, guess), options), partial(_back, definition))

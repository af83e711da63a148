"""Steps that are short enough for the explicit Runge-Kutta method to be stable, and the limits on their number."""

from __future__ import annotations

import math

import numpy as np

from .._errors import SolveError
from ..modeling._definition import Definition
from ..results._trajectory_data import simulate
from ._progress import Progress
from ._reasons import why_too_stiff
from ._settings import STABILITY
from .passes._delays import longest_step
from .passes._grid import SweepIterate
from .passes._sweep import PontryaginSweep


def stable_sweep(definition: Definition, iterate: SweepIterate, progress: Progress) -> PontryaginSweep:
    """The sweep of `iterate`, after its rough steps have been halved until none is left."""
    finer = iterate
    for _ in range(STABILITY.cutting_rounds):
        progress.check_clock()
        sweep = PontryaginSweep(definition, finer)
        rough = sweep.roughness > STABILITY.stable
        if not rough.any():
            return sweep
        first_rough_time = sweep.grid.edges[rough.argmax()]
        to_halve = rough & can_be_cut(sweep) & _worth_cutting(sweep)
        if not to_halve.any() or sweep.grid.step_count + to_halve.sum() > most_steps(definition):
            break
        finer = finer.split(np.where(to_halve, 2, 1))
    check_equations(definition, iterate, progress)
    raise SolveError(why_too_stiff(first_rough_time, most_steps(definition)))


def _worth_cutting(sweep: PontryaginSweep) -> np.ndarray:
    """By step. Roughness after a blow-up says nothing, so there only steps about as long as its own are cut."""
    widths = sweep.grid.widths
    worth = np.ones(len(widths), dtype=bool)
    blown_up = sweep.roughness > STABILITY.blown_up
    if not blown_up.any():
        return worth
    first = int(blown_up.argmax())
    worth[first:] = widths[first:] > STABILITY.similar_width * widths[first]
    if len(widths) > STABILITY.many_steps:
        worth[first + max(STABILITY.steps_after_blow_up, first) :] = False
    return worth


def can_be_cut(sweep: PontryaginSweep) -> np.ndarray:
    """By step: whether it is long enough."""
    return sweep.grid.widths > STABILITY.shortest * sweep.definition.schedule.slack


def most_steps(definition: Definition) -> int:
    affordable = min(STABILITY.most_steps, STABILITY.most_values // len(definition.states))
    fewest_possible = math.ceil((definition.horizon[1] - definition.start_time) / longest_step(definition))
    needed = STABILITY.steps_per_phase * (len(definition.schedule.breaks) + fewest_possible)
    return max(affordable, needed)


def check_equations(definition: Definition, iterate: SweepIterate, progress: Progress) -> None:
    """If the fault is in the equations, the simulator raises an error that names it."""
    simulate(definition, iterate.p, iterate.policy, progress.deadline)

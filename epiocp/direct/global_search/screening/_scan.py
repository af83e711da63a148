"""How far each control and free value is worth moving. A bound says where a value may lie, not how large it is.

1. The policy of doing nothing is simulated. That is the origin.
2. Each group of controls, and each free value, is moved from it along a ray, up and down, a decade at a time.
3. Its effects on the equations, the costs and the constraints are read off along the course at the origin.
4. Its step is the move at which those effects overwhelm the states, or cease to grow.

That takes one simulation, and knows no units.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...._errors import EquationError
from ....modeling._definition import Definition
from ....modeling._structure import free_slots, free_values, structure
from ....modeling.expressions._expression import Expr
from ....modeling.expressions._graph import symbols
from ....modeling.expressions._values import middle
from ....simulation._piecewise import Piecewise
from ..._job import Job
from .._settings import SCREENING
from ._candidates import Candidate, simulate
from ._directions import ControlScales, SearchDirection, first_crossing
from ._effects import HUGE, Effects, effects_of, free_value_names

_BOUNDED_LEVELS = 10.0 ** np.arange(-48, 1)  # shares of the way to a bound
_OPEN_LEVELS = 10.0 ** np.arange(-36, 37)  # distances, where there is no bound
_BASELINE_SEGMENTS = 3


class _Ray(NamedTuple):
    """The points at which `members`, places among the unknowns, have moved by each of `levels` times `unit`."""

    members: np.ndarray
    unit: np.ndarray
    is_bounded: bool

    @property
    def levels(self) -> np.ndarray:
        return _BOUNDED_LEVELS if self.is_bounded else _OPEN_LEVELS

    def points(self, origin: np.ndarray) -> np.ndarray:
        """(levels, unknowns)"""
        points = np.tile(origin, (len(self.levels), 1))
        points[:, self.members] += self.levels[:, None] * self.unit
        return points


def short_final_time(definition: Definition) -> float:
    """An early one, for a course that blows up before the later ones."""
    earliest, latest = definition.horizon
    return earliest + (latest - earliest) / SCREENING.short_horizon_divisor


def _neutral_numbers(definition: Definition) -> list[np.ndarray]:
    """Choices of `p`: with the free values as near to 0 as they may be, and then in the middles of their ranges."""
    slots = free_slots(definition)
    if not len(slots):
        return [definition.p]
    nearest_zero = definition.p.copy()
    nearest_zero[slots] = [np.clip(0.0, free.lower, free.upper) for free in definition.free.values()]
    central = definition.p.copy()
    central[slots] = [middle(free.lower, free.upper) for free in definition.free.values()]
    return [nearest_zero, central]


def _baseline(job: Job) -> Candidate | None:
    """The course of doing nothing; or, where that is undefined, of doing a little. None if neither can be simulated."""
    definition = job.definition
    earliest, latest = definition.horizon
    for end in dict.fromkeys([(earliest + latest) / 2, short_final_time(definition)]):
        edges = np.linspace(definition.start_time, end, _BASELINE_SEGMENTS + 1)
        for numbers in _neutral_numbers(definition):
            p = np.append(numbers[:-1], end)
            try:
                off = np.tile(definition.off(p), (_BASELINE_SEGMENTS, 1, 1))
                return simulate(job, p, Piecewise(edges, off))
            except EquationError:
                continue
    return None


def _active_unknowns(definition: Definition) -> np.ndarray:
    """By unknown: whether it acts on the course. Every input is taken to."""
    inputs = np.ones(len(definition.inputs), dtype=bool)
    names = free_value_names(definition)
    if not names:
        return inputs
    roots = [*definition.rates.values(), definition.running_cost]
    roots += [jump for impulse in definition.impulses for jump in impulse.jumps.values()]
    roots += [value for value in definition.initial.values() if isinstance(value, Expr)]
    acting = {symbol.name for symbol in symbols(roots)} | set(definition.initial)
    return np.append(inputs, [name in acting for name in names])


def _rays(definition: Definition, p: np.ndarray, origin: np.ndarray) -> list[_Ray]:
    """For each group, up and then down: one of the members with a bound on that side, and one of those without."""
    names = free_value_names(definition)
    lower, upper = definition.bounds(p)
    lower = np.append(lower, [definition.free[name].lower for name in names])
    upper = np.append(upper, [definition.free[name].upper for name in names])
    groups = np.array([name.partition("[")[0] for name in definition.inputs] + names)

    rays = []
    for group in dict.fromkeys(groups):
        for room in (upper - origin, lower - origin):
            can_move = (groups == group) & (room != 0)
            bounded = np.flatnonzero(can_move & ~np.isinf(room))
            unbounded = np.flatnonzero(can_move & np.isinf(room))
            if len(bounded):
                rays.append(_Ray(bounded, room[bounded], is_bounded=True))
            if len(unbounded):
                rays.append(_Ray(unbounded, np.sign(room[unbounded]), is_bounded=False))
    return rays


def _affected(effects: np.ndarray) -> np.ndarray:
    """The channels, or rows, on which there is any effect."""
    return np.asarray(effects[effects.max(axis=1, initial=0) > 0])


def _levels_reaching(ray: _Ray, effects: np.ndarray, height: float, share_of_largest: float) -> list[float]:
    """By channel: the level at which its effect reaches `height`, or that share of its largest if that is less."""
    return [first_crossing(ray.levels, row, min(height, share_of_largest * row.max())) for row in effects]


def _useful_range(ray: _Ray, effects: Effects) -> tuple[float, float]:
    """The level that is barely felt, and the one past which there is little more to gain."""
    on_states = _affected(effects.on_states)
    on_objectives = _affected(effects.on_objectives)

    # Most often an unknown has done all that it can once it overwhelms every state that it acts on. The first screen
    # checks that, with policies that go further.
    deciding = on_states if len(on_states) else on_objectives
    highest = max(_levels_reaching(ray, deciding, SCREENING.overwhelming_effect, SCREENING.saturation), default=1.0)
    if ray.is_bounded and SCREENING.overwhelming_effect * highest >= 1:
        highest = 1.0  # the bound is not far off, so go all the way

    on_all = np.vstack([on_states, on_objectives])
    lowest = min([highest, *_levels_reaching(ray, on_all, SCREENING.least_effect, SCREENING.least_effect)])
    return lowest, highest


def _direction(definition: Definition, ray: _Ray, effects: Effects) -> SearchDirection:
    """From the `effects` at the points of `ray`."""
    form = structure(definition)
    of_controls = bool(ray.members[0] < len(definition.inputs))
    bounding = form.path_controls.any(axis=1) if of_controls else ~form.path_states
    room_taken = np.nan_to_num(effects.room_taken[bounding].max(axis=0, initial=0), nan=HUGE)
    feasible = first_crossing(ray.levels, room_taken, height=1.0)
    lowest, highest = _useful_range(ray, effects)
    return SearchDirection(
        members=ray.members,
        of_controls=of_controls,
        step=ray.unit * highest,
        least_share=lowest / highest,
        feasible_share=min(feasible / highest, 1.0),
        largest_share=min(ray.levels[-1], feasible) / highest,
        scanned_shares=ray.levels / highest,
        direct_costs=effects.direct_costs,
    )


def control_scales(job: Job) -> ControlScales:
    definition = job.definition
    baseline = _baseline(job)
    p = definition.p if baseline is None else baseline.p
    origin = np.append(definition.off(p), p[free_values(definition)])
    input_count = len(definition.inputs)
    is_active = _active_unknowns(definition)
    rays = _rays(definition, p, origin)
    if not rays:
        return ControlScales(p, origin, input_count, is_active, directions=[])

    points = np.vstack([origin, *(ray.points(origin) for ray in rays)])
    effects = effects_of(definition, p, baseline, points)
    directions = []
    first = 1  # past the origin
    for ray in rays:
        stop = first + len(ray.levels)
        directions.append(_direction(definition, ray, effects.at(slice(first, stop))))
        first = stop
    cost_size = 0.0 if baseline is None else baseline.cost_size
    return ControlScales(p, origin, input_count, is_active, directions, cost_size)

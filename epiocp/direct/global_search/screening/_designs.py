"""The simple policies that are screened: constant levels over decades, pulses, and spreads of the free values.

A *design* is such a policy as an array, (periods, unknowns). A free value is the same in every period. A *level* is
a multiple of a direction's feasible step.
"""

from __future__ import annotations

import math
from itertools import combinations

import numpy as np

from ....search._sampler import even_points
from ._directions import ControlScales, SearchDirection

KNOTS = np.array([0, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1])  # of the horizon; a policy is constant between them
_PERIODS = len(KNOTS) - 1

_LEVELS = (1e-6, 1e-4, 1e-3, 1e-2, 0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 1.0)
_COVERED_DECADES = 4  # a direction that is felt more decades below its step gets further low levels
_HIGHEST_LOW_LEVEL = 1e-3
_MOST_LOW_LEVELS = 12
_COSTLY = 0.5  # where less than this level is affordable, there are further levels just below the affordable one
_BELOW_AFFORDABLE = 1.35 ** -np.arange(11.0)  # they are close together, since a valley can be narrower than a decade

_PULSES = ((0, 1), (0, 2), (0, 3), (0, 4), (1, 3), (2, 3), (2, 5), (3, 5))  # from and to which knot
_PULSE_LEVELS = (0.4, 1.0)  # of twice the affordable level
_MOST_PAIRS = 16  # of directions that are tried together, at the lower of those levels

_MIXES = 16  # designs in which each direction has a level of its own, and twice as many again for each free value
_MOST_MIXED_VALUES = 3  # further free values add no mixes
_MIX_FLOOR = 1e-2  # a spread over decades goes down to this level at least

LENGTHENINGS = np.array([1e1, 1e2, 1e3, 1e4, 1e6, 1e9])  # multiples of the steps, in `outer_designs`


def _affordable_level(scales: ControlScales, directions: list[SearchDirection]) -> float:
    """The least level at which one of `directions` costs, by itself, as much as doing nothing. It is at most 1."""
    if not scales.cost_size:
        return 1.0
    levels = [direction.share_costing(scales.cost_size) / direction.feasible_share for direction in directions]
    return min([1.0, *levels])


def _strongest_pulse(scales: ControlScales, directions: list[SearchDirection]) -> float:
    return min(1.0, 2 * _affordable_level(scales, directions))


def _joint_levels(scales: ControlScales) -> np.ndarray:
    """The rising levels, above 0, at which all the active directions are tried together."""
    directions = scales.active_directions
    levels = list(_LEVELS)

    least = min(direction.least_level for direction in directions)
    decades = math.ceil(-math.log10(least))
    if decades > _COVERED_DECADES:
        about_one_a_decade = min(decades - 2, _MOST_LOW_LEVELS)
        levels.extend(np.geomspace(least, _HIGHEST_LOW_LEVEL, about_one_a_decade))

    affordable = _affordable_level(scales, directions)
    if affordable < _COSTLY:
        levels.extend(affordable * _BELOW_AFFORDABLE)
    return np.unique(levels)


def constant_levels(scales: ControlScales) -> np.ndarray:
    """The levels of the first rows of `inner_designs`, in which all directions move together. The first is 0."""
    if not scales.active_directions:
        return np.zeros(1)
    return np.append(0.0, _joint_levels(scales))


def _joint_step(scales: ControlScales, directions: list[SearchDirection]) -> np.ndarray:
    """By unknown: the feasible steps of all `directions`. Where an unknown can go both ways, the first one counts."""
    step = np.zeros(len(scales.origin))
    for direction in reversed(directions):
        step[direction.members] = direction.feasible_step
    return step


def _joint_steps(scales: ControlScales, directions: list[SearchDirection]) -> np.ndarray:
    """One such step; or two, up and down, if any unknown can go both ways."""
    upwards = _joint_step(scales, directions)
    downwards = _joint_step(scales, directions[::-1])
    return np.unique([upwards, downwards], axis=0)


def _mixes(scales: ControlScales, directions: list[SearchDirection], places: np.ndarray) -> np.ndarray:
    """(mixes, unknowns), from `places` in the unit cube, (mixes, directions).

    Each direction has a level of its own: evenly spread in half of the mixes, and over decades in the others.
    """
    lowest = np.array([min(direction.least_level, _MIX_FLOOR) for direction in directions])
    # The places are divided by halves and not by turns, since every other point of an even sequence is not even.
    half = len(places) // 2
    levels = np.vstack([places[:half], lowest ** places[half:]])
    mixes = np.tile(scales.origin, (len(places), 1))
    for direction, level in zip(directions, levels.T, strict=True):
        mixes[:, direction.members] += level[:, None] * direction.feasible_share * direction.step
    return mixes


def _alone_and_in_pairs(scales: ControlScales, directions: list[SearchDirection]) -> list[np.ndarray]:
    """Blocks of constants. One control may act only with another, and with only one of its signs.

    These take the place of mixes where there are only controls, so that a plain solve need not load the sampler.
    """
    steps = [_strongest_pulse(scales, [direction]) * _joint_step(scales, [direction]) for direction in directions]
    blocks = [scales.origin + np.outer(_PULSE_LEVELS, step) for step in steps]
    if len(steps) > 2:  # two are tried together anyway
        pairs = [one + other for one, other in combinations(steps, 2) if not (one * other).any()]
        blocks += [scales.origin + np.outer(min(_PULSE_LEVELS), pair) for pair in pairs[:_MOST_PAIRS]]
    return blocks


def _constants(scales: ControlScales) -> np.ndarray:
    """(policies, unknowns): the origin, then all directions together, and then each at a level of its own."""
    directions = scales.active_directions
    rows = [scales.origin[None]]
    if directions:
        levels = _joint_levels(scales)
        rows += [scales.origin + levels[:, None] * step for step in _joint_steps(scales, directions)]
    if len(directions) < 2:
        return np.vstack(rows)

    of_values = [direction for direction in directions if not direction.of_controls]
    if of_values:
        count = _MIXES * (1 + 2 * min(len(of_values), _MOST_MIXED_VALUES))
        rows.append(_mixes(scales, directions, even_points(count, len(directions))))
    else:
        rows += _alone_and_in_pairs(scales, directions)
    return np.vstack(rows)


def _pulses(scales: ControlScales) -> list[np.ndarray]:
    """Blocks of designs in which the controls act only early, only late or in between."""
    directions = scales.active_directions
    of_controls = [direction for direction in directions if direction.of_controls]
    of_values = [direction for direction in directions if not direction.of_controls]
    if not of_controls:
        return []

    periods = np.arange(_PERIODS)
    is_on = np.array([(periods >= first) & (periods < stop) for first, stop in _PULSES])[..., None]
    strongest = _strongest_pulse(scales, of_controls)
    values_halfway = _joint_step(scales, of_values) / 2
    blocks = []
    for step in _joint_steps(scales, of_controls):
        moves = is_on * step * strongest + values_halfway
        blocks += [scales.origin + level * moves for level in _PULSE_LEVELS]
    return blocks


def inner_designs(scales: ControlScales) -> np.ndarray:
    """Those within one step of the origin, (policies, periods, unknowns). The first does nothing."""
    constants = np.repeat(_constants(scales)[:, None], _PERIODS, axis=1)
    return np.concatenate([constants, *_pulses(scales)])


def outer_designs(scales: ControlScales) -> np.ndarray:
    """Constant policies at `LENGTHENINGS` times the steps, or none if the bounds leave no room.

    The scan sees only direct effects, and an effect may come at second hand.
    """
    directions = [direction for direction in scales.active_directions if direction.can_lengthen]
    count = len(LENGTHENINGS) if directions else 0
    designs = np.tile(scales.origin, (count, _PERIODS, 1))
    for direction in reversed(directions):
        shares = np.minimum(LENGTHENINGS, direction.largest_share)[:, None, None]
        designs[..., direction.members] = scales.origin[direction.members] + shares * direction.step
    return designs


def further_designs(scales: ControlScales, count: int, skip: int) -> np.ndarray:
    """Those in which the controls take a level of their own in each period: `count` of them, after the first `skip`."""
    if not scales.directions:
        return np.tile(scales.origin, (1, _PERIODS, 1))
    places = even_points(count, _PERIODS * len(scales.directions), skip)
    periods = [_mixes(scales, scales.directions, of_period) for of_period in np.hsplit(places, _PERIODS)]
    designs = np.stack(periods, axis=1)
    designs[..., scales.input_count :] = designs[:, :1, scales.input_count :]
    return designs

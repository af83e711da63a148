"""The simple policies that are screened: levels over decades, windows, and spreads of the free values."""

from __future__ import annotations

import math

import numpy as np

from ....search._sampler import even_points
from ._scan import Lever, Reach

KNOTS = np.array([0, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1])  # of the horizon; a policy is constant between them
PERIODS = len(KNOTS) - 1
_LEVELS = (1e-6, 1e-4, 1e-3, 1e-2, 0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 1.0)
_RUNGS = 1.35 ** -np.arange(11.0)  # shares of what is affordable: a valley can be narrower than a decade
_MOST_DECADES = 12  # that are added below those, for a lever that is felt far below its reach
# From and to which knot: early, late and in between.
_WINDOWS = ((0, 1), (0, 2), (0, 3), (0, 4), (1, 3), (2, 3), (2, 5), (3, 5))
_WINDOW_LEVELS = (0.4, 1.0)
BEYOND = np.array([1e1, 1e2, 1e3, 1e4, 1e6, 1e9])
_MIXES = 16  # settings of several controls together, and as many again for each of the first few free values


def _affordable(reach: Reach, levers: list[Lever]) -> float:
    """The share of the levers' reach that costs, by itself, as much as doing nothing."""
    return min([1.0, *(lever.costing(reach.size) / lever.allowed for lever in levers if reach.size)])


def _ladder(levers: list[Lever], affordable: float) -> np.ndarray:
    least = min(lever.least / lever.allowed for lever in levers)
    decades = math.ceil(-math.log10(least))
    low = np.geomspace(least, 1e-3, min(decades - 2, _MOST_DECADES)) if decades > 4 else np.zeros(0)
    return np.unique([*_LEVELS, *low, *(affordable * _RUNGS if affordable < 0.5 else [])])


def rungs(reach: Reach, moving: np.ndarray) -> np.ndarray:
    """The levels of the first `designs`, in which all the levers move together."""
    levers = [lever for lever in reach.levers if moving[lever.members].any()]
    return np.append(0.0, _ladder(levers, _affordable(reach, levers)) if levers else [])


def _mixes(reach: Reach, levers: list[Lever], places: np.ndarray) -> np.ndarray:
    """Each lever at a level of its own: evenly spread in half of the mixes, and over decades in the others.

    `places` are points of the unit cube, (mixes, levers).
    """
    count = len(places)
    lowest = np.array([min(lever.least / lever.allowed, 1e-2) for lever in levers])
    # By halves, not by turns: every other point of an even sequence is not even.
    shares = np.vstack([places[: count // 2], lowest ** places[count // 2 :]])
    settings = np.tile(reach.rest, (count, 1))
    for lever, share in zip(levers, shares.T, strict=True):
        settings[:, lever.members] += share[:, None] * lever.allowed * lever.stride
    return settings


def designs(reach: Reach, controls: int, moving: np.ndarray) -> np.ndarray:
    """(policies, periods, unknowns), the first of them doing nothing. A free value is the same in every period.

    Of the unknowns, the first `controls` are controls; only those that are `moving` act on the states.
    """
    levers = [lever for lever in reach.levers if moving[lever.members].any()]
    own = [lever for lever in levers if lever.members[0] < controls]
    free = [lever for lever in levers if lever.members[0] >= controls]

    def together(chosen: list[Lever]) -> np.ndarray:
        stride = np.zeros(len(reach.rest))
        for lever in reversed(chosen):  # where a control can go both ways, the first lever counts
            stride[lever.members] = lever.allowed * lever.stride
        return stride

    constant = [reach.rest[None]]
    windows = []
    if levers:
        strides = np.unique([together(levers), together(levers[::-1])], axis=0)
        constant += [reach.rest + _ladder(levers, _affordable(reach, levers))[:, None] * stride for stride in strides]
    if own:
        inside = np.array([(np.arange(PERIODS) >= a) & (np.arange(PERIODS) < b) for a, b in _WINDOWS])[..., None]
        top = min(1.0, 2 * _affordable(reach, own))
        for stride in np.unique([together(own), together(own[::-1])], axis=0):
            windows += [reach.rest + level * (inside * stride * top + together(free) / 2) for level in _WINDOW_LEVELS]
    if len(levers) > 1 and free:
        constant.append(_mixes(reach, levers, even_points(_MIXES * (1 + 2 * min(len(free), 3)), len(levers))))
    elif len(levers) > 1:
        for lever in levers:
            top = min(1.0, 2 * _affordable(reach, [lever]))
            constant.append(reach.rest + top * np.outer(_WINDOW_LEVELS, together([lever])))
    return np.concatenate([np.repeat(np.vstack(constant)[:, None], PERIODS, axis=1), *windows])


def beyond(reach: Reach, moving: np.ndarray) -> np.ndarray:
    """Constant policies at `BEYOND` times the reach, if the bounds leave room. An effect may come at second hand."""
    levers = [lever for lever in reach.levers if moving[lever.members].any() and lever.beyond > 1]
    settings = np.tile(reach.rest, (len(BEYOND) * bool(levers), PERIODS, 1))
    for lever in reversed(levers):
        settings[..., lever.members] = (
            reach.rest[lever.members] + np.minimum(BEYOND, lever.beyond)[:, None, None] * lever.stride
        )
    return settings


def further(reach: Reach, controls: int, count: int, skip: int) -> np.ndarray:
    """More policies, in which the controls take a level of their own in each period."""
    if not reach.levers:
        return np.tile(reach.rest, (1, PERIODS, 1))
    places = even_points(count, PERIODS * len(reach.levers), skip)
    periods = [_mixes(reach, reach.levers, part) for part in np.hsplit(places, PERIODS)]
    settings = np.stack(periods, axis=1)
    settings[..., controls:] = settings[:, :1, controls:]
    return settings

"""What delays add to a sweep.

Forward, by the method of steps: the steps go in blocks no longer than the shortest lag of a state, so that a block's
delayed inputs are known before it begins. Backward, a state or control at t also acts on H one lag later, as the
delayed input y. So ∂H/∂y(t + lag) is added to its slope at t: these are the advanced terms.

A lag need not be a whole number of steps, so each shifted function is projected on to the steps' parabolas.
`NoDelays` does nothing in place of each of these, so the passes need not ask which kind of problem they have.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise
from weakref import WeakKeyDictionary

import numpy as np

from ...modeling._definition import Definition
from ...simulation._delays import LagGroup, by_lag
from .._settings import STABILITY
from ..hamiltonian._hamiltonian import AdvancedEffect, Points, Slopes
from ._grid import NODE_COUNT, Grid
from ._projection import Projection

_ALL_STEPS = slice(None)


class DelayedTerms:
    """A problem's delayed inputs on one grid. Arrays are (steps, 3, columns), and `by_input` is ∂H/∂u.

    Attributes:
        blocks: Runs of steps, in order, none of which has a delayed input that reads its own states.
    """

    def __init__(self, definition: Definition, grid: Grid) -> None:
        edges = grid.edges
        self._edges = edges
        self._columns = [delayed.column for delayed in definition.delayed_inputs]
        self._of_states = by_lag(definition.delayed_inputs, of_state=True)
        self._of_controls = by_lag(definition.delayed_inputs, of_state=False)
        lags = {*self._of_states, *self._of_controls}
        middles = (edges[:-1] + edges[1:]) / 2
        self._delay = {lag: Projection(edges, edges, shift=lag) for lag in lags}
        self._advance = {lag: Projection(edges, edges, shift=-lag) for lag in lags}
        self._in_history = {lag: middles < edges[0] + lag for lag in lags}
        self._share_of_lag = grid.widths / longest_step(definition)
        self.blocks = _blocks(edges, longest_step(definition))

    def with_delayed_controls(self, u: np.ndarray) -> np.ndarray:
        """A copy of `u` with the inputs that are delayed controls filled in."""
        inputs = u.copy()
        self._fill(inputs, self._of_controls, u, _ALL_STEPS)
        return inputs

    def fill_delayed_states(self, inputs: np.ndarray, states: np.ndarray, block: slice) -> None:
        """Fill in the inputs of one block that are delayed states, from the states before it."""
        self._fill(inputs, self._of_states, states, block)

    def fill_advanced(self, advanced: np.ndarray, by_input: np.ndarray, block: slice) -> None:
        """Fill in the advanced terms of one block's adjoint equations, from the slopes after it."""
        advanced[block] = self._advanced(self._of_states, by_input, advanced.shape[2], block)

    def with_advanced_controls(self, points: Points, slopes: Slopes) -> tuple[Points, Slopes]:
        """H at every node, with what the controls there do to it one lag later."""
        slope = self._advanced_at_points(slopes.by_control)
        curvature = self._advanced_at_points(slopes.curvature)
        whole_points = replace(points, advanced=AdvancedEffect(points.u, slope, curvature))
        whole_slopes = replace(slopes, by_control=slopes.by_control + slope, curvature=slopes.curvature + curvature)
        return whole_points, whole_slopes

    def roughness(self, errors: np.ndarray) -> np.ndarray:
        """The steps' own errors, raised so that a step near a lag's length is cut, and a longer one is not trusted."""
        floor = np.zeros(len(errors))
        floor[self._share_of_lag > STABILITY.near_lag] = 2 * STABILITY.rough
        floor[self._share_of_lag > 1] = 2 * STABILITY.untrusted
        return np.maximum(errors, floor)

    def from_halves(
        self, inputs: np.ndarray, halves: Grid, half_inputs: np.ndarray, half_advanced: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`inputs` with the delayed ones of a sweep on half steps, and that sweep's advanced terms, on this grid."""
        to_whole_steps = Projection(halves.edges, self._edges)
        joined = inputs.copy()
        joined[..., self._columns] = to_whole_steps(half_inputs, self._columns)
        every_state = list(range(half_advanced.shape[2]))
        return joined, to_whole_steps(half_advanced, every_state)

    def _fill(self, inputs: np.ndarray, delays: dict[float, LagGroup], values: np.ndarray, steps: slice) -> None:
        for lag, (columns, sources) in delays.items():
            # Until its lag has passed, the equations read the history instead, and the input only needs a safe value.
            in_history = self._in_history[lag][steps, None, None]
            delayed = self._delay[lag](values, sources, steps)
            inputs[steps, :, columns] = np.where(in_history, values[0, 0, sources], delayed)

    def _advanced(self, delays: dict[float, LagGroup], by_input: np.ndarray, width: int, steps: slice) -> np.ndarray:
        """For each of `width` sources, the sum of `by_input` one lag later over the inputs that repeat it."""
        result = np.zeros((len(by_input[steps]), NODE_COUNT, width))
        for lag, (columns, sources) in delays.items():
            result[..., sources] += self._advance[lag](by_input, columns, steps)
        return result

    def _advanced_at_points(self, by_input: np.ndarray) -> np.ndarray:
        """The same for the controls, from H's slopes or its curvatures with one node to a row."""
        width = by_input.shape[1]
        by_step = by_input.reshape(-1, NODE_COUNT, width)
        return self._advanced(self._of_controls, by_step, width, _ALL_STEPS).reshape(by_input.shape)


class NoDelays:
    """`DelayedTerms` for a problem that has none. Its advanced terms are arrays with no columns."""

    blocks = (_ALL_STEPS,)

    def with_delayed_controls(self, u: np.ndarray) -> np.ndarray:
        return u

    def fill_delayed_states(self, inputs: np.ndarray, states: np.ndarray, block: slice) -> None:
        pass

    def fill_advanced(self, advanced: np.ndarray, by_input: np.ndarray, block: slice) -> None:
        pass

    def with_advanced_controls(self, points: Points, slopes: Slopes) -> tuple[Points, Slopes]:
        return points, slopes

    def roughness(self, errors: np.ndarray) -> np.ndarray:
        return errors

    def from_halves(
        self, inputs: np.ndarray, halves: Grid, half_inputs: np.ndarray, half_advanced: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return inputs, half_advanced[::2]


# The projections are costly, and many sweeps share a grid. A grid serves only one problem.
_BY_GRID: WeakKeyDictionary[Grid, DelayedTerms] = WeakKeyDictionary()


def delayed_terms(definition: Definition, grid: Grid) -> DelayedTerms | NoDelays:
    if not definition.delayed_inputs:
        return NoDelays()
    if grid not in _BY_GRID:
        _BY_GRID[grid] = DelayedTerms(definition, grid)
    return _BY_GRID[grid]


def longest_step(definition: Definition) -> float:
    """The shortest lag of a state, or infinity. A longer step would need its own states as inputs."""
    return min((delayed.lag for delayed in definition.delayed_inputs if delayed.of_state), default=np.inf)


def _blocks(edges: np.ndarray, longest: float) -> list[slice]:
    """Each is as long as `longest` allows, and has at least one step."""
    furthest_edge = np.searchsorted(edges, edges + longest, side="right") - 1
    cuts = [0]
    while cuts[-1] < len(edges) - 1:
        first = cuts[-1]
        cuts.append(max(int(furthest_edge[first]), first + 1))
    return [slice(first, last) for first, last in pairwise(cuts)]


def with_random_delayed_inputs(
    definition: Definition, u: np.ndarray, typical: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Random controls, (points, inputs), with delayed inputs to match. A delayed state gets the size of `typical`."""
    inputs = u.copy()
    for delayed in definition.delayed_inputs:
        if delayed.of_state:
            size = np.abs(typical[:, delayed.column]).max() or 1.0
            inputs[:, delayed.column] = size * random.uniform(size=len(u))
        else:
            inputs[:, delayed.column] = u[:, delayed.source]
    return inputs


def now_or_delayed(definition: Definition, holds: np.ndarray) -> np.ndarray:
    """By input: whether something `holds` for it or, if it is a control, for any delayed input that repeats it."""
    result = holds.copy()
    for delayed in definition.delayed_inputs:
        if not delayed.of_state:
            result[delayed.source] |= holds[delayed.column]
    return result

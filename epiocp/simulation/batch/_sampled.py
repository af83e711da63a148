"""Expressions along the runs of a batch, from the samples of their states and inputs: peaks and terminal costs."""

from __future__ import annotations

import numpy as np

from ...modeling._capping import with_stand_ins
from ...modeling._definition import Definition
from ...modeling._evaluate import evaluate
from ...modeling._expression import Expr
from .._faults import point
from .._piecewise import highest_of, sample_times

_JUST_BEFORE = 1e-11  # of the horizon: an input that breaks at the very end keeps the value that it had before


class SampledRuns:
    """`states` is (members, segments, samples, states), and `inputs` is alike, though one member may stand for all."""

    def __init__(
        self, definition: Definition, p: np.ndarray, edges: np.ndarray, states: np.ndarray, inputs: np.ndarray
    ) -> None:
        self._definition = definition
        self._shape = states.shape[:-1]
        self._middles = (edges[:-1, None] + edges[1:, None]) / 2
        self._values = point(definition, p.T[..., None, None], sample_times(edges), states, inputs)

    def along(self, expressions: list[Expr]) -> list[np.ndarray]:
        """The course of each: (members, segments, samples)."""
        courses = evaluate(expressions, self._values, regime=self._middles)
        return [np.broadcast_to(course, self._shape) for course in courses]

    def highest(self, course: np.ndarray) -> np.ndarray:
        """By member, the top of the polynomials through the samples of `course`."""
        return highest_of(course).max(axis=-1)

    def peaks(self) -> list[np.ndarray]:
        """For each peak in the terminal cost, its height by member."""
        courses = self.along([node.args[0] for node in self._definition.peaks])
        return [self.highest(course) for course in courses]


def terminal_costs(
    definition: Definition,
    p: np.ndarray,
    end: np.ndarray | float,
    final_states: np.ndarray,
    final_inputs: np.ndarray,
    peaks: list[np.ndarray],
) -> np.ndarray:
    """By member, or one for all if it is a constant."""
    cost = definition.terminal_cost
    values = point(definition, p.T, end, final_states, final_inputs)
    if peaks:
        cost, stand_ins = with_stand_ins(definition)
        values |= {symbol.data.name: height for symbol, height in zip(stand_ins, peaks, strict=True)}
    just_before = end - _JUST_BEFORE * (end - definition.start_time)
    return evaluate([cost], values, regime=just_before)[0]

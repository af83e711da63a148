"""Expressions along the runs of a batch, from the samples of their states and inputs: peaks and terminal costs."""

from __future__ import annotations

import numpy as np

from ...modeling._capping import with_stand_ins
from ...modeling._definition import Definition
from ...modeling._functions import symbol_values
from ...modeling.expressions._evaluate import evaluate
from ...modeling.expressions._expression import Expr
from .._piecewise import SAMPLES, highest_of, lobatto

_JUST_BEFORE = 1e-11  # of the horizon: an input that breaks at the very end keeps the value that it had before


class SampledRuns:
    """`states` is (members, segments, samples, states), and `inputs` is alike or broadcasts to that.

    `edges` are shared, or else have a row for each member.
    """

    def __init__(
        self, definition: Definition, p: np.ndarray, edges: np.ndarray, states: np.ndarray, inputs: np.ndarray
    ) -> None:
        self._definition = definition
        self._shape = states.shape[:-1]
        left = edges[..., :-1, None]
        right = edges[..., 1:, None]
        shares = lobatto(SAMPLES)
        times = left * (1 - shares) + right * shares
        self._middles = (left + right) / 2
        self._has_length = np.diff(edges) > 0
        self._values = symbol_values(definition, p.T[..., None, None], times, states, inputs)

    def along(self, expressions: list[Expr]) -> list[np.ndarray]:
        """The course of each: (members, segments, samples)."""
        courses = evaluate(expressions, self._values, regime=self._middles)
        return [np.broadcast_to(course, self._shape) for course in courses]

    def highest(self, course: np.ndarray) -> np.ndarray:
        """By member, the top of the polynomials through the samples of `course`. A segment of no length has none."""
        return np.where(self._has_length, highest_of(course), -np.inf).max(axis=-1)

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
    values = symbol_values(definition, p.T, end, final_states, final_inputs)
    if peaks:
        cost, stand_ins = with_stand_ins(definition)
        values |= {symbol.data.name: height for symbol, height in zip(stand_ins, peaks, strict=True)}
    just_before = end - _JUST_BEFORE * (end - definition.start_time)
    return evaluate([cost], values, regime=just_before)[0]

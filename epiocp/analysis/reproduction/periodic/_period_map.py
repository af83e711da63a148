"""The map that takes a state over one period, for equations that are built from a periodic system's."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....modeling._definition import Definition
from ....modeling.expressions._evaluate import evaluate
from ....modeling.expressions._expression import Expr, as_expr
from ....modeling.models._model_data import ModelData
from ....simulation._piecewise import SAMPLES, Piecewise
from ....simulation.batch._batch import integrate_many
from ._repeating import Window
from ._system import PeriodicSystem

_RTOL = 1e-10  # slow births and deaths magnify the error of one period by a life's length over the period's
_MOST_SAMPLES = 5e6  # in one batch


class PeriodRuns(NamedTuple):
    """By lane. One that could not be integrated is NaN, and is in `reasons`."""

    final: np.ndarray  # (lane, state), after any impulses at the period's end
    samples: np.ndarray  # (lane, segment, sample, state), of the states that were asked for
    reasons: dict[int, str]


def problem_of(
    system: PeriodicSystem,
    rates: Mapping[str, Expr],
    jumps: Sequence[Mapping[str, Expr]] = (),
    *,
    compartments: Collection[str] = (),
    more_constants: Sequence[str] = (),
    other_expressions: Expr | None = None,
) -> Definition:
    """A problem without controls, for the states of `rates`. `jumps` has an entry for each of the system's impulses.

    `other_expressions` stands in as a cost, so that any input which only it uses is compiled too. The problem's times
    and numbers are yet to be set.
    """
    model = ModelData(system.model.name, symbols={"t": system.model.t})
    model.parameters = dict.fromkeys([*system.constants, *more_constants], 0.0)
    model.initial = dict.fromkeys(rates, 0.0)
    model.compartments = [name for name in rates if name in compartments]
    model.equations = dict(rates)
    model.impulses = [replace(impulse, jumps=dict(own)) for impulse, own in zip(system.impulses, jumps, strict=False)]
    for name in model.parameters:
        model.add_internal(name, "parameter")
    for name in model.initial:
        model.add_internal(name, "state")
    cost = as_expr(0) if other_expressions is None else other_expressions
    return Definition(model, cost, as_expr(0), constraints={}, start_time=system.start, final_time=system.start + 1)


def over_one_period(
    problem: Definition, window: Window, constants: np.ndarray, initial: np.ndarray, kept: int = 0
) -> PeriodRuns:
    """Integrate each row of `initial` under its row of `constants`. The first `kept` states' samples are returned.

    All rows have the same dates.
    """
    model = problem.model.copy()
    model.parameters = dict(zip(model.parameters, constants[0].tolist(), strict=True))
    problem = replace(problem, model=model, final_time=window.end)
    edges = window.edges
    no_controls = Piecewise.constant(np.zeros(0), window.start, window.end)
    p = np.column_stack([constants, initial, np.full(len(initial), window.end)])

    final = np.empty_like(initial)
    samples = np.empty((len(p), len(edges) - 1, SAMPLES, kept))
    reasons: dict[int, str] = {}
    size = max(int(_MOST_SAMPLES / (len(edges) * SAMPLES * (initial.shape[1] + 1))), 1)
    for first in range(0, len(p), size):
        lanes = slice(first, first + size)
        batch = integrate_many(problem, p[lanes], [no_controls] * len(p[lanes]), _RTOL, edges)
        final[lanes] = batch.states[:, -1, -1]
        samples[lanes] = batch.states[..., :kept]
        reasons |= {first + lane: reason for lane, reason in batch.reasons.items()}
    return PeriodRuns(_after_closing_impulses(problem, window, constants, final), samples, reasons)


def _after_closing_impulses(problem: Definition, window: Window, constants: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The simulator applies no impulse at the end of its horizon. Each reads the state from before them all."""
    values = dict(zip([*problem.parameters, *problem.states], [*constants.T, *x.T], strict=True))
    after = x.copy()
    for j in window.closing:
        jumps = problem.impulses[j].jumps
        for name, level in zip(jumps, evaluate(list(jumps.values()), values | {"t": window.end}), strict=True):
            after[:, problem.states.index(name)] = level
    return after

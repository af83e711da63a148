"""From a frame of draws to what the integrator takes: each draw's problem, numbers and policy.

`with_values` is slow beside a batched integration. Most columns only put a number into the equations, so the draws
that agree in all the other columns share one `with_values`, and one reading of the controls.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._errors import ModelError
from ...modeling._define import revalued
from ...modeling._definition import Definition
from ...modeling.expressions._calendar import by_time
from ...modeling.expressions._expression import KINKS, Expr
from ...modeling.expressions._graph import fold, symbols
from ...simulation._piecewise import Piecewise
from ...simulation.batch._integrator import initial_states
from ...simulation.single._policy import by_control, read_controls
from ...simulation.single._rule import Rule, places
from ._data import FailedDraw
from ._draws import check_columns, read_draws


class PreparedDraw(NamedTuple):
    row: int
    definition: Definition  # may be another draw's: it is right but for the numbers, which are in `p`
    p: np.ndarray
    policy: Piecewise
    rules: Mapping[str, Rule]


def read_arguments(
    definition: Definition, draws: Any, controls: Mapping[str, Any]
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """A user's draws and controls. What is wrong for every draw is refused here."""
    frame = read_draws(draws)
    check_columns(definition, frame)
    by_control(definition, controls)  # for its refusals
    return frame, {name: by_time(value, definition.calendar) for name, value in controls.items()}


def prepare_draws(
    definition: Definition, draws: pd.DataFrame, controls: Mapping[str, Any]
) -> Iterator[PreparedDraw | FailedDraw]:
    """Every row of `draws` once, in no set order."""
    columns = {name: column.to_numpy() for name, column in draws.items()}
    plain_slots = _plain_columns(definition, columns)
    structural_columns = [column for name, column in columns.items() if name not in plain_slots]
    reader = _DrawReader(definition, columns, controls)

    for rows in _rows_that_agree(structural_columns, len(draws)):
        for place, row in enumerate(rows):
            draw = reader.read(row)
            if isinstance(draw, FailedDraw):
                yield draw
            else:
                yield from _draws_like(draw, rows[place:], plain_slots, reader)
                break


class _DrawReader:
    """Reads a draw in full, as `with_values` and `simulate` would."""

    def __init__(self, definition: Definition, columns: dict[str, np.ndarray], controls: Mapping[str, Any]) -> None:
        self.columns = columns
        self._controls = controls
        # Each draw starts from the last, so that a formula which the draws replace is compiled out only once.
        self._latest = definition

    def read(self, row: int) -> PreparedDraw | FailedDraw:
        values = {name: column[row] for name, column in self.columns.items()}
        try:
            self._latest = revalued(self._latest, values)
            p, policy, rules = read_controls(self._latest, self._controls)
        except ModelError as error:
            return FailedDraw(row, str(error), refused=True)
        return PreparedDraw(row, self._latest, p, policy, rules)


def _draws_like(
    template: PreparedDraw, rows: list[int], plain_slots: dict[str, np.ndarray], reader: _DrawReader
) -> Iterator[PreparedDraw | FailedDraw]:
    """The draws in `rows`, which differ from `template` only in the plain columns."""
    definition = template.definition
    p = np.tile(template.p, (len(rows), 1))
    for name, slots in plain_slots.items():
        p[:, slots] = reader.columns[name][rows, None]

    x = initial_states(definition, p)  # (states, draws)
    has_valid_sign = (x >= 0) | ~definition.nonnegative[:, None]
    has_valid_start = (np.isfinite(x) & has_valid_sign).all(axis=0)
    for row, numbers, is_valid in zip(rows, p, has_valid_start.tolist(), strict=True):
        if is_valid:
            yield PreparedDraw(row, definition, numbers, template.policy, template.rules)
        else:
            yield reader.read(row)  # which says what is wrong


def _plain_columns(definition: Definition, columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The columns that only put a number into the equations, each with the slots of `p` that it fills."""
    slots_by_name = places(list(definition.slots))
    slot_names = np.array(list(definition.slots))
    structural = _structural_names(definition)
    plain = {}
    for name, column in columns.items():
        if name in slots_by_name and column.dtype == float:
            slots = np.ravel(slots_by_name[name])
            if structural.isdisjoint(slot_names[slots]):
                plain[name] = slots
    return plain


def _structural_names(definition: Definition) -> set[str]:
    """The slots that do more than enter the equations: they move a break, the final time or a control's limits."""
    roots: list[Any] = [definition.final_time, *_kinks_in_time(definition)]
    for control in definition.model.controls.values():
        roots += [control.lower, control.upper, control.off]
    used = symbols([root for root in roots if isinstance(root, Expr)])
    return {symbol.name for symbol in used} | {"final_time", *definition.date_parameters}


def _kinks_in_time(definition: Definition) -> list[Expr]:
    """Those whose time depends on parameters alone, such as `maximum(t - start, 0)`."""
    kinks = []

    def kinds_of_symbols(node: Expr, kinds_in_args: list[set[str]]) -> set[str]:
        kinds = {node.data.kind} if node.op == "symbol" else set().union(*kinds_in_args)
        if node.op in KINKS and kinds == {"time", "parameter"}:
            kinks.append(node)
        return kinds

    fold(definition.expressions, kinds_of_symbols)
    return kinks


def _rows_that_agree(columns: list[np.ndarray], row_count: int) -> list[list[int]]:
    """The rows, in sets that have the same value in each of `columns`."""
    rows_by_values = defaultdict(list)
    for row in range(row_count):
        key = b"".join(np.asarray(column[row]).tobytes() for column in columns)
        rows_by_values[key].append(row)
    return list(rows_by_values.values())

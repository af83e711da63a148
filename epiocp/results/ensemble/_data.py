"""An ensemble as data. `Ensemble` is the front that users get; studies and figures read this.

A draw goes by its row among all the draws, and within its `DrawGroup` by its place among the members.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._errors import ModelError, SolveError
from ...modeling._define import revalued
from ...modeling._definition import Definition
from ...simulation._piecewise import Piecewise
from .._trajectory_data import TrajectoryData

FEASIBLE = 1e-5  # of a constraint's scale: ten times what a solve allows by default, so that its own plan passes
MAX_BYTES = 4e9  # for the states of all the draws
_DRAWS_TO_ESTIMATE = 100  # from so many, the size of them all is estimated


@dataclass(frozen=True, eq=False)
class DrawGroup:
    """Draws that were simulated on the same segments."""

    rows: np.ndarray  # (members): their places among all the draws
    p: np.ndarray  # (members, slots)
    edges: np.ndarray  # (segments + 1)
    states: np.ndarray  # (members, segments, samples, states)
    controls: Sequence[Piecewise]  # by member; those with the same policy share one object
    costs: np.ndarray  # (members)
    excess: np.ndarray  # (members, constraints): the most by which each is broken
    scales: np.ndarray  # (members, constraints): what that is measured against

    def __len__(self) -> int:
        return len(self.rows)

    def select(self, members: np.ndarray) -> DrawGroup:
        return DrawGroup(
            rows=self.rows[members],
            p=self.p[members],
            edges=self.edges,
            states=self.states[members],
            controls=[self.controls[member] for member in members],
            costs=self.costs[members],
            excess=self.excess[members],
            scales=self.scales[members],
        )


class FailedDraw(NamedTuple):
    """Why a draw has no run."""

    row: int
    reason: str
    refused: bool = False  # before any simulation


DrawOutcome = DrawGroup | FailedDraw


@dataclass(frozen=True, eq=False)
class EnsembleData:
    """Each row of `draws` is in one of the `groups` or among the `failures`. A failed one is NaN in every array."""

    definition: Definition
    draws: pd.DataFrame
    groups: list[DrawGroup]
    failures: dict[int, FailedDraw]  # by row
    tolerance: float  # the share of its scale by which a constraint may be broken

    def __len__(self) -> int:
        return len(self.draws)

    @property
    def costs(self) -> np.ndarray:
        """(draws)"""
        return self._by_row([group.costs for group in self.groups])

    @property
    def excess(self) -> np.ndarray:
        """(draws, constraints): the most by which each is broken, in its own units. Negative where it holds."""
        return self._by_row([group.excess for group in self.groups], len(self.definition.constraints))

    @property
    def scales(self) -> np.ndarray:
        """(draws, constraints): what the excess is measured against."""
        return self._by_row([group.scales for group in self.groups], len(self.definition.constraints))

    @property
    def is_broken(self) -> np.ndarray:
        """(draws, constraints)"""
        return self.excess > self.tolerance * self.scales

    def labels_by_constraint(self, chosen: np.ndarray) -> dict[str, pd.Index]:
        """For each constraint, the labels of the draws that a mask of (draws, constraints) chooses."""
        return {name: self.draws.index[chosen[:, j]] for j, name in enumerate(self.definition.constraints)}

    def trajectory(self, row: int) -> TrajectoryData:
        """Of a draw that has not failed."""
        group = next(group for group in self.groups if row in group.rows)
        return self.member_trajectory(group, int(np.argmax(group.rows == row)))

    def member_trajectory(self, group: DrawGroup, member: int) -> TrajectoryData:
        row = group.rows[member]
        values = {name: column.iloc[row] for name, column in self.draws.items()}
        return TrajectoryData(
            definition=revalued(self.definition, values),
            p=group.p[member],
            states=Piecewise(group.edges, group.states[member]),
            controls=group.controls[member],
            cost=float(group.costs[member]),
        )

    @cached_property
    def longest(self) -> TrajectoryData:
        """A draw with the latest final time. It reads a user's expressions and times for all."""
        if not self.groups:
            raise SolveError(f"Every draw failed. The first: {self.failures[0].reason}")
        group = max(self.groups, key=lambda group: (group.edges[-1], -group.rows[0]))
        return self.member_trajectory(group, 0)

    def _by_row(self, by_group: list[np.ndarray], *shape: int) -> np.ndarray:
        gathered = np.full((len(self), *shape), np.nan)
        for group, values in zip(self.groups, by_group, strict=True):
            gathered[group.rows] = values
        return gathered


def collect_outcomes(
    definition: Definition, draws: pd.DataFrame, outcomes: Iterable[DrawOutcome], tolerance: float = FEASIBLE
) -> EnsembleData:
    """The record of `outcomes`, which cover each draw once, in any order. It stops early if they would not fit."""
    groups = []
    failures = {}
    kept_bytes = 0
    kept_draws = 0
    for outcome in outcomes:
        if isinstance(outcome, FailedDraw):
            failures[outcome.row] = outcome
            continue
        groups.append(outcome)
        kept_bytes += outcome.states.nbytes
        kept_draws += len(outcome)
        _check_memory(kept_bytes, kept_draws, len(draws))
    if not groups and all(failure.refused for failure in failures.values()):
        raise ModelError(failures[0].reason)
    return EnsembleData(definition, draws, groups, failures, tolerance)


def _check_memory(kept_bytes: int, kept_draws: int, draw_count: int) -> None:
    expected_bytes = kept_bytes / kept_draws * draw_count
    if kept_draws < min(_DRAWS_TO_ESTIMATE, draw_count) or expected_bytes <= MAX_BYTES:
        return
    gigabyte = 1e9
    advised_draws = int(MAX_BYTES / 2 * kept_draws / kept_bytes)
    raise ModelError(
        f"The courses of {draw_count:,} draws would fill about {expected_bytes / gigabyte:.1f} GB; "
        f"the limit is {MAX_BYTES / gigabyte:g} GB. Run {advised_draws:,} at a time, and keep what you need of each."
    )

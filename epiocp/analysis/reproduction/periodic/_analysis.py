"""The periodic R0 for many sets of numbers at once. A single one is a batch of one."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ...._errors import ModelError, warn
from ....modeling._schedule import date_lists
from ....modeling.expressions._evaluate import evaluate
from ....modeling.expressions._graph import symbols
from ....simulation.batch._members import kinds_by
from ...autonomous._freeze import freeze
from ...autonomous._generic import generic_state, generic_system
from ...autonomous._parametrised import SystemNumbers
from ...autonomous._wording import listed_with
from .._verdict import never_empties
from ..disease_free._susceptibles import SusceptibleOrigins, all_susceptible, susceptible_origins
from ._linearisation import Linearisation
from ._monodromy import BlockTask, Monodromy
from ._orbit import Orbit, OrbitFinder
from ._repeating import RateComparison, Window, first_period
from ._system import PeriodicSystem

_MOST_ROWS = 2000  # whose orbits are held at once
_SEASON_SAMPLES = 365  # times at which transmission is looked for


@dataclass(frozen=True, eq=False)
class PeriodicBatch:
    """By row. One whose R0 is not defined is NaN, and is in `refusals`."""

    by_compartment: np.ndarray  # (row, infected): the R0 of the block that each is in, or 0 if that does not transmit
    totals: np.ndarray  # how many the population conserves without infection
    refusals: dict[int, ModelError] = field(default_factory=dict)
    doubts: dict[int, str] = field(default_factory=dict)

    @property
    def r0(self) -> np.ndarray:
        return self.by_compartment.max(axis=1)

    def reasons(self, row: int) -> list[str]:
        """Why R0 is not defined in one row, or is in doubt there."""
        return [str(self.refusals.get(row) or self.doubts[row])]

    def refuse(self, row: int, error: ModelError) -> None:
        self.by_compartment[row] = np.nan
        self.refusals[row] = error


class PeriodicAnalysis:
    def __init__(self, system: PeriodicSystem) -> None:
        self.system = system
        self._origins = _origins_in_season(system)
        self._finder = OrbitFinder(system, self._origins.same_population)
        self._linearisation = Linearisation(system)
        self._monodromy = Monodromy(system, self._finder)

    def of_own_numbers(self) -> PeriodicBatch:
        """A batch of one. It raises and warns as `ep.periodic_r0` does."""
        frozen = self.system.frozen
        batch = self.run(SystemNumbers.of(frozen))
        if batch.refusals:
            raise batch.refusals[0]
        if np.isinf(batch.r0[0]):
            names = [frozen.model.infected[k] for k in np.flatnonzero(np.isinf(batch.by_compartment[0]))]
            raise never_empties(names)
        for doubt in batch.doubts.values():
            warn(doubt)
        return batch

    def run(self, numbers: SystemNumbers) -> PeriodicBatch:
        system = self.system
        theta = system.theta(numbers)
        starts = all_susceptible(self._origins.to_susceptible, numbers.initial)
        batch = PeriodicBatch(np.zeros((len(theta), len(system.model.infected))), np.zeros(len(theta), dtype=int))

        # Rows with the same period and dates are integrated together.
        dates = [date for listed_dates in date_lists(system.model, system.expressions) for date in listed_dates]
        sets_a_date = np.isin(system.constants, [symbol.name for symbol in symbols(dates)])
        kinds = kinds_by(np.column_stack([system.periods(theta), theta[:, sets_a_date]]))
        for kind in range(len(kinds.representatives)):
            rows = np.flatnonzero(kinds.of_member == kind)
            for first in range(0, len(rows), _MOST_ROWS):
                self._run_together(batch, rows[first : first + _MOST_ROWS].tolist(), theta, starts)
        return batch

    def _run_together(self, batch: PeriodicBatch, rows: list[int], theta: np.ndarray, starts: np.ndarray) -> None:
        """The steps of the method. They fill in these `rows` of `batch`."""
        try:
            window = first_period(self.system, theta[rows[0]])
            comparison = RateComparison(self.system, window, theta[rows[0]])
        except ModelError as error:
            for row in rows:
                batch.refuse(row, error)
            return
        for row in rows:
            try:
                comparison.check(theta[row])
            except ModelError as error:
                batch.refuse(row, error)
        rows = [row for row in rows if row not in batch.refusals]
        if not rows:
            return

        tasks = []
        row_by_task = []
        for row, orbit in zip(rows, self._finder.find(window, theta[rows], starts[rows]), strict=True):
            try:
                if isinstance(orbit, ModelError):
                    raise orbit
                own_tasks = self._tasks(batch, row, window, theta[row], starts[row], orbit)
            except ModelError as error:
                batch.refuse(row, error)
            else:
                tasks += own_tasks
                row_by_task += [row] * len(own_tasks)

        for row, task, r0 in zip(row_by_task, tasks, self._monodromy.r0(window, tasks), strict=True):
            batch.by_compartment[row, task.block.members] = r0
            if np.isnan(r0):
                batch.refuse(row, _not_followed(window))

    def _tasks(
        self, batch: PeriodicBatch, row: int, window: Window, theta: np.ndarray, start: np.ndarray, orbit: Orbit
    ) -> list[BlockTask]:
        """Judge one row's disease-free state, and return its blocks."""
        frozen = self.system.frozen
        columns = self._finder.columns
        batch.totals[row] = orbit.totals
        if orbit.totals:
            frozen.check_fixed(frozen.state_names(self._origins.to_susceptible[columns].any(axis=0)))
        states = np.tile(start, (*orbit.samples.shape[:2], 1))
        states[..., columns] = orbit.samples
        blocks = self._linearisation.blocks(theta, window.edges, states)

        emptied = self._origins.emptied(start, occupied=np.count_nonzero(states, axis=(0, 1)) > 0)
        if emptied.any():
            subject = listed_with(frozen.state_names(emptied), "empties", "empty")
            batch.doubts[row] = (
                f"Even without infection {subject} for good. R0 is taken after "
                "that, and so says nothing of an outbreak that comes first. Choose another state with at={...}, or "
                "follow the decline with ep.effective_r."
            )
        return [BlockTask(theta, orbit.x, block) for block in blocks]


def _origins_in_season(system: PeriodicSystem) -> SusceptibleOrigins:
    """Who is susceptible shows only while there is transmission, so it is read in the middle of the season."""
    frozen = system.frozen
    own = system.theta(SystemNumbers.of(frozen))
    times = system.start + system.periods(own) * np.arange(_SEASON_SAMPLES) / _SEASON_SAMPLES
    values = dict(zip(frozen.states, generic_state(frozen), strict=True)) | {"t": times}
    routes = np.zeros(len(times))
    # The model's own values may turn transmission off, and generic ones move its season a little.
    for theta in (own, system.theta(SystemNumbers.of(generic_system(frozen)))):
        for rate in evaluate(list(system.new_infections.values()), values | system.by_name(theta)):
            routes += rate != 0
    season = times[routes == routes.max()]
    in_season = system.start if len(season) == len(times) else season[len(season) // 2]
    if in_season == system.start:
        return susceptible_origins(frozen)
    return susceptible_origins(freeze(system.model, {}, {"t": in_season}, frozen.subject))


def _not_followed(window: Window) -> ModelError:
    return ModelError(
        f"The infected could not be followed from t = {window.start:g} to {window.end:g}. Look for a rate that is not "
        "finite in that time, or simulate a few cases to see what goes wrong."
    )

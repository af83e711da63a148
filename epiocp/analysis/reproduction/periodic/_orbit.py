"""The periodic disease-free state: a stable fixed point of the map Φ that takes the uninfected over one period.

It is found by shooting, from everybody being susceptible. The variational equations give M = ∂Φ/∂x, a column to a
lane. Where M contracts, the step is Newton's, (I - M) Δx = Φ(x) - x. Elsewhere that would lead to an unstable state,
such as extinction, so the step goes the way that the population does.

An eigenvalue 1 of M is a conserved total. Steps stay within the range of I - M, and so keep it.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ...._errors import ModelError
from ...._interrupts import check_interrupt
from ....modeling.expressions._expression import Expr
from ....modeling.expressions._graph import names_in, symbols
from ....modeling.models._model_data import internal_symbol
from ....sensitivity._variational import directional_derivatives
from ....simulation._piecewise import SAMPLES
from ....simulation.batch._members import kinds_by
from ...autonomous._wording import listed_with
from ._period_map import over_one_period, problem_of
from ._repeating import Window
from ._system import PeriodicSystem, at_levels


@dataclass(frozen=True)
class ShootingSettings:
    """States are measured as shares of their populations."""

    steps: int = 100  # the most. A population that starts from a trace doubles in each.
    offset: float = 3  # of a variation, which seldom falls below -1
    converged: float = 1e-7  # the last step, which leaves an error of about its square
    neutral: float = 1e-8  # a smaller singular value of I - M is a conserved total
    drift: float = 1e-8  # a total that changes by more in a period does not come to rest
    unbounded: float = 1e15  # times its start: a population that grows past this is given up
    greatest_fall: float = 0.9  # of a compartment, in a step that would make it negative
    empty: float = 1e-9  # a compartment that a step leaves nearer to 0 has run out, but for the integrator's error


SETTINGS = ShootingSettings()


class Orbit(NamedTuple):
    """The periodic state, of the states that R0 needs. One that has all but run out is exactly 0."""

    x: np.ndarray  # at the start of the period
    samples: np.ndarray  # (segment, sample, state)
    totals: int  # how many are conserved


class _Lap(NamedTuple):
    """One period, from x."""

    image: np.ndarray  # Φ(x)
    monodromy: np.ndarray  # M
    samples: np.ndarray


class _Progress(Enum):
    GOING_ON = auto()
    CONVERGED = auto()
    DRIFTING = auto()


class _Step(NamedTuple):
    change: np.ndarray
    progress: _Progress
    totals: int


class OrbitFinder:
    """`states` are the uninfected on which the infected depend, however indirectly, but for those that `at` sets."""

    def __init__(self, system: PeriodicSystem, same_population: np.ndarray) -> None:
        frozen = system.frozen
        nobody_infected = dict.fromkeys(system.model.infected, 0.0)
        self.states = _states_needed(system, nobody_infected)
        self.columns = [frozen.states.index(name) for name in self.states]
        self._system = system
        self._same_population = same_population[self.columns]
        self._nonnegative = frozen.nonnegative[self.columns]

        def without_infection(by_state: dict[str, Expr]) -> dict[str, Expr]:
            names = [name for name in self.states if name in by_state]
            return dict(zip(names, at_levels([by_state[name] for name in names], nobody_infected), strict=True))

        self.rates = without_infection(system.rates)
        self.jumps = [without_infection(impulse.jumps) for impulse in system.impulses]

        # The simulator's error is relative, and it would chase the rounding in a variation that is 0. So each has an
        # offset, of the size of its population.
        shifted = {name: f"the change in {name}" for name in self.states}
        offsets = {name: internal_symbol(f"the offset of {name}", "parameter") for name in self.states}
        seeds = {name: internal_symbol(shifted[name], "state") - offsets[name] for name in self.states}

        def variations(by_state: dict[str, Expr]) -> dict[str, Expr]:
            return dict(zip(by_state, directional_derivatives(list(by_state.values()), seeds), strict=True))

        rates = self.rates | {shifted[name]: change for name, change in variations(self.rates).items()}
        jumps = [
            own | {shifted[name]: change + offsets[name] for name, change in variations(own).items()}
            for own in self.jumps
        ]
        offset_names = [offset.data.name for offset in offsets.values()]
        compartments = system.model.compartments
        self._problem = problem_of(system, rates, jumps, compartments=compartments, more_constants=offset_names)

    def find(self, window: Window, theta: np.ndarray, starts: np.ndarray) -> list[Orbit | ModelError]:
        """For each row, with `starts` giving all the states. Rows that differ only in the infection share the work."""
        if not self.states:
            return [Orbit(np.zeros(0), np.zeros((len(window.edges) - 1, SAMPLES, 0)), totals=0)] * len(theta)
        acting = names_in(self._problem.expressions)
        kinds = kinds_by(np.column_stack([theta[:, np.isin(self._system.constants, list(acting))], starts]))
        orbits = self._shoot(window, theta[kinds.representatives], starts[kinds.representatives])
        return [orbits[kind] for kind in kinds.of_member]

    def _shoot(self, window: Window, theta: np.ndarray, starts: np.ndarray) -> dict[int, Orbit | ModelError]:
        x = starts[:, self.columns]
        populations = np.abs(starts) @ self._same_population.T
        populations[populations == 0] = np.abs(starts).max() or 1.0
        sizes = populations.copy()
        results: dict[int, Orbit | ModelError] = {}
        rows = np.arange(len(x))
        for steps_left in reversed(range(SETTINGS.steps)):
            check_interrupt()
            for row, lap in zip(rows.tolist(), self._laps(window, theta[rows], x[rows], sizes[rows]), strict=True):
                if isinstance(lap, ModelError):
                    results[row] = lap
                    continue
                highest = np.abs(lap.samples).max(axis=(0, 1))
                sizes[row] = np.maximum(populations[row], self._same_population[:, self.columns] @ highest)
                step = self._step(x[row], lap, sizes[row], occupied=highest > 0)
                x[row] += step.change
                is_unbounded = (np.abs(x[row]) > SETTINGS.unbounded * populations[row]).any()
                if step.progress is _Progress.CONVERGED:
                    remains = highest > SETTINGS.converged * sizes[row]
                    results[row] = Orbit(np.where(remains, x[row], 0), np.where(remains, lap.samples, 0), step.totals)
                elif step.progress is _Progress.DRIFTING or is_unbounded or not steps_left:
                    results[row] = self._never_repeats(window, np.abs(step.change) / populations[row])

            rows = np.setdiff1d(rows, list(results))
            if not len(rows):
                break
        return results

    def _laps(self, window: Window, theta: np.ndarray, x: np.ndarray, sizes: np.ndarray) -> list[_Lap | ModelError]:
        """Take each row of `x` over one period, with a lane for each column of M."""
        count = len(self.states)
        row_by_lane = np.repeat(np.arange(len(x)), count)
        offsets = SETTINGS.offset * sizes[row_by_lane]
        directions = np.tile(np.eye(count), (len(x), 1)) * sizes[row_by_lane]
        constants = np.hstack([theta[row_by_lane], offsets])
        initial = np.hstack([x[row_by_lane], offsets + directions])
        runs = over_one_period(self._problem, window, constants, initial, kept=count)

        variations = (runs.final[:, count:] - offsets).reshape(len(x), count, count)  # (row, direction, state)
        monodromies = variations.transpose(0, 2, 1) / sizes[:, None]
        laps: list[_Lap | ModelError] = list(map(_Lap, runs.final[::count, :count], monodromies, runs.samples[::count]))
        for lane, reason in runs.reasons.items():
            laps[row_by_lane[lane]] = ModelError(f"The model cannot be followed without infection. {reason}")
        return laps

    def _step(self, x: np.ndarray, lap: _Lap, sizes: np.ndarray, *, occupied: np.ndarray) -> _Step:
        """Among the states that hold something: rounding must not bring a species that is absent to life."""
        present = np.flatnonzero(occupied | (lap.image != 0))
        scale = sizes[present]
        residual = (lap.image - x)[present] / scale
        shortfall = np.eye(len(present)) - lap.monodromy[np.ix_(present, present)] * scale / scale[:, None]
        basis = _directions_that_keep_totals(shortfall)
        shortfall = basis.T @ shortfall @ basis
        within = basis.T @ residual
        drift = residual - basis @ within

        multipliers = 1 - np.linalg.eigvals(shortfall)
        growth = np.abs(multipliers).max(initial=0) - 1
        if growth < 0:
            within = np.linalg.solve(shortfall, within)
        elif growth < 1 and np.isclose(multipliers.real.max(), 1 + growth):
            # A step of the implicit Euler method, over so many periods that what grows is doubled.
            within = np.linalg.solve(shortfall + 2 * growth * np.eye(len(within)), within)

        change = np.zeros(len(x))
        change[present] = scale * (basis @ within + drift)
        progress = _Progress.GOING_ON
        if growth < 0 and np.abs(within).max(initial=0) < SETTINGS.converged:
            is_drifting = np.abs(drift).max(initial=0) > SETTINGS.drift
            progress = _Progress.DRIFTING if is_drifting else _Progress.CONVERGED
        return _Step(self._kept_positive(x, change, sizes), progress, totals=len(present) - len(within))

    def _kept_positive(self, x: np.ndarray, change: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        overshoots = self._nonnegative & (x > 0) & (x + change < -SETTINGS.empty * sizes)
        if overshoots.any():
            change = change * SETTINGS.greatest_fall * (x[overshoots] / -change[overshoots]).min()
        return np.where(self._nonnegative, np.maximum(change, -x), change)

    def _never_repeats(self, window: Window, last_change: np.ndarray) -> ModelError:
        names = [self.states[k] for k in np.flatnonzero(last_change >= SETTINGS.converged * last_change.max())]
        subject = listed_with(names, "does", "do")
        return ModelError(
            f"The model has no periodic disease-free state: with nobody infected, {subject} not come to "
            f"repeat every {window.end - window.start:g}. Check the births and deaths, try a multiple of the "
            f'period, or give the state at which R0 is wanted: at={{"{names[0]}": ...}}.'
        )


def _states_needed(system: PeriodicSystem, nobody_infected: dict[str, float]) -> list[str]:
    def states_in(expressions: list[Expr]) -> set[str]:
        return {symbol.name for symbol in symbols(expressions) if symbol.kind == "state"} - set(nobody_infected)

    frozen = system.frozen
    changes = [change for name in nobody_infected for change in system.changes_of(name)]
    needed = states_in([*changes, *system.new_infections.values()]) - {frozen.states[k] for k in frozen.given_states}
    added = needed
    while added:
        changes = [change for name in added for change in system.changes_of(name)]
        added = states_in(at_levels(changes, nobody_infected)) - needed
        needed = needed | added
    return [name for name in frozen.states if name in needed]


def _directions_that_keep_totals(shortfall: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the range of I - M. One total may show only among the states that keep another."""
    basis = np.eye(len(shortfall))
    while True:
        left_vectors, singular_values, _ = np.linalg.svd(basis.T @ shortfall @ basis)
        changing = singular_values > SETTINGS.neutral
        if changing.all():
            return basis
        basis = basis @ left_vectors[:, changing]

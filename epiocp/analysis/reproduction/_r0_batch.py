"""R0 for many sets of numbers at once: the steps of `next_generation`, on arrays with a row for each set.

Rows are grouped by their population structure, which is found once for each group. A row at which R0 is not defined
gets NaN, where a single system would be refused.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..._errors import ModelError
from ..._interrupts import check_interrupt
from ..autonomous._parametrised import ParametrisedSystem, SystemNumbers
from ..autonomous._system import AutonomousSystem
from ._doubts import doubts
from ._next_generation import InfectionSplitting, next_generation, with_given_states
from ._radius import next_generation_radii
from ._verdict import is_threshold, negative_infections
from .disease_free._equilibrium import PopulationStructure, disease_free_batch, population_structure
from .disease_free._susceptibles import all_susceptible

_MOST_ENTRIES = 2_000_000  # of the Jacobians that are held at once
_TYPICAL_ROW = Fraction(5, 13)  # of the way through a grid: off its middle and its diagonals, where values coincide
_SMALLEST_TRIAL_STATE = 0.5  # of the largest initial value, in the random state at which a law is tried


class R0Batch(NamedTuple):
    """By row."""

    r0: np.ndarray  # NaN where it is not defined
    doubted: np.ndarray  # where `ep.r0` would warn of the disease-free state


def r0_batch(family: ParametrisedSystem, numbers: SystemNumbers) -> R0Batch:
    """R0 for each row of `numbers`."""
    system = family.system
    splitting = InfectionSplitting(system)
    acting = _acts_without_infection(system)
    chunk_size = max(_MOST_ENTRIES // len(system.states) ** 2, 1)
    r0 = np.full(len(numbers.p), np.nan)
    doubted = np.zeros(len(numbers.p), dtype=bool)

    for rows, structure in _groups(family, numbers, splitting):
        for first in range(0, len(rows), chunk_size):
            check_interrupt()
            chunk = rows[first : first + chunk_size]
            r0[chunk], doubted[chunk] = _r0_of_group(system, splitting, structure, numbers.take(chunk), acting)
        # What rules R0 out for the model's form, such as a relapse that is not named, shows in any one row.
        defined = rows[np.isfinite(r0[rows])]
        if len(defined) and _is_refused(family.system_at(numbers, defined[int(_TYPICAL_ROW * len(defined))])):
            r0[rows] = np.nan
    return R0Batch(r0, doubted)


def _groups(
    family: ParametrisedSystem, numbers: SystemNumbers, splitting: InfectionSplitting
) -> Iterator[tuple[np.ndarray, PopulationStructure | None]]:
    """Sets of rows, each with the structure that they share. That is None if no equilibrium need be found."""
    for rows in _by_pattern_of_zeros(numbers):
        if not splitting.needs_equilibrium:
            yield rows, None
            continue
        pending = rows
        while len(pending):
            typical = int(_TYPICAL_ROW * len(pending))
            structure = population_structure(family.system_at(numbers, pending[typical]))
            alike = _keep_laws(family.system, structure, numbers.take(pending))
            alike[typical] = True
            yield pending[alike], structure
            pending = pending[~alike]


def _by_pattern_of_zeros(numbers: SystemNumbers) -> Iterator[np.ndarray]:
    """The rows that have their zeros in the same places. A value of 0 can close a population or empty a group."""
    is_zero = np.column_stack(numbers) == 0
    differs = is_zero.any(axis=0) & ~is_zero.all(axis=0)
    if not differs.any():
        yield np.arange(len(is_zero))
        return
    patterns, pattern_by_row = np.unique(is_zero[:, differs], axis=0, return_inverse=True)
    for pattern in range(len(patterns)):
        yield np.flatnonzero(pattern_by_row.ravel() == pattern)


def _keep_laws(system: AutonomousSystem, structure: PopulationStructure, numbers: SystemNumbers) -> np.ndarray:
    """By row: whether the conservation laws hold, at a random state without infection that has the row's totals."""
    if not structure.laws.count:
        return np.ones(len(numbers.p), dtype=bool)
    shares = np.random.default_rng(0).uniform(_SMALLEST_TRIAL_STATE, 1, len(system.states))
    shares[system.infected] = 0
    x = shares * np.abs(numbers.initial).max(axis=1, keepdims=True)
    start = all_susceptible(structure.origins.to_susceptible, numbers.initial)
    x = structure.laws.with_totals_of(start, x)
    f, term_sizes = system.batch_rates(x, numbers.u, numbers.p)
    broken = structure.laws.broken_by(f, term_sizes)
    return np.count_nonzero(broken, axis=1) == 0


def _acts_without_infection(system: AutonomousSystem) -> np.ndarray:
    """For each entry of u, and then of p: whether it affects the model while nobody is infected."""
    order = 1  # CasADi takes no keywords
    by_equation = False
    variables = ca.vertcat(system.fn.u, system.fn.p)
    acting = np.array(ca.which_depends(system.rates_without_infection(), variables, order, by_equation))
    acting[len(system.u) :] |= np.isin(list(system.definition.slots), list(system.lag_parameters))
    return acting


def _r0_of_group(
    system: AutonomousSystem,
    splitting: InfectionSplitting,
    structure: PopulationStructure | None,
    numbers: SystemNumbers,
    acting: np.ndarray,
) -> R0Batch:
    if structure is None:
        x = np.zeros_like(numbers.initial)
        exists = np.ones(len(x), dtype=bool)
        doubted = np.zeros(len(x), dtype=bool)
    else:
        representatives, representative_by_row = _distinct_without_infection(numbers, acting)
        equilibria = disease_free_batch(system, structure, numbers.take(representatives))
        x = equilibria.r0_states[representative_by_row]
        exists = equilibria.exists[representative_by_row]
        doubted = equilibria.doubted[representative_by_row]

    x = with_given_states(system, x)
    if system.given_states:
        rates = system.batch_rates(x, numbers.u, numbers.p)
        exists &= ~(rates.moving() & np.isfinite(rates.f))[:, system.infected].any(axis=1)
    with np.errstate(invalid="ignore"):
        F, V = splitting.batch_at(x, numbers.u, numbers.p)
        r0 = _thresholds(system, F, V)
    return R0Batch(np.where(exists, r0, np.nan), doubted & exists)


def _distinct_without_infection(numbers: SystemNumbers, acting: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One row for each distinct disease-free problem, and for every row the place of its own among those.

    Rows that differ only in what acts on the infection, as a rate of transmission does, have one equilibrium.
    """
    controls_and_values = np.column_stack([numbers.u, numbers.p])
    keys = np.column_stack([controls_and_values[:, acting], numbers.initial])
    varying = np.ptp(keys, axis=0) > 0
    varying[0] = True  # np.unique needs a column
    _, first_rows, place_by_row = np.unique(keys[:, varying], axis=0, return_index=True, return_inverse=True)
    return first_rows, place_by_row.ravel()


def _thresholds(system: AutonomousSystem, F: np.ndarray, V: np.ndarray) -> np.ndarray:
    """The radius for each row of the stacks. It is NaN where it says nothing of whether the infection spreads."""
    radii = np.full(len(F), np.nan)
    rows = np.flatnonzero(np.isfinite(F + V).all(axis=(1, 2)))
    rows = rows[~negative_infections(system, F[rows], V[rows]).any(axis=1)]
    radii[rows] = next_generation_radii(F[rows], V[rows])

    rows = np.flatnonzero(np.isfinite(radii))
    radii[rows[~is_threshold(F[rows], V[rows], radii[rows])]] = np.nan
    return radii


def _is_refused(system: AutonomousSystem) -> bool:
    try:
        next_generation(system)
    except ModelError:
        return True
    return False


def reasons_at(family: ParametrisedSystem, numbers: SystemNumbers, row: int) -> list[str]:
    """Why R0 is not defined in one row, or is in doubt there."""
    try:
        return doubts(next_generation(family.system_at(numbers, row)))
    except ModelError as error:
        return [str(error)]


def r0_notes(
    family: ParametrisedSystem, values: np.ndarray, batch: R0Batch, reasons_by_row: Callable[[int], list[str]]
) -> list[str]:
    """A note on the points at which R0 is not defined, and then one on those at which it is in doubt.

    Each gives the reasons at the first such point.
    """

    def reasons(marked: np.ndarray) -> list[str]:
        return reasons_by_row(int(marked.argmax()))

    def where(marked: np.ndarray) -> str:
        return f"{marked.sum():,} of {len(marked):,} points. At {family.describe(values[marked.argmax()])}"

    notes = []
    undefined = np.isnan(batch.r0)
    if undefined.any():
        notes.append(f"R0 is not defined at {where(undefined)}: {' '.join(reasons(undefined))}")
    reasons_for_doubt = reasons(batch.doubted) if batch.doubted.any() else []
    if reasons_for_doubt:
        notes.append(f"R0 is open to doubt at {where(batch.doubted)}: {' '.join(reasons_for_doubt)}")
    return notes

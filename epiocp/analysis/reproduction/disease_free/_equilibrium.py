"""The search for the disease-free equilibrium.

1. Move everybody in the initial state back to the susceptible compartment that they came from.
2. Let the uninfected states come to rest from there, by pseudo-transient continuation, keeping any conserved totals.
3. Judge the result. There is no disease-free state if something never comes to rest, or if the infected fill even so.
   It is in doubt if the susceptibles run out, if it is unstable, or if another start leads elsewhere.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...._errors import ModelError
from ...autonomous._conservation import ConservationLaws
from ...autonomous._parametrised import SystemNumbers
from ...autonomous._system import AutonomousSystem
from ...autonomous._wording import listed_with
from ._pseudo_transient import grows_or_cycles, pseudo_transient_continuation
from ._susceptibles import SusceptibleOrigins, all_susceptible, susceptible_origins

SAME_STATE = 1e-6  # levels of a state that differ by a smaller share belong to one equilibrium
_EMPTIED = 1e-12  # of its population at the start: a compartment with less has been emptied
_GENERIC_FACTOR = 0.9  # on the controls and parameters, so that a share of 1 leaves something over


class NoDiseaseFreeState(ModelError):
    """The model cannot rest without infection. `finding` says why, without the advice that follows for R0."""

    def __init__(self, finding: str, advice: str) -> None:
        super().__init__(finding + advice)
        self.finding = finding
        self._advice = advice

    def __reduce__(self) -> tuple[type, tuple[str, str]]:
        return type(self), (self.finding, self._advice)

    def followed_by(self, more_advice: str) -> NoDiseaseFreeState:
        return NoDiseaseFreeState(self.finding, self._advice + more_advice)


class PopulationStructure(NamedTuple):
    """What many sets of numbers can share: where people go back to, and the totals that they then keep."""

    origins: SusceptibleOrigins
    laws: ConservationLaws  # of the active uninfected states, while nobody is infected


@dataclass(frozen=True, eq=False)
class DiseaseFreeEquilibrium:
    """`x` is where the population comes to rest from `to_susceptible @ initial`, keeping `laws`."""

    x: np.ndarray
    r0_state: np.ndarray  # where R0 is taken: `x`, or the start if any susceptibles are depleted
    to_susceptible: np.ndarray
    laws: ConservationLaws
    depleted: list[str]  # the susceptibles that empty for good, even without infection
    may_be_recovered: list[str]  # the susceptibles whose people were left there, though they may have been infected
    unstable: list[str]  # the states that leave `x`, or cycle about it
    alternative: np.ndarray | None  # where the model settles if the infected are taken away instead, if not at `x`


@dataclass(frozen=True, eq=False)
class DiseaseFreeBatch:
    """The results for many sets of numbers. The arrays have the axes (row, state), and masks mark states."""

    x: np.ndarray
    r0_states: np.ndarray
    never_at_rest: np.ndarray
    still_filling: np.ndarray  # the infected compartments that change although nobody is infected
    depleted: np.ndarray
    may_be_recovered: np.ndarray
    unstable: np.ndarray  # by row alone
    alternative: np.ndarray  # NaN in the rows that have none

    @property
    def exists(self) -> np.ndarray:
        """By row: whether there is a disease-free state."""
        return ~(self.never_at_rest | self.still_filling).any(axis=1)

    @property
    def has_alternative(self) -> np.ndarray:
        return ~np.isnan(self.alternative).all(axis=1)

    @property
    def doubted(self) -> np.ndarray:
        """By row: whether the state may not be the one that the user means."""
        return (self.depleted | self.may_be_recovered).any(axis=1) | self.unstable | self.has_alternative


def disease_free_equilibrium(system: AutonomousSystem, *, fixed: np.ndarray | None = None) -> DiseaseFreeEquilibrium:
    """That of one system, or else `NoDiseaseFreeState`. The states that `fixed` marks start as they are."""
    structure = population_structure(system, fixed=fixed)
    batch = disease_free_batch(system, structure, SystemNumbers.of(system))

    if batch.never_at_rest.any():
        raise _never_at_rest(system.state_names(batch.never_at_rest[0]))
    # Initial values must be known where the result depends on them: by a conserved total, or as the start itself.
    set_by_start = system.active if batch.depleted.any() else structure.laws.involved
    to_susceptible = structure.origins.to_susceptible
    system.check_fixed(system.state_names(to_susceptible[set_by_start].any(axis=0)))
    if batch.still_filling.any():
        raise still_filling(system, int(batch.still_filling[0].argmax()), batch.r0_states[0])

    # Linear equations can be unstable here only by a delay, which is not traced to particular states.
    suspects = system.nonlinear if system.nonlinear.any() else system.active_uninfected
    return DiseaseFreeEquilibrium(
        x=batch.x[0],
        r0_state=batch.r0_states[0],
        to_susceptible=to_susceptible,
        laws=structure.laws,
        depleted=system.state_names(batch.depleted[0]),
        may_be_recovered=system.state_names(batch.may_be_recovered[0]),
        unstable=system.state_names(suspects) if batch.unstable[0] else [],
        alternative=batch.alternative[0] if batch.has_alternative[0] else None,
    )


def population_structure(system: AutonomousSystem, *, fixed: np.ndarray | None = None) -> PopulationStructure:
    """The states that `fixed` marks keep their own people, susceptible or not."""
    origins = susceptible_origins(system)
    to_susceptible = origins.to_susceptible
    if fixed is not None:
        to_susceptible[:, fixed] = np.eye(len(fixed))[:, fixed]
    laws = system.conservation_laws(system.active_uninfected, to_susceptible @ system.initial)
    return PopulationStructure(origins, laws)


def disease_free_batch(
    system: AutonomousSystem, structure: PopulationStructure, numbers: SystemNumbers
) -> DiseaseFreeBatch:
    """The disease-free state for each row of `numbers`."""
    initial, u, p = numbers
    laws = structure.laws
    start = all_susceptible(structure.origins.to_susceptible, initial)
    x, never_at_rest = pseudo_transient_continuation(system, start, u, p, laws)
    settled = ~never_at_rest.any(axis=1)

    # If the susceptibles run out, R0 at rest would say nothing of an outbreak, so it is taken at the start.
    depleted = _depleted(system, structure.origins, numbers, start, x)
    is_depleted = depleted.any(axis=1)
    r0_states = np.where(depleted.any(axis=1, keepdims=True), start, x)
    filling = system.batch_rates(r0_states, u, p).moving() & ~system.uninfected

    unstable = np.zeros(len(x), dtype=bool)
    alternative = np.full(x.shape, np.nan)
    if system.nonlinear.any():
        unstable = grows_or_cycles(system, x, u, p, laws) & ~is_depleted
        alternative = _alternative(system, laws, numbers, start, x, tried=settled & ~unstable)
    is_r0_state = settled & ~is_depleted
    unstable[is_r0_state] |= system.oscillates_by_delay(x[is_r0_state], u[is_r0_state], p[is_r0_state], laws)
    may_be_recovered = _may_be_recovered(structure, initial)
    return DiseaseFreeBatch(x, r0_states, never_at_rest, filling, depleted, may_be_recovered, unstable, alternative)


def _depleted(
    system: AutonomousSystem, origins: SusceptibleOrigins, numbers: SystemNumbers, start: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """The susceptibles that have run out: their population has come to a halt, with nobody in it as easily infected.

    So it is under deaths without births, and under vaccination that never wanes in a closed population.
    """
    occupied = system.active & (np.abs(x) > _EMPTIED * np.abs(start) @ origins.same_population)
    emptied = origins.emptied(start, occupied)
    if not emptied.any():
        return emptied
    flows_at_rest = system.batch_rates(np.where(occupied, x, 0.0), numbers.u, numbers.p).term_sizes
    turns_over = (occupied & (flows_at_rest > 0)) @ origins.same_population

    # A species that has births, and yet dies out beside others that live on, has been eradicated.
    others_full = np.where(system.uninfected & ~emptied, start.max(axis=1, keepdims=True), 0.0)
    inflows = system.batch_rates(others_full, _GENERIC_FACTOR * numbers.u, _GENERIC_FACTOR * numbers.p).f
    has_births = system.nonlinear | (inflows > 0)
    others_live_on = (occupied & origins.susceptible) @ ~origins.same_population
    return emptied & ~turns_over & ~(has_births & others_live_on)


def _may_be_recovered(structure: PopulationStructure, initial: np.ndarray) -> np.ndarray:
    """Those of the origins' `may_be_recovered` in which it matters: sending their people back would change a total."""
    doubted = np.zeros(initial.shape, dtype=bool)
    coefficients = structure.laws.coefficients
    for k, j in np.argwhere(structure.origins.may_be_recovered):
        if (coefficients[:, k] != coefficients[:, j]).any():
            doubted[:, k] |= (initial[:, k] > 0) & (initial[:, j] > 0)
    return doubted


def _alternative(
    system: AutonomousSystem,
    laws: ConservationLaws,
    numbers: SystemNumbers,
    start: np.ndarray,
    x: np.ndarray,
    tried: np.ndarray,
) -> np.ndarray:
    """Where the rows `tried` settle if the infected are taken away, not made susceptible. NaN if that is `x` too."""
    without_infected = np.where(system.uninfected, numbers.initial, 0.0)
    # Conserved totals stay the same, and a state that begins empty keeps those who were moved into it.
    other_start = np.where(laws.involved | (numbers.initial == 0), start, without_infected)
    starts_differ = (other_start != start)[:, system.active].any(axis=1)
    rows = np.flatnonzero(tried & starts_differ)
    alternative = np.full(x.shape, np.nan)
    if not len(rows):
        return alternative

    other, moving = pseudo_transient_continuation(system, other_start[rows], numbers.u[rows], numbers.p[rows], laws)
    sizes = np.maximum(np.abs(x[rows]), np.abs(start[rows]))
    apart = np.abs(other - x[rows]) > SAME_STATE * sizes
    settled_elsewhere = apart[:, system.active].any(axis=1) & ~moving.any(axis=1)
    alternative[rows[settled_elsewhere]] = other[settled_elsewhere]
    return alternative


def _never_at_rest(names: list[str]) -> NoDiseaseFreeState:
    subject = listed_with(names, "never comes", "never come")
    return NoDiseaseFreeState(
        f"The model has no disease-free state: with nobody infected, {subject} to rest",
        ". Check the births and deaths. If the population is meant to grow, write the model in shares of it, or give "
        f'the state at which R0 is wanted: at={{"{names[0]}": ...}}.',
    )


def still_filling(system: AutonomousSystem, k: int, x: np.ndarray) -> NoDiseaseFreeState:
    """The error for the infected compartment `k`, which is not at rest in `x`."""
    name = system.states[k]
    rate = system.rates(x).f[k]
    if not np.isfinite(rate):
        return NoDiseaseFreeState(
            f"The equation of `{name}` is not a number when nobody is infected",
            ". Look for a division by an empty population.",
        )
    controls = zip(system.definition.controls, system.u, system.definition.off(system.p), strict=True)
    levels = ", ".join(f"{control} = {level:g}" for control, level, off in controls if level or off)
    with_controls = f" with {levels}" if levels else ""
    return NoDiseaseFreeState(
        f"The model has no disease-free state{with_controls}: with nobody infected, "
        f"`{name}` still changes by {rate:.4g} per unit time",
        ", so R0 is not defined. Turn off what feeds it, or see ep.equilibria. If it is fed by a compartment that is "
        "written as the total less the others, write that one out.",
    )

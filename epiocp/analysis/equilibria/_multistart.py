"""The equilibria of one system, by Newton's method from many starts on each face, and their local stability."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..autonomous._numerics import mask_of
from ..autonomous._stability import is_stable
from ..autonomous._system import AutonomousSystem
from ..reproduction.disease_free._equilibrium import (
    SAME_STATE,
    DiseaseFreeEquilibrium,
    NoDiseaseFreeState,
    disease_free_equilibrium,
)
from ..reproduction.disease_free._susceptibles import susceptible_origins
from ._faces import MOST_STRAINS, disease_free_faces, endemic_faces, find_other_species, find_strains
from ._newton import EMPTY, EquilibriumEquations

DISEASE_FREE = "disease-free"
ENDEMIC = "endemic"

_STARTS = 60  # shared among the endemic faces
_MOST_SHARES = 3  # into which they are divided, however many faces there are
_DISEASE_FREE_DIVISOR = 5  # a disease-free face gets one start for every so many
_LEAST_START_PREVALENCE = 1e-9  # near a threshold, an endemic state is very faint
_DECADES_BELOW = (1, 3, 6)  # how far below its population a random start may put a state, in turn
_DECADES_ABOVE = 0.5  # and how far above it
_LEAST_CONTINUUM_PREVALENCE = 1e-10  # a singular root with less is the disease-free state, at its threshold


class Equilibrium(NamedTuple):
    x: np.ndarray
    kind: str  # DISEASE_FREE or ENDEMIC
    stable: bool
    isolated: bool = True  # False for an endemic state that stands for a continuum


class EquilibriumFinder:
    """What the search for a system's equilibria starts from: its conservation laws and its disease-free equilibrium."""

    def __init__(self, system: AutonomousSystem) -> None:
        self.system = system
        self.laws = system.conservation_laws(system.active, system.initial)
        system.check_fixed(system.state_names(self.laws.involved))

        self.disease_free: DiseaseFreeEquilibrium | None = None
        self.notes: list[str] = []  # why there is none, if so
        try:
            self.disease_free = disease_free_equilibrium(system, fixed=_constant_states(system))
        except NoDiseaseFreeState as error:
            self.notes.append(f"{error.finding}.")
            to_susceptible = susceptible_origins(system).to_susceptible
            self._uninfected_state = to_susceptible @ system.initial
        else:
            to_susceptible = self.disease_free.to_susceptible
            self._uninfected_state = self.disease_free.x

        self.sizes = _population_sizes(system, to_susceptible, self._uninfected_state)
        self._species = find_other_species(system, to_susceptible)
        self._strains = find_strains(system, self.sizes)
        self._equations = EquilibriumEquations(system, self.laws, self.sizes)

    @property
    def seeks_every_mix(self) -> bool:
        """Whether the strains are few enough for every combination of them to be tried."""
        return len(self._strains) <= MOST_STRAINS

    def find_all(self, starts: int = _STARTS) -> tuple[list[Equilibrium], list[str]]:
        """The equilibria, and warnings about any that are left out.

        The disease-free state that the model settles to comes first, then any others, then the endemic states by
        rising prevalence.
        """
        warnings = self.system.delay_free.remarks()
        equilibria = []

        if self.disease_free is not None:
            states = [self.disease_free.x]
            if self._is_closed(self.disease_free):
                warnings.append(
                    "The population is closed, so its disease-free states form a continuum: it stays wherever an "
                    "outbreak leaves it. The one listed is that reached from everybody being susceptible."
                )
            else:
                faces = disease_free_faces(self.system, self._species)
                states = self._roots(faces, starts // _DISEASE_FREE_DIVISOR, known=states)
            for x in states:
                spectrum = self.system.spectrum(x, self.disease_free.laws)
                equilibria.append(Equilibrium(x, DISEASE_FREE, is_stable(spectrum)))

        endemic = self._endemic_equilibria(starts)
        if not all(equilibrium.isolated for equilibrium in endemic):
            warnings.append("Some endemic states form a continuum, of which one is listed.")
        if not self.seeks_every_mix:
            warnings.append(
                f"The model has {len(self._strains)} strains or separate groups. The states in which one or all of "
                "them are infected were sought, but not every combination."
            )
        return equilibria + endemic, warnings

    def _is_closed(self, disease_free: DiseaseFreeEquilibrium) -> bool:
        """Whether the population stays wherever an outbreak leaves it.

        Then more is conserved without infection than with it, or else the susceptibles drain into a tally.
        """
        on_uninfected = self.laws.coefficients[:, self.system.active_uninfected]
        conserved_with_infection = np.count_nonzero(on_uninfected.any(axis=1))
        if disease_free.laws.count > conserved_with_infection:
            return True
        return bool(disease_free.depleted) and not self.system.active.all()

    def endemic_states(self, starts: int = _STARTS) -> list[np.ndarray]:
        """All that are found, by rising prevalence. A continuum gives many."""
        infected = self.system.infected
        faces = endemic_faces(self.system, self._strains, self._species)
        roots = self._roots(faces, starts // min(len(faces), _MOST_SHARES), known=[])
        states = [x for x in roots if x[infected].any()]
        return sorted(states, key=lambda x: x[infected].sum())

    def _endemic_equilibria(self, starts: int) -> list[Equilibrium]:
        """Every isolated one that is found, and one of those in any continuum."""
        equilibria = []
        continuum_listed = False
        for x in self.endemic_states(starts):
            spectrum = self.system.spectrum(x, self.laws)
            if self._equations.is_isolated(x):
                equilibria.append(Equilibrium(x, ENDEMIC, is_stable(spectrum)))
            elif not continuum_listed and self._equations.prevalence(x) > _LEAST_CONTINUUM_PREVALENCE:
                # The eigenvalue nearest to 0 is that of a move along the continuum.
                transverse = np.delete(spectrum, np.abs(spectrum).argmin())
                equilibria.append(Equilibrium(x, ENDEMIC, is_stable(transverse), isolated=False))
                continuum_listed = True
        return equilibria

    def _roots(self, faces: list[np.ndarray], starts_per_face: int, known: list[np.ndarray]) -> list[np.ndarray]:
        """The `known` roots, and then every different one that Newton's method finds."""
        roots = list(known)
        negligible = EMPTY * self.sizes
        for face in faces:
            for start in self._starts(face, starts_per_face):
                with np.errstate(all="ignore"):
                    x = self._equations.newton(start, face)
                if x is None:
                    continue
                if not any(np.allclose(x, root, rtol=SAME_STATE, atol=negligible) for root in roots):
                    roots.append(x)
        return roots

    def _starts(self, face: np.ndarray, count: int) -> Iterator[np.ndarray]:
        """Half of them go from the faintest prevalence to the whole population, and the rest are random."""
        system = self.system
        off_face = np.where(system.active, 0.0, self._uninfected_state)
        uninfected = np.where(system.uninfected, self._uninfected_state, 0.0)
        for prevalence in np.geomspace(_LEAST_START_PREVALENCE, 1, count // 2):
            yield np.where(face, uninfected + prevalence * self.sizes, off_face)

        random = np.random.default_rng(0)
        for index in range(count // 2, count):
            decades_below = _DECADES_BELOW[index % len(_DECADES_BELOW)]
            magnitudes = self.sizes * 10 ** random.uniform(-decades_below, _DECADES_ABOVE, len(face))
            signs = np.where(system.nonnegative, 1, random.choice([-1, 1], len(face)))
            yield np.where(face, magnitudes * signs, off_face)


def _constant_states(system: AutonomousSystem) -> np.ndarray:
    """The uninfected states that never change, each being a conservation law by itself."""
    laws = system.conservation_laws(np.ones_like(system.active), system.initial)
    has_one_state = np.count_nonzero(laws.coefficients, axis=1) == 1
    return mask_of(laws.pivots[has_one_state], len(system.states)) & system.uninfected


def _population_sizes(system: AutonomousSystem, to_susceptible: np.ndarray, x: np.ndarray) -> np.ndarray:
    """For each state, the size at `x` of the group or species that it belongs to. An empty one gets the largest."""
    size_by_origin = to_susceptible @ np.abs(x)
    sizes = (to_susceptible > 0).T @ size_by_origin
    sizes[sizes == 0] = np.abs(x).max() or np.abs(system.initial).max() or 1.0
    return sizes

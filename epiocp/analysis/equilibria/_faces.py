"""The faces of the non-negative orthant on which equilibria may lie.

A face is a mask of the states that may be non-zero. A strain or a species that is absent stays absent, so each mix of
them has equilibria of its own, which Newton's method would seldom reach from the interior.
"""

from __future__ import annotations

import itertools

import numpy as np

from ..autonomous._generic import generic_state, generic_system
from ..autonomous._numerics import components, mask_of, reachable
from ..autonomous._system import TRACE_SLOPE, AutonomousSystem

MOST_STRAINS = 4  # of which every mix is tried; of more, each alone and all together
_MOST_SPECIES = 3  # of which every combination is left out in turn; of more, one at a time
_SMALLER_POPULATION = (0.1, 0.9)  # the range of the factors on the states, in a second population
_SAME_SLOPE = 1e-9  # slopes that differ by a smaller share are equal but for rounding


def find_strains(system: AutonomousSystem, sizes: np.ndarray) -> np.ndarray:
    """The sets of infected compartments that can hold people while the others are empty: masks (strain, infected).

    A strain is all that can be reached from a compartment in which an infection can begin or renew itself.
    """
    infected = system.infected
    jacobian = system.linearise(system.with_trace(sizes)).jacobian
    feeds = jacobian[np.ix_(infected, infected)] > TRACE_SLOPE
    reaches = np.array([reachable(feeds, source) for source in np.eye(len(infected), dtype=bool)])  # (from, to)
    on_a_cycle = np.count_nonzero(reaches & reaches.T, axis=1) > 1
    fed_by_no_other = np.count_nonzero(reaches, axis=0) == 1

    # A compartment that infects into itself is on no longer cycle. Unlike one that is merely passed through, its own
    # slope changes with the population.
    fewer = sizes * np.linspace(*_SMALLER_POPULATION, len(sizes))
    other_jacobian = system.linearise(system.with_trace(fewer)).jacobian
    same_slope = np.isclose(np.diag(jacobian), np.diag(other_jacobian), rtol=_SAME_SLOPE, atol=0)
    infects_itself = ~same_slope[infected]
    return np.unique(reaches[on_a_cycle | fed_by_no_other | infects_itself], axis=0)


def find_other_species(system: AutonomousSystem, to_susceptible: np.ndarray) -> list[np.ndarray]:
    """The sets of states, such as a predator's, that the infection never enters and that stay empty once they are."""
    host_origins = to_susceptible[:, system.infected].any(axis=1)
    hosts = to_susceptible[host_origins].any(axis=0)
    others = system.active_uninfected & system.nonnegative & ~hosts

    generic = generic_system(system)
    x = generic_state(system)
    feeds = (generic.linearise(x).jacobian > 0) & others & others[:, None]
    species = []
    for states in components(feeds, connection="strong"):
        if not others[states].any():
            continue
        group = mask_of(states, len(x))
        rates_while_empty = generic.rates(np.where(group, 0.0, x)).f[group]
        if not rates_while_empty.any():
            species.append(group)
    return species


def endemic_faces(system: AutonomousSystem, strains: np.ndarray, species: list[np.ndarray]) -> list[np.ndarray]:
    """A face for each mix of strains, with each choice of the other species."""
    largest_mix = len(strains) if len(strains) <= MOST_STRAINS else 1
    mixes = [np.ones(len(system.infected), dtype=bool)]
    for count in range(1, largest_mix + 1):
        mixes += [np.any(mix, axis=0) for mix in itertools.combinations(strains, count)]
    faces = []
    for mix in np.unique(mixes, axis=0):
        face = system.active_uninfected.copy()
        face[system.infected] = mix
        faces.append(face)
    return _with_extinctions(faces, species)


def disease_free_faces(system: AutonomousSystem, species: list[np.ndarray]) -> list[np.ndarray]:
    """The faces without infection, with or without the hosts, and with each choice of the other species."""
    faces = [system.active_uninfected]
    if species:
        faces.append(np.any(species, axis=0))
    return [face for face in _with_extinctions(faces, species) if face.any()]


def _with_extinctions(faces: list[np.ndarray], species: list[np.ndarray]) -> list[np.ndarray]:
    """`faces`, and then each of them with some of the other species extinct."""
    most_extinct = len(species) if len(species) <= _MOST_SPECIES else 1
    result = list(faces)
    for count in range(1, most_extinct + 1):
        for extinct in itertools.combinations(species, count):
            absent = np.any(extinct, axis=0)
            result += [face & ~absent for face in faces]
    return result

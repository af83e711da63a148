"""The user's lists of compartments, and from them the carriers of each strain."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from ..._errors import ModelError
from ...modeling.models._declaring import state_names
from ..autonomous._generic import generic_state, generic_system
from ..autonomous._system import AutonomousSystem
from ..autonomous._wording import listed

_EXAMPLE = '{"wild": [E1, I1], "variant": [E2, I2]}'
_IF_SHARED = "If it holds the cases of several strains and infects nobody, leave it out of model.infected(...)."


class Strain(NamedTuple):
    """The arrays are masks by state."""

    name: str | int
    carriers: np.ndarray  # all that have it, the co-infected too
    own: np.ndarray  # those that have no other


def read_lists(system: AutonomousSystem, strains: Any) -> dict[str | int, np.ndarray]:
    """By strain, a mask of the compartments that the user lists under it."""
    if not isinstance(strains, Mapping):
        raise ModelError(f"The strains must be a dict of their compartments, such as {_EXAMPLE}, not `{strains!r}`.")
    if len(strains) < 2:
        raise ModelError(f"{system.subject} needs at least two strains, as in {_EXAMPLE}. For one, use ep.r0.")

    lists = {}
    for strain, compartments in strains.items():
        if not isinstance(strain, str | Integral):
            raise ModelError(f"A strain is named by text or a whole number, as in {_EXAMPLE}, not by `{strain!r}`.")
        names = list(_state_names(system, compartments, f"list of `{strain}`"))
        if not names:
            raise ModelError(f"The list of `{strain}` is empty. Give its infected compartments.")
        for name in names:
            if name not in system.model.infected:
                raise ModelError(
                    f"`{name}` in the list of `{strain}` is not infected. "
                    f"The infected compartments are {listed(system.model.infected)}."
                )
        lists[strain if isinstance(strain, str) else int(strain)] = np.isin(system.states, names)
    return lists


def _state_names(system: AutonomousSystem, given: Any, what: str) -> Iterator[str]:
    """A list may mix single compartments with groups."""
    if isinstance(given, list | tuple | set | frozenset):
        for item in given:
            yield from _state_names(system, item, what)
    else:
        yield from state_names(system.model, given, what).flat


def find_carriers(system: AutonomousSystem, lists: Mapping[str | int, np.ndarray]) -> list[Strain]:
    """A compartment that is listed nowhere carries each strain without which it stays empty."""
    # A rate that happens to be 0, such as that of a control, does not change whom a compartment is for.
    generic = generic_system(system)
    is_listed = np.any(list(lists.values()), axis=0)
    unlisted = ~system.uninfected & ~is_listed
    ever_filled = _filled(generic, is_listed, among=unlisted)

    carriers = {}
    for name, compartments in lists.items():
        filled_without_it = _filled(generic, is_listed & ~compartments, among=unlisted)
        carriers[name] = compartments | (ever_filled & ~filled_without_it)

    strain_count = np.count_nonzero(list(carriers.values()), axis=0)
    of_nobody = system.state_names(unlisted & (strain_count == 0))
    if of_nobody:
        raise ModelError(
            f"The infected {listed(of_nobody)} belongs to no strain. List it under its own, or as another. {_IF_SHARED}"
        )

    strains = [Strain(name, mask, own=mask & (strain_count == 1)) for name, mask in carriers.items()]
    for strain in strains:
        _check_alone(system, strain)
    for strain, other in itertools.permutations(strains, 2):
        _check_apart(system, strain, other)
    return strains


def _check_alone(system: AutonomousSystem, strain: Strain) -> None:
    """It must have compartments of its own, and they cannot fill the co-infected by themselves."""
    if not strain.own.any():
        raise ModelError(
            f"`{strain.name}` has no compartment of its own, so the lists do not split the model into strains. "
            "Only the co-infected go under two."
        )
    shared = strain.carriers & ~strain.own
    wrongly_shared = system.state_names(shared & _filled(system, strain.own, among=shared))
    if wrongly_shared:
        raise ModelError(
            f"{listed(wrongly_shared)} is listed under several strains, but `{strain.name}` alone fills it. "
            f"Only the co-infected go under two. {_IF_SHARED}"
        )


def _check_apart(system: AutonomousSystem, strain: Strain, other: Strain) -> None:
    """One may turn into the other, but not both ways; and those who have both cannot be listed under one alone."""
    infected = ~system.uninfected
    from_strain = _filled(system, strain.own, among=infected)
    if not (from_strain & other.own).any():
        return
    from_other = _filled(system, other.own, among=infected)
    if (from_other & strain.own).any():
        raise ModelError(
            f"The lists do not split the model into strains: `{strain.name}` leads to "
            f"{listed(system.state_names(from_strain & other.own))}, and `{other.name}` to "
            f"{listed(system.state_names(from_other & strain.own))}. Neither can be absent while the other is "
            "there, so they are one infection, and ep.r0 is its threshold."
        )

    without_other = np.zeros_like(infected)
    for compartment in np.eye(len(infected), dtype=bool)[strain.own]:
        filled = _filled(system, compartment, among=infected)
        if not (filled & other.own).any():
            without_other |= filled
    from_both = _filled(system, without_other | other.own, among=infected)
    co_infected = system.state_names(from_both & strain.own & ~without_other)
    if co_infected:
        raise ModelError(
            f"{listed(co_infected)} is listed under `{strain.name}` only, but carries `{other.name}` too. "
            "List the co-infected under both, or under neither."
        )


def _filled(system: AutonomousSystem, occupied: np.ndarray, *, among: np.ndarray) -> np.ndarray:
    """The infected compartments `occupied`, with those `among` that then fill. No uninfected state is empty."""
    x = generic_state(system)
    filled = occupied.copy()
    while True:
        f = system.rates(np.where(filled | system.uninfected, x, 0.0)).f
        gaining = among & ~filled & (np.nan_to_num(f) != 0)
        if not gaining.any():
            return filled
        filled |= gaining

"""One strain's numbers, and what must be said of them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..autonomous._characteristic_roots import TooManyRoots
from ..autonomous._wording import listed
from ..equilibria._faces import MOST_STRAINS
from ..reproduction._next_generation import NextGeneration
from ..reproduction._radius import next_generation_radius
from ..reproduction._verdict import is_threshold
from ._residents import ResidentSearch, ResidentState, fed_compartments, growing_rates
from ._splitting import InvaderSplitting
from ._strains import Strain
from ._terms import model_terms

_SAME_NUMBER = 1e-6  # numbers that differ by a smaller share are given as one
# Residents whose R0 is less far above 1 may be too faint to find. They would change a number by about this share.
_FAINT = 1e-6
_AT_THRESHOLD = 1e-12  # an R0 that is less far below 1 is 1 but for rounding
_MOST_SHOWN = 4  # resident states in one message


class Invasion(NamedTuple):
    number: float
    residents: list[str | int]  # the strains that are endemic where it is taken
    warnings: list[str]


class Invaders:
    """The strains of one model."""

    def __init__(self, generation: NextGeneration, strains: list[Strain]) -> None:
        self._generation = generation
        self._system = generation.system
        self._strains = strains
        self._search = ResidentSearch(generation)
        self._terms = model_terms(generation.system)

    def r0(self, compartments: np.ndarray) -> float:
        """That of the model in which only these can be infected."""
        kept = compartments[self._system.infected]
        block = np.ix_(kept, kept)
        return next_generation_radius(self._generation.F[block], self._generation.V[block])

    def invasion(self, strain: Strain) -> Invasion:
        """Find the states that the strain may meet, and take its number there."""
        found = self._search.without(strain.carriers)
        others_r0 = self.r0(~strain.carriers)
        if found.states:
            invasion = self._at_resident_states(strain, found.states)
            if others_r0 < 1 - _AT_THRESHOLD:
                invasion.warnings.append(
                    f"Without `{strain.name}` the disease-free state is stable too, since the others' R0 is "
                    f"{others_r0:.6g}. The invasion number is taken where they are endemic; elsewhere its R0 applies."
                )
        elif others_r0 <= 1 + _FAINT:
            invasion = self._at_disease_free_state(strain)
        else:
            invasion = _without_resident_state(strain, any_endemic=found.any_endemic)

        if not found.every_mix_sought:
            invasion.warnings.append(
                f"An invader meets more than {MOST_STRAINS} strains or separate groups. The states in which one or all "
                "of them are infected were sought, but not every combination, so there may be other stable ones."
            )
        return invasion

    def _at_disease_free_state(self, strain: Strain) -> Invasion:
        """There it is the strain's R0, unless the co-infected pass on all that they have, and do better."""
        alone = self.r0(strain.own)
        together = self.r0(strain.carriers)
        if together <= (1 + _SAME_NUMBER) * alone:
            return Invasion(alone, residents=[], warnings=[])
        co_infected = self._system.state_names(strain.carriers & ~strain.own)
        warning = (
            f"`{strain.name}` meets the disease-free state, but its invasion number is above its R0: it spreads "
            f"better together with another strain, from {listed(co_infected)}, than alone."
        )
        return Invasion(together, residents=[], warnings=[warning])

    def _at_resident_states(self, strain: Strain, states: list[ResidentState]) -> Invasion:
        """There is one number only if all the states give the same."""
        splitting = InvaderSplitting(self._generation, strain, self._terms)
        numbers = np.array([_threshold_number(*splitting.at(state.x)) for state in states])
        residents = self._endemic_at(np.sum([state.x for state in states], axis=0))

        if np.isnan(numbers).any():
            warning = (
                f"The invasion number of `{strain.name}` is NaN. Where {_named(residents)} is endemic, the "
                "next-generation method does not say whether it spreads: its carriers do not die out even without new "
                "infections, or one lowers another. Check `new_infections`, or write the model by flows."
            )
            return Invasion(np.nan, residents, [warning])
        if np.ptp(numbers) > _SAME_NUMBER * numbers.max():
            return Invasion(np.nan, residents, [self._depends_on_state(strain, states, numbers)])

        number = float(numbers[-1])
        doubts = [self._cycles(strain, states), self._is_fed(strain, states[-1].x)]
        warnings = [doubt for doubt in doubts if doubt is not None]
        if not warnings and number < 1 and self._grows_by_delay(states[-1].x):
            warnings.append(
                f"The invasion number of `{strain.name}` is {number:.6g}, yet a few cases grow in swings under the "
                "model's delays. The number takes each delayed value as the present one. Simulate them."
            )
        return Invasion(number, residents, warnings)

    def _endemic_at(self, x: np.ndarray) -> list[str | int]:
        return [strain.name for strain in self._strains if x[strain.carriers].any()]

    def _depends_on_state(self, strain: Strain, states: list[ResidentState], numbers: np.ndarray) -> str:
        if len(states) > _MOST_SHOWN:
            values = f"from {numbers.min():.6g} to {numbers.max():.6g} at those that were found"
        else:
            places = [_named(self._endemic_at(state.x)) for state in states]
            values = ", and ".join(f"{number:.6g} with {place}" for number, place in zip(numbers, places, strict=True))
        return (
            f"The invasion number of `{strain.name}` is NaN. Without it the model can settle in several endemic "
            f"states, and the number depends on which: it is {values}. ep.equilibria lists the states."
        )

    def _cycles(self, strain: Strain, states: list[ResidentState]) -> str | None:
        cycling = [state for state in states if state.cycles]
        if not cycling:
            return None
        return (
            f"Without `{strain.name}` the model does not settle: it cycles about the endemic state of "
            f"{_named(self._endemic_at(cycling[0].x))}. The invasion number is taken at that unstable state, and may "
            "not say whether a few cases spread. Simulate them."
        )

    def _is_fed(self, strain: Strain, x: np.ndarray) -> str | None:
        fed = self._system.state_names(fed_compartments(self._system, x, strain.carriers))
        if not fed:
            return None
        return (
            f"`{strain.name}` is never absent where {_named(self._endemic_at(x))} is endemic, since that feeds "
            f"{listed(fed)}. Its invasion number is taken with those cases made susceptible again. It says whether "
            f"`{strain.name}` would spread by its own transmission; below 1 it is still there."
        )

    def _grows_by_delay(self, x: np.ndarray) -> bool:
        """Whether swings grow about a state that is stable without the invader, as under a delay in its removal."""
        system = self._system
        if not system.delay_free.delays:
            return False
        try:
            spectrum = system.spectrum(x, system.conservation_laws(system.active, system.initial))
        except TooManyRoots:
            return False
        return bool(growing_rates(spectrum).imag.any())


def _threshold_number(F: np.ndarray, V: np.ndarray) -> float:
    """The radius of F V⁻¹, or NaN unless the carriers grow just when it is above 1."""
    if not np.isfinite(V).all():
        return np.nan
    number = next_generation_radius(F, V)
    if np.isinf(number) or not is_threshold(F[None], V[None], np.array([number]))[0]:
        return np.nan
    return number


def _without_resident_state(strain: Strain, *, any_endemic: bool) -> Invasion:
    if any_endemic:
        reason = "no stable endemic state of theirs was found. They may take turns, or burn out. Simulate them."
    else:
        reason = (
            "no endemic state of theirs was found. In a closed population without waning immunity an outbreak burns "
            "out, and what it leaves depends on its course. Simulate that, and give the end to ep.r0 as `at`."
        )
    warning = f"The invasion number of `{strain.name}` is NaN. The other strains can spread, but {reason}"
    return Invasion(np.nan, residents=[], warnings=[warning])


def _named(strains: list[str | int]) -> str:
    return listed([str(name) for name in strains])

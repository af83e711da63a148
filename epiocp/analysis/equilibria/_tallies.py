"""The levels of tallies at an equilibrium.

A tally, such as the dead, acts on nothing, so the equations of rest do not fix its level. It keeps changing, or else
holds whatever the conserved totals leave for it.
"""

from __future__ import annotations

import numpy as np

from ..autonomous._conservation import ConservationLaws
from ..autonomous._system import AutonomousSystem
from ..reproduction.disease_free._equilibrium import DiseaseFreeEquilibrium
from ..reproduction.disease_free._susceptibles import all_susceptible


class TallyLevels:
    """For the systems with the equations of `reference`. Its conservation laws serve for them all."""

    def __init__(self, reference: AutonomousSystem, disease_free: DiseaseFreeEquilibrium | None) -> None:
        self._reference = reference
        self._disease_free = disease_free
        self._laws: dict[bool, ConservationLaws] = {}  # with the tallies in them, by whether anybody is infected

    def fill_in(self, x: np.ndarray, system: AutonomousSystem) -> np.ndarray:
        """The equilibrium `x` of `system` with its tallies, which are NaN if they keep changing."""
        is_tally = ~system.active
        if not is_tally.any():
            return x
        endemic = bool(x[system.infected].any())
        start = system.initial
        if not endemic and self._disease_free is not None:
            start = all_susceptible(self._disease_free.to_susceptible, start[None])[0]

        if endemic not in self._laws:
            among = np.ones_like(is_tally) if endemic else system.uninfected
            self._laws[endemic] = self._reference.conservation_laws(among, start)
        coefficients = self._laws[endemic].coefficients

        x = np.where(is_tally, start, x)
        if len(coefficients):
            missing_from_totals = coefficients @ (start - x)
            x[is_tally] += np.linalg.lstsq(coefficients[:, is_tally], missing_from_totals)[0]
        return np.where(is_tally & system.rates(x).moving(), np.nan, x)

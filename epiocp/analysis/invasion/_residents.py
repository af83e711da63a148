"""The states that an invader may meet: those that the model settles to while its carriers are empty.

They are equilibria of a model of their own, in which those compartments take no part. So its conserved totals, and
its stability under any delays, are found as for every other model.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...modeling.expressions._algebra import substitute
from ...modeling.expressions._expression import Expr, as_expr
from ...modeling.models._model_data import Flow, ModelData
from ..autonomous._freeze import freeze
from ..autonomous._generic import generic_state
from ..autonomous._infections import new_infections
from ..autonomous._system import AutonomousSystem
from ..equilibria._faces import find_other_species
from ..equilibria._multistart import EquilibriumFinder
from ..equilibria._tallies import TallyLevels
from ..reproduction._next_generation import NextGeneration
from ..reproduction.disease_free._susceptibles import susceptible_origins

# Of the largest rate in a spectrum. A smaller real part is rounding: that of the state, as well as the eigenvalue's.
_NEUTRAL = 1e-12


class ResidentState(NamedTuple):
    x: np.ndarray
    cycles: bool  # whether the model goes round it, and does not settle there


class ResidentStates(NamedTuple):
    states: list[ResidentState]
    any_endemic: bool  # whether the residents have any equilibrium, even one that repels
    every_mix_sought: bool


class ResidentSearch:
    """What the searches for all the invaders of one model share."""

    def __init__(self, generation: NextGeneration) -> None:
        system = generation.system
        self._system = system
        self._disease_free = generation.x
        self._to_susceptible = susceptible_origins(system).to_susceptible
        # As for R0, a predator or a competitor is there only if the model starts with some.
        self._missing_species = np.zeros(len(system.states), dtype=bool)
        for species in find_other_species(system, self._to_susceptible):
            if not system.initial[species].any() and not generation.x[species].any():
                self._missing_species |= species

    def without(self, carriers: np.ndarray) -> ResidentStates:
        """The endemic states with these compartments empty, but for those that the model leaves for good."""
        system = self._system
        controls = dict(zip(system.definition.controls, system.u, strict=True))
        given = {name: controls[name] for name in system.given_controls}
        residents = freeze(self._model_without(carriers), given, {"t": system.fixed_time.t}, system.subject)

        finder = EquilibriumFinder(residents)
        tallies = TallyLevels(residents, finder.disease_free)
        filled_in = [tallies.fill_in(x, residents) for x in finder.endemic_states()]
        # What acts on the invader alone is a tally to the residents, but must be at rest too.
        endemic = [np.nan_to_num(x) for x in filled_in if np.isfinite(x[system.active]).all()]

        states = []
        for x in endemic:
            growing = growing_rates(residents.spectrum(x, finder.laws))
            if growing.imag.all():
                states.append(ResidentState(x, cycles=bool(len(growing))))
        return ResidentStates(states, bool(endemic), finder.seeks_every_mix)

    def _model_without(self, carriers: np.ndarray) -> ModelData:
        """It keeps every state in its place, and starts from the disease-free state, whose totals it thus has."""
        system = self._system
        stated = system.model
        absent = set(system.state_names(carriers | self._missing_species))

        def emptied(rate: Expr) -> Expr:
            return substitute([rate], lambda node, _: as_expr(0) if _is_among(node, absent) else None)[0]

        model = stated.copy()
        model.initial = dict(zip(system.states, self._disease_free.tolist(), strict=True))
        model.infected = [name for name in stated.infected if name not in absent]
        infections = new_infections(stated)
        model.new_infections = {name: emptied(infections[name]) for name in model.infected}
        model.equations = {name: emptied(rate) for name, rate in stated.equations.items() if name not in absent}
        model.flows = []
        for flow in stated.flows:
            target = None if flow.target in absent else flow.target
            if flow.source not in absent and (flow.source or target):
                model.flows.append(Flow(flow.source, target, emptied(flow.rate)))

        # Mutants go back to the susceptibles. Were they taken away, a closed population would drain.
        if fed_compartments(system, np.where(carriers, 0.0, generic_state(system)), carriers).any():
            rates = stated.rates()
            for origin, k in np.argwhere((self._to_susceptible > 0) & carriers & system.uninfected[:, None]):
                returning = float(self._to_susceptible[origin, k]) * emptied(rates[system.states[k]])
                model.flows.append(Flow(None, system.states[origin], returning))
        return model


def fed_compartments(system: AutonomousSystem, x: np.ndarray, carriers: np.ndarray) -> np.ndarray:
    """The `carriers` that gain at `x` although they are all empty, as by mutation."""
    return carriers & (np.nan_to_num(system.rates(x).f) != 0)


def growing_rates(spectrum: np.ndarray) -> np.ndarray:
    """The part of a spectrum that grows. Those along a continuum of equilibria do not."""
    largest = np.abs(spectrum[np.isfinite(spectrum)]).max(initial=0)
    return spectrum[spectrum.real > _NEUTRAL * largest]


def _is_among(node: Expr, names: set[str]) -> bool:
    return node.op == "symbol" and node.data.name in names

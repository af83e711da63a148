"""`ep.invasion_numbers`: each strain's own R0 and its invasion number, as a table."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ..._errors import ModelError, warn
from ..._interrupts import interruptible
from ...modeling.models._model import Model
from ..autonomous._arguments import checked_model
from ..autonomous._freeze import freeze
from ..autonomous._wording import listed
from ..reproduction._doubts import warn_of_doubts
from ..reproduction._next_generation import NextGeneration, next_generation
from ._invader import Invaders
from ._strains import find_carriers, read_lists

_SUBJECT = "ep.invasion_numbers"
_GIVEN_AT_REST = 1e-6  # of the size of its terms: a rate may be left by the rounding of a state that the user typed


@interruptible()
def invasion_numbers(
    model: Model, strains: Mapping[Any, Any], /, at: Mapping[Any, Any] | None = None, **controls: Any
) -> pd.DataFrame:
    """For each strain or disease, its own R0, and its reproduction number where the others are endemic.

    A few cases of a strain spread among the others just when its invasion number is above 1. Where there is no one
    such number it is NaN, and a warning says why.

    Args:
        model: A model that names its infected compartments.
        strains: The infected compartments of each, by its name: states, groups of them, or their names. The
            co-infected go under both, or under neither.
        at: `{"t": 20}` says when to read rates that change with time. States, as in `{"S": 600, "V": 400}`, choose
            one of several disease-free equilibria, whose totals the endemic states then keep.
        **controls: A constant for each control. Those not given are off.

    Returns:
        A frame by strain, with the columns `R0`, `invasion` and `residents`. The last names the strains that are
        endemic where the number is taken, and is empty if none can persist. `.attrs["notes"]` keeps the warnings
        about those states.

    Example:
        ep.invasion_numbers(model, {"wild": [E1, I1], "variant": [E2, I2]}, u=0.3)
    """
    declared = checked_model(model, _SUBJECT)
    if "at" in declared and not isinstance(at, Mapping | None):  # a control of that name, since no level is a dict
        controls["at"] = at
        at = None
    system = freeze(declared, controls, at, _SUBJECT)
    lists = read_lists(system, strains)
    generation = next_generation(system)
    _check_given_states(generation)
    found = find_carriers(system, lists)

    invaders = Invaders(generation, found)
    invasions = [invaders.invasion(strain) for strain in found]
    warnings = [warning for invasion in invasions for warning in invasion.warnings]
    notes = system.delay_free.remarks() + list(dict.fromkeys(warnings))
    system.warn_of_omissions()
    warn_of_doubts(generation)
    for note in notes:
        warn(note)

    frame = pd.DataFrame(index=pd.Index(list(lists), name="strain"))
    frame["R0"] = [invaders.r0(strain.own) for strain in found]
    frame["invasion"] = [invasion.number for invasion in invasions]
    frame["residents"] = [", ".join(map(str, invasion.residents)) for invasion in invasions]
    frame.attrs["notes"] = notes
    return frame


def _check_given_states(generation: NextGeneration) -> None:
    """R0 may be taken at any state. But the residents would not stay at one that is no equilibrium."""
    system = generation.system
    if not system.given_states:
        return
    moving = system.state_names(system.rates(generation.x).moving(_GIVEN_AT_REST) & system.active)
    if moving:
        raise ModelError(
            f"{_SUBJECT} finds the endemic states itself, so states in `at` can only choose among the disease-free "
            f"equilibria. At those given, {listed(moving)} is not at rest."
        )

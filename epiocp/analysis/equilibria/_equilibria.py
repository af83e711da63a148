"""`ep.equilibria`: the states of rest, as a table."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import ModelError, warn
from ..._interrupts import interruptible
from ...modeling.models._model import Model
from ..autonomous._arguments import checked_model
from ..autonomous._freeze import freeze
from ..autonomous._system import AutonomousSystem
from ._multistart import EquilibriumFinder
from ._tallies import TallyLevels


@interruptible()
def equilibria(model: Model, /, at: Mapping[Any, Any] | None = None, **controls: Any) -> pd.DataFrame:
    """Find the states of rest, and their local stability. Totals that the model conserves keep their initial values.

    Args:
        model: A model that names its infected compartments.
        at: `{"t": 20}` says when to read rates that change with time.
        **controls: A constant for each control. Those not given are off.

    Returns:
        A frame with a column per state, `kind` ("disease-free" or "endemic") and `stable`. A continuum of
        equilibria gets one row and a warning; `.attrs["notes"]` keeps such remarks.

    Example:
        ep.equilibria(model, u=0.3).query("stable")
    """
    declared = checked_model(model, "ep.equilibria")
    system = freeze(declared, controls, at, "ep.equilibria")
    check_table(system, other_columns=("kind", "stable"))
    finder = EquilibriumFinder(system)
    system.warn_of_omissions()

    found, warnings = finder.find_all()
    if not found:
        warnings.append(" ".join([*finder.notes, "No equilibrium was found."]))
    for warning in warnings:
        warn(warning)

    tallies = TallyLevels(system, finder.disease_free)
    states = [tallies.fill_in(equilibrium.x, system) for equilibrium in found]
    frame = pd.DataFrame(states, columns=system.states, dtype=float)
    frame["kind"] = [equilibrium.kind for equilibrium in found]
    frame["stable"] = np.array([equilibrium.stable for equilibrium in found], dtype=bool)
    frame.attrs["notes"] = finder.notes + warnings
    return frame


def check_table(system: AutonomousSystem, other_columns: Collection[str]) -> None:
    """Refuse what cannot go into a table of equilibria that has `other_columns` beside the states."""
    if system.given_states:
        raise ModelError(f"{system.subject} finds the states itself, so `at` takes only `t`.")
    for name in system.states:
        if name in other_columns:
            raise ModelError(f"The state `{name}` has the name of another column of the result. Rename it.")

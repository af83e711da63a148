"""`ep.equilibria`: the states of rest, as a table."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import ModelError, warn
from ..._interrupts import interruptible
from ...modeling._model import Model
from ..autonomous._system import Frozen, checked_model
from ._multistart import Search


def check_table(system: Frozen, columns: Iterable[str]) -> None:
    """Refuse what cannot go into a table of equilibria that has these `columns` beside the states."""
    if system.given:
        raise ModelError(f"{system.subject} finds the states itself, so `at` takes only `t`.")
    for name in set(columns) & set(system.states):
        raise ModelError(f"The state `{name}` has the name of another column of the result. Rename it.")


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
    system = Frozen(checked_model(model, "ep.equilibria"), controls, at, "ep.equilibria")
    check_table(system, ("kind", "stable"))
    search = Search(system)
    system.warn_of_omissions()
    rows = search.equilibria()
    if not rows:
        search.remarks.append(" ".join([*search.notes, "No equilibrium was found."]))
    for remark in search.remarks:
        warn(remark)
    frame = pd.DataFrame([search.with_tallies(row.x, system) for row in rows], columns=system.states, dtype=float)
    frame = frame.assign(kind=[row.kind for row in rows], stable=np.array([row.stable for row in rows], dtype=bool))
    frame.attrs["notes"] = search.notes + search.remarks
    return frame

"""Reproduction numbers, and what they are sensitive to."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._errors import ModelError
from .._interrupts import interruptible
from ..modeling._model import Model
from ..results._trajectory import Trajectory
from ._effective import along
from ._frozen import Frozen
from ._generation import Generation
from ._indices import Indices


def _generation(model: Model, controls: Mapping[str, Any], at: Any, subject: str) -> Generation:
    generation = Generation(Frozen(model, controls, at, subject))
    generation.system.warn_of_omissions()
    generation.warn_of_state()
    return generation


@interruptible()
def r0(model: Model, /, at: Mapping[Any, Any] | None = None, **controls: Any) -> float:
    """The basic reproduction number: the spectral radius of the next-generation matrix.

    Controls are held at the constants given, and are otherwise off. In a closed population the
    disease-free state has everybody susceptible. `at={"S": 800, "R": 200}` overrides states, and
    `at={"t": 20}` says when to read rates that change with time.
    """
    return _generation(model, controls, at, "ep.r0").r0


@interruptible()
def r0_formula(model: Model, /, at: Mapping[Any, Any] | None = None, **controls: Any) -> Any:
    """R0 as a SymPy expression of the parameters, and of the controls that are given no value.

    Each symbol is a plain `sympy.Symbol` of its name. `at` is as for `r0`.
    """
    from ._formula import formula

    return formula(Frozen(model, controls, at, "ep.r0_formula"))


@interruptible()
def sensitivity_indices(model: Model, /, at: Mapping[Any, Any] | None = None, **controls: Any) -> pd.Series:
    """(∂R0/∂p)(p/R0) for each parameter and control, as a Series whose `plot()` is a bar chart.

    The derivatives are exact, and include the shift of the disease-free state. The arguments are as for `r0`.
    """
    generation = _generation(model, controls, at, "ep.sensitivity_indices")
    if generation.r0 == 0:
        raise ModelError("R0 is 0 at these values, so its relative changes are not defined.")
    system, count = generation.system, len(model._parameters)
    by_value, by_control = generation.gradient()
    levels = np.concatenate([system.p[:count], system.u])
    slopes = np.where(levels == 0, 0.0, np.concatenate([by_value[:count], by_control]))
    indices = slopes * levels / generation.r0
    indices[np.abs(indices) < 1e-12] = 0
    result = Indices(indices, index=[*model._parameters, *model._controls], name="sensitivity index")
    result.attrs["labels"] = dict(system.definition.labels)
    return result


@interruptible()
def effective_r(trajectory: Trajectory, times: Any = None) -> pd.Series:
    """The reproduction number at each time of a trajectory or solution, as a Series.

    It is the number of people that one case would infect if the states, the controls and the rates
    stayed as they are at that time.
    """
    if not isinstance(trajectory, Trajectory):
        raise ModelError(
            f"ep.effective_r needs the result of problem.simulate() or .solve(), not a {type(trajectory).__name__}."
        )
    t, values = along(trajectory, times)
    return pd.Series(values, index=pd.Index(t, name="t"), name="effective R")

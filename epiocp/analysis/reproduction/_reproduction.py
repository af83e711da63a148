"""Reproduction numbers, and what they are sensitive to."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import ModelError
from ..._interrupts import interruptible
from ...modeling._model import Model
from ...results._trajectory import Trajectory, trajectory_data
from ..autonomous._system import Frozen, checked_model
from ._effective import along
from ._indices import Indices
from ._next_generation import Generation


def _generation(model: Model, controls: Mapping[str, Any], at: Any, subject: str) -> Generation:
    generation = Generation(Frozen(checked_model(model, subject), controls, at, subject))
    generation.system.warn_of_omissions()
    generation.warn_of_state()
    return generation


@interruptible()
def r0(model: Model, /, at: Mapping[Any, Any] | None = None, **controls: Any) -> float:
    """The basic reproduction number: the spectral radius of the next-generation matrix.

    It is taken at the state that the model settles to without infection, from its own initial state with the
    infected made susceptible. A warning says where that state is in doubt.

    Args:
        model: A model that names its infected compartments.
        at: `{"S": 800, "R": 200}` overrides states, and `{"t": 20}` says when to read rates that change with time.
        **controls: A constant for each control or free value. Those not given are off.

    Example:
        ep.r0(model, u=0.3)
    """
    return _generation(model, controls, at, "ep.r0").r0


@interruptible()
def r0_formula(model: Model, /, at: Mapping[Any, Any] | None = None, **controls: Any) -> Any:
    """R0 as a SymPy expression of the parameters, and of the controls that are given no value.

    Args:
        model: A model that names its infected compartments.
        at: As for `ep.r0`.
        **controls: A constant for each control that is not to appear in the formula.

    Returns:
        An expression in which each symbol is a plain `sympy.Symbol` of its name.

    Example:
        sympy.latex(ep.r0_formula(model, u=0))
    """
    from ._formula import formula

    declared = checked_model(model, "ep.r0_formula")
    return formula(Frozen(declared, controls, at, "ep.r0_formula", varied=declared.parameters))


@interruptible()
def sensitivity_indices(model: Model, /, at: Mapping[Any, Any] | None = None, **controls: Any) -> pd.Series:
    """(∂R0/∂p)(p/R0) for each parameter and control. The derivatives include the shift of the disease-free state.

    Args:
        model: A model that names its infected compartments.
        at: As for `ep.r0`.
        **controls: A constant for each control. Those not given are off.

    Returns:
        A Series by name, whose `plot()` is a bar chart.

    Example:
        ep.sensitivity_indices(model, u=0.3).plot()
    """
    generation = _generation(model, controls, at, "ep.sensitivity_indices")
    if generation.r0 == 0:
        raise ModelError("R0 is 0 at these values, so its relative changes are not defined.")
    system = generation.system
    count = len(system.definition.parameters)
    by_value, by_control = generation.gradient()
    levels = np.concatenate([system.p[:count], system.u])
    slopes = np.where(levels == 0, 0.0, np.concatenate([by_value[:count], by_control]))
    indices = slopes * levels / generation.r0
    indices[np.abs(indices) < 1e-12] = 0
    result = Indices(
        indices, index=[*system.definition.parameters, *system.definition.controls], name="sensitivity index"
    )
    result.attrs["labels"] = dict(system.definition.model.labels)
    return result


@interruptible()
def effective_r(trajectory: Trajectory, times: Any = None) -> pd.Series:
    """How many people one case would infect if the states, the controls and the rates stayed as they are at each time.

    Args:
        trajectory: The result of `problem.simulate()` or `problem.solve()`.
        times: When, as in `trajectory.to_frame`.

    Returns:
        A Series by time.

    Example:
        ep.effective_r(solution).plot()
    """
    if not isinstance(trajectory, Trajectory):
        raise ModelError(
            f"ep.effective_r needs the result of problem.simulate() or .solve(), not a {type(trajectory).__name__}."
        )
    t, values = along(trajectory_data(trajectory), times)
    return pd.Series(values, index=pd.Index(t, name="t"), name="effective R")

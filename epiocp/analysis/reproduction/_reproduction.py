"""The public functions for reproduction numbers, and for what they are sensitive to."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ..._errors import ModelError
from ..._interrupts import interruptible
from ...modeling.models._model import Model
from ...modeling.models._model_data import ModelData
from ...results._trajectory import Trajectory, trajectory_data
from ..autonomous._arguments import checked_model
from ..autonomous._freeze import freeze
from ._doubts import warn_of_doubts
from ._effective import effective_reproduction_numbers
from ._indices import normalised_indices
from ._next_generation import NextGeneration, next_generation
from .periodic._analysis import PeriodicAnalysis
from .periodic._indices import periodic_indices
from .periodic._system import changes_with_time, period_and_controls, periodic_system, read_period


def _analyse(model: ModelData, controls: Mapping[str, Any], at: Any, subject: str) -> NextGeneration:
    """Freeze the model, compute its R0, and warn of whatever limits the answer."""
    system = freeze(model, controls, at, subject)
    generation = next_generation(system)
    system.warn_of_omissions()
    warn_of_doubts(generation)
    return generation


@interruptible()
def r0(model: Model, /, at: Mapping[Any, Any] | None = None, **controls: Any) -> float:
    """The basic reproduction number: the spectral radius of the next-generation matrix.

    It is taken at the disease-free equilibrium, and checked against that state's stability. Where there are many, it
    is the one reached from the initial state with the infected made susceptible. A warning says where that is in doubt.

    Args:
        model: A model that names its infected compartments.
        at: `{"S": 800, "R": 200}` overrides states, and `{"t": 20}` says when to read rates that change with time.
        **controls: A constant for each control or free value. Those not given are off.

    Example:
        ep.r0(model, u=0.3)
    """
    return _analyse(checked_model(model, "ep.r0"), controls, at, "ep.r0").r0


@interruptible()
def periodic_r0(model: Model, /, period: Any, at: Mapping[Any, Any] | None = None, **controls: Any) -> float:
    """R0 under seasonal rates and repeated impulses, on the periodic disease-free state (Wang and Zhao, 2008).

    A few cases grow from one period to the next just when it is above 1.

    Args:
        model: A model that names its infected compartments.
        period: The time after which its rates and impulses repeat: a number, or an expression of parameters.
        at: `{"S": 800}` holds states at these values, and `{"t": 2017}` is the start, if that is not 0.
        **controls: A constant for each control or free value. Those not given are off.

    Raises:
        ModelError: The model does not have that period, or has no periodic disease-free state.

    Example:
        ep.periodic_r0(model, 365, u=0.3)
    """
    subject = "ep.periodic_r0"
    declared = checked_model(model, subject)
    period = read_period(declared, period)
    if not changes_with_time(declared):
        return _analyse(declared, controls, at, subject).r0
    analysis = PeriodicAnalysis(periodic_system(freeze(declared, controls, at, subject), period))
    return float(analysis.of_own_numbers().r0[0])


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
    from .formula._formula import symbolic_r0

    declared = checked_model(model, "ep.r0_formula")
    system = freeze(declared, controls, at, "ep.r0_formula", varied=declared.parameters)
    return symbolic_r0(system)


@interruptible()
def sensitivity_indices(
    model: Model, /, at: Mapping[Any, Any] | None = None, *, period: Any = None, **controls: Any
) -> pd.Series:
    """(∂R0/∂p)(p/R0) for each parameter and control. The derivatives include the shift of the disease-free state.

    Args:
        model: A model that names its infected compartments.
        at: As for `ep.r0`.
        period: If given, the indices are those of `ep.periodic_r0` with this period.
        **controls: A constant for each control. Those not given are off.

    Returns:
        A Series by name, whose `plot()` is a bar chart.

    Example:
        ep.sensitivity_indices(model, u=0.3).plot()
    """
    subject = "ep.sensitivity_indices"
    declared = checked_model(model, subject)
    period, constants = period_and_controls(declared, period, controls)
    if period is None:
        return normalised_indices(_analyse(declared, constants, at, subject))
    return periodic_indices(PeriodicAnalysis(periodic_system(freeze(declared, constants, at, subject), period)))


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
    t, values = effective_reproduction_numbers(trajectory_data(trajectory), times)
    return pd.Series(values, index=pd.Index(t, name="t"), name="effective R")

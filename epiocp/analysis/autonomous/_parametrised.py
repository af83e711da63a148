"""An autonomous system in which some parameters, initial values or controls take many values."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..._errors import ModelError
from ...modeling.expressions._expression import Expr
from ...modeling.models._declaring import with_values
from ...modeling.models._model_data import ModelData
from ._arguments import BOUND_SLACK
from ._freeze import freeze
from ._numerics import call_batch
from ._system import AutonomousSystem

_MOST_DESCRIBED = 6  # values in one message


class SystemNumbers(NamedTuple):
    """The numbers of many systems with the same equations. Each array has a row for each system."""

    initial: np.ndarray
    u: np.ndarray
    p: np.ndarray

    @classmethod
    def of(cls, system: AutonomousSystem) -> SystemNumbers:
        """One row, with the system's own."""
        return cls(system.initial[None], system.u[None], system.p[None])

    def take(self, rows: Any) -> SystemNumbers:
        return SystemNumbers(self.initial[rows], self.u[rows], self.p[rows])


def varied_symbols(model: ModelData, name: Any, subject: str) -> list[str]:
    """The symbols that a user means by varying `name`: itself, or those of its group."""
    if not isinstance(name, str):
        raise ModelError(f'{subject} takes what it varies by name, such as "beta", and `{name}` is not text.')
    control, dot, _ = name.partition(".")
    if dot and control in model:
        raise ModelError(f"{subject} holds a control at a constant, so vary `{control}`, not `{name}`.")
    if name not in model or name == "t":
        with_values(model, {name: 0})  # says that it is unknown, and what may have been meant
    return model.members(model.spelt(name))


def value_column(name: str, other_columns: Iterable[str]) -> str:
    """The title of a table's column for a varied value, which may be named like another column."""
    return f"{name} (value)" if name in other_columns else name


def parametrise(
    model: ModelData, reference: Mapping[str, float], controls: Mapping[str, Any], at: Any, subject: str
) -> ParametrisedSystem:
    """The systems in which the symbols of `reference` vary, frozen at its values. See `freeze` for the rest."""
    names = list(reference)
    _check_not_constant(model, names, controls)
    varied_controls = {name: value for name, value in reference.items() if name in model.controls}
    varied_values = {name: value for name, value in reference.items() if name not in model.controls}
    system = freeze(with_values(model, varied_values), {**controls, **varied_controls}, at, subject, varied=names)
    return ParametrisedSystem(system, names)


class ParametrisedSystem:
    """The systems in which the symbols `names` vary. They share the equations of `system`.

    An array of `values` has the axes (row, name), with a row for each system.
    """

    def __init__(self, system: AutonomousSystem, names: list[str]) -> None:
        self.system = system
        self.names = names

        # Where each varied symbol is, by its column in `values`.
        slots = list(self.system.definition.slots)
        control_names = self.system.definition.controls
        self._index_in_p = {}
        self._index_in_u = {}
        for column, name in enumerate(self.names):
            if name in control_names:
                self._index_in_u[column] = control_names.index(name)
            else:
                self._index_in_p[column] = slots.index(name)

        fn = self.system.fn
        outputs = [ca.densify(fn.initial), ca.densify(self.system.control_expressions())]
        self._initial_and_controls = ca.Function("derived", [fn.p], outputs)

    def check_same_pieces(self) -> None:
        """Refuse to vary a parameter at other values of which the frozen equations would have other pieces."""
        deciding = self.system.fixed_time.deciding_parameters.intersection(self.names)
        if deciding:
            raise ModelError(
                f"{self.system.subject} reads the rates at one time, so it cannot vary `{min(deciding)}`, "
                "which decides what applies then."
            )

    def numbers(self, values: np.ndarray) -> SystemNumbers:
        """The numbers for each row of `values`. Initial values and controls that depend on a parameter follow it."""
        count = len(values)
        p = np.tile(self.system.p, (count, 1))
        for column, index in self._index_in_p.items():
            p[:, index] = values[:, column]
        initial, u = call_batch(self._initial_and_controls, p)
        u = u.reshape(count, -1)
        for column, index in self._index_in_u.items():
            u[:, index] = values[:, column]
        return SystemNumbers(initial.reshape(count, -1), u, p)

    def checked_numbers(self, values: np.ndarray) -> SystemNumbers:
        """`numbers`, once it is known that the model allows them."""
        numbers = self.numbers(values)
        self._check_initial_states(values, numbers)
        self._check_lags(values, numbers)
        for j, (name, control) in enumerate(self.system.definition.model.controls.items()):
            if name in self.system.given_controls:
                self._check_bound(values, numbers, j, control.lower, side="below")
                self._check_bound(values, numbers, j, control.upper, side="above")
        return numbers

    def system_at(self, numbers: SystemNumbers, row: int) -> AutonomousSystem:
        return self.system.with_numbers(numbers.u[row], numbers.p[row])

    def describe(self, row_of_values: np.ndarray) -> str:
        """The first few values, for a message."""
        shown = zip(self.names[:_MOST_DESCRIBED], row_of_values, strict=False)
        text = ", ".join(f"{name} = {value:.6g}" for name, value in shown)
        return f"{text}, …" if len(self.names) > _MOST_DESCRIBED else text

    def _check_initial_states(self, values: np.ndarray, numbers: SystemNumbers) -> None:
        negative = ~(numbers.initial >= 0) & self.system.definition.nonnegative
        if negative.any():
            row, k = np.argwhere(negative)[0]
            raise ModelError(
                f"At {self.describe(values[row])} the compartment `{self.system.states[k]}` would start at "
                f"{numbers.initial[row, k]:g}. It cannot be negative."
            )

    def _check_lags(self, values: np.ndarray, numbers: SystemNumbers) -> None:
        allowed = (self.system.batch_lags(numbers.p) >= 0).all(axis=1)
        if not allowed.all():
            raise ModelError(f"At {self.describe(values[allowed.argmin()])} a lag is negative.")

    def _check_bound(self, values: np.ndarray, numbers: SystemNumbers, j: int, bound: Expr | None, side: str) -> None:
        """Refuse the first row in which control `j` is on this `side` of `bound`: "below" or "above"."""
        if bound is None:
            return
        fn = self.system.fn
        function = ca.Function("bound", [fn.p], [ca.densify(fn.compile([bound]))])
        limits = call_batch(function, numbers.p)[0].ravel()
        levels = numbers.u[:, j]
        excess = limits - levels if side == "below" else levels - limits
        outside = excess > BOUND_SLACK * np.abs(limits)
        if outside.any():
            row = outside.argmax()
            name = self.system.definition.controls[j]
            raise ModelError(
                f"At {self.describe(values[row])} the control `{name}` is {side} its bound, {limits[row]:g}."
            )


def _check_not_constant(model: ModelData, varied: list[str], constants: Mapping[str, Any]) -> None:
    for key in constants:
        if key not in model:
            continue
        both = set(model.members(model.spelt(key))).intersection(varied)
        if both:
            raise ModelError(f"`{min(both)}` is varied, so it cannot be given a constant too.")

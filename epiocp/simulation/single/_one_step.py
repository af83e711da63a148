"""CasADi's one-step methods across one segment: an explicit Runge-Kutta pair, and a Rosenbrock method.

CasADi has one absolute tolerance for all states. To give each state a floor of its own, it is integrated in a unit that
makes that floor the same number for all: y = x / unit, where unit = floor / `Method.scaled_floor`.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ...modeling._definition import Definition
from ...modeling._functions import Call, stack
from .._piecewise import SAMPLES, lobatto
from .._segment import SOON, equations, timing_size


class Method(NamedTuple):
    plugin: str
    scaled_floor: float


EXPLICIT = Method("erk", scaled_floor=1e-140)
# Its QR factorisation mixes the states, which must therefore be of one size. So it can follow a fall of six decades.
ROSENBROCK = Method("rosenbrock", scaled_floor=1e-6)

# The natural step of a fifth-order method is rtol ** (1 / 5).
_STEP_EXPONENT = 1 / 5
# Steps between two samples, over the natural step. It is about what 10 e-folds take, so that a method gives up early.
_STEP_BUDGET = 3
_LEAST_STEP_BUDGET = 100
# In natural steps. The explicit method's own estimate is tiny, and steps would go on outgrowing it.
_FIRST_STEP = 10
_LONGEST_FIRST_STEP = 0.35  # of the segment


def _scaled_equations(definition: Definition, terms: int) -> dict[str, Any]:
    """The equations of y, whose parameters are the units and then the segment's numbers."""

    def build() -> dict[str, Any]:
        states = len(definition.states)
        y = ca.SX.sym("y", states + 1)
        unit = ca.SX.sym("unit", states + 1)
        x = ca.SX.binary(ca.OP_MUL, y, unit)[:states]
        segment = equations(definition, terms, x)
        rates = ca.SX.binary(ca.OP_DIV, segment.rates, unit)
        return {"t": segment.tau, "x": y, "p": stack([unit, segment.numbers]), "ode": rates}

    return definition.compiled.get(("segment", terms), build)


def _integrator(definition: Definition, method: Method, terms: int, rtol: float) -> Any:
    def build() -> Any:
        options = {
            "reltol": rtol,
            "abstol": rtol * method.scaled_floor,
            "max_num_steps": max(_LEAST_STEP_BUDGET, int(_STEP_BUDGET * rtol**-_STEP_EXPONENT)),
            "show_eval_warnings": False,
        }
        if method is EXPLICIT:
            options["step0"] = min(_FIRST_STEP * rtol**_STEP_EXPONENT, _LONGEST_FIRST_STEP)
        later_samples = lobatto(SAMPLES)[1:].tolist()
        return ca.integrator("segment", method.plugin, _scaled_equations(definition, terms), 0, later_samples, options)

    return definition.compiled.get(("integrator", method.plugin, terms, rtol), build)


def _call_on_arrays(function: Any, output: np.ndarray, **inputs: np.ndarray) -> Call:
    return Call(function, {function.index_in(name): array for name, array in inputs.items()}, output)


class OneStepMethods:
    """Both methods, bound to the same arrays. Each is compiled when it is first used.

    A vector holds the states and then the cost so far. `numbers` are those of the segment that was last set.
    """

    def __init__(self, definition: Definition, p: np.ndarray, terms: int, rtol: float) -> None:
        self._definition = definition
        self._terms = terms
        self._rtol = rtol
        self._calls: dict[Method, Call] = {}
        self._rates: Call | None = None

        size = len(definition.states) + 1
        self._y = np.empty(size)
        self._output = np.empty((SAMPLES - 1, size))
        # CasADi reads its parameters from one array. The units and the segment's two rows are views of it.
        coefficients_shape = (terms + 2, len(definition.inputs))
        timing_end = timing_size(definition)
        coefficients_end = timing_end + math.prod(coefficients_shape)
        self._parameters = np.concatenate([np.empty(size + coefficients_end), p])
        self._unit = self._parameters[:size]
        self.numbers = self._parameters[size:]
        self._timing_row = self.numbers[:timing_end]
        self._coefficient_row = self.numbers[timing_end:coefficients_end].reshape(coefficients_shape)

    def set_segment(self, timing_row: np.ndarray, coefficient_row: np.ndarray) -> None:
        self._timing_row[...] = timing_row
        self._coefficient_row[...] = coefficient_row

    def cross(self, method: Method, x: np.ndarray, floor: np.ndarray) -> np.ndarray | None:
        """The samples after the first, or None if the method gives up."""
        if method not in self._calls:
            integrator = _integrator(self._definition, method, self._terms, self._rtol)
            self._calls[method] = _call_on_arrays(integrator, self._output, x0=self._y, p=self._parameters)
        np.divide(floor, method.scaled_floor, out=self._unit)
        np.divide(x, self._unit, out=self._y)
        if not self._calls[method]():
            return None
        samples = self._output * self._unit
        return samples if math.isfinite(samples.sum()) else None

    def rates_soon(self, method: Method, x: np.ndarray) -> np.ndarray:
        """The rates at the time `SOON`. They are taken from the integrator of `method`, so as to compile no more."""
        if self._rates is None:
            rates = _integrator(self._definition, method, self._terms, self._rtol).oracle()
            self._rates = _call_on_arrays(rates, self._output[0], t=np.array([SOON]), x=self._y, p=self._parameters)
        self._unit[:] = 1.0
        self._y[:] = x
        self._rates()
        return self._output[0]

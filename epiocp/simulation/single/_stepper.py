"""Crossing one segment, by the cheapest method that can.

The error of each state is held relative to that state's own value, however small, so that no unit matters and an
infection that is all but wiped out returns on time. A `floor` is the value below which the error is absolute instead.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from enum import Enum, auto
from typing import Any

import casadi as ca
import numpy as np

from ...modeling._definition import Definition
from ...modeling._functions import stack
from .._piecewise import SAMPLES, lobatto
from .._segment import SOON, TINY, Call, equations, first_values
from ._lsoda import HUGE, Lsoda, Stall

# CasADi has one absolute tolerance for all states, so each is given in a unit that makes its floor this number.
# Rosenbrock's QR mixes the states, which must therefore be of one size, and so it can follow a fall of six decades.
_FLOOR = {"erk": 1e-140, "rosenbrock": 1e-6}
_GUESS = 1e-9  # of the least initial value: a floor that is too low costs only a few steps
_UNCHECKED = 1e100  # the floor of a cost of unknown size, which nothing depends on
_LOOSE = 1e-6  # a floor as a share of the state's largest value, where rounding or a kink forbids a lower one
_EMPTIED = 1e-15  # of its value as the segment began
_REVISIONS = 4
_LSODA_FIRST = 1e-9  # below this tolerance its higher orders repay its slow start in each segment


def _integrator(definition: Definition, method: str, terms: int, rtol: float) -> Any:
    def scaled() -> dict[str, Any]:
        count = len(definition.states) + 1
        y = ca.SX.sym("y", count)
        unit = ca.SX.sym("unit", count)
        tau, numbers, rates = equations(definition, terms, ca.SX.binary(ca.OP_MUL, y, unit)[: count - 1])
        return {"t": tau, "x": y, "p": stack([unit, numbers]), "ode": ca.SX.binary(ca.OP_DIV, rates, unit)}

    def build() -> Any:
        # Each gives up early, after about as many steps between two samples as 10 e-folds take.
        steps = max(100, int(3 * rtol**-0.2))
        options = {"reltol": rtol, "abstol": rtol * _FLOOR[method], "max_num_steps": steps, "show_eval_warnings": False}
        if method == "erk":
            options["step0"] = min(10 * rtol**0.2, 0.35)  # its own estimate is tiny, and steps go on outgrowing it
        dae = definition.compiled.get(("segment", terms), scaled)
        return ca.integrator("segment", method, dae, 0, lobatto(SAMPLES)[1:].tolist(), options)

    return definition.compiled.get(("integrator", method, terms, rtol), build)


class Care(Enum):
    """How far a state is followed."""

    FULL = auto()
    SHALLOW = auto()  # a compartment that falls by many decades in one segment is empty from then on
    HASTY = auto()  # for a rough look at a stiff run: it also does without LSODA, and gives up without saying why


class Stepper:
    """Crosses the segments of one run in turn. A vector holds the states and then the cost so far.

    Fill `numbers` for the segment, as `equations` lists them, and call `cross`.
    """

    def __init__(
        self, definition: Definition, terms: int, numbers: int, rtol: float, deadline: float, care: Care = Care.FULL
    ) -> None:
        self._definition = definition
        self._terms = terms
        self._rtol = rtol
        self._deadline = deadline
        count = len(definition.states) + 1
        self._given = np.empty(count + numbers)
        self._unit = self._given[:count]
        self.numbers = self._given[count:]
        self._y = np.empty(count)
        self._out = np.empty((SAMPLES - 1, count))
        self._tiny = np.full(count, TINY)
        self._calls: dict[str, Call] = {}
        self._hasty = care is Care.HASTY
        stiff = [self._rosenbrock, self._lsoda][:: 1 if rtol > _LSODA_FIRST else -1]
        methods: dict[Care, list[Callable[..., Any]]] = {
            Care.FULL: [self._explicit, *stiff],
            Care.SHALLOW: [self._explicit, self._rosenbrock, self._shallow],
            Care.HASTY: [self._rosenbrock, self._explicit],
        }
        self._methods = methods[care]
        self._watched: Lsoda | None = None
        self._empty_count = count
        self._compartments = np.append(definition.nonnegative, False)
        self.stall: Stall | None = None

    def cross(self, x: np.ndarray, history: np.ndarray) -> np.ndarray | None:
        """The samples after the first, (samples - 1, vector), or None. `history` is the samples of earlier segments."""
        empty = np.abs(x) < TINY
        if empty.sum() > self._empty_count:  # a state that has died out may have taken the stiffness with it
            self._methods.sort(key=lambda method: method != self._explicit)
        self._empty_count = empty.sum()
        if not empty.any():
            samples = self._attempt(x, self._tiny)
            return self._loosely(x, self._tiny, history)[0] if samples is None else samples
        x[empty] = 0.0
        floor = first_values(x, self._soon)
        if (late := empty & (floor == TINY)).any():  # these stay empty, or fill from a kink on
            floor[late] = self._guess(x, history)[late]
        samples = self._attempt(x, floor)
        if samples is None:
            samples, floor = self._loosely(x, floor, history)
        for _ in range(_REVISIONS):
            # The floor of an empty state was an estimate, and must prove to be below its first value.
            if samples is None or not samples[:, empty].any():
                break
            sizes = np.abs(samples)
            first = sizes[(sizes > 0).argmax(axis=0), np.arange(len(x))]
            first[-1] = sizes[:, -1].max()
            wrong = empty & (first > 0) & (first < floor) & (floor > TINY)
            if not wrong.any() or (self._hasty and not wrong[-1]):
                break
            unchecked = wrong[-1] and floor[-1] == _UNCHECKED
            floor = np.where(wrong, np.maximum(1e-3 * first, TINY), floor)
            better = self._attempt(x, floor)
            if better is None and not self._hasty:
                better = self._lsoda(x, floor, self._least(x, history))
            if better is None:  # a state that is all rounding can do no better, but a cost must not go unchecked
                return None if unchecked else samples
            samples = better
        return samples

    def _soon(self, x: np.ndarray) -> np.ndarray:
        """The rates at the time `SOON`, from the function that the integrator has compiled already."""
        if "rates" not in self._calls:
            method = "rosenbrock" if self._hasty else "erk"
            rates = _integrator(self._definition, method, self._terms, self._rtol).oracle()
            self._calls["rates"] = Call(rates, {0: np.array([SOON]), 1: self._y, 3: self._given}, self._out[0])
        self._unit[:] = 1.0
        self._y[:] = x
        self._calls["rates"]()
        return self._out[0]

    def _guess(self, x: np.ndarray, history: np.ndarray) -> np.ndarray:
        """Floors for empty states, when nothing tells their size."""
        known = np.abs(history[0, 0] if len(history) else x)
        floor = np.full(len(x), max(_GUESS * known.min(where=known > 0, initial=1 / _GUESS), TINY))
        floor[-1] = _UNCHECKED
        return floor

    def _attempt(self, x: np.ndarray, floor: np.ndarray) -> np.ndarray | None:
        if self._watched is not None and self._watched.noisy:
            floor = np.fmax(floor, self._watched.rounding(x, 0.0))
        for index, method in enumerate(self._methods):
            if (samples := method(x, floor)) is not None:
                if index:  # the next segment is likely to be of the same kind
                    self._methods.insert(0, self._methods.pop(index))
                return self._kept_positive(x, floor, samples) if samples.min() < 0 else samples
        return None

    def _kept_positive(self, x: np.ndarray, floor: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """An outflow such as S / (K + S) is the same far above 0 as far below it, so a long step may leap across.

        No step can do that unseen if the rates see no compartment below 0.
        """
        filled = self._compartments & (x > 0)
        if self._hasty or not (samples < -_LOOSE * x)[:, filled].any():
            return samples
        careful = self._shallow(x, floor)
        return samples if careful is None or (careful[:, filled] < 0).any() else careful

    def _shallow(self, x: np.ndarray, floor: np.ndarray) -> np.ndarray | None:
        """LSODA, for which a compartment that falls by many decades in this one segment is empty."""
        filled = self._compartments & (x > 0)
        floor = np.maximum(floor, _EMPTIED * x * filled)
        samples = self._lsoda(x, floor, np.where(filled, TINY, -np.inf))
        return None if samples is None else np.where(filled & (np.abs(samples) < floor), 0.0, samples)

    def _loosely(self, x: np.ndarray, floor: np.ndarray, history: np.ndarray) -> tuple[np.ndarray | None, np.ndarray]:
        """Give up the relative accuracy of small values: first where the sign is free, and then in compartments."""
        if self.stall is None or np.abs(self.stall.x).max() > HUGE:
            return None, floor
        largest = np.maximum(np.abs(history).max(axis=(0, 1), initial=0.0), np.abs(x))
        loose = _LOOSE * np.where(largest > 0, largest, largest[:-1].max() or 1.0)
        loose[-1] = loose[-1] if largest[-1] else _UNCHECKED
        kept = self._compartments
        floor = np.where(x == 0, np.maximum(floor, self._guess(x, history)), floor)
        for floors in (np.where(kept, floor, loose), loose)[0 if kept.any() else 1 :]:
            if (samples := self._lsoda(x, floors, self._least(x, history))) is not None:
                return samples, floors
        return None, floor

    def _least(self, x: np.ndarray, history: np.ndarray) -> np.ndarray:
        """No compartment is negative, and none that has held anything is quite 0: S I / (S + I) needs that."""
        held = (x > 0) | (history > 0).any(axis=(0, 1))
        return np.where(self._compartments, TINY * held, -np.inf)

    def _casadi(self, method: str, x: np.ndarray, floor: np.ndarray) -> np.ndarray | None:
        if method not in self._calls:
            integrator = _integrator(self._definition, method, self._terms, self._rtol)
            self._calls[method] = Call(integrator, {0: self._y, 2: self._given}, self._out)
        np.divide(floor, _FLOOR[method], out=self._unit)
        np.divide(x, self._unit, out=self._y)
        if not self._calls[method]():
            return None
        samples = self._out * self._unit
        return samples if math.isfinite(samples.sum()) else None

    def _explicit(self, x: np.ndarray, floor: np.ndarray) -> np.ndarray | None:
        return self._casadi("erk", x, floor)

    def _rosenbrock(self, x: np.ndarray, floor: np.ndarray) -> np.ndarray | None:
        reach = _FLOOR["rosenbrock"] * np.abs(x)
        samples = self._casadi("rosenbrock", x, np.maximum(floor, reach))
        if samples is None:
            return None
        lost = np.abs(samples) < reach  # (samples - 1, vector)
        if self._hasty:
            samples[lost & lost[0] & (samples < 0)] = 0.0
            return self._explicit(x, floor) if (lost & ~lost[0]).any() else samples
        # An absent strain must not be seeded by the rounding of the others.
        seeded = (x == 0) & samples.any(axis=0) & (np.abs(samples).max(axis=0) < self._rtol * floor)
        return None if lost.any() or seeded[:-1].any() else samples

    def _lsoda(self, x: np.ndarray, floor: np.ndarray, least: np.ndarray | None = None) -> np.ndarray | None:
        if self._watched is None:
            self._watched = Lsoda(self._definition, self._terms, self.numbers, self._rtol, self._deadline)
        result = self._watched.cross(x, floor, least)
        if isinstance(result, Stall):
            self.stall = result
            return None
        return result

"""Crossing one segment, by the cheapest method that can.

The error of each state is held relative to that state's own value, however small, so that no unit matters and an
infection that is all but wiped out returns on time. A `floor` is the value below which the error is absolute instead.

1. Choose the floors. That of a state is `TINY`, unless it is empty: then it is an estimate of its first value.
2. Try the methods in turn. The one that succeeds goes first in the next segment, which is likely to be like this one.
   - The explicit Runge-Kutta pair is the cheapest. It gives up after a few steps, so stiffness wastes little.
   - The Rosenbrock method takes stiff segments, unless a state falls by more than six decades in one.
   - LSODA takes those too, but is slow to start. At tight tolerances it goes before the Rosenbrock method.
3. If all fail, raise the floors and run LSODA again. This gives up the accuracy of small values.
4. If the floor of an empty state has proved to be above its first value, lower it and cross again.

A vector holds the states and then the cost so far. Samples are those after the first: (samples - 1, vector).
"""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum, auto
from functools import cached_property, partial

import numpy as np

from ...modeling._definition import Definition
from .._segment import TINY, floors_from_inflow
from .._settings import STEPPING
from ._lsoda import Lsoda
from ._one_step import EXPLICIT, ROSENBROCK, OneStepMethods
from ._stall import HUGE, Stall

# From the first vector and the floors to the samples, or to None if it gives up.
_Attempt = Callable[[np.ndarray, np.ndarray], np.ndarray | None]


class StepperMode(Enum):
    """Which methods the stepper may use, and so what becomes of a stiff state that falls by many decades."""

    FOLLOW_TROUGHS = auto()  # LSODA follows it, however far down
    FLUSH_TROUGHS = auto()  # LSODA sets it to 0 once it is `STEPPING.flushed` of what it was as the segment began
    # For a rough look at a stiff run. Rosenbrock's method goes first, and its samples are taken with few checks. There
    # is no last resort, and no reason for a failure.
    WITHOUT_LSODA = auto()


class Stepper:
    """Crosses the segments of one run in turn."""

    def __init__(
        self, definition: Definition, p: np.ndarray, terms: int, rtol: float, deadline: float, mode: StepperMode
    ) -> None:
        self._definition = definition
        self._terms = terms
        self._rtol = rtol
        self._deadline = deadline
        self._use_lsoda = mode is not StepperMode.WITHOUT_LSODA
        self._is_compartment = np.append(definition.nonnegative, False)
        self._tiny_floor = np.full(len(self._is_compartment), TINY)
        self._one_step = OneStepMethods(definition, p, terms, rtol)

        # What the segments so far have shown.
        self._methods = self._methods_for(mode)
        self._empty_count = len(self._is_compartment)
        self._met_rounding = False
        self.stall: Stall | None = None  # where LSODA last gave up

    def _methods_for(self, mode: StepperMode) -> list[_Attempt]:
        """In the order in which they are tried at first."""
        if mode is StepperMode.WITHOUT_LSODA:
            return [self._rosenbrock_unchecked, self._explicit]
        if mode is StepperMode.FLUSH_TROUGHS:
            return [self._explicit, self._rosenbrock, self._lsoda_flushing]
        if self._rtol > STEPPING.lsoda_first:
            return [self._explicit, self._rosenbrock, self._lsoda]
        return [self._explicit, self._lsoda, self._rosenbrock]

    def cross(
        self, x: np.ndarray, timing_row: np.ndarray, coefficient_row: np.ndarray, past: np.ndarray
    ) -> np.ndarray | None:
        """The samples, or None if no method can cross the segment. What is below `TINY` in `x` is set to 0.

        The rows are those of `timing` and `coefficients` for it. `past` is the samples of the earlier segments.
        """
        self._one_step.set_segment(timing_row, coefficient_row)
        empty = np.abs(x) < TINY
        empty_count = int(np.count_nonzero(empty))
        if empty_count > self._empty_count:  # a state that has died out may have taken the stiffness with it
            self._move_to_front(self._explicit)
        self._empty_count = empty_count

        floor = self._tiny_floor
        if empty_count:
            x[empty] = 0.0
            floor = self._estimated_floor(x, past)
        samples = self._try_methods(x, floor)
        if samples is None:
            samples, floor = self._last_resort(x, floor, past)
        if samples is not None and empty_count:
            return self._with_floor_confirmed(x, floor, samples, past)
        return samples

    # The floors of empty states

    def _estimated_floor(self, x: np.ndarray, past: np.ndarray) -> np.ndarray:
        """From what flows into them at once, or else by a guess."""
        method = EXPLICIT if self._use_lsoda else ROSENBROCK
        floor = floors_from_inflow(x, partial(self._one_step.rates_soon, method))
        no_inflow = (x == 0) & (floor == TINY)  # these stay empty, or fill from a kink on
        if no_inflow.any():
            floor[no_inflow] = _guessed_floor(x, past)[no_inflow]
        return floor

    def _with_floor_confirmed(
        self, x: np.ndarray, floor: np.ndarray, samples: np.ndarray, past: np.ndarray
    ) -> np.ndarray | None:
        """`samples`, or better ones if the floor of an empty state was above its first value."""
        empty = x == 0
        for _ in range(STEPPING.revisions):
            if not samples[:, empty].any():
                break
            first = _first_sizes(samples)
            too_high = empty & (first > 0) & (first < floor) & (floor > TINY)
            matters = too_high.any() if self._use_lsoda else too_high[-1]  # a rough look needs only the cost
            if not matters:
                break
            cost_unchecked = too_high[-1] and floor[-1] == STEPPING.unchecked_floor
            floor = np.where(too_high, np.maximum(STEPPING.revised_floor * first, TINY), floor)
            better = self._try_methods(x, floor)
            if better is None and self._use_lsoda:
                better = self._lsoda(x, floor, self._least_values(x, past))
            if better is None:  # a state that is all rounding can do no better, but a cost must not go unchecked
                return None if cost_unchecked else samples
            samples = better
        return samples

    # The choice of a method

    def _try_methods(self, x: np.ndarray, floor: np.ndarray) -> np.ndarray | None:
        """The samples of the first method that succeeds."""
        if self._met_rounding:
            floor = np.fmax(floor, self._monitored_lsoda.rounding_floor(x))
        for method in self._methods:
            samples = method(x, floor)
            if samples is not None:
                self._move_to_front(method)
                return self._without_overshoot(x, floor, samples)
        return None

    def _move_to_front(self, method: _Attempt) -> None:
        if method is not self._methods[0]:
            self._methods.remove(method)
            self._methods.insert(0, method)

    def _without_overshoot(self, x: np.ndarray, floor: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """`samples`, or better ones if only a long step has taken a compartment below 0.

        An outflow such as S / (K + S) is the same far above 0 as far below it, so a step may leap across. None can do
        that unseen if the rates see no compartment below 0.
        """
        if samples.min() >= 0 or not self._use_lsoda:
            return samples
        filled = self._is_compartment & (x > 0)
        overshot = filled & (samples < -STEPPING.overshoot * x).any(axis=0)
        if not overshot.any():
            return samples
        second = self._lsoda_flushing(x, floor, among=overshot)  # any other may be in a trough, and must be followed
        if second is None or (second[:, filled] < 0).any():
            return samples  # the equations themselves take it there, which `check_sign` reports
        return second

    def _last_resort(self, x: np.ndarray, floor: np.ndarray, past: np.ndarray) -> tuple[np.ndarray | None, np.ndarray]:
        """The samples by LSODA with far higher floors, and those floors. For when every method has failed.

        No step keeps a relative error where a state reaches 0 at a kink or under a root, or is lost in rounding. So
        its floor is raised to `STEPPING.last_resort_floor` of its largest value so far.

        Below its raised floor a state keeps no correct digit, and one in a deep trough would not return on time. So
        the floor is raised first for the fastest state alone, then for those of either sign, and only then for all.
        """
        if self.stall is None or np.abs(self.stall.x).max() > HUGE:  # no floor helps a state that explodes
            return None, floor
        raised = _raised_floor(x, past)
        floor = np.where(x == 0, np.maximum(floor, _guessed_floor(x, past)), floor)
        is_fastest = np.arange(len(x)) == self.stall.fastest
        candidates = [np.where(is_fastest, raised, floor)]
        if self._is_compartment.any():
            candidates.append(np.where(self._is_compartment, floor, raised))
        candidates.append(raised)
        least = self._least_values(x, past)
        for candidate in candidates:
            samples = self._lsoda(x, candidate, least)
            if samples is not None:
                return samples, candidate
        return None, floor

    def _least_values(self, x: np.ndarray, past: np.ndarray) -> np.ndarray:
        """No compartment is negative, and none that has held anything is quite 0: S I / (S + I) needs that."""
        has_held = (x > 0) | (past > 0).any(axis=(0, 1))
        return np.where(self._is_compartment, np.where(has_held, TINY, 0.0), -np.inf)

    # The methods

    def _explicit(self, x: np.ndarray, floor: np.ndarray) -> np.ndarray | None:
        return self._one_step.cross(EXPLICIT, x, floor)

    def _rosenbrock(self, x: np.ndarray, floor: np.ndarray) -> np.ndarray | None:
        """It gives up if a state falls further than it can follow."""
        deepest = ROSENBROCK.scaled_floor * np.abs(x)
        samples = self._one_step.cross(ROSENBROCK, x, np.maximum(floor, deepest))
        if samples is None or (np.abs(samples) < deepest).any():
            return None
        # An absent strain must not be seeded by the rounding of the others.
        seeded = (x == 0) & samples.any(axis=0) & (np.abs(samples).max(axis=0) < self._rtol * floor)
        return None if seeded[:-1].any() else samples

    def _rosenbrock_unchecked(self, x: np.ndarray, floor: np.ndarray) -> np.ndarray | None:
        """A state that falls too far at once is left there. One that takes longer is slow enough for explicit steps."""
        deepest = ROSENBROCK.scaled_floor * np.abs(x)
        samples = self._one_step.cross(ROSENBROCK, x, np.maximum(floor, deepest))
        if samples is None:
            return None
        too_deep = np.abs(samples) < deepest
        at_once = too_deep[0]
        if (too_deep & ~at_once).any():
            return self._explicit(x, floor)
        samples[too_deep & (samples < 0)] = 0.0
        return samples

    def _lsoda(self, x: np.ndarray, floor: np.ndarray, least: np.ndarray | None = None) -> np.ndarray | None:
        """The rates see no state below `least`."""
        result = self._monitored_lsoda.cross(x, floor, least)
        self._met_rounding = self._monitored_lsoda.met_rounding
        if isinstance(result, Stall):
            self.stall = result
            return None
        return result

    def _lsoda_flushing(self, x: np.ndarray, floor: np.ndarray, among: np.ndarray | bool = True) -> np.ndarray | None:
        """LSODA, for which a compartment `among` these is empty once it falls by many decades in this one segment."""
        filled = self._is_compartment & (x > 0)
        flushable = filled & among
        floor = np.maximum(floor, np.where(flushable, STEPPING.flushed * x, 0.0))
        samples = self._lsoda(x, floor, least=np.where(filled, TINY, -np.inf))
        if samples is None:
            return None
        return np.where(flushable & (np.abs(samples) < floor), 0.0, samples)

    @cached_property
    def _monitored_lsoda(self) -> Lsoda:
        """Most runs never need it, and it has a Jacobian to compile."""
        return Lsoda(self._definition, self._terms, self._one_step.numbers, self._rtol, self._deadline)


def _guessed_floor(x: np.ndarray, past: np.ndarray) -> np.ndarray:
    """Floors for empty states, when nothing tells their size: a small share of the least initial value, up to 1."""
    initial = np.abs(past[0, 0] if len(past) else x)
    least = initial.min(where=initial > 0, initial=1 / STEPPING.guessed_floor)
    floor = np.full(len(x), max(STEPPING.guessed_floor * least, TINY))
    floor[-1] = STEPPING.unchecked_floor
    return floor


def _raised_floor(x: np.ndarray, past: np.ndarray) -> np.ndarray:
    """A share of each state's largest value so far or, if it has always been empty, of the largest of any."""
    largest = np.maximum(np.abs(past).max(axis=(0, 1), initial=0.0), np.abs(x))
    largest_of_any = largest[:-1].max() or 1.0
    floor = STEPPING.last_resort_floor * np.where(largest > 0, largest, largest_of_any)
    if not largest[-1]:
        floor[-1] = STEPPING.unchecked_floor
    return floor


def _first_sizes(samples: np.ndarray) -> np.ndarray:
    """The size of each state's first sample that is not 0; and of the cost's largest, since nothing grows from it."""
    sizes = np.abs(samples)
    first = sizes[(sizes > 0).argmax(axis=0), np.arange(sizes.shape[1])]
    first[-1] = sizes[:, -1].max()
    return first

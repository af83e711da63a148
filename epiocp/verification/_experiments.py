"""What a gap is really worth: step the way that it points, replay, and see what the Lagrangian gains.

To first order, a control off its bounds in which H is linear could gain its slope times its whole range, and a free
value likewise. In truth the states soon make it pay. One replay measures that curvature.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._errors import EquationError
from ..modeling._structure import free_slots
from ..results._trajectory import run_cost
from ..simulation._integrate import integrate
from ..simulation._piecewise import Piecewise
from ._conditions import Conditions
from ._points import from_samples, to_samples

_TERMS = 7  # of a change in the controls, on each segment
_STRIDE = 8.0  # by which a step grows or shrinks between replays
_CURVED = 0.1  # of a step's promise: a bend that is told from the integrator's noise
_FAR = 1e3  # times what is allowed. A gap above that is followed further, to find a policy worth starting from.
_MOST_REPLAYS = 7  # with that stride, steps that promise from a millionth of the cost to all of it


class Candidate(NamedTuple):
    """A policy, and the numbers with its free values."""

    p: np.ndarray
    controls: Piecewise


class Move(NamedTuple):
    """`promise` is the first-order gain by the conditions; `slope`, the Lagrangian's own derivative along it."""

    to: Candidate
    edges: np.ndarray
    promise: float
    slope: float
    offset: float = 0.0  # the rise that is not the move's doing


class Laboratory:
    """Replays changes of one policy. `allowed` is the loss that the verdict tolerates."""

    def __init__(
        self, conditions: Conditions, cost: float, scales: np.ndarray, allowed: float, rtol: float, deadline: float
    ) -> None:
        self._conditions, self._lagrangian = conditions, conditions.lagrangian
        self._cost, self._scales, self._allowed, self._rtol, self._deadline = cost, scales, allowed, rtol, deadline
        self.better: Candidate | None = None
        self._best = -allowed

    def _rise(self, move: Move) -> float:
        """The change in the Lagrangian. A price is only local, so it doubles as its limit moves by its whole scale.

        That is not so where controls move along a mixed constraint, whose price is fitted at each instant.
        """
        lagrangian, (p, controls), edges = self._lagrangian, move.to, move.edges
        try:
            run = integrate(lagrangian.definition, p, controls, self._rtol, edges, self._deadline)
            rise = run_cost(lagrangian.definition, p, run) - self._cost
        except EquationError:
            return math.inf
        x, form = run.states.over(edges)[..., lagrangian.form.needed], lagrangian.form
        limited = lagrangian.derivatives.limited(p, edges, x, controls.on(edges))
        once = lagrangian.excesses(p, edges, x, limited) - lagrangian.excess_once
        always = limited[..., len(form.kinds["total"]) :] - lagrangian.excess
        masses = lagrangian.masses(self._conditions.density)
        for price, change, scale in (
            (lagrangian.prices, once, self._scales),
            (
                masses,
                always,
                np.where(lagrangian.mixed & (p is lagrangian.p), np.inf, self._scales[form.kinds["path"]]),
            ),
        ):
            rise += (price * change + np.abs(price) * change**2 / (2 * scale)).sum()
        if rise < self._best:
            self._best = rise
            self.better = Candidate(p, Piecewise(controls.edges, controls.values, self._conditions.bounds))
        return float(rise) if np.isfinite(rise) else math.inf

    def gain(self, aim: Callable[[float], Move], most: float) -> float:
        """The most that is gained along a line, by the parabola through a replay; `most` if the fall shows no end.

        `aim(promise)` is the move that promises so much, or as much as it can. The first promises twice what is
        allowed: if that fails to lower the Lagrangian, no step along the line can gain enough to matter.
        """
        promise, shrunk, found = 2 * self._allowed, False, 0.0
        for _ in range(_MOST_REPLAYS):
            move = aim(promise)
            if not move.promise > 0:
                break
            bend = self._rise(move) - move.offset - move.slope
            if not math.isfinite(bend):  # a step that cannot be replayed shows nothing
                if found:
                    return found * _STRIDE
                promise, shrunk = move.promise / _STRIDE, True
                continue
            found, gain = max(found, move.promise - bend), move.promise**2 / (4 * bend) if bend else math.inf
            if bend > move.promise and gain > self._allowed / _STRIDE and not found:
                promise, shrunk, most = move.promise / _STRIDE, True, move.promise  # it may have levelled off
            elif bend > _CURVED * move.promise:
                return min(max(gain, found), most)
            elif shrunk or move.promise < promise / 2 or (found > 2 * self._allowed and most < _FAR * self._allowed):
                break
            else:
                promise *= _STRIDE
        return most

    def _stepped(self, change: np.ndarray) -> Move:
        """By the polynomials nearest to `change`. They are not clipped, for corners would spoil the quadratures."""
        conditions, lagrangian = self._conditions, self._lagrangian
        terms = max(_TERMS, lagrangian.controls.values.shape[1])
        change = to_samples(terms) @ change
        promise = -(conditions.shares * conditions.first * (from_samples(terms) @ change)).sum()
        (own, offset), edges = self._unclipped, lagrangian.edges
        to = Candidate(lagrangian.p, Piecewise(edges, own + change))
        return Move(to, edges, promise, conditions.slope_along(change), offset)

    @cached_property
    def _unclipped(self) -> tuple[np.ndarray, float]:
        """The policy as plain polynomials, and what that alone does to the Lagrangian where a bound clipped it."""
        p, controls, edges = self._lagrangian.p, self._lagrangian.controls, self._lagrangian.edges
        own = controls.on(edges, max(_TERMS, controls.values.shape[1]))
        if np.array_equal(own, controls.on(edges, own.shape[1], clip=False)):
            return own, 0.0
        return own, self._rise(Move(Candidate(p, Piecewise(edges, own)), edges, 0.0, 0.0))

    def firm_gain(self, most: float) -> tuple[float, float]:
        """Along the way to the minimiser of H, and what the whole way promises."""
        step = np.where(self._conditions.firm, self._conditions.step, 0)
        whole = self._stepped(step).promise
        return self.gain(lambda promise: self._stepped(step * min(promise / whole, 1)), most) if whole > 0 else 0, whole

    def loose_gain(self, most: float) -> float:
        """Down the slope, where H says which way to go but not how far.

        The states resist a slow change far more than a quick one, which it would hide, so the two are tried apart.
        """
        conditions = self._conditions
        loose = conditions.loose
        slope = np.where(loose, conditions.first, 0)
        slow = np.where(loose, conditions.mean(slope), 0)
        return sum(self._downhill(part, loose * conditions.sizes**2, most) for part in (slow, slope - slow))

    def _downhill(self, slope: np.ndarray, give: np.ndarray, most: float) -> float:
        conditions = self._conditions
        most = min(most, (conditions.shares * np.abs(slope * np.where(slope > 0, *conditions.room)))[slope != 0].sum())
        if most < self._allowed / _STRIDE**2:
            return most

        def aim(promise: float) -> Move:
            wanted = min(promise, most / 2)
            length = wanted / (conditions.shares * give * slope**2).sum()
            for _ in range(4):
                change = conditions.downhill(slope, length * give)
                reached = -(conditions.shares * slope * change).sum()
                if not 0 < reached < 0.7 * wanted:  # the bounds take some of it away
                    break
                length *= (wanted / reached) ** 1.5
            return self._stepped(change)

        return self.gain(aim, most)

    def free_rooms(self, slopes: np.ndarray) -> np.ndarray:
        """How far each free value can go downhill. A final time stays within its phase."""
        lagrangian, definition = self._lagrangian, self._lagrangian.definition
        lower, upper = np.array([(free.lower, free.upper) for free in definition.free.values()]).T
        if "final_time" in definition.free:
            end, breaks = lagrangian.p[-1], definition.schedule.breaks
            lower[-1] = max(lower[-1], (lagrangian.anchor + end) / 2)
            upper[-1] = breaks[breaks >= end - definition.schedule.slack].min(initial=upper[-1])
        values = lagrangian.p[free_slots(definition)]
        return np.where(slopes == 0, 0, np.maximum(np.where(slopes > 0, values - lower, upper - values), 0))

    def free_gain(self, slot: int, slope: float, room: float) -> float:
        lagrangian, anchor = self._lagrangian, self._lagrangian.anchor

        def aim(promise: float) -> Move:
            p, length = lagrangian.p.copy(), min(promise / abs(slope), room)
            p[slot] -= math.copysign(length, slope)

            def stretched(edges: np.ndarray) -> np.ndarray:
                return edges + np.maximum(edges - anchor, 0) * (p[-1] - lagrangian.p[-1]) / (lagrangian.p[-1] - anchor)

            old = lagrangian.controls
            controls = Piecewise(stretched(old.edges), old.values, old.bounds)
            return Move(Candidate(p, controls), stretched(lagrangian.edges), length * abs(slope), -length * abs(slope))

        return self.gain(aim, abs(slope) * room)

    def seed(self) -> None:
        """Where the costates are of no use, try a little more and less of each control, over many decades."""
        conditions = self._conditions
        for j in np.flatnonzero((conditions.bounds[0] < conditions.bounds[1]) & ~self._lagrangian.definition.is_link):
            for share in (1e-12, 1e-6, 1e-3, -1e-3, 1e-1, -1e-1):
                change = share * conditions.sizes * (np.arange(len(conditions.sizes)) == j)
                change = np.clip(change, *conditions.room)
                if change.any():
                    self._rise(self._stepped(change))

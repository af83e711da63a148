"""A trajectory as data. `Trajectory` is the front that users get; the solvers pass this."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from .._errors import EquationError, ModelError
from ..modeling._calendar import as_dates, as_time, is_date
from ..modeling._definition import Definition
from ..modeling._delays import Past, Unfolding, delays, initial_name
from ..modeling._evaluate import evaluate
from ..modeling._expression import Expr, as_expr, boxed
from ..modeling._graph import symbols
from ..modeling._parse import parse
from ..modeling._peak import with_heights
from ..modeling._schedule import build_schedule
from ..simulation._delays import linked
from ..simulation._faults import check_sign, point, undefined
from ..simulation._piecewise import Piecewise
from ..simulation.single._integrate import Run, resolve
from ..simulation.single._policy import off
from ._highest import highest

_GRID = 401


@dataclass(frozen=True, eq=False)
class TrajectoryData:
    """The states of a problem under one policy, at the numbers `p`."""

    definition: Definition
    p: np.ndarray
    states: Piecewise
    controls: Piecewise
    cost: float
    # One that was read from a file has symbols of its own, so it matches a user's expressions by name.
    by_name: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "definition", self.definition.dated_at(self.p))

    @property
    def final_time(self) -> float:
        return float(self.p[-1])

    @property
    def values(self) -> dict[str, float]:
        """Every parameter and initial value by name."""
        return self.definition.values(self.p)

    def peaks(self, roots: list[Expr]) -> np.ndarray:
        edges = np.unique(np.concatenate([self.states.edges, self.controls.edges, self.breaks_of(roots)]))
        # What is shorter than the schedule's slack lies between two names for one time.
        edges = edges[np.append(True, np.diff(edges) > self.definition.schedule.slack)]
        return np.array([highest(partial(self.along, [root]), edges) for root in roots])

    def at_end(self, root: Expr) -> float:
        end = np.array([self.final_time])
        return float(self.along([root], end, end - self.definition.schedule.slack / 2)[0, 0])

    def index(self, t: np.ndarray, dates: bool) -> pd.Index:
        return as_dates(t, self.definition.calendar) if dates else pd.Index(t, name="t")

    @cached_property
    def _breaks(self) -> np.ndarray:
        """The times at which a state, a control or an input jumps."""
        definition = self.definition
        inner = self.controls.edges[1:-1]
        samples = self.controls.on(self.controls.edges, 2)
        steps = np.abs(samples[1:, 0] - samples[:-1, 1]) > 0.02 * np.ptp(samples, axis=(0, 1)) + 1e-9 * np.abs(
            samples
        ).max(axis=(0, 1))
        steps |= definition.held & (samples[1:, 0] != samples[:-1, 1])
        times = [definition.schedule.jump_times(self.final_time), inner[steps.any(axis=1)]]
        return np.unique(np.concatenate(times))

    def times(self, times: Any) -> tuple[np.ndarray, np.ndarray]:
        """The times to report, and for each a time on the side of any jump from which it is seen."""
        start = self.definition.start_time
        end = self.final_time
        slack = self.definition.schedule.slack
        if times is None:
            edges = self.states.edges
            # Short segments mark fast changes, which an even grid would step over.
            short = np.diff(edges) < 4 * (end - start) / _GRID
            detail: Any = np.linspace(edges[:-1][short], edges[1:][short], 5).ravel() if short.sum() < _GRID else []
            grid = np.union1d(np.linspace(start, end, _GRID), detail)
            breaks = self._breaks
            padded = np.concatenate([[-np.inf], breaks, [np.inf]])
            after = np.searchsorted(padded, grid)
            grid = grid[np.minimum(padded[after] - grid, grid - padded[after - 1]) > slack]
            t = np.concatenate([grid, breaks, breaks])
            inside = np.concatenate([grid + slack / 2, breaks - slack / 2, breaks + slack / 2])
            order = np.argsort(inside)
            return t[order], np.minimum(inside[order], end - slack / 2)
        listed = list(times) if np.iterable(times) and not isinstance(times, str) else [times]
        if self.definition.calendar is not None and any(map(is_date, listed)):
            times = [as_time(time, self.definition.calendar, "Each of `times`") for time in listed]
        try:
            given = np.asarray(times)
            t = np.atleast_1d(given.astype(float))
        except (TypeError, ValueError):
            given = t = np.empty((0, 0))
        if t.ndim != 1 or given.dtype.kind in "mM":
            raise ModelError(
                "`times` must be a number or a list of numbers, in the model's unit of time. "
                "Dates need a problem with a `calendar`."
            )
        outside = ~((t >= start - 100 * slack) & (t <= end + 100 * slack))
        if outside.any():
            raise ModelError(f"t = {t[outside][0]:.10g} is outside the horizon, {start:.10g} to {end:.10g}.")
        return t, np.minimum(t + slack / 2, end - slack / 2)

    def breaks_of(self, roots: list[Expr]) -> np.ndarray:
        definition = self.definition
        end = self.final_time
        roots, pasts = self._unfolded(roots)
        times = [build_schedule(definition.model, roots, (), definition.start_time, end, self.values).breaks]
        for name, lag in pasts.values():
            times.append((definition.schedule.breaks if name in definition.initial else self.controls.edges) + lag)
        breaks = np.unique(np.concatenate(times))
        return breaks[breaks < end - definition.schedule.slack]

    def _unfolded(self, roots: Sequence[Expr]) -> tuple[list[Expr], dict[str, Past]]:
        """`roots` in terms of earlier states and controls, and what those are."""
        if not delays(roots):
            return list(roots), {}
        definition = self.definition
        slack = definition.schedule.slack
        unfold = Unfolding(definition.model, self.values, definition.start_time, self.final_time, slack)
        return unfold(roots), unfold.pasts

    def state_values(self, t: np.ndarray, inside: np.ndarray) -> np.ndarray:
        # `check_sign` has passed, so what is below zero here is rounding.
        return np.maximum(self.states(t, inside), np.where(self.definition.nonnegative, 0.0, -np.inf))

    def along(self, roots: Sequence[Expr], t: np.ndarray, inside: np.ndarray) -> np.ndarray:
        """The value of each root, on a new last axis."""
        values = point(self.definition, self.p, t, self.state_values(t, inside), self.controls(t, inside))
        if delays(roots):
            definition = self.definition
            roots, pasts = self._unfolded(roots)
            values |= zip(map(initial_name, definition.states), definition.initial_state(self.p), strict=True)
            for symbol, (name, lag) in pasts.items():
                of_state = name in definition.initial
                course = (self.state_values if of_state else self.controls)(t - lag, inside - lag)
                values[symbol] = course[..., (definition.states if of_state else definition.controls).index(name)]
        return np.stack([np.broadcast_to(item, t.shape) for item in evaluate(roots, values, inside)], axis=-1)

    def expressions(self, expr: Any) -> np.ndarray:
        model = self.definition.model
        if isinstance(expr, str):
            expr = parse(expr, model.namespace())

        def check(item: Any) -> Expr:
            if not self.by_name:
                return model.checked_expr(item, "The expression")
            for symbol in symbols([as_expr(item, "The expression")]):
                model[symbol.name]
            return as_expr(item)

        return boxed(np.frompyfunc(check, 1, 1)(boxed(expr)))


def run_cost(definition: Definition, p: np.ndarray, run: Run, controls: Piecewise | None = None) -> float:
    """The whole cost of an integrated policy. Only a cost with a peak needs `controls`."""
    cost = definition.terminal_cost
    if definition.peaks:
        assert controls is not None
        trajectory = TrajectoryData(definition, p, run.states, linked(definition, controls, run.states), np.nan)
        cost = with_heights(
            definition.terminal_cost, list(trajectory.peaks([node.args[0] for node in definition.peaks]))
        )
    end = run.states.edges[-1]
    if definition.delayed and delays([cost]):  # of states alone
        terminal = TrajectoryData(definition, p, run.states, off(definition, p), np.nan).at_end(cost)
        if not np.isfinite(terminal):
            raise EquationError(f"The terminal cost, `{cost}`, is not a number.")
        return float(run.accrued[-1, -1]) + terminal
    values = point(definition, p, end, run.states.values[-1, -1], np.zeros(len(definition.inputs)))
    terminal = float(evaluate([cost], values, end - definition.schedule.slack)[0])
    if not np.isfinite(terminal):
        raise EquationError(undefined({"The terminal cost": cost}, values) or "The cost is not a number.")
    return float(run.accrued[-1, -1]) + terminal


def simulate(definition: Definition, p: np.ndarray, controls: Piecewise, deadline: float = np.inf) -> TrajectoryData:
    """The trajectory under `controls`, to about nine digits."""
    definition = definition.dated_at(p)
    run = resolve(definition, p, controls, rtol=1e-10, smooth=1e-8, deadline=deadline)
    check_sign(definition, p, controls, run.states)
    controls = linked(definition, controls, run.states)
    return TrajectoryData(definition, p, run.states, controls, run_cost(definition, p, run, controls))

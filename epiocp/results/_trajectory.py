"""A trajectory: the states and controls over time, and anything computed from them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._errors import EquationError, ModelError
from ..modeling._calendar import as_dates, as_time, is_date
from ..modeling._definition import Definition
from ..modeling._delays import Past, Unfolding, delays, initial_name
from ..modeling._evaluate import evaluate
from ..modeling._expression import Expr, as_expr, boxed, symbols
from ..modeling._model import Model
from ..modeling._parse import parse
from ..modeling._schedule import build_schedule
from ..simulation._delays import linked
from ..simulation._faults import check_sign, point, undefined
from ..simulation._piecewise import SAMPLES, Piecewise, bisect, quadrature, roughness, sample_times
from ..simulation.single._integrate import Run, resolve
from ..simulation.single._policy import off
from . import _summary
from ._highest import highest

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_GRID = 401


class Trajectory:
    """The course of the states under one policy, with its cost. `Problem.simulate` makes one."""

    # A result read from a file has symbols of its own, so it goes by name.
    _by_name = False

    def __init__(
        self, definition: Definition, p: np.ndarray, states: Piecewise, controls: Piecewise, cost: float
    ) -> None:
        self._definition = definition.dated_at(p)
        self._p = p
        self._states = states
        self._controls = controls
        self._cost = cost

    @property
    def cost(self) -> float:
        """The integral of the running cost, plus the terminal cost."""
        return self._cost

    @property
    def final_time(self) -> float:
        """The end of the horizon; a free one as solved."""
        return float(self._p[-1])

    @property
    def values(self) -> dict[str, float]:
        """Every parameter and initial value by name, the free ones as solved."""
        return self._definition.values(self._p)

    @property
    def model(self) -> Model:
        """The model, with free values as solved."""
        values = self.values
        return self._definition.model.with_values(**{k: values[k] for k in self._definition.free if k in values})

    def to_frame(self, times: Any = None, *, dates: bool = False) -> pd.DataFrame:
        """The states and controls over time.

        Args:
            times: A time or a list of them; or dates, if the problem has a `calendar`. One that has a jump shows
                the value after it. The default is a fine grid, which shows both sides of each jump.
            dates: Index by calendar date, not by `t`.

        Returns:
            A frame with a column per state and control.

        Example:
            solution.to_frame(range(121))
        """
        t, inside = self._times(times)
        values = np.concatenate([self._state_values(t, inside), self._controls(t, inside)], axis=1)
        columns = self._definition.states + self._definition.controls
        return pd.DataFrame(values, index=self._index(t, dates), columns=columns)

    def evaluate(self, expr: Any, times: Any = None, *, dates: bool = False) -> Any:
        """The value of an expression along the trajectory.

        Args:
            expr: An expression, its text, or a group of expressions.
            times: As in `to_frame`.
            dates: Index by calendar date.

        Returns:
            A Series; a frame for a group.

        Example:
            solution.evaluate("beta*S*I", [0, 30, 60])
        """
        group = self._expressions(expr)
        self._breaks_of(list(group.flat))  # refuses an input that does not cover the horizon
        t, inside = self._times(times)
        frame = pd.DataFrame(
            self._along(list(group.flat), t, inside),
            self._index(t, dates),
            [str(item) for item in group.flat],
        )
        return frame if group.ndim else frame.iloc[:, 0]

    def total(self, expr: Any) -> Any:
        """The integral of an expression over the horizon.

        Args:
            expr: An expression, its text, or a group of expressions.

        Returns:
            A number; an array for a group.

        Example:
            doses = solution.total(v * S)
        """
        group = self._expressions(expr)
        roots = list(group.flat)
        edges = np.union1d(self._states.edges, self._breaks_of(roots))
        for _ in range(20):
            samples = self._along(roots, sample_times(edges), (edges[:-1, None] + edges[1:, None]) / 2)
            if not np.isfinite(samples).all():
                k, i, j = np.argwhere(~np.isfinite(samples))[0]
                raise ModelError(
                    f"`{roots[j]}` has no integral: it is {samples[k, i, j]} at t = {sample_times(edges)[k, i]:.6g}."
                )
            widths = np.diff(edges)
            errors = widths[:, None] * roughness(samples)
            rough = (errors > 1e-9 * widths @ np.abs(samples).max(axis=1)).any(axis=1)
            if not rough.any() or len(edges) > 20_000:
                break
            edges = bisect(edges, rough)
        totals = widths @ (quadrature(SAMPLES) @ samples)
        return totals.reshape(group.shape) if group.ndim else float(totals[0])

    def peak(self, expr: Any) -> Any:
        """The largest value of an expression over the horizon, between the samples and on both sides of a jump too.

        Args:
            expr: An expression, its text, or a group of expressions.

        Returns:
            A number; an array for a group.

        Example:
            solution.peak(I) / solution.baseline.peak(I)
        """
        group = self._expressions(expr)
        heights = self._peaks(list(group.flat))
        for root, height in zip(group.flat, heights, strict=True):
            if np.isnan(height):
                raise ModelError(f"`{root}` has no peak: at some times it is not a number.")
        return heights.reshape(group.shape) if group.ndim else float(heights[0])

    def plot(self, show: Any = None, *, axes: Any = None, log: bool = False) -> Figure:
        """Plot the states and controls. A solution's figure also shows its baseline and its limits.

        Args:
            show: Names, expressions or their text, a panel each. By default, every state and control.
            axes: Your own Matplotlib axes to draw in, one for each panel.
            log: Use a logarithmic scale.

        Returns:
            The Matplotlib figure.

        Example:
            solution.plot(["I", "beta*S*I", "u"], log=True)
        """
        from ._plot import plot_trajectory

        return plot_trajectory(self, self._comparison(), show, axes=axes, log=log)

    def _comparison(self) -> Trajectory | None:
        """What figures draw beside this trajectory."""
        return None

    def _peaks(self, roots: list[Expr]) -> np.ndarray:
        edges = np.unique(np.concatenate([self._states.edges, self._controls.edges, self._breaks_of(roots)]))
        # What is shorter than the schedule's slack lies between two names for one time.
        edges = edges[np.append(True, np.diff(edges) > self._definition.schedule.slack)]
        return np.array([highest(partial(self._along, [root]), edges) for root in roots])

    def _at_end(self, root: Expr) -> float:
        end = np.array([self.final_time])
        return float(self._along([root], end, end - self._definition.schedule.slack / 2)[0, 0])

    def _index(self, t: np.ndarray, dates: bool) -> pd.Index:
        return as_dates(t, self._definition.calendar) if dates else pd.Index(t, name="t")

    def _rows(self) -> list[tuple[str, str]]:
        calendar = self._definition.calendar
        date = "" if calendar is None else f" ({as_dates([self.final_time], calendar)[0]:%Y-%m-%d})"
        return [("cost", f"{self.cost:,.8g}"), ("final time", f"{self.final_time:.8g}{date}")]

    def _title(self) -> str:
        return f"Trajectory of {self._definition.model.name}"

    def __repr__(self) -> str:
        return _summary.text(self._title(), self._rows())

    def _repr_html_(self) -> str:
        return _summary.html(self._title(), self._rows())

    @cached_property
    def _breaks(self) -> np.ndarray:
        """The times at which a state, a control or an input jumps."""
        definition = self._definition
        inner = self._controls.edges[1:-1]
        samples = self._controls.on(self._controls.edges, 2)
        steps = np.abs(samples[1:, 0] - samples[:-1, 1]) > 0.02 * np.ptp(samples, axis=(0, 1)) + 1e-9 * np.abs(
            samples
        ).max(axis=(0, 1))
        steps |= definition.held & (samples[1:, 0] != samples[:-1, 1])
        times = [definition.schedule.jump_times(self.final_time), inner[steps.any(axis=1)]]
        return np.unique(np.concatenate(times))

    def _times(self, times: Any) -> tuple[np.ndarray, np.ndarray]:
        """The times to report, and for each a time on the side of any jump from which it is seen."""
        start = self._definition.start_time
        end = self.final_time
        slack = self._definition.schedule.slack
        if times is None:
            edges = self._states.edges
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
        if self._definition.calendar is not None and any(map(is_date, listed)):
            times = [as_time(time, self._definition.calendar, "Each of `times`") for time in listed]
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

    def _breaks_of(self, roots: list[Expr]) -> np.ndarray:
        definition = self._definition
        end = self.final_time
        roots, pasts = self._unfolded(roots)
        times = [build_schedule(definition.model, roots, (), definition.start_time, end, self.values).breaks]
        for name, lag in pasts.values():
            times.append((definition.schedule.breaks if name in definition.initial else self._controls.edges) + lag)
        breaks = np.unique(np.concatenate(times))
        return breaks[breaks < end - definition.schedule.slack]

    def _unfolded(self, roots: Sequence[Expr]) -> tuple[list[Expr], dict[str, Past]]:
        """`roots` in terms of earlier states and controls, and what those are."""
        if not delays(roots):
            return list(roots), {}
        definition = self._definition
        slack = definition.schedule.slack
        unfold = Unfolding(definition.model, self.values, definition.start_time, self.final_time, slack)
        return unfold(roots), unfold.pasts

    def _state_values(self, t: np.ndarray, inside: np.ndarray) -> np.ndarray:
        # `check_sign` has passed, so what is below zero here is rounding.
        return np.maximum(self._states(t, inside), np.where(self._definition.nonnegative, 0.0, -np.inf))

    def _along(self, roots: Sequence[Expr], t: np.ndarray, inside: np.ndarray) -> np.ndarray:
        """The value of each root, on a new last axis."""
        values = point(self._definition, self._p, t, self._state_values(t, inside), self._controls(t, inside))
        if delays(roots):
            definition = self._definition
            roots, pasts = self._unfolded(roots)
            values |= zip(map(initial_name, definition.states), definition.initial_state(self._p), strict=True)
            for symbol, (name, lag) in pasts.items():
                of_state = name in definition.initial
                course = (self._state_values if of_state else self._controls)(t - lag, inside - lag)
                values[symbol] = course[..., (definition.states if of_state else definition.controls).index(name)]
        return np.stack([np.broadcast_to(item, t.shape) for item in evaluate(roots, values, inside)], axis=-1)

    def _expressions(self, expr: Any) -> np.ndarray:
        model = self._definition.model
        if isinstance(expr, str):
            expr = parse(expr, {name: model[name] for name in (*model._symbols, *model._groups)})

        def check(item: Any) -> Expr:
            if not self._by_name:
                return model._own(item, "The expression")
            for symbol in symbols([as_expr(item, "The expression")]):
                model[symbol.name]
            return as_expr(item)

        return boxed(np.frompyfunc(check, 1, 1)(boxed(expr)))


def run_cost(definition: Definition, p: np.ndarray, run: Run, controls: Piecewise | None = None) -> float:
    """The whole cost of an integrated policy. Only a cost with a peak needs `controls`."""
    cost = definition.terminal_cost
    if definition.peaks:
        assert controls is not None
        trajectory = Trajectory(definition, p, run.states, linked(definition, controls, run.states), np.nan)
        cost = definition.terminal_cost_given(list(trajectory._peaks([node.args[0] for node in definition.peaks])))
    end = run.states.edges[-1]
    if definition.delayed and delays([cost]):  # of states alone
        terminal = Trajectory(definition, p, run.states, off(definition, p), np.nan)._at_end(cost)
        if not np.isfinite(terminal):
            raise EquationError(f"The terminal cost, `{cost}`, is not a number.")
        return float(run.accrued[-1, -1]) + terminal
    values = point(definition, p, end, run.states.values[-1, -1], np.zeros(len(definition.controls)))
    terminal = float(evaluate([cost], values, end - definition.schedule.slack)[0])
    if not np.isfinite(terminal):
        raise EquationError(undefined({"The terminal cost": cost}, values) or "The cost is not a number.")
    return float(run.accrued[-1, -1]) + terminal


def simulate(definition: Definition, p: np.ndarray, controls: Piecewise, deadline: float = np.inf) -> Trajectory:
    """The trajectory under `controls`, to about nine digits."""
    definition = definition.dated_at(p)
    run = resolve(definition, p, controls, rtol=1e-10, smooth=1e-8, deadline=deadline)
    check_sign(definition, p, controls, run.states)
    controls = linked(definition, controls, run.states)
    return Trajectory(definition, p, run.states, controls, run_cost(definition, p, run, controls))

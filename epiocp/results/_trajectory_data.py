"""A trajectory as data. `Trajectory` is the front that users get; the solvers pass this.

Times come in pairs, `t` and `inside`, so that a jump can be seen from either side: see `_times`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from .._errors import EquationError
from ..modeling._definition import Definition
from ..modeling._functions import symbol_values
from ..modeling._schedule import build_schedule
from ..modeling.expressions._calendar import as_dates
from ..modeling.expressions._evaluate import evaluate
from ..modeling.expressions._expression import Expr, as_expr, boxed
from ..modeling.expressions._graph import symbols
from ..modeling.expressions._parse import parse
from ..modeling.expressions._peak import with_heights
from ..modeling.models._delays import EarlierValue, Unfolding, delays, initial_name
from ..simulation._delays import with_delayed_inputs
from ..simulation._faults import check_sign, undefined
from ..simulation._piecewise import Piecewise
from ..simulation.single._integrate import resolve
from ..simulation.single._march import Run
from ..simulation.single._policy import off
from ._highest import highest
from ._times import default_times, jump_times, requested_times

# Together they give a simulation about nine digits.
_INTEGRATOR_TOLERANCE = 1e-10
_INTERPOLATION_TOLERANCE = 1e-8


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

    # Times

    def times(self, times: Any) -> tuple[np.ndarray, np.ndarray]:
        """`t` and `inside` for a user's `times`; if that is None, for a fine grid with both sides of each jump."""
        if times is None:
            return default_times(self.definition, self.states.edges, self._jump_times, self.final_time)
        return requested_times(self.definition, times, self.final_time)

    @cached_property
    def _jump_times(self) -> np.ndarray:
        return jump_times(self.definition, self.controls, self.final_time)

    def index(self, t: np.ndarray, *, dates: bool) -> pd.Index:
        """The index of a frame over `t`."""
        if dates:
            return as_dates(t, self.definition.calendar)
        return pd.Index(t, name="t")

    def breaks_of(self, roots: list[Expr]) -> np.ndarray:
        """The times at which `roots` may jump or have a kink. An input that does not cover the horizon is refused."""
        definition = self.definition
        end = self.final_time
        unfolded, earlier_values = self._unfolded(roots)
        schedule = build_schedule(
            definition.model, unfolded, marks=(), start=definition.start_time, end=end, settled=self.values
        )
        times = [schedule.breaks, *map(self._breaks_of_earlier_value, earlier_values.values())]
        breaks = np.unique(np.concatenate(times))
        return breaks[breaks < end - definition.schedule.slack]

    # Values

    def expressions(self, expr: Any) -> np.ndarray:
        """A user's expression, its text, or a group of them, as an array of checked expressions."""
        if isinstance(expr, str):
            expr = parse(expr, self.definition.model.namespace())
        check_each = np.frompyfunc(self._checked, 1, 1)
        return boxed(check_each(boxed(expr)))

    def _checked(self, value: Any) -> Expr:
        model = self.definition.model
        if not self.by_name:
            return model.checked_expr(value, "The expression")
        expr = as_expr(value, "The expression")
        for symbol in symbols([expr]):
            _ = model[symbol.name]  # refuses a name that the model lacks
        return expr

    def state_values(self, t: np.ndarray, inside: np.ndarray) -> np.ndarray:
        """The states, with no compartment below 0. `check_sign` has passed, so whatever was below is rounding."""
        floors = np.where(self.definition.nonnegative, 0.0, -np.inf)
        return np.maximum(self.states(t, inside), floors)

    def along(self, roots: Sequence[Expr], t: np.ndarray, inside: np.ndarray) -> np.ndarray:
        """The value of each root, on a new last axis."""
        values = symbol_values(self.definition, self.p, t, self.state_values(t, inside), self.controls(t, inside))
        if delays(roots):
            roots, earlier_values = self._unfolded(roots)
            values |= self._unfolded_values(earlier_values, t, inside)
        results = evaluate(roots, values, inside)
        return np.stack([np.broadcast_to(result, t.shape) for result in results], axis=-1)

    def frame_of(self, roots: list[Expr], times: Any = None, *, dates: bool = False) -> pd.DataFrame:
        """A column for each root, under its text, at a user's `times`."""
        self.breaks_of(roots)  # refuses an input that does not cover the horizon
        t, inside = self.times(times)
        values = self.along(roots, t, inside)
        return pd.DataFrame(values, index=self.index(t, dates=dates), columns=[str(root) for root in roots])

    def at_end(self, root: Expr) -> float:
        """The value of `root` as the final time is reached."""
        end = np.array([self.final_time])
        just_before = end - self.definition.schedule.slack / 2
        return float(self.along([root], end, just_before)[0, 0])

    def peaks(self, roots: list[Expr]) -> np.ndarray:
        """The largest value of each root over the horizon."""
        edges = np.unique(np.concatenate([self.states.edges, self.controls.edges, self.breaks_of(roots)]))
        # Two edges that are closer than the schedule's slack are the same time.
        is_distinct = np.append(True, np.diff(edges) > self.definition.schedule.slack)
        return np.array([highest(partial(self.along, [root]), edges[is_distinct]) for root in roots])

    # Delays

    def _unfolded(self, roots: Sequence[Expr]) -> tuple[list[Expr], dict[str, EarlierValue]]:
        """`roots` in terms of symbols for earlier states and controls, and what each of those stands for."""
        if not delays(roots):
            return list(roots), {}
        definition = self.definition
        slack = definition.schedule.slack
        unfold = Unfolding(definition.model, self.values, definition.start_time, self.final_time, slack)
        return unfold(roots), unfold.earlier_values

    def _breaks_of_earlier_value(self, earlier: EarlierValue) -> np.ndarray:
        if earlier.name in self.definition.initial:
            return self.definition.schedule.breaks + earlier.lag
        return self.controls.edges + earlier.lag

    def _unfolded_values(
        self, earlier_values: dict[str, EarlierValue], t: np.ndarray, inside: np.ndarray
    ) -> dict[str, Any]:
        """The symbols that `_unfolded` adds: the initial values for histories, and the earlier states and controls."""
        definition = self.definition
        initial_names = map(initial_name, definition.states)
        values = dict(zip(initial_names, definition.initial_state(self.p), strict=True))
        for symbol, earlier in earlier_values.items():
            if earlier.name in definition.initial:
                states = self.state_values(t - earlier.lag, inside - earlier.lag)
                values[symbol] = states[..., definition.states.index(earlier.name)]
            else:
                controls = self.controls(t - earlier.lag, inside - earlier.lag)
                values[symbol] = controls[..., definition.controls.index(earlier.name)]
        return values


def simulate(definition: Definition, p: np.ndarray, controls: Piecewise, deadline: float = np.inf) -> TrajectoryData:
    """The trajectory under `controls`, to about nine digits. This is what `Problem.simulate` computes."""
    definition = definition.dated_at(p)
    run = resolve(
        definition,
        p,
        controls,
        rtol=_INTEGRATOR_TOLERANCE,
        interpolation_tol=_INTERPOLATION_TOLERANCE,
        deadline=deadline,
    )
    check_sign(definition, p, controls, run.states)
    # Only a lowered problem has delayed inputs. The trajectory of a stated one reads its delays when asked.
    inputs = with_delayed_inputs(definition, controls, run.states)
    return TrajectoryData(definition, p, run.states, inputs, run_cost(definition, p, run, inputs))


def run_cost(definition: Definition, p: np.ndarray, run: Run, controls: Piecewise | None = None) -> float:
    """The whole cost of an integrated policy. Only a cost with a peak needs `controls`."""
    terminal_cost = definition.terminal_cost
    if definition.peaks:
        assert controls is not None
        inputs = with_delayed_inputs(definition, controls, run.states)
        trajectory = TrajectoryData(definition, p, run.states, inputs, cost=np.nan)
        heights = trajectory.peaks([peak.args[0] for peak in definition.peaks])
        terminal_cost = with_heights(terminal_cost, list(heights))
    running_cost = float(run.accrued[-1, -1])
    if definition.delayed and delays([terminal_cost]):
        return running_cost + _delayed_terminal_value(definition, p, run.states, terminal_cost)
    return running_cost + _terminal_value(definition, p, run.states, terminal_cost)


def _terminal_value(definition: Definition, p: np.ndarray, states: Piecewise, cost: Expr) -> float:
    end = states.edges[-1]
    final_state = states.values[-1, -1]
    unused_inputs = np.zeros(len(definition.inputs))
    values = symbol_values(definition, p, end, final_state, unused_inputs)
    value = float(evaluate([cost], values, regime=end - definition.schedule.slack)[0])
    if not np.isfinite(value):
        raise EquationError(undefined({"The terminal cost": cost}, values) or "The cost is not a number.")
    return value


def _delayed_terminal_value(definition: Definition, p: np.ndarray, states: Piecewise, cost: Expr) -> float:
    """A terminal cost reads no control, not even an earlier one, so any policy serves."""
    trajectory = TrajectoryData(definition, p, states, off(definition, p), cost=np.nan)
    value = trajectory.at_end(cost)
    if not np.isfinite(value):
        raise EquationError(f"The terminal cost, `{cost}`, is not a number.")
    return value

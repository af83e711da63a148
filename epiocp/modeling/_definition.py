"""The frozen problem: what every method reads, and nothing about how to solve it."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ._compiled import Compiled
from ._final_time import horizon
from ._lowering import at_instants, lower
from ._schedule import Schedule, build_schedule, date_lists
from .expressions._evaluate import evaluate
from .expressions._expression import Constraint, Expr
from .expressions._graph import symbols
from .expressions._peak import peaks
from .expressions._values import Free, middle
from .models._delays import delay_operands, delays
from .models._model_data import DelayedInput, Impulse, ModelData

_LOWERINGS_KEPT = 8  # sets of lags whose compiled functions are kept
_PLACEHOLDER = 1.0  # for a delayed input, until its true value is filled in. Unlike 0, it is safe to divide by.


@dataclass(frozen=True, eq=False)
class Definition:
    """Minimise ∫ running_cost dt + terminal_cost, where x' = rates(t, x, u, p), under the constraints.

    - x has the `states`.
    - u has the `inputs`: the `controls`, and after them any `delayed_inputs`.
    - p has the `slots`: the parameters, the initial values, then the final time.

    The fields are the whole problem, and everything else follows from them. `_define` makes one from what a user
    wrote, and `_restating` makes one from another. The solvers take only a plain one: `rewriting` removes `maximize`,
    peaks and dates that depend on parameters, and hands them the `lowered` form of one that is `delayed`.
    """

    model: ModelData
    running_cost: Expr
    terminal_cost: Expr
    constraints: dict[str, Constraint]
    start_time: float
    final_time: float | Free | Expr
    maximize: bool = False
    calendar: pd.Timestamp | None = None  # the date of t = 0, with time in days
    settled: Mapping[str, float] = field(default_factory=dict, repr=False)  # the dates and lags that `dated_at` set
    compiled: Compiled = field(default_factory=Compiled, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        """Only the fields are pickled."""
        state = {item.name: getattr(self, item.name) for item in fields(self)}
        return state | {"compiled": Compiled()}

    # The states, x

    @cached_property
    def states(self) -> list[str]:
        return list(self.model.initial)

    @property
    def initial(self) -> Mapping[str, float | Free | Expr]:
        return self.model.initial

    def initial_state(self, p: np.ndarray) -> np.ndarray:
        values = self.values(p)
        return np.array([values[name] for name in self.states])

    @cached_property
    def nonnegative(self) -> np.ndarray:
        """By state: whether it is a compartment."""
        compartments = set(self.model.compartments)
        return np.array([name in compartments for name in self.states])

    @property
    def rates(self) -> dict[str, Expr]:
        """The whole right-hand side of each state."""
        return self.compiled.get("rates", self.model.rates)

    @property
    def impulses(self) -> Sequence[Impulse]:
        return self.model.impulses

    @property
    def expressions(self) -> list[Expr]:
        """Everything that is evaluated along a trajectory."""
        jumps = [jump for impulse in self.impulses for jump in impulse.jumps.values()]
        sides = [side for constraint in self.constraints.values() for side in (constraint.left, constraint.right)]
        return [*self.rates.values(), self.running_cost, self.terminal_cost, *jumps, *sides]

    @cached_property
    def peaks(self) -> list[Expr]:
        """The "peak" nodes of the terminal cost."""
        return peaks([self.terminal_cost])

    # The inputs, u. The arrays have an entry for each.

    @cached_property
    def controls(self) -> list[str]:
        return list(self.model.controls)

    @cached_property
    def inputs(self) -> list[str]:
        return self.controls + [delayed.name for delayed in self.delayed_inputs]

    @cached_property
    def is_control(self) -> np.ndarray:
        return np.arange(len(self.inputs)) < len(self.controls)

    @cached_property
    def holds(self) -> np.ndarray:
        """The period over which it is constant, or NaN."""
        periods = [control.hold or np.nan for control in self.model.controls.values()]
        return self._by_input(periods, otherwise=np.nan)

    @cached_property
    def held(self) -> np.ndarray:
        return np.isfinite(self.holds)

    @cached_property
    def max_changes(self) -> np.ndarray:
        """The most that it may change from one hold period to the next, or else per unit of time."""
        limits = [control.max_change or np.inf for control in self.model.controls.values()]
        return self._by_input(limits, otherwise=np.inf)

    def bounds(self, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper. Those of an input that is no control meet, so that nothing tries to choose it."""
        plain, derived = self._bounds
        bounds = plain.copy()
        if derived:
            values = dict(zip(self.slots, p, strict=True))
            bounds.flat[list(derived)] = evaluate(list(derived.values()), values)
        return bounds[0], bounds[1]

    def off(self, p: np.ndarray) -> np.ndarray:
        """Its value when nothing is done."""
        if all(control.off is None for control in self.model.controls.values()):
            return np.clip(0.0, *self.bounds(p))
        levels = self.model.controls_off(dict(zip(self.slots, p, strict=True)))
        return self._by_input(list(levels.values()), otherwise=_PLACEHOLDER)

    def _by_input(self, by_control: list[float], otherwise: float) -> np.ndarray:
        return np.array(by_control + [otherwise] * len(self.delayed_inputs), dtype=float)

    @cached_property
    def _bounds(self) -> tuple[np.ndarray, dict[int, Expr]]:
        """Those that are plain numbers, (2, inputs), and the others by their flat place in that array."""
        count = len(self.controls)
        plain = np.array([self._by_input([side] * count, otherwise=_PLACEHOLDER) for side in (-np.inf, np.inf)])
        derived = {}
        for column, control in enumerate(self.model.controls.values()):
            for place, bound in ((column, control.lower), (len(self.inputs) + column, control.upper)):
                if bound is not None and bound.op == "number":
                    plain.flat[place] = bound.data
                elif bound is not None:
                    derived[place] = bound
        return plain, derived

    # The numbers, p

    @property
    def parameters(self) -> Mapping[str, float | Free]:
        return self.model.parameters

    @cached_property
    def slots(self) -> dict[str, float | Free | Expr]:
        """The entries of `p` by name, as they were given."""
        return {**self.parameters, **self.initial, "final_time": self.final_time}

    @cached_property
    def free(self) -> dict[str, Free]:
        """The entries of `p` that the solver chooses."""
        free = {name: value for name, value in self.slots.items() if isinstance(value, Free)}
        free.pop("final_time", None)
        earliest, latest = self.horizon
        if earliest < latest:
            free["final_time"] = Free(earliest, latest)
        return free

    @cached_property
    def p(self) -> np.ndarray:
        """With each free one between its bounds."""
        return np.array([*self.model.numbers().values(), middle(*self.horizon)])

    def values(self, p: np.ndarray) -> dict[str, float]:
        """Every parameter and initial value in `p` by name."""
        values = dict(zip(self.slots, p.tolist(), strict=True))
        del values["final_time"]
        derived = {name: value for name, value in self.initial.items() if isinstance(value, Expr)}
        numbers = evaluate(list(derived.values()), values)
        return values | dict(zip(derived, map(float, numbers), strict=True))

    # Time

    @cached_property
    def horizon(self) -> tuple[float, float]:
        """The earliest and the latest final time."""
        return horizon(self.final_time, self.model.parameters, self.start_time, self.constraints)

    @cached_property
    def schedule(self) -> Schedule:
        """Every time at which something breaks, jumps or is decided."""
        return self.schedule_without(())

    def schedule_without(self, hidden: Collection[str]) -> Schedule:
        """The schedule without the breaks that these parameters move."""
        if self.delayed:
            return self.lowered.schedule
        marks = [constraint.time for constraint in self.constraints.values() if constraint.time is not None]
        return build_schedule(
            self.model, self.expressions, marks, self.start_time, self.horizon[1], settled=self.settled, hidden=hidden
        )

    @cached_property
    def dates(self) -> list[Sequence[Expr]]:
        """Each list of dates, of a piecewise input or an impulse, that depends on parameters."""
        return date_lists(self.model, self.expressions) if self.parameters else []

    @cached_property
    def date_parameters(self) -> list[str]:
        """The parameters, free or not, that move a phase boundary. A lag does."""
        times = [date for dates in self.dates for date in dates]
        if self.delayed:
            times += [delay_operands(node.args).lag for node in delays(self.expressions)]
        return [symbol.name for symbol in symbols(times)]

    def dated_at(self, p: np.ndarray) -> Definition:
        """This problem with the `schedule` that `p` gives it. Integrate that, if `p` moves `date_parameters`."""
        if not self.date_parameters:
            return self
        values = dict(zip(self.slots, p.tolist(), strict=True))
        settled = {name: values[name] for name in self.date_parameters}
        as_stated = not self.settled and all(self.parameters[name] == settled[name] for name in settled)
        if settled == self.settled or (self.delayed and as_stated):
            return self
        return replace(self, settled=settled)

    # Delays

    @property
    def delayed(self) -> bool:
        """Whether its expressions have "delayed" nodes. Only its `lowered` form can then be compiled."""
        return self.compiled.get("delayed", lambda: bool(delays(self.expressions)))

    @property
    def delayed_inputs(self) -> Sequence[DelayedInput]:
        """Only a `lowered` problem has any."""
        return self.model.delayed_inputs

    @property
    def lowered(self) -> Definition:
        """The same problem as an ordinary one, with `delayed_inputs` in place of its delays."""
        return self._lowered if self.delayed else self

    @cached_property
    def _lowered(self) -> Definition:
        instants = at_instants(self.terminal_cost, self.constraints)
        model, rewritten, form = lower(
            self.model, self.rates, self.expressions, instants, self.settled, self.start_time, self.horizon
        )
        constraints = {
            name: replace(constraint, left=rewritten(constraint.left), right=rewritten(constraint.right))
            for name, constraint in self.constraints.items()
        }
        return replace(
            self,
            model=model,
            running_cost=rewritten(self.running_cost),
            terminal_cost=rewritten(self.terminal_cost),
            constraints=constraints,
            settled={},
            compiled=self.compiled.of_recent_rewriting("lowered", form, keep=_LOWERINGS_KEPT),
        )

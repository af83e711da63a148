"""The frozen problem: what every method reads, and nothing about how to solve it."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from .._errors import ModelError
from ._calendar import as_time, timestamp
from ._constraints import named
from ._declarations import Control
from ._delays import delays, initial_name
from ._evaluate import evaluate
from ._expression import Constraint, Expr, Symbol, as_expr, substitute, symbols
from ._final_time import check_times, horizon, read_final_time
from ._functions import Functions
from ._lowering import Link, lowered
from ._model import Impulse, Model
from ._peak import check_peaks, form, peaks
from ._schedule import Schedule, build_schedule, date_lists
from ._values import Free, middle, number

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Definition:
    """A model with a cost, constraints and a horizon.

    The numbers live in one vector `p`: the parameters, the initial values, then the final time.
    Copies that differ only in numbers share `compiled`, so a sweep compiles once.

    The solvers take only a plain one: `rewriting` removes `maximize`, peaks and dates that depend on parameters,
    and hands them the `lowered` form of one that is `delayed`.
    """

    model: Model
    running_cost: Expr
    terminal_cost: Expr
    constraints: dict[str, Constraint]
    start_time: float
    final_time: float | Free | Expr
    compiled: dict[Any, Any] = field(default_factory=dict, repr=False)
    maximize: bool = False
    calendar: pd.Timestamp | None = None  # the date of t = 0, with time in days
    settled: Mapping[str, float] = field(default_factory=dict, repr=False)  # see `dated_at`
    links: tuple[Link, ...] = ()  # see `lowered`

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in self.__dataclass_fields__} | {"compiled": {}}

    def cached(self, key: Any, build: Callable[[], T]) -> T:
        """Build once, for this problem and its copies, something that does not depend on the numbers."""
        if key not in self.compiled:
            self.compiled[key] = build()
        return self.compiled[key]

    @cached_property
    def states(self) -> list[str]:
        return list(self.model._initial)

    @cached_property
    def controls(self) -> list[str]:
        return list(self.model._controls)

    @property
    def parameters(self) -> Mapping[str, float | Free]:
        return self.model._parameters

    @property
    def initial(self) -> Mapping[str, float | Free | Expr]:
        return self.model._initial

    @property
    def declared_controls(self) -> Mapping[str, Control]:
        return self.model._controls

    @property
    def impulses(self) -> Sequence[Impulse]:
        return self.model._impulses

    def symbol(self, name: str) -> Expr:
        """The symbol of one state, parameter or control, or of time, "t"."""
        return self.model._symbols[name]

    @property
    def labels(self) -> Mapping[str, str]:
        """What figures call a symbol, by the name of each member of a group; time is "t"."""
        return self.model._labels

    @cached_property
    def max_changes(self) -> np.ndarray:
        """By control, the most that it may change from one hold period to the next, or else per unit of time."""
        return np.array([control.max_change or np.inf for control in self.model._controls.values()])

    def off(self, p: np.ndarray) -> np.ndarray:
        """Each control's value when nothing is done."""
        if all(control.off is None for control in self.model._controls.values()):
            return np.clip(0.0, *self.control_bounds(p))
        return np.array(list(self.model._controls_off(dict(zip(self.slots, p, strict=True))).values()))

    @property
    def free_off(self) -> dict[str, float]:
        """The free values that have an `off`, with it."""
        return self.model._free_off()

    def p_off(self, p: np.ndarray) -> np.ndarray:
        """`p` when nothing is done: each free value that has an `off` takes it."""
        off = self.free_off
        return np.array([off.get(name, value) for name, value in zip(self.slots, p, strict=True)])

    @cached_property
    def peaks(self) -> list[Expr]:
        """The "peak" nodes of the terminal cost."""
        return peaks([self.terminal_cost])

    def terminal_cost_given(self, heights: Sequence[Any]) -> Expr:
        """The terminal cost with a number or an expression in place of each of `peaks`."""
        given = {form(node): height for node, height in zip(self.peaks, heights, strict=True)}

        def change(node: Expr, _: list[Expr]) -> Expr | None:
            height = given[form(node)] if node.op == "peak" else None
            return height if height is None or isinstance(height, Expr) else Expr("number", data=float(height))

        return substitute([self.terminal_cost], change)[0]

    @cached_property
    def dates(self) -> list[Sequence[Expr]]:
        """Each list of dates, of a piecewise input or an impulse, that depends on parameters."""
        return date_lists(self.model, self.expressions) if self.parameters else []

    @cached_property
    def date_parameters(self) -> list[str]:
        """The parameters, free or not, that move a phase boundary. A lag does."""
        lags = [node.args[2] for node in delays(self.expressions)] if self.delayed else []
        return [symbol.name for symbol in symbols([*(date for dates in self.dates for date in dates), *lags])]

    def dated_at(self, p: np.ndarray) -> Definition:
        """This problem with the `schedule` that `p` gives it. Integrate that, if `p` moves `date_parameters`."""
        if not self.date_parameters:
            return self
        values = dict(zip(self.slots, p.tolist(), strict=True))
        settled = {name: values[name] for name in self.date_parameters}
        if self.delayed and not self.settled and all(self.parameters[name] == settled[name] for name in settled):
            return self
        return self if settled == self.settled else replace(self, settled=settled)

    @property
    def delayed(self) -> bool:
        """Whether it has "delayed" nodes. It then has no `functions`: only `lowered` does."""
        return self.cached("delayed", lambda: bool(delays(self.expressions)))

    @property
    def lowered(self) -> Definition:
        """The same problem with `links` in place of delays: controls, after the others, that are no one's choice."""
        return self._lowered if self.delayed else self

    @cached_property
    def _lowered(self) -> Definition:
        return lowered(self)

    def lowered_p(self, p: np.ndarray) -> np.ndarray:
        """`p`, or rows of them, for `lowered`. Its lags and dates must be this problem's: see `dated_at`."""
        places = {name: index for index, name in enumerate(self.slots)}
        places |= {initial_name(name): places[name] for name in self.states}
        return p[..., [places[name] for name in self.lowered.slots]]

    def lags(self, p: np.ndarray) -> np.ndarray:
        """By link. They are numbers in a lowered problem, whatever `p` is."""
        return np.array([link.lag for link in self.links])

    @cached_property
    def is_link(self) -> np.ndarray:
        """By control."""
        return np.isin(np.arange(len(self.controls)), [link.control for link in self.links])

    @cached_property
    def nonnegative(self) -> np.ndarray:
        compartments = set(self.model._compartments)
        return np.array([name in compartments for name in self.states])

    @cached_property
    def held(self) -> np.ndarray:
        return np.array([control.hold is not None for control in self.model._controls.values()], dtype=bool)

    @cached_property
    def slots(self) -> dict[str, float | Free | Expr]:
        """The entries of `p` by name, as they were given."""
        return {**self.model._parameters, **self.model._initial, "final_time": self.final_time}

    @cached_property
    def free(self) -> dict[str, Free]:
        """The entries of `p` that the solver chooses."""
        free = {name: value for name, value in self.slots.items() if isinstance(value, Free)}
        earliest, latest = self.horizon
        free.pop("final_time", None)
        return free | ({"final_time": Free(earliest, latest)} if earliest < latest else {})

    @cached_property
    def horizon(self) -> tuple[float, float]:
        """The earliest and the latest final time."""
        return horizon(self.final_time, self.model._parameters, self.start_time, self.constraints)

    @cached_property
    def p(self) -> np.ndarray:
        """The vector of numbers, with each free one between its bounds."""
        return np.array([*self.model._numbers().values(), middle(*self.horizon)])

    def values(self, p: np.ndarray) -> dict[str, float]:
        """Every parameter and initial value in `p` by name."""
        values = dict(zip(self.slots, p.tolist(), strict=True))
        del values["final_time"]
        derived = {name: value for name, value in self.model._initial.items() if isinstance(value, Expr)}
        return values | dict(zip(derived, map(float, evaluate(list(derived.values()), values)), strict=True))

    def initial_state(self, p: np.ndarray) -> np.ndarray:
        values = self.values(p)
        return np.array([values[name] for name in self.states])

    def control_bounds(self, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        bounds, derived = self._bounds
        bounds = bounds.copy()
        if derived:
            bounds.flat[list(derived)] = evaluate(list(derived.values()), dict(zip(self.slots, p, strict=True)))
        return bounds[0], bounds[1]

    @cached_property
    def _bounds(self) -> tuple[np.ndarray, dict[int, Expr]]:
        """The lower and the upper bounds that are plain numbers, and the others by their place in that array."""
        controls = self.model._controls.values()
        given = dict(enumerate([*(c.lower for c in controls), *(c.upper for c in controls)]))
        bounds = np.repeat([[-np.inf], [np.inf]], len(controls), axis=1)
        plain = {place: b.data for place, b in given.items() if b is not None and b.op == "number"}
        bounds.flat[list(plain)] = list(plain.values())
        return bounds, {place: b for place, b in given.items() if b is not None and place not in plain}

    @property
    def functions(self) -> Functions:
        return self.cached("functions", lambda: Functions(self))

    @property
    def rates(self) -> dict[str, Expr]:
        """The whole right-hand side of each state."""
        return self.cached("rates", self.model._rates)

    @property
    def expressions(self) -> list[Expr]:
        """Everything that is evaluated along a trajectory."""
        jumps = [jump for impulse in self.model._impulses for jump in impulse.jumps.values()]
        sides = [side for c in self.constraints.values() for side in (c.left, c.right)]
        return [*self.rates.values(), self.running_cost, self.terminal_cost, *jumps, *sides]

    @cached_property
    def schedule(self) -> Schedule:
        return self.schedule_without(())

    def schedule_without(self, hidden: Collection[str]) -> Schedule:
        """The schedule without the breaks that these parameters move."""
        if self.delayed:
            return self.lowered.schedule
        marks = [c.time for c in self.constraints.values() if c.time is not None]
        lags = [link.lag for link in self.links]
        return build_schedule(
            self.model, self.expressions, marks, self.start_time, self.horizon[1], self.settled, hidden, lags
        )

    def with_values(self, /, **values: Any) -> Definition:
        final_time = values.pop("final_time", self.final_time)
        check_times(name for name in values if name.partition(".")[0] not in self.model)
        model = self.model.with_values(**values)
        same_graph = all(
            value is model._initial[name]
            for name, value in self.model._initial.items()
            if isinstance(value, Expr) or isinstance(model._initial[name], Expr)
        )
        compiled = self.compiled if same_graph else {}
        end = read_final_time(model, final_time, self.calendar)
        return replace(self, model=model, final_time=end, compiled=compiled, settled={}).checked()

    def restated(self, **changes: Any) -> Definition:
        """Another problem, which differs in these fields and so shares nothing compiled."""
        return replace(self, compiled={}, **changes)

    def with_parameter(self, name: str, value: float | Free) -> Definition:
        """With one more parameter, after the others."""
        model = self.model._copy()
        model.parameters(**{name: value})
        # The same symbol each time, so that copies made for other numbers can share what is compiled.
        model._symbols[name] = Expr("symbol", data=Symbol(name, "parameter", 0))
        return self.restated(model=model)

    def with_controls(self, controls: Mapping[str, Control]) -> Definition:
        """With these controls in place of their namesakes. Those with new names come after the others."""
        model = self.model._copy()
        for name in controls:
            if name not in model:
                model.control(name)
        model._controls.update(controls)
        return self.restated(model=model)

    def with_dynamics(self, rates: Mapping[str, Expr], impulses: Sequence[Impulse]) -> Definition:
        model = self.model._copy()
        model._flows, model._equations, model._impulses = [], dict(rates), list(impulses)
        return self.restated(model=model)

    def checked(self) -> Definition:
        """This definition, once what can be known without solving has been checked."""
        self.schedule  # noqa: B018
        check_peaks(self)
        return self


def _terminal_cost(model: Model, value: Any, kinds: tuple[str, ...]) -> Expr:
    """What is inside a peak may be of any kind."""
    cost = as_expr(value, "The terminal cost")
    for node in peaks([cost]):
        model._own(node.args[0], "ep.peak")
    outside = substitute([cost], lambda node, _: as_expr(0) if node.op == "peak" else None)[0]
    model._own(outside, "The terminal cost", kinds)
    return cost


def define(
    model: Any,
    final_time: Any,
    running_cost: Any = 0,
    terminal_cost: Any = 0,
    constraints: Any = (),
    start_time: Any = 0,
    maximize: Any = False,
    calendar: Any = None,
) -> Definition:
    """Check a user's problem and freeze it."""
    if not isinstance(model, Model):
        raise ModelError(f"A problem needs an ep.Model first, not a {type(model).__name__}.")
    if not isinstance(maximize, bool | np.bool_):
        raise ModelError(f"`maximize` is True or False, not `{maximize!r}`. The objective goes in the costs.")
    calendar = None if calendar is None else timestamp(calendar, "The calendar, which is the date of t = 0,")
    model = model._copy()
    model._check_complete()
    model._check_values(model._initial, model._controls)
    no_controls = ("time", "state", "parameter")
    by_name = named(constraints)
    for name, constraint in by_name.items():
        kinds = no_controls if constraint.kind in ("at", "end") else None
        for side in (constraint.left, constraint.right):
            model._own(side, f"The constraint `{name}`", kinds)
        if constraint.kind == "at":
            by_name[name] = constraint.when("at", as_time(constraint.time, calendar, "The time in ep.at"))
    return Definition(
        model,
        model._own(running_cost, "The running cost"),
        _terminal_cost(model, terminal_cost, no_controls),
        by_name,
        number(as_time(start_time, calendar, "The start time"), "The start time"),
        read_final_time(model, final_time, calendar),
        maximize=bool(maximize),
        calendar=calendar,
    ).checked()

"""The model that users build, one declaration at a time."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._errors import ModelError
from ..expressions._advice import Misplaced
from ..expressions._expression import Expr, as_expr, boxed
from ..expressions._values import MAX_PHASES, positive
from ._declaring import by_state, spread, state_names
from ._delays import delayed_node, delays
from ._inputs import piecewise_node, read_date, series_node
from ._model_data import Flow, Impulse, ModelData, group_names
from ._quantities import Quantities

_MOST_VALUES_SHOWN = 40  # initial values, and parameters, when a model is printed


class Model(Quantities):
    """A system of differential equations, with its parameters, controls and impulses.

    Declare its symbols, then join them by flows or equations. `model["I"]` is a symbol by name.

    Args:
        name: What summaries and figures call it.

    Example:
        model = ep.Model("SIR")
        S, I, R = model.compartments(S=0.99, I=0.01, R=0)
        u = model.control("u", upper=0.6)
        model.flow(S, I, (1 - u) * 0.5 * S * I)
        model.flow(I, R, 0.25 * I)
    """

    def __init__(self, name: str = "model") -> None:
        super().__init__(name)

    def flow(self, source: Any, target: Any, rate: Any) -> None:
        """Move people from one state to another. Groups go member by member.

        Args:
            source: A state, or `None` for a birth.
            target: A state, or `None` for a death.
            rate: The whole flow per unit time, not the rate per head.

        Example:
            model.flow(I, R, gamma * I)
        """
        if source is None and target is None:
            raise ModelError("A flow needs a source or a target; both are None.")
        sources = _end_of_flow(self._data, source)
        targets = _end_of_flow(self._data, target)
        what = f"The flow from `{_group_label(sources)}` to `{_group_label(targets)}`"
        try:
            shape = np.broadcast_shapes(sources.shape, targets.shape)
        except ValueError:
            raise ModelError(f"{what} mixes groups of unequal size.") from None
        # Between two single states, a group of rates is so many flows. Between groups, a rate with more
        # members is most often `contacts * I` for `contacts @ I`, and must not be added up quietly.
        if not shape:
            shape = boxed(rate).shape
        starts = np.broadcast_to(sources, shape).flat
        ends = np.broadcast_to(targets, shape).flat
        rates = spread(rate, shape, f"{what} has a rate that")

        flows = []
        for start, end, value in zip(starts, ends, rates, strict=True):
            if start == end:
                raise ModelError(f"The flow from `{start}` goes to `{end}` itself.")
            checked_rate = self._data.checked_expr(value, f"The flow from `{start}` to `{end}`")
            flows.append(Flow(start, end, checked_rate))
        self._data.flows.extend(flows)

    def equations(self, /, **rhs: Any) -> None:
        """Give right-hand sides as a paper prints them. They are added to any flows.

        Args:
            **rhs: Each state's derivative in time, under its name.

        Example:
            model.equations(S=-beta * S * I, I=beta * S * I - gamma * I)
        """
        equations = by_state(self._data, rhs, "equation")
        for name in equations:
            if name in self._data.equations:
                raise ModelError(f"`{name}` already has an equation: {self._data.equations[name]}.")
        self._data.equations.update(equations)

    def piecewise(self, pieces: Mapping[Any, Any]) -> Any:
        """An expression that changes on given dates.

        Args:
            pieces: From each date, the expression that applies until the next. The first must begin by the start.
                A date is a number or an expression of parameters, free ones too. If any is an expression, the
                dates must keep the order in which they are written. One beyond the horizon never comes.

        Returns:
            The expression; a group, if any piece is one.

        Example:
            closed = model.piecewise({0: 0, start: cut, start + length: 0})
        """
        return piecewise_node(self._data, pieces)

    def series(self, data: Any, kind: str = "linear") -> Any:
        """An input from data.

        Args:
            data: A pandas Series indexed by time. An index of dates counts in days, from its first as t = 0.
            kind: "linear" joins the points by lines, and must cover the horizon; "step" holds each value.

        Returns:
            An expression of time.

        Example:
            season = model.series(pd.Series([1.0, 1.2, 0.7], index=[0, 30, 84]))
        """
        return series_node(self.t, data, kind)

    def delayed(self, expr: Any, lag: Any, history: Any = None) -> Any:
        """The value that an expression had a fixed time ago.

        Args:
            expr: An expression of states, controls, parameters and time, or a group of them.
            lag: How long ago: a number or an expression of fixed parameters; for a group, one or one a member.
            history: Its value while t - `lag` is before the start: an expression of parameters and of `model.t`,
                which there means t - `lag`. By default it is `expr` at the initial state with the controls off.

        Returns:
            The expression at t - `lag`; a group, if any argument is one.

        Example:
            model.flow(E, I, model.delayed((1 - u) * beta * S * I, 5, history=0))
        """
        return delayed_node(self._data, expr, lag, history)

    def impulse(self, jumps: Mapping[Any, Any], every: float | None = None, at: Any = None) -> None:
        """Make states jump. Only times strictly between the start and the end count.

        Args:
            jumps: Each state's value just after, from the states just before, parameters and time.
            every: The period, counted from the start.
            at: Or else the dates: numbers, or expressions of parameters, free ones too. Expressions must keep the
                order in which they are written, and two that meet are applied one after the other.

        Example:
            model.impulse({"S": 0.85 * S, "R": R + 0.15 * S}, at=[first, second])
        """
        if not isinstance(jumps, Mapping) or not jumps:
            raise ModelError('An impulse needs a dict of values after the jump, such as {"S": 0.9 * S}.')
        if (every is None) == (at is None):
            raise ModelError("An impulse needs either `every=` or `at=[...]`, and not both.")
        after = by_state(self._data, jumps, "impulse", ("time", "state", "parameter"))
        if delayed := delays(after.values()):
            raise ModelError(
                f"An impulse cannot use `{delayed[0]}`. Keep the earlier value in a state of its own, whose rate is 0, "
                "and which another impulse sets one lag before."
            )
        if every is None:
            times = _impulse_times(self._data, at, state=next(iter(after)))
            impulse = Impulse(after, every=None, at=times)
        else:
            impulse = Impulse(after, every=positive(every, "`every`"), at=())
        self._data.impulses.append(impulse)

    def infected(self, *compartments: Any, new_infections: Mapping[Any, Any] | None = None) -> None:
        """Name the infected compartments, for R0, equilibria and infections averted.

        Args:
            *compartments: States, groups of them, or their names.
            new_infections: The rate at which each receives new infections. By default these are the flows into
                them from the other compartments.

        Example:
            model.infected(E, I, new_infections={"E": beta * S * I})
        """
        names: list[str] = []
        for item in compartments:
            names.extend(state_names(self._data, item, "list of infected").flat)
        if not names:
            raise ModelError("`infected` needs at least one compartment.")
        rates = None
        if new_infections is not None:
            rates = by_state(self._data, new_infections, "new infections")
            for name in rates:
                if name not in names:
                    raise ModelError(f"`{name}` has new infections, but is not among the infected compartments.")
        self._data.infected = list(dict.fromkeys(names))
        self._data.new_infections = rates

    def latex(self) -> str:
        """The model as a paper states it, to paste into a document that loads amsmath.

        It has the equations, with their terms in the order written, and then the values, controls, impulses and
        infected compartments. A notebook typesets the same when a model is the value of a cell.

        Example:
            print(model.latex())
        """
        from ..expressions._latex_layout import as_document
        from ._latex_model import model_sections

        return as_document(model_sections(self._data))

    def _repr_latex_(self) -> str | None:
        from ._latex_model import for_notebook, model_sections

        return for_notebook(model_sections(self._data))

    if not TYPE_CHECKING:  # or type checkers would accept any attribute

        def __getattr__(self, name: str) -> Any:
            if name in ("simulate", "solve", "plot"):
                call = "simulate().plot" if name == "plot" else name
                raise Misplaced(
                    f"A model has no horizon, so `{name}` belongs to a problem: "
                    f"ep.Problem(model, final_time=100).{call}()."
                )
            raise AttributeError(f"'Model' object has no attribute {name!r}", name=name, obj=self)

    def __repr__(self) -> str:
        lines = [f"Model {self.name!r}"]
        lines += [f"  {name}' = {rhs}" for name, rhs in self._data.rates().items()]
        if self._data.initial:
            lines.append(f"  initial: {_values_text(self._data.initial)}")
        if self._data.parameters:
            lines.append(f"  parameters: {_values_text(self._data.parameters)}")
        for name, control in self._data.controls.items():
            lines.append(f"  control {name} in [{control.lower}, {control.upper}]")
        return "\n".join(lines)


def model_data(model: Model) -> ModelData:
    """What is behind a user's model. It is theirs, so copy it before changing it."""
    return model._data  # noqa: SLF001


def as_model(data: ModelData) -> Model:
    """A model for a user, who may change it without changing `data`."""
    model = Model()
    model._data = data.copy()  # noqa: SLF001
    return model


def _end_of_flow(model: ModelData, states: Any) -> np.ndarray:
    """An array of names, which has no axes for a single state. It holds None for a birth or a death."""
    if states is None:
        return boxed(None)
    return state_names(model, states, "flow")


def _group_label(names: np.ndarray) -> str:
    """A state's name, or that of its group."""
    if not names.ndim:
        return str(names.item())
    return ", ".join(group_names(names.flat))


def _impulse_times(model: ModelData, at: Any, state: str) -> tuple[Any, ...]:
    """A user's `at` as `Impulse.at`. Errors know the impulse by `state`."""
    given = at if np.iterable(at) and not isinstance(at, str) else [at]
    # One too many is enough to refuse them, and a generator may have no end.
    times: list[Any] = [read_date(model, time, "The time of an impulse") for time in islice(given, MAX_PHASES + 1)]
    if any(isinstance(time, Expr) for time in times):
        times = [as_expr(time) for time in times]
    else:
        times.sort()
    if len(times) > MAX_PHASES:
        raise ModelError(f"The impulse on `{state}` has too many times; the limit is {MAX_PHASES:,}.")
    if len(set(times)) < len(times):
        raise ModelError(f"The impulse on `{state}` lists one time twice.")
    return tuple(times)


def _values_text(values: Mapping[str, Any]) -> str:
    entries = []
    for name, value in islice(values.items(), _MOST_VALUES_SHOWN):
        entries.append(f"{name} = {value:g}" if isinstance(value, float) else f"{name} = {value}")
    if len(values) > _MOST_VALUES_SHOWN:
        entries.append("…")
    return ", ".join(entries)

"""The model that users build, one declaration at a time."""

from __future__ import annotations

import copy
import math
import secrets
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._errors import ModelError, suggestion
from ._evaluate import evaluate
from ._expression import Expr, ExprArray, Symbol, add_all, as_expr, boxed, symbols
from ._inputs import piecewise_node, series_node
from ._values import MAX_PARAMETERS, MAX_STATES, Free, count, element_name, middle, number, positive

_RESERVED = {"t": "it is time, `model.t`", "final_time": "it is an argument of `with_values`"}


@dataclass(frozen=True, eq=False)
class Control:
    lower: Expr | None
    upper: Expr | None
    hold: float | None


@dataclass(frozen=True, eq=False)
class Flow:
    source: str | None
    target: str | None
    rate: Expr


@dataclass(frozen=True, eq=False)
class Impulse:
    jumps: dict[str, Expr]
    every: float | None
    at: tuple[float, ...]


class Model:
    """A system of differential equations, with its parameters, controls and impulses.

    Attributes with a leading underscore are read across the package, and written only here.
    """

    def __init__(self, name: str = "model") -> None:
        self.name = str(name)
        self._symbols: dict[str, Expr] = {}
        self._groups: dict[str, tuple[int, ...]] = {}
        self._initial: dict[str, float | Free | Expr] = {}
        self._compartments: list[str] = []
        self._parameters: dict[str, float | Free] = {}
        self._controls: dict[str, Control] = {}
        self._flows: list[Flow] = []
        self._equations: dict[str, Expr] = {}
        self._impulses: list[Impulse] = []
        self._infected: list[str] = []
        self._new_infections: dict[str, Expr] | None = None
        self._add("t", "time")

    @property
    def t(self) -> Any:
        """Time. In a terminal cost it is the final time."""
        return self._symbols["t"]

    def __getitem__(self, name: str) -> Any:
        """A symbol, or a group of them, by name."""
        if name in self._groups:
            group = np.empty(self._groups[name], dtype=object)
            for index in np.ndindex(group.shape):
                group[index] = self._symbols[element_name(name, index)]
            return group.view(ExprArray)
        if name not in self._symbols:
            raise ModelError(f"`{name}` is not in the model{suggestion(name, self._known(self._symbols))}")
        return self._symbols[name]

    def __contains__(self, name: str) -> bool:
        return name in self._symbols or name in self._groups

    def compartments(self, /, **initial: Any) -> tuple[Any, ...]:
        """Declare states that cannot be negative, by initial value. Returns their symbols, in order."""
        return self._declare(initial, "state", nonnegative=True)

    def states(self, /, **initial: Any) -> tuple[Any, ...]:
        """Declare states of either sign, by initial value. Returns their symbols, in order."""
        return self._declare(initial, "state")

    def parameters(self, /, **values: Any) -> tuple[Any, ...]:
        """Declare parameters, by value. Returns their symbols, in order."""
        return self._declare(values, "parameter")

    def control(
        self, name: str, lower: Any = 0, upper: Any = 1, hold: float | None = None, size: int | None = None
    ) -> Any:
        """Declare a control and return its symbol, or an array of `size` of them.

        A bound is a number, an expression of parameters or `None`. With `hold=7` the control
        is constant over each 7 time units, counted from the start.
        """
        self._check_name(name)
        shape = () if size is None else (count(size, f"The size of `{name}`"),)
        if math.prod(shape) > MAX_STATES:
            raise ModelError(f"`{name}` has {size:,} groups; the limit is {MAX_STATES:,}.")
        hold = None if hold is None else positive(hold, f"The hold of `{name}`")
        names = [element_name(name, index) for index in np.ndindex(shape)]
        lows = _spread(lower, shape, f"The lower bound of `{name}`")
        highs = _spread(upper, shape, f"The upper bound of `{name}`")
        controls = {
            item: Control(self._bound(item, "lower", low), self._bound(item, "upper", high), hold)
            for item, low, high in zip(names, lows, highs, strict=True)
        }
        self._check_values({}, controls)
        self._controls.update(controls)
        return self._add(name, "control", shape)

    def flow(self, source: Any, target: Any, rate: Any) -> None:
        """Move `rate` per unit time from `source` to `target`. `None` is a birth or a death."""
        if source is None and target is None:
            raise ModelError("A flow needs a source or a target; both are None.")
        ends = [boxed(None) if end is None else self._state_names(end, "flow") for end in (source, target)]
        try:
            shape = np.broadcast_shapes(*(end.shape for end in ends), boxed(rate).shape)
        except ValueError:
            raise ModelError(f"The flow from `{source}` to `{target}` mixes groups of unequal size.") from None
        sources, targets = (np.broadcast_to(end, shape).ravel() for end in ends)
        rates = _spread(rate, shape, "The rate")
        flows = []
        for start, end, value in zip(sources, targets, rates, strict=True):
            if start == end:
                raise ModelError(f"The flow from `{start}` goes to `{end}` itself.")
            flows.append(Flow(start, end, self._own(value, f"The flow from `{start}` to `{end}`")))
        self._flows.extend(flows)

    def equations(self, /, **rhs: Any) -> None:
        """Give right-hand sides by state name. They are added to any flows."""
        equations = self._by_state(rhs, "equation")
        for name in equations:
            if name in self._equations:
                raise ModelError(f"`{name}` already has an equation: {self._equations[name]}.")
        self._equations.update(equations)

    def piecewise(self, pieces: Mapping[float, Any]) -> Any:
        """An expression that changes at known times: `{0: a, 14: b}` is `a` from 0 and `b` from 14."""
        return piecewise_node(self.t, pieces, self._own)

    def series(self, data: Any, kind: str = "linear") -> Any:
        """An input from a pandas Series indexed by time, joined by lines or held (`kind="step"`)."""
        return series_node(self.t, data, kind)

    def impulse(self, jumps: Mapping[Any, Any], every: float | None = None, at: Any = None) -> None:
        """Make states jump, `every` so long after the start or `at` given times.

        `jumps` gives each state's value just after, from the values just before.
        """
        if not isinstance(jumps, Mapping) or not jumps:
            raise ModelError('An impulse needs a dict of values after the jump, such as {"S": 0.9 * S}.')
        if (every is None) == (at is None):
            raise ModelError("An impulse needs either `every=` or `at=[...]`, and not both.")
        after = self._by_state(jumps, "impulse", ("time", "state", "parameter"))
        given = () if at is None else at if np.iterable(at) and not isinstance(at, str) else [at]
        times = sorted(number(time, "The time of an impulse") for time in given)
        if len(set(times)) < len(times):
            raise ModelError(f"The impulse on `{next(iter(after))}` lists one time twice.")
        period = None if every is None else positive(every, "`every`")
        self._impulses.append(Impulse(after, period, tuple(times)))

    def infected(self, *compartments: Any, new_infections: Mapping[Any, Any] | None = None) -> None:
        """Name the infected compartments.

        New infections are the flows into them from the other compartments, unless
        `new_infections` gives the rate at which each receives them.
        """
        names = [name for item in compartments for name in self._state_names(item, "`infected`").flat]
        if not names:
            raise ModelError("`infected` needs at least one compartment.")
        new = None if new_infections is None else self._by_state(new_infections, "new infections")
        for name in new or ():
            if name not in names:
                raise ModelError(f"`{name}` has new infections, but is not among the infected compartments.")
        self._infected, self._new_infections = list(dict.fromkeys(names)), new

    def with_values(self, /, **values: Any) -> Model:
        """A copy with other parameter or initial values, for the same symbols.

        A control's name holds it at a constant; `**{"u.upper": 0.5}` moves one of its bounds.
        """
        model = self._copy()
        for key, given in values.items():
            name, _, side = key.partition(".")
            settable = self._known([*self._parameters, *self._initial, *self._controls])
            if name not in self or name == "t":
                raise ModelError(f"`{name}` is not a parameter, state or control{suggestion(name, settable)}")
            names = self._members(name)
            if side and (side not in ("lower", "upper") or names[0] not in self._controls):
                raise ModelError(f"`{key}` is not a bound. Controls have them: `u.lower` and `u.upper`.")
            for item, value in zip(names, _spread(given, self._groups.get(name, ()), f"`{name}`"), strict=True):
                model._set(item, side, value)
        model._check_values(model._initial, model._controls)
        return model

    def __repr__(self) -> str:
        lines = [f"Model {self.name!r}"]
        lines += [f"  {name}' = {rhs}" for name, rhs in self._rates().items()]
        for title, values in (("initial", self._initial), ("parameters", self._parameters)):
            shown = [f"{k} = {f'{v:g}' if isinstance(v, float) else v}" for k, v in values.items()]
            lines += [f"  {title}: {', '.join(shown[:40])}{', …' * (len(shown) > 40)}"] * bool(shown)
        lines += [f"  control {name} in [{c.lower}, {c.upper}]" for name, c in self._controls.items()]
        return "\n".join(lines)

    def _copy(self) -> Model:
        model = copy.copy(self)
        model.__dict__ = {key: copy.copy(value) for key, value in vars(self).items()}
        return model

    def _rates(self) -> dict[str, Expr]:
        """The whole right-hand side of each state."""
        terms: dict[str | None, list[Expr]] = {name: [] for name in (*self._initial, None)}
        for name, rhs in self._equations.items():
            terms[name].append(rhs)
        for flow in self._flows:
            terms[flow.target].append(flow.rate)
        rates = {name: add_all(terms[name]) for name in self._initial}
        for flow in self._flows:
            if flow.source is not None:
                rates[flow.source] = rates[flow.source] - flow.rate if terms[flow.source] else -flow.rate
                terms[flow.source].append(flow.rate)
        return rates

    def _check_complete(self) -> None:
        if not self._initial:
            raise ModelError("The model has no states. Declare them with model.compartments(...).")
        moved = {end for flow in self._flows for end in (flow.source, flow.target)}
        moved.update(self._equations, *(impulse.jumps for impulse in self._impulses))
        for name in self._initial:
            if name not in moved:
                raise ModelError(
                    f"`{name}` has no dynamics: no flow, equation or impulse changes it. "
                    "Give it one (an equation may be 0), or make it a parameter."
                )

    def _own(self, value: Any, what: str, kinds: tuple[str, ...] | None = None) -> Expr:
        """`value` as an expression of this model's symbols, of the given kinds only."""
        expr = as_expr(value, what)
        for symbol in symbols([expr]):
            if symbol.name not in self._symbols or self._symbols[symbol.name].data != symbol:
                raise ModelError(
                    f"{what} uses `{symbol.name}` from another model. "
                    f'Take this model\'s own symbol, as in model["{symbol.name}"].'
                )
            if kinds is not None and symbol.kind not in kinds:
                subject = "time" if symbol.kind == "time" else f"the {symbol.kind} `{symbol.name}`"
                advice = " To optimise such a value, make it a Free parameter." * (symbol.kind == "control")
                raise ModelError(f"{what} cannot depend on {subject}.{advice}")
        return expr

    def _members(self, name: str) -> list[str]:
        return [element_name(name, index) for index in np.ndindex(self._groups.get(name, ()))]

    @staticmethod
    def _known(names: Any) -> list[str]:
        return list(dict.fromkeys(name.partition("[")[0] for name in names))

    def _add(self, name: str, kind: str, shape: tuple[int, ...] = ()) -> Any:
        if shape:
            self._groups[name] = shape
        uid = secrets.randbits(52)
        for item in self._members(name):
            self._symbols[item] = Expr("symbol", data=Symbol(item, kind, uid))
        return self[name]

    def _check_name(self, name: Any) -> None:
        if not isinstance(name, str) or not name.isidentifier():
            raise ModelError(f"`{name}` cannot be a name: use letters, digits and underscores.")
        if name in _RESERVED:
            raise ModelError(f"`{name}` cannot be a name: {_RESERVED[name]}.")
        if name in self:
            kind = self._symbols[self._members(name)[0]].data.kind
            raise ModelError(f"`{name}` is declared twice: it is already a {kind}.")

    def _declare(self, given: dict[str, Any], kind: str, nonnegative: bool = False) -> tuple[Any, ...]:
        store: dict[str, Any] = self._initial if kind == "state" else self._parameters
        limit = MAX_STATES if kind == "state" else MAX_PARAMETERS
        shapes = {}
        values: dict[str, Any] = {}
        for name, value in given.items():
            self._check_name(name)
            array = _array(value)
            if not array.size:
                raise ModelError(f"`{name}` is given an empty array.")
            if len(store) + len(values) + array.size > limit:
                raise ModelError(f"`{name}` takes the model past the limit of {limit:,} {kind}s.")
            shapes[name] = array.shape
            for index in np.ndindex(array.shape):
                item = element_name(name, index)
                values[item] = self._value(item, kind, array[index])
        if nonnegative:
            self._check_values(values, {}, list(values))
            self._compartments.extend(values)
        store.update(values)
        return tuple(self._add(name, kind, shape) for name, shape in shapes.items())

    def _value(self, name: str, kind: str, value: Any) -> Any:
        what = f"The initial value of `{name}`" if kind == "state" else f"The value of `{name}`"
        if isinstance(value, Free):
            return value.lower if value.lower == value.upper else value
        if isinstance(value, Expr) and kind == "parameter":
            raise ModelError(f"{what} must be a number. For a derived quantity, write `{name} = {value}`.")
        return self._own(value, what, ("parameter",)) if isinstance(value, Expr) else number(value, what)

    def _bound(self, name: str, side: str, value: Any) -> Expr | None:
        if value is None or (isinstance(value, float) and value == (math.inf if side == "upper" else -math.inf)):
            return None
        expr = self._own(value, f"The {side} bound of `{name}`")
        for symbol in symbols([expr]):
            if symbol.kind != "parameter":
                raise ModelError(
                    f"The {side} bound of `{name}` cannot depend on `{symbol.name}`. "
                    f"Make it a constraint instead: `{name} {'<=' if side == 'upper' else '>='} {expr}`."
                )
        return expr

    def _set(self, name: str, side: str, value: Any) -> None:
        if name in self._parameters:
            self._parameters[name] = self._value(name, "parameter", value)
        elif name in self._initial:
            self._initial[name] = self._value(name, "state", value)
        elif side:
            changes: dict[str, Any] = {side: self._bound(name, side, value)}
            self._controls[name] = replace(self._controls[name], **changes)
        else:
            level = as_expr(number(value, f"The constant value of `{name}`"))
            self._controls[name] = Control(level, level, None)

    def _known_value(self, value: Any) -> float | None:
        """The number behind a value, or None if the solver is to choose it."""
        if not isinstance(value, Expr):
            return value if isinstance(value, float) else None
        if any(isinstance(self._parameters[symbol.name], Free) for symbol in symbols([value])):
            return None
        return float(evaluate([value], self._parameters)[0])

    def _check_values(
        self,
        initial: Mapping[str, Any],
        controls: Mapping[str, Control],
        compartments: list[str] | None = None,
    ) -> None:
        nonnegative = set(self._compartments if compartments is None else compartments)
        for name, value in initial.items():
            least = value.lower if isinstance(value, Free) else self._known_value(value)
            if least is None:
                continue
            if not isinstance(value, Free):
                number(least, f"The initial value of `{name}`")
            if least < 0 and name in nonnegative:
                raise ModelError(
                    f"The compartment `{name}` cannot start at {least:g}, which is negative. "
                    "For a quantity of either sign, use model.states."
                )
        for name, control in controls.items():
            low, high = (self._known_value(bound) for bound in (control.lower, control.upper))
            for bound in (low, high):
                number(bound or 0.0, f"A bound of `{name}`")
            if low is not None and high is not None and low > high:
                raise ModelError(f"The bounds of `{name}` are crossed: lower {low:g} is above upper {high:g}.")

    def _numbers(self) -> dict[str, float]:
        """Every parameter and initial value as a number, the free ones between their bounds."""
        values: dict[str, float] = {}
        for name, value in (*self._parameters.items(), *self._initial.items()):
            if isinstance(value, Expr):
                values[name] = float(evaluate([value], values)[0])
            else:
                values[name] = middle(value.lower, value.upper) if isinstance(value, Free) else value
        return values

    def _state_names(self, states: Any, what: str) -> np.ndarray:
        def name_of(item: Any) -> str:
            if isinstance(item, Expr):
                expr = self._own(item, f"The {what}")
                item = expr.data.name if expr.op == "symbol" else str(expr)
            if not isinstance(item, str) or item not in self._initial:
                ending = suggestion(item, self._known(self._initial))
                raise ModelError(f"`{item}` in the {what} is not a state{ending}")
            return item

        if isinstance(states, str) and states in self._groups:
            states = self[states]
        return boxed(np.frompyfunc(name_of, 1, 1)(boxed(states)))

    def _by_state(self, given: Any, what: str, kinds: tuple[str, ...] | None = None) -> dict[str, Expr]:
        if not isinstance(given, Mapping):
            raise ModelError(f"The {what} must be a dict by state name, not `{given!r}`.")
        result = {}
        for key, value in given.items():
            names = self._state_names(key, what)
            for name, item in zip(names.flat, _spread(value, names.shape, f"The {what} of `{key}`"), strict=True):
                result[name] = self._own(item, f"The {what} of `{name}`", kinds)
        return result


def _array(value: Any) -> np.ndarray:
    return boxed(value.to_numpy() if hasattr(value, "to_numpy") else value)


def _spread(value: Any, shape: tuple[int, ...], what: str) -> Iterator[Any]:
    """One value per member of a group of that shape."""
    if not shape and isinstance(value, tuple):
        return iter([value])  # most often a symbol that was not unpacked: its user explains that
    array = _array(value)
    try:
        return iter(np.broadcast_to(array, shape).flat)
    except ValueError:
        needed = f"shape {shape}" if shape else "a single value"
        raise ModelError(f"{what} has shape {array.shape}, but needs {needed}.") from None

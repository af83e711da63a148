"""A model as plain data. `Model` is the front through which users fill it; every other module reads this."""

from __future__ import annotations

import copy
import math
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..._errors import ModelError, suggestion
from ..expressions._algebra import add_all
from ..expressions._evaluate import evaluate
from ..expressions._expression import Expr, ExprArray, as_expr
from ..expressions._graph import Symbol, symbols, walk
from ..expressions._values import Free, element_name, middle


@dataclass(frozen=True, eq=False)
class Control:
    """A control as declared. `defaults` names the bounds, "lower" and "upper", that the user never gave."""

    lower: Expr | None = None
    upper: Expr | None = None
    hold: float | None = None
    off: Expr | None = None
    max_change: float | None = None
    defaults: tuple[str, ...] = ()
    before: Expr | None = None  # what `history` was, until the control was held at a constant

    @property
    def history(self) -> Expr:
        """Its value before the start, where a delay gives no other: that of doing nothing."""
        if self.before is not None:
            return self.before
        if self.off is not None:
            return self.off
        level = as_expr(0)
        if self.lower is not None:
            if self.lower.op != "number":
                level = Expr("maximum", (level, self.lower))
            elif self.lower.data >= 0:
                return self.lower
        if self.upper is not None:
            if self.upper.op != "number":
                level = Expr("minimum", (level, self.upper))
            elif self.upper.data <= 0:
                return self.upper
        return level


class DelayedInput(NamedTuple):
    """From the start plus `lag` on, the input in `column` at t is the state or control `source` at t - `lag`."""

    name: str
    column: int
    of_state: bool
    source: int  # its place among the states, or else among the controls
    lag: float


@dataclass(frozen=True, eq=False)
class Flow:
    source: str | None
    target: str | None
    rate: Expr


@dataclass(frozen=True, eq=False)
class Impulse:
    jumps: dict[str, Expr]
    every: float | None
    at: tuple[Any, ...]  # numbers in rising order, or, if any depends on parameters, expressions as written

    @property
    def dated(self) -> bool:
        """Whether its times depend on parameters."""
        return bool(self.at) and isinstance(self.at[0], Expr)


@dataclass(eq=False, repr=False)
class ModelData:
    """Everything that has been declared, in order. A member of a group goes by a name such as "S[0]".

    One that belongs to a problem is never changed: take a `copy` first.
    """

    name: str
    symbols: dict[str, Expr] = field(default_factory=dict)
    groups: dict[str, tuple[int, ...]] = field(default_factory=dict)  # the shape of each
    labels: dict[str, str] = field(default_factory=dict)  # what figures call a symbol
    initial: dict[str, float | Free | Expr] = field(default_factory=dict)  # by state
    compartments: list[str] = field(default_factory=list)  # the states that cannot be negative
    parameters: dict[str, float | Free] = field(default_factory=dict)
    controls: dict[str, Control] = field(default_factory=dict)
    delayed_inputs: list[DelayedInput] = field(default_factory=list)  # only once lowered: see `_lowering`
    flows: list[Flow] = field(default_factory=list)
    equations: dict[str, Expr] = field(default_factory=dict)
    impulses: list[Impulse] = field(default_factory=list)
    infected: list[str] = field(default_factory=list)
    new_infections: dict[str, Expr] | None = None

    def copy(self) -> ModelData:
        """With containers of its own, and the same symbols."""
        return ModelData(**{key: copy.copy(value) for key, value in vars(self).items()})

    def add_internal(self, name: str, kind: str) -> Expr:
        """A symbol that a rewriting adds. It is equal each time, so that copies can share what is compiled."""
        self.symbols[name] = internal_symbol(name, kind)
        return self.symbols[name]

    @property
    def t(self) -> Expr:
        return self.symbols["t"]

    def __getitem__(self, name: str) -> Any:
        """A symbol, or a group of them."""
        name = self.spelt(name)
        if name in self.groups:
            group = np.empty(self.groups[name], dtype=object)
            for index in np.ndindex(group.shape):
                group[index] = self.symbols[element_name(name, index)]
            return group.view(ExprArray)
        if name not in self.symbols:
            raise ModelError(f"`{name}` is not in the model{self.hint(name, self.symbols)}")
        return self.symbols[name]

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and (name in self.symbols or name in self.groups)

    def namespace(self) -> dict[str, Any]:
        """Every symbol and group by name, for reading an expression from text."""
        return {name: self[name] for name in (*self.symbols, *self.groups)}

    def members(self, name: str) -> list[str]:
        """Those of a group; or the name itself, if it is not one."""
        return [element_name(name, index) for index in np.ndindex(self.groups.get(name, ()))]

    def spelt(self, name: str) -> str:
        """`name` as it was declared. Python rewrites some letters in keywords, such as µ and ϵ, but not in text."""
        if name in self or name.isascii():
            return name
        normal = unicodedata.normalize("NFKC", name)
        for declared in (*self.groups, *self.symbols):
            if unicodedata.normalize("NFKC", declared) == normal:
                return declared
        return name

    def hint(self, name: Any, choices: Any) -> str:
        """The end of a sentence about a name that is not among `choices`."""
        group = str(name).partition("[")[0]
        members = self.members(group)
        if group != name and group in self.groups and members[0] in choices:
            return f"; that group runs from `{members[0]}` to `{members[-1]}`."
        return suggestion(name, group_names(choices))

    def checked_expr(self, value: Any, what: str, kinds: tuple[str, ...] | None = None) -> Expr:
        """`value` as an expression of this model's symbols, of the given kinds only. Errors call it `what`."""
        expr = as_expr(value, what)
        for node in walk([expr]):
            if node.op == "peak":
                raise ModelError(
                    f"{what} cannot use `{node}`: ep.peak is for the terminal cost. To limit a peak, write the "
                    f"constraint `{node.args[0]} <= ...`; to read one, use trajectory.peak({node.args[0]})."
                )
            if node.op == "delayed" and kinds is not None and "state" not in kinds:
                raise ModelError(f"{what} cannot use `{node}`, which changes with time.")
            if node.op == "symbol":
                self._check_symbol(node.data, what, kinds)
        return expr

    def _check_symbol(self, symbol: Symbol, what: str, kinds: tuple[str, ...] | None) -> None:
        if symbol.name not in self.symbols or self.symbols[symbol.name].data != symbol:
            raise ModelError(
                f"{what} uses `{symbol.name}` from another model. "
                f'Take this model\'s own symbol, as in model["{symbol.name}"].'
            )
        if kinds is not None and symbol.kind not in kinds:
            subject = "time" if symbol.kind == "time" else f"the {symbol.kind} `{symbol.name}`"
            advice = " To optimise such a value, make it a Free parameter." if symbol.kind == "control" else ""
            raise ModelError(f"{what} cannot depend on {subject}.{advice}")

    def rates(self) -> dict[str, Expr]:
        """The whole right-hand side of each state: its equation, plus its inflows, less its outflows."""
        terms: dict[str, list[Expr]] = {name: [] for name in self.initial}
        for name, rhs in self.equations.items():
            terms[name].append(rhs)
        for flow in self.flows:
            if flow.target is not None:
                terms[flow.target].append(flow.rate)
        rates = {name: add_all(terms[name]) for name in self.initial}
        for flow in self.flows:
            if flow.source is not None:
                is_first_term = not terms[flow.source]
                rates[flow.source] = -flow.rate if is_first_term else rates[flow.source] - flow.rate
                terms[flow.source].append(flow.rate)
        return rates

    def known_value(self, value: Any) -> float | None:
        """The number behind a value, or None if the solver is to choose it."""
        if not isinstance(value, Expr):
            return value if isinstance(value, float) else None
        if any(isinstance(self.parameters[symbol.name], Free) for symbol in symbols([value])):
            return None
        return float(evaluate([value], self.parameters)[0])

    def values(self) -> dict[str, Any]:
        """Every parameter and initial value: a number, or as it was stated if the solver has a say in it."""
        values = {}
        for name, stated in (self.parameters | self.initial).items():
            known = self.known_value(stated)
            values[name] = stated if known is None else known
        return values

    def numbers(self) -> dict[str, float]:
        """Every parameter and initial value as a number, the free ones between their bounds."""
        values: dict[str, float] = {}
        for name, value in (self.parameters | self.initial).items():
            if isinstance(value, Expr):
                values[name] = float(evaluate([value], values)[0])
            elif isinstance(value, Free):
                values[name] = middle(value.lower, value.upper)
            else:
                values[name] = value
        return values

    def free_off(self) -> dict[str, float]:
        """The free parameters and initial values that say what they are when nothing is done."""
        stated = (self.parameters | self.initial).items()
        return {name: value.off for name, value in stated if isinstance(value, Free) and value.off is not None}

    def controls_off(self, values: Mapping[str, float]) -> dict[str, float]:
        """Each control when nothing is done, given the parameters: its `off`, or else the nearest it can be to 0."""

        def level(expr: Expr | None, default: float) -> float:
            return default if expr is None else float(evaluate([expr], values)[0])

        levels = {}
        for name, control in self.controls.items():
            lower = level(control.lower, default=-math.inf)
            upper = level(control.upper, default=math.inf)
            levels[name] = min(max(level(control.off, default=0.0), lower), upper)
        return levels


def internal_symbol(name: str, kind: str) -> Expr:
    """One that no user declared."""
    return Expr("symbol", data=Symbol(name, kind, uid=0))


def group_names(names: Iterable[str]) -> list[str]:
    """The names as they were declared: the members of a group become the group, once."""
    return list(dict.fromkeys(name.partition("[")[0] for name in names))

"""`Rule`: a control that is decided from the state, on review days.

Every review is made an edge. As the march reaches one, it asks the rules that are due, and holds their answers.
"""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import ModelError, suggestion
from ...modeling._definition import Definition
from ...modeling.expressions._expression import Expr
from ...modeling.expressions._values import MAX_PHASES, number, positive
from .._faults import out_of_bounds
from .._piecewise import Piecewise
from .._settings import READING_CONTROLS
from ._closed_loop import closed_loop
from ._integrate import first_edges
from ._march import Feedback, Run


def takes(function: Callable[..., Any], count: int) -> bool:
    """Whether `function` can be called with so many arguments, for all that its signature shows."""
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # a compiled function need not have one
        pass
    return True


@dataclass(frozen=True)
class Rule:
    """A feedback policy, to give to `simulate` or `ep.ensemble` in place of a control's values.

    `decide` is called once for each review, in order of time. On the day of an impulse it sees the state after it.

    Args:
        decide: A function of the time and the states by name, as in `state["I"]`, where a group's name gives an
            array. It returns the value that holds until the next review: for a group, one number or one a member.
        every: The time between reviews. The first is at the start.

    Example:
        problem.simulate(u=ep.Rule(lambda t, state: 0.6 if state["I"] > 5000 else 0, every=7))
    """

    decide: Callable[[float, Mapping[str, Any]], Any]
    every: float

    def __post_init__(self) -> None:
        form = 'ep.Rule needs a function of the time and the state, such as `lambda t, state: state["I"] > 5000`'
        if not callable(self.decide):
            raise ModelError(f"{form}, not `{self.decide!r}`.")
        if not takes(self.decide, 2):
            raise ModelError(f"{form}, and this one does not take those two arguments.")
        object.__setattr__(self, "every", positive(self.every, "A rule's `every`, in the model's unit of time,"))


# What a rule sees


class UnknownState(ModelError, KeyError):
    """Also a KeyError, so that `state.get` and `in` work."""

    __str__ = ModelError.__str__


class State(Mapping[str, Any]):
    """The states at a review: by name, by symbol or as attributes."""

    def __init__(self, places: Mapping[str, Any], x: np.ndarray) -> None:
        self._places = places
        self._x = x

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, np.ndarray):  # a group's symbols
            return np.reshape([self[symbol] for symbol in key.flat], key.shape)
        name = str(key) if isinstance(key, Expr) else key
        if name not in self._places:
            raise UnknownState(f"A rule asks for `{name}`, which is not a state{suggestion(name, self._places)}")
        value = self._x[self._places[name]]
        return value if value.ndim else float(value)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def __iter__(self) -> Iterator[str]:
        """The single states, without the names of their groups."""
        return (name for name, place in self._places.items() if isinstance(place, int))

    def __len__(self) -> int:
        return len(self._x)

    def __repr__(self) -> str:
        return repr(dict(self))


def _group_of(name: str) -> str | None:
    """`S` for `S[1,2]`, and None for a name that is in no group."""
    return name.partition("[")[0] if name.endswith("]") else None


def places(names: list[str]) -> dict[str, Any]:
    """The index of each of `names`, and for each group among them an array of its members' indices."""
    members: dict[str, list[int]] = {}
    for index, name in enumerate(names):
        group = _group_of(name)
        if group is not None:
            members.setdefault(group, []).append(index)
    result: dict[str, Any] = {name: index for index, name in enumerate(names)}
    for group, indices in members.items():
        last_subscripts = names[indices[-1]].removeprefix(group).strip("[]").split(",")
        shape = [int(subscript) + 1 for subscript in last_subscripts]
        result[group] = np.reshape(indices, shape)
    return result


# Following rules


def follow(
    definition: Definition, p: np.ndarray, others: Piecewise, rules: Mapping[str, Rule], rtol: float
) -> tuple[Piecewise, Run]:
    """The policy that `rules` come to, in place of their columns of `others`, and the run on which they did.

    Its edges are all those of that run, so that integrating it again takes the same steps: the open loop
    may be unstable where the closed one is not.
    """
    definition = definition.dated_at(p)
    review_times = {name: _review_times(definition, name, rule, end=p[-1]) for name, rule in rules.items()}
    edges = _edges_with_reviews(definition, p, others, np.concatenate(list(review_times.values())))
    reviewer = _Reviewer(definition, p, rules, review_times, edges)
    return closed_loop(definition, p, others, Feedback(reviewer.columns, reviewer.decide), rtol, edges)


def _review_times(definition: Definition, name: str, rule: Rule, end: float) -> np.ndarray:
    start = definition.start_time
    if (end - start) / rule.every > MAX_PHASES:
        raise ModelError(
            f"The rule for `{name}`, reviewed every {rule.every:g}, cuts the horizon into more than "
            f"{MAX_PHASES:,} phases, which is the limit. Use a longer period."
        )
    count = math.ceil((end - definition.schedule.slack - start) / rule.every)
    return start + rule.every * np.arange(count)


def _edges_with_reviews(definition: Definition, p: np.ndarray, others: Piecewise, reviews: np.ndarray) -> np.ndarray:
    """The phase boundaries, then the reviews, then the `first_edges`: each only if it is distinct from those before."""
    slack = definition.schedule.slack
    reviews = np.unique(reviews)
    distinct = np.diff(reviews, prepend=-np.inf) > slack
    edges = definition.schedule.merged(reviews[distinct], p[-1])
    further = first_edges(definition, p, others)
    next_edge = edges[np.searchsorted(edges, further - slack)]
    return np.union1d(edges, further[np.abs(next_edge - further) > slack])


class _Reviewer:
    """Asks the rules that are due as each segment begins, and holds their answers until their next reviews."""

    def __init__(
        self,
        definition: Definition,
        p: np.ndarray,
        rules: Mapping[str, Rule],
        review_times: Mapping[str, np.ndarray],
        edges: np.ndarray,
    ) -> None:
        self._rules = rules
        self._edges = edges
        self._state_places = places(definition.states)
        self._control_places = places(definition.controls)
        self._lower, self._upper = definition.bounds(p)
        self._least_states = np.where(definition.nonnegative, 0.0, -np.inf)
        self._due: dict[int, list[str]] = {}  # by segment, the controls that are reviewed as it begins
        for name, times in review_times.items():
            for segment in np.searchsorted(edges, times - definition.schedule.slack).tolist():
                self._due.setdefault(segment, []).append(name)
        self._levels = np.zeros(len(definition.controls))
        self.columns = [self._control_places[name] for name in rules]

    def decide(self, segment: int, x: np.ndarray) -> np.ndarray:
        """The values in `columns` on this segment, which begins at the states `x`."""
        t = float(self._edges[segment])
        answers = {}  # by rule, since the members of a group share one that must be asked only once
        for name in self._due.get(segment, ()):
            rule = self._rules[name]
            if id(rule) not in answers:
                answers[id(rule)] = rule.decide(t, State(self._state_places, np.maximum(x, self._least_states)))
            self._levels[self._control_places[name]] = self._level(name, answers[id(rule)], t)
        return self._levels[self.columns]

    def _level(self, name: str, answer: Any, t: float) -> float:
        """One control's value in what its rule returned, checked."""
        what = f"What the rule for `{name}` returns at t = {t:.6g}"
        value = self._member_of(answer, name)
        if value is None:
            raise ModelError(f"{what} is None. Does every branch of it end in `return`?")
        level = control_value(value, what)
        column = self._control_places[name]
        lower = self._lower[column]
        upper = self._upper[column]
        if max(lower - level, level - upper) > READING_CONTROLS.bound_tolerance * abs(level):
            raise out_of_bounds(name, level, t, lower, upper)
        return level

    def _member_of(self, answer: Any, name: str) -> Any:
        """The part of an answer for the control `name`. It is all of it, unless it has a value for each of a group."""
        group = _group_of(name)
        is_array = isinstance(answer, np.ndarray | list | tuple | pd.Series)
        if group is None or not is_array or not np.ndim(answer):
            return answer
        columns = self._control_places[group]
        if np.shape(answer) != columns.shape:
            raise ModelError(f"`{group}` has {columns.size} groups, but its rule returns {np.size(answer)} values.")
        return np.asarray(answer, dtype=object)[columns == self._control_places[name]][0]


def control_value(returned: Any, what: str) -> float:
    """What a user's function returned, as a number. It may be a truth value, as `t > 30` is."""
    return number(float(returned) if isinstance(returned, bool | np.bool_) else returned, what)

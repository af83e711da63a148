"""`Rule`: a control that is decided from the state, on review days."""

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
from ...modeling._expression import Expr
from ...modeling._values import MAX_PHASES, number, positive
from .._delays import lowered_run, narrowed
from .._faults import out_of_bounds
from .._piecewise import Piecewise
from ._integrate import Run, advance, first_edges, step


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


class UnknownState(ModelError, KeyError):
    """Also a KeyError, so that `state.get` and `in` work."""

    __str__ = ModelError.__str__


class State(Mapping[str, Any]):
    """The states at a review: by name, by symbol or as attributes."""

    def __init__(self, places: Mapping[str, Any], x: np.ndarray) -> None:
        self._places = places
        self._x = x

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, np.ndarray):
            return np.reshape([self[item] for item in key.flat], key.shape)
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
        return (name for name, place in self._places.items() if isinstance(place, int))

    def __len__(self) -> int:
        return len(self._x)

    def __repr__(self) -> str:
        return repr(dict(self))


def places(names: list[str]) -> dict[str, Any]:
    """The index of each of `names`, and for each group among them an array of its members' indices."""
    members: dict[str, list[int]] = {}
    for index, name in enumerate(names):
        if name.endswith("]"):
            members.setdefault(name.partition("[")[0], []).append(index)
    result: dict[str, Any] = {name: index for index, name in enumerate(names)}
    for group, indices in members.items():
        last = names[indices[-1]].partition("[")[2][:-1]
        result[group] = np.reshape(indices, [int(item) + 1 for item in last.split(",")])
    return result


def _level(answer: Any, name: str, group: np.ndarray | None, column: int, t: float) -> float:
    """One control's value in what a rule returned. `group` is the columns of the group that it is in."""
    what = f"What the rule for `{name}` returns at t = {t:.6g}"
    if group is not None and isinstance(answer, np.ndarray | list | tuple | pd.Series) and np.ndim(answer):
        if np.shape(answer) != group.shape:
            whole = name.partition("[")[0]
            raise ModelError(f"`{whole}` has {group.size} groups, but its rule returns {np.size(answer)} values.")
        answer = np.asarray(answer, dtype=object)[group == column][0]
    if answer is None:
        raise ModelError(f"{what} is None. Does every branch of it end in `return`?")
    return number(float(answer) if isinstance(answer, bool | np.bool_) else answer, what)


def follow(
    definition: Definition, p: np.ndarray, others: Piecewise, rules: Mapping[str, Rule], rtol: float
) -> tuple[Piecewise, Run]:
    """The policy that `rules` come to, in place of their columns of `others`, and the run on which they did.

    Its edges are all those of that run, so that integrating it again takes the same steps: the open loop
    may be unstable where the closed one is not.
    """
    count = len(definition.controls)
    definition, p, others = lowered_run(definition.dated_at(p), p, others)
    start = definition.start_time
    end = p[-1]
    slack = definition.schedule.slack
    reviews = {}
    for name, rule in rules.items():
        if (end - start) / rule.every > MAX_PHASES:
            raise ModelError(
                f"The rule for `{name}`, reviewed every {rule.every:g}, cuts the horizon into more than "
                f"{MAX_PHASES:,} phases, which is the limit. Use a longer period."
            )
        reviews[name] = start + rule.every * np.arange(math.ceil((end - slack - start) / rule.every))
    every = np.unique(np.concatenate(list(reviews.values())))
    every = definition.schedule.merged(every[np.diff(every, prepend=-np.inf) > slack], end)
    rest = first_edges(definition, p, others)
    edges = np.union1d(every, rest[np.abs(every[np.searchsorted(every, rest - slack)] - rest) > slack])
    due: dict[int, list[str]] = {}
    for name, times in reviews.items():
        for k in np.searchsorted(edges, times - slack).tolist():
            due.setdefault(k, []).append(name)

    states = places(definition.states)
    columns = places(definition.controls)
    ruled = [columns[name] for name in rules]
    values = others.on(edges, others.values.shape[1], clip=False).copy()
    lower, upper = definition.bounds(p)
    least = np.where(definition.nonnegative, 0.0, -np.inf)
    levels = np.zeros(len(definition.controls))

    def decide(k: int, x: np.ndarray) -> None:
        t = float(edges[k])
        answers = {}
        for name in due.get(k, ()):
            rule = rules[name]
            j = columns[name]
            if id(rule) not in answers:
                answers[id(rule)] = rule.decide(t, State(states, np.maximum(x, least)))
            level = _level(answers[id(rule)], name, columns[name.partition("[")[0]] if "[" in name else None, j, t)
            if max(lower[j] - level, level - upper[j]) > 1e-6 * abs(level):
                raise out_of_bounds(name, level, t, lower[j], upper[j])
            levels[j] = level
        values[k][:, ruled] = levels[ruled]

    def review(k: int, x: np.ndarray, powers: np.ndarray) -> None:
        decide(k, x)
        powers[:-2, ruled] = 0.0
        powers[0, ruled] = levels[ruled]

    policy = Piecewise(edges, values, others.bounds)
    if definition.delayed_inputs:
        run = step(definition, p, policy, rtol, edges, review=lambda k, x: decide(k, x[0, :-1]))
        return narrowed(policy, count), run
    samples = advance(definition, p, others, rtol, edges, review=review)
    return policy, Run(Piecewise(edges, samples[..., :-1]), samples[..., -1])

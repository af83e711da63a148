"""Which strategies are compared: every subset of the controls, or those that `choose` names."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from ..._errors import ModelError
from ...modeling.expressions._expression import Expr
from ...modeling.expressions._values import Free
from ...modeling.models._model_data import ModelData, group_names

MAX_CONTROLS = 10
NONE = "none"
_EXAMPLE = 'choose={"A": ["u1"], "B": ["u1", "u2"]}'


class Strategy(NamedTuple):
    name: str
    controls: str  # as in "u1+u2". A group whose members are all there goes by its own name.
    members: frozenset[str]  # the same, with each member of a group by itself


_DOING_NOTHING = Strategy(NONE, NONE, frozenset())


def read_strategies(model: ModelData, choices: Collection[str], choose: Any) -> list[Strategy]:
    """Doing nothing comes first. `choices` are the controls and free values that can be off, member by member."""
    if not choices:
        raise ModelError("The problem leaves no control to choose, so it has no strategies to compare.")
    if choose is None:
        return [_DOING_NOTHING, *_every_subset(choices)]
    return [_DOING_NOTHING, *_chosen(model, choices, choose)]


def _every_subset(choices: Collection[str]) -> list[Strategy]:
    """From the smallest to the largest. A group counts as one control."""
    names = group_names(choices)
    if NONE in names:
        raise ModelError('A control named `none` could not be told from the strategy "none". Rename it.')
    if len(names) > MAX_CONTROLS:
        raise ModelError(
            f"{len(names)} controls make {2 ** len(names):,} strategies; the limit is {MAX_CONTROLS} controls. "
            f"Name the strategies that you want with `choose`, or hold some controls, as in "
            f"problem.with_values({names[-1]}=0)."
        )
    strategies = []
    for size in range(1, len(names) + 1):
        for subset in combinations(names, size):
            controls = "+".join(subset)
            members = frozenset(member for member in choices if _group_of(member) in subset)
            strategies.append(Strategy(controls, controls, members))
    return strategies


def _chosen(model: ModelData, choices: Collection[str], choose: Any) -> list[Strategy]:
    if not isinstance(choose, Mapping) or not choose:
        raise ModelError(
            f"`choose` is a dict of each strategy's name and controls, as in {_EXAMPLE}, not `{choose!r}`."
        )
    by_members: dict[frozenset[str], Strategy] = {}
    for name, given in choose.items():
        _check_name(name)
        members = _read_members(model, choices, given, f'Strategy "{name}"')
        controls = _written(members, choices)
        if members in by_members:
            raise ModelError(
                f'Strategies "{by_members[members].name}" and "{name}" have the same controls, {controls}. '
                "Leave one of them out."
            )
        by_members[members] = Strategy(str(name), controls, members)
    return list(by_members.values())


def _check_name(name: Any) -> None:
    if not isinstance(name, str):
        raise ModelError(f'A strategy\'s name in `choose` is text, such as "{name}", not `{name!r}`.')
    if not name.strip():
        raise ModelError(f"Each strategy in `choose` needs a name, as in {_EXAMPLE}.")
    if name.strip() == NONE:
        raise ModelError(
            '"none" is the strategy with every control off, which is always included. '
            "Leave it out of `choose`, or give yours another name."
        )


def _read_members(model: ModelData, choices: Collection[str], given: Any, what: str) -> frozenset[str]:
    members: set[str] = set()
    for name in _names(model, given, what):
        for member in _open_members(model, choices, name, what):
            if member in members:
                raise ModelError(f"{what} has `{member}` twice.")
            members.add(member)
    if not members:
        raise ModelError(f'{what} has no controls. That is the strategy "none", which is always included.')
    return frozenset(members)


def _names(model: ModelData, given: Any, what: str) -> list[str]:
    """From a name, a symbol, a group of symbols, or a list of those."""
    if isinstance(given, str):
        return [model.spelt(given)]
    if isinstance(given, Expr) and given.op == "symbol":
        return [model.checked_expr(given, what).data.name]
    if isinstance(given, Expr | Mapping) or not np.iterable(given):
        raise ModelError(f"{what} must list controls, by name or by symbol, as in {_EXAMPLE}. `{given}` is neither.")
    names = [name for item in given for name in _names(model, item, what)]
    # A whole group means the same by its symbols as by its name, though some of its members may be held.
    groups = group_names(names)
    if isinstance(given, np.ndarray) and len(groups) == 1 and names == model.members(groups[0]):
        return groups
    return names


def _open_members(model: ModelData, choices: Collection[str], name: str, what: str) -> list[str]:
    """Those of the `choices` that `name` stands for."""
    members = model.members(name)
    open_members = [member for member in members if member in choices]
    if open_members:
        return open_members
    if members[0] in model.controls:
        raise ModelError(f"{what} has `{name}`, which the problem holds at one level, so no strategy can choose it.")
    if isinstance((model.parameters | model.initial).get(members[0]), Free):
        raise ModelError(
            f'{what} has `{name}`, a free value with no `off`, which every strategy optimises, "none" too. '
            "To make it a choice, say what it is when nothing is done, as in ep.Free(0, 1, off=0)."
        )
    parts = [part.strip() for part in name.replace("+", ",").split(",")]
    if len(parts) > 1 and all(part in model for part in parts):
        raise ModelError(f"{what} must list its controls one by one: {parts}, not {name!r}.")
    raise ModelError(f"{what} has `{name}`, which is not a control{model.hint(name, choices)}")


def _written(members: frozenset[str], choices: Collection[str]) -> str:
    """In the model's order."""
    split_groups = group_names(member for member in choices if member not in members)
    names = []
    for member in choices:
        if member in members:
            names.append(member if _group_of(member) in split_groups else _group_of(member))
    return "+".join(dict.fromkeys(names))


def _group_of(member: str) -> str:
    return member.partition("[")[0]

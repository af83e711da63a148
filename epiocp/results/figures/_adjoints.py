"""Costates and switching functions as items of `show`, such as "costate of I", "switching of u1" and "costates".

Only a solution has them, so a figure that can draw them passes its `show` through `with_adjoints` first. Each curve is
then a symbol of one of the kinds here, which no model has.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._errors import ModelError
from ...modeling._definition import Definition
from ...modeling.expressions._expression import Expr
from ...modeling.models._model_data import group_names, internal_symbol
from .._hamiltonian import Hamiltonian
from .._solution_data import SolutionData

_SPELLING = re.compile(
    r"(?:(?P<costate>co-?states?|adjoints?(?: variables?)?)|switching(?: functions?)?)"
    r"(?: (?:(?:of|for) )?(?P<of>\w.*))?",
    re.IGNORECASE,
)
# Shares of the largest costate, and of the largest terms of a switching function. What varies by less is drawn flat.
_FLAT_COSTATE = 2e-4
_FLAT_SWITCHING = 0.02


class Kind(NamedTuple):
    name: str
    owner: str  # the kind of symbol that has one

    def owners(self, definition: Definition) -> list[str]:
        return definition.states if self.owner == "state" else definition.controls


COSTATE = Kind("costate", owner="state")
SWITCHING = Kind("switching function", owner="control")
_KINDS = {kind.name: kind for kind in (COSTATE, SWITCHING)}


@dataclass(frozen=True)
class Adjoint:
    """An item of `show`: the costates or the switching functions `of` a name."""

    kind: Kind
    of: str

    def curves(self, names: Sequence[str | None], definition: Definition) -> list[Expr]:
        """`names` are those of the symbols that `of` stands for."""
        if not set(names) <= set(self.kind.owners(definition)):
            name = self.kind.name
            raise ModelError(f"`show` asks for the {name} of {self.of}, but only a {self.kind.owner} has a {name}.")
        return [internal_symbol(f"{self.kind.name} of {name}", self.kind.name) for name in names]


def kind_of(curve: Expr) -> Kind | None:
    return _KINDS.get(curve.data.kind) if curve.op == "symbol" else None


def shared_kind(items: list[Any]) -> Kind | None:
    """The kind of these items of `show`, if they are all `Adjoint`s of one."""
    kinds = {item.kind if isinstance(item, Adjoint) else None for item in items}
    return kinds.pop() if len(kinds) == 1 else None


def asks_for_adjoints(item: Any, definitions: Sequence[Definition]) -> re.Match[str] | None:
    """A model's own name comes first, even if that is `switching`."""
    if not isinstance(item, str) or any(item.strip() in definition.model for definition in definitions):
        return None
    return _SPELLING.fullmatch(" ".join(item.split()))


def with_adjoints(show: Any, definitions: Sequence[Definition]) -> Any:
    """`show` with an `Adjoint` for each text that asks for one. "costates" and "switching" become one for each name."""
    if isinstance(show, Mapping):
        return {title: _in_one_panel(item, definitions) for title, item in show.items()}
    if isinstance(show, str):
        return _spelt_out(show, definitions)
    is_group = isinstance(show, np.ndarray) and show.dtype == object
    if is_group or isinstance(show, Expr) or not np.iterable(show):
        return show
    return [part for item in show for part in _spelt_out(item, definitions)]


def _in_one_panel(item: Any, definitions: Sequence[Definition]) -> Any:
    parts = _spelt_out(item, definitions)
    return parts[0] if len(parts) == 1 else parts


def _spelt_out(item: Any, definitions: Sequence[Definition]) -> list[Any]:
    if isinstance(item, list | tuple):
        return [[part for member in item for part in _spelt_out(member, definitions)]]
    match = asks_for_adjoints(item, definitions)
    if match is None:
        return [item]
    kind = COSTATE if match["costate"] else SWITCHING
    if match["of"]:
        return [Adjoint(kind, match["of"])]
    names = group_names(name for definition in definitions for name in kind.owners(definition))
    if not names:
        raise ModelError(f"`show` asks for the {kind.name}s, but the model has no {kind.owner}.")
    return [Adjoint(kind, name) for name in names]


def adjoint_values(
    solution: SolutionData, curves: list[Expr], t: np.ndarray, inside: np.ndarray
) -> tuple[np.ndarray, float]:
    """Of curves of one kind: (time, curve), and the height below which they differ only by the solver's error."""
    kind = kind_of(curves[0])
    assert kind is not None
    owners = kind.owners(solution.definition)
    columns = [owners.index(curve.data.name.removeprefix(f"{kind.name} of ")) for curve in curves]
    if kind is COSTATE:
        costates = solution.evidence.costates(t, inside)
        return costates[:, columns], _FLAT_COSTATE * _largest(costates)
    from .._switching import switching_values  # late, since it needs SciPy

    terms = Hamiltonian(solution).slopes(t, inside).gross[:, columns]
    return switching_values(solution, t, inside)[:, columns], _FLAT_SWITCHING * _largest(terms)


def _largest(values: np.ndarray) -> float:
    return float(np.abs(values[np.isfinite(values)]).max(initial=0))

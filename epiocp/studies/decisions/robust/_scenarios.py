"""A problem under each of its draws: what the draws change, and what they have in common."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...._errors import ModelError
from ....modeling._define import revalued
from ....modeling._definition import Definition
from ....modeling._restating import with_controls
from ....modeling.expressions._expression import Expr, as_expr
from ....modeling.expressions._graph import symbols
from ....modeling.expressions._values import unused
from ....modeling.models._model_data import Control
from ....results.ensemble._draws import check_columns
from ....rewriting._maximum import negated


@dataclass(frozen=True, eq=False)
class Scenarios:
    """Draws go by their rows. States that no draw changes, and constraints on those, are stacked only once."""

    draws: pd.DataFrame
    definitions: list[Definition]  # by draw, the problem as the user stated it
    drawn: dict[str, np.ndarray]  # by name, each number that differs between the draws: (draws)
    shares: np.ndarray  # (draws): each one's part in the mean; of several equal draws, the first has it all
    common: Definition  # a minimisation, whose controls have the limits that hold in every draw
    uncertain: set[str]  # the drawn names, and the states that they affect

    @property
    def stated(self) -> Definition:
        """The user's problem, under the first draw."""
        return self.definitions[0]

    @property
    def sign(self) -> int:
        """A cost times this is the loss, which is to be minimised."""
        return -1 if self.stated.maximize else 1

    @cached_property
    def distinct_rows(self) -> np.ndarray:
        return np.flatnonzero(self.shares)

    @property
    def mean_weights(self) -> dict[int, float]:
        """By distinct row, the weights that give the exact mean."""
        return {row: float(self.shares[row]) for row in self.distinct_rows.tolist()}

    @property
    def central_row(self) -> int:
        """The draw whose values are nearest to the medians, by rank."""
        rows = self.distinct_rows
        distances = np.zeros(len(rows))
        for values in self.drawn.values():
            ranks = values[rows].argsort().argsort()
            distances += np.abs(ranks - (len(rows) - 1) / 2)
        return int(rows[distances.argmin()])

    @cached_property
    def uncertain_states(self) -> list[str]:
        return [name for name in self.stated.states if name in self.uncertain]

    @cached_property
    def uncertain_constraints(self) -> list[str]:
        return [name for name, constraint in self.stated.constraints.items() if self.is_uncertain([constraint.excess])]

    @cached_property
    def has_uncertain_cost(self) -> bool:
        return self.is_uncertain([self.stated.running_cost, self.stated.terminal_cost])

    @property
    def stacked_state_count(self) -> int:
        """The copies of states that a stack of all the distinct draws would have."""
        return len(self.distinct_rows) * len(self.uncertain_states)

    def is_uncertain(self, roots: Iterable[Any]) -> bool:
        return not self.uncertain.isdisjoint(names_in(roots))

    @cached_property
    def labels(self) -> list[str]:
        """By draw, a text that tells it from the others, even if the index has both 1 and "1"."""
        labels = [str(label) for label in self.draws.index]
        if len(set(labels)) == len(labels):
            return labels
        return [repr(label) for label in self.draws.index]

    # The names of what a stack adds to the problem.

    def constraint_name(self, name: str, row: int) -> str:
        return f"{name} in draw {self.labels[row]}"

    def symbol_name(self, name: str, row: int) -> str:
        return f"{name}[draw {self.labels[row]}]"

    def weight_name(self, row: int) -> str:
        return unused(f"weight_{row}", self.common.model)

    @property
    def worst_cost_name(self) -> str:
        return unused("worst_cost", self.common.model)


def scenarios_of(definition: Definition, draws: pd.DataFrame) -> Scenarios:
    """Refuses draws that one plan cannot serve."""
    definitions = _definitions_by_draw(definition, draws)
    first = definitions[0]
    drawn = _drawn_numbers(definitions)
    _check_one_horizon(definitions, drawn)
    common = with_controls(first, _tightest_controls(definitions, drawn))
    _check_one_past(definitions, common)
    return Scenarios(
        draws=draws,
        definitions=definitions,
        drawn=drawn,
        shares=_shares(drawn, len(draws)),
        common=negated(common) if first.maximize else common,
        uncertain=_affected_names(first, drawn),
    )


def names_in(roots: Iterable[Any]) -> set[str]:
    """The symbols of those of `roots` that are expressions."""
    return {symbol.name for symbol in symbols(root for root in roots if isinstance(root, Expr))}


def _definitions_by_draw(definition: Definition, draws: pd.DataFrame) -> list[Definition]:
    check_columns(definition, draws)
    definitions = []
    latest = definition  # each draw starts from the last, so that they share what is compiled
    for label, values in zip(draws.index, draws.to_dict("records"), strict=True):
        try:
            latest = revalued(latest, values)
        except ModelError as error:
            raise ModelError(f"Draw {label} is not valid. {error}") from None
        definitions.append(latest)
    return definitions


def _drawn_numbers(definitions: Sequence[Definition]) -> dict[str, np.ndarray]:
    """Those that are given as numbers, and differ. What is computed from them follows by its own formula."""
    p = np.array([definition.p for definition in definitions])
    differs = np.ptp(p, axis=0) > 0
    slots = definitions[0].slots
    return {name: p[:, j] for j, name in enumerate(slots) if differs[j] and isinstance(slots[name], float)}


def _shares(drawn: dict[str, np.ndarray], draw_count: int) -> np.ndarray:
    table = np.column_stack([np.zeros(draw_count), *drawn.values()])  # the zeros serve where nothing differs
    _, first_rows, copies = np.unique(table, axis=0, return_index=True, return_counts=True)
    shares = np.zeros(draw_count)
    shares[first_rows] = copies / draw_count
    return shares


def _check_one_horizon(definitions: Sequence[Definition], drawn: Iterable[str]) -> None:
    horizons = {definition.horizon for definition in definitions}
    if len(horizons) > 1 or not names_in([definitions[0].final_time]).isdisjoint(drawn):
        raise ModelError("The final time differs between the draws, but one plan has one horizon. Fix it.")


def _check_one_past(definitions: Sequence[Definition], common: Definition) -> None:
    """Before the start, a control that is read with a delay was off. One plan has one such past."""
    if not definitions[0].delayed:
        return
    common_off = common.off(common.p)
    if any((definition.off(definition.p) != common_off).any() for definition in definitions):
        raise ModelError(
            "A control's value when nothing is done, which is its past in a delay, differs between the draws. "
            "Give it an `off` that is the same in all of them, and within their bounds."
        )


def _tightest_controls(definitions: Sequence[Definition], drawn: Iterable[str]) -> dict[str, Control]:
    """The controls, with the limits that hold in every draw."""
    first = definitions[0]
    bounds = np.array([definition.bounds(definition.p) for definition in definitions])  # (draws, 2, controls)
    max_changes = np.min([definition.max_changes for definition in definitions], axis=0)
    controls = {}
    for j, name in enumerate(first.model.controls):
        control = _with_tightest_bounds(first, name, bounds[:, 0, j], bounds[:, 1, j], drawn)
        max_change: Any = float(max_changes[j]) if np.isfinite(max_changes[j]) else None
        controls[name] = replace(control, max_change=max_change)
    return controls


def _with_tightest_bounds(
    definition: Definition, name: str, lowers: np.ndarray, uppers: np.ndarray, drawn: Iterable[str]
) -> Control:
    """One control, given its bounds by draw. A bound that the draws move becomes a number; any other stays as it is."""
    control = definition.model.controls[name]
    lower = lowers.max()
    upper = uppers.min()
    changes: dict[str, Any] = {}
    for side, sense, tightest, by_draw in (("lower", ">=", lower, lowers), ("upper", "<=", upper, uppers)):
        bound = getattr(control, side)
        used = names_in([bound])
        if (by_draw == tightest).all() and used.isdisjoint(drawn):
            continue
        if not used.isdisjoint(definition.free):
            raise ModelError(
                f"The {side} bound of `{name}` depends on both a drawn value and a free one. Make it a "
                f"constraint instead: `{name} {sense} {bound}`."
            )
        if lower > upper:
            raise ModelError(
                f"No value of `{name}` is within its bounds in every draw: it must be at least {lower:g} in "
                f"one and at most {upper:g} in another. The plan has one `{name}` for all the draws."
            )
        changes[side] = as_expr(float(tightest))
    return replace(control, **changes)


def _affected_names(definition: Definition, drawn: Iterable[str]) -> set[str]:
    """`drawn`, and each state that depends on them through its rate, its initial value or an impulse, at any remove."""
    sources = {name: names_in([rate, definition.initial[name]]) for name, rate in definition.rates.items()}
    for impulse in definition.impulses:
        for name, jump in impulse.jumps.items():
            sources[name] |= names_in([jump, *impulse.at])
    affected = set(drawn)
    while True:
        reached = {name for name, used in sources.items() if not used.isdisjoint(affected)}
        if reached <= affected:
            return affected
        affected |= reached

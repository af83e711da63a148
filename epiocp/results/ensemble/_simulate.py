"""Simulating draws: which can go in one batch, and what is kept of them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._errors import ModelError
from ...modeling._define import revalued
from ...modeling._definition import Definition
from ...modeling._expression import KINKS, Expr
from ...modeling._graph import fold, symbols
from ...simulation._faults import check_sign
from ...simulation._features import events
from ...simulation._piecewise import SAMPLES, Piecewise, missing
from ...simulation.batch._batch import Batch, audit_many, initial_states, integrate_many
from ...simulation.single._integrate import Run, first_edges, refined, resolve, unresolved
from ...simulation.single._policy import read_controls
from ...simulation.single._rule import Rule, UnknownState, follow, places
from .._trajectory_data import run_cost

_RTOL, _SMOOTH = 3e-8, 1e-6  # `_SMOOTH` bounds the last term of an interpolant, whose error is well below it
_BATCH_NUMBERS = 5e6  # the samples of one batch, which is all the memory needed beyond what is kept
_MOST_LANES, _FEWEST_LANES = 2000, 4
_SEGMENTS, _PASSES = 16, 5
_MIXED_LANES = 32  # draws with breaks of their own share all those edges, so the work grows as their square


@dataclass(frozen=True, eq=False)
class Part:
    """Draws that were simulated on the same segments. Every array is by member first."""

    rows: np.ndarray  # their places among the draws
    p: np.ndarray
    edges: np.ndarray
    states: np.ndarray  # (members, segments, samples, states)
    controls: Sequence[Piecewise]
    costs: np.ndarray
    excess: np.ndarray  # (members, constraints)
    scale: np.ndarray

    def pick(self, members: np.ndarray) -> Part:
        arrays = {name: getattr(self, name)[members] for name in ("rows", "p", "states", "costs", "excess", "scale")}
        return replace(self, controls=[self.controls[member] for member in members], **arrays)


class Failed(NamedTuple):
    row: int
    reason: str
    refused: bool = False  # before any simulation


class _Draw(NamedTuple):
    row: int
    definition: Definition  # right but for the numbers in `p`
    p: np.ndarray
    policy: Piecewise
    rules: Mapping[str, Rule]


def check_columns(definition: Definition, draws: pd.DataFrame) -> None:
    """Refuse a column that `with_values` would, whatever its values."""
    for name in draws.columns:
        if (name != "final_time" and name.partition(".")[0] not in definition.model) or name == "t":
            revalued(definition, {name: draws[name].iloc[0]})


def _shaping(definition: Definition) -> set[str]:
    """The slots that do more than enter the equations: they move a break, the final time or a control's limits."""
    roots: list[Any] = [definition.final_time]
    for control in definition.model.controls.values():
        roots += [control.lower, control.upper, control.off]

    def timed(node: Expr, args: list[set[str]]) -> set[str]:
        kinds = {node.data.kind} if node.op == "symbol" else set().union(*args)
        if node.op in KINKS and kinds == {"time", "parameter"}:
            roots.append(node)
        return kinds

    fold(definition.expressions, timed)
    names = {symbol.name for symbol in symbols([root for root in roots if isinstance(root, Expr)])}
    return names | {"final_time", *definition.date_parameters}


def _prepared(definition: Definition, draws: pd.DataFrame, controls: Mapping[str, Any]) -> Iterator[_Draw | Failed]:
    """Draws that differ only in numbers of the equations share one `with_values`, and one reading of the controls."""
    slots = places(list(definition.slots))
    names = np.array(list(definition.slots))
    shaping = _shaping(definition)
    columns = {name: column.to_numpy() for name, column in draws.items()}
    plain = [
        name
        for name, column in columns.items()
        if name in slots and shaping.isdisjoint(np.ravel(names[slots[name]])) and column.dtype == float
    ]
    kinds: dict[bytes, list[int]] = {}
    others = [column for name, column in columns.items() if name not in plain]
    for row in range(len(draws)):
        kinds.setdefault(b"".join(np.asarray(column[row]).tobytes() for column in others), []).append(row)

    def read(row: int) -> _Draw | Failed:
        nonlocal definition
        try:
            # Each starts from the last, so that a formula which the draws replace is compiled out only once.
            definition = revalued(definition, {name: column[row] for name, column in columns.items()})
            return _Draw(row, definition, *read_controls(definition, controls))
        except ModelError as error:
            return Failed(row, str(error), refused=True)

    for rows in kinds.values():
        while rows and isinstance(first := read(rows[0]), Failed):
            yield first
            del rows[0]
        if not rows or isinstance(first, Failed):
            continue
        p = np.tile(first.p, (len(rows), 1))
        for name in plain:
            p[:, np.ravel(slots[name])] = columns[name][rows, None]
        x = initial_states(first.definition, p)
        valid = (np.isfinite(x) & ((x >= 0) | ~definition.nonnegative[:, None])).all(axis=0).tolist()
        for row, numbers, fine in zip(rows, p, valid, strict=True):
            yield _Draw(row, first.definition, numbers, first.policy, first.rules) if fine else read(row)


def simulated(definition: Definition, draws: pd.DataFrame, controls: Mapping[str, Any]) -> Iterator[Part | Failed]:
    """Every row of `draws` once, in no set order."""
    by_end: dict[float, list[_Draw]] = {}
    for draw in _prepared(definition, draws, controls):
        if isinstance(draw, Failed):
            yield draw
        elif draw.rules:
            yield _alone(draw)
        else:
            by_end.setdefault(draw.p[-1], []).append(draw)
    for members in by_end.values():
        own: dict[int, np.ndarray] = {}  # the edges that each kind of draw needs, by its policy
        moving = events(members[0].definition).slots
        shared = not moving or not np.ptp([draw.p[moving] for draw in members], axis=0).any()
        for draw in members:
            if id(draw.policy) not in own:
                own[id(draw.policy)] = first_edges(draw.definition.dated_at(draw.p), draw.p, draw.policy, events=shared)
        mixed = len({edges.tobytes() for edges in own.values()}) > 1
        done = 0
        size = _MIXED_LANES if mixed else _MOST_LANES
        common = np.linspace(definition.start_time, members[0].p[-1], _SEGMENTS + 1)
        while done < len(members):
            numbers = SAMPLES * (len(common) + len(own[id(members[done].policy)])) * (len(definition.states) + 1)
            some = members[done : done + max(min(size, int(_BATCH_NUMBERS / numbers)), 1)]
            edges = np.unique(np.concatenate([own[kind] for kind in {id(draw.policy) for draw in some}]))
            for result in _together(some, np.union1d(edges, missing(common, edges)), _PASSES):
                if isinstance(result, Part) and not mixed and 4 * len(result.rows) > len(some) > _FEWEST_LANES * 4:
                    common = result.edges  # what many of these needed, the next will too
                yield result
            done += len(some)


def _kept(draws: Sequence[_Draw], batch: Batch) -> Part:
    p = np.array([draw.p for draw in draws])
    policies = [draw.policy for draw in draws]
    excess, scale = audit_many(draws[0].definition, p, batch, policies)
    rows = np.array([draw.row for draw in draws])
    return Part(rows, p, batch.edges, batch.states, policies, batch.costs, excess, scale)


def _together(draws: list[_Draw], edges: np.ndarray, passes: int) -> Iterator[Part | Failed]:
    """One batch. Those that `edges` do not resolve go in another, up to `passes` in all, and then one by one."""
    if len(draws) < _FEWEST_LANES:
        yield from map(_alone, draws)
        return
    definition = draws[0].definition
    p = np.array([draw.p for draw in draws])
    batch = integrate_many(definition, p, [draw.policy for draw in draws], _RTOL, edges)
    yield from (Failed(draws[member].row, reason) for member, reason in batch.reasons.items())
    rough = (unresolved(definition, batch.states, _SMOOTH, troughs=True) > 1).any(axis=1)
    good = np.isfinite(batch.costs)
    # An event that comes and goes between two samples leaves them smooth.
    doubtful = good & batch.eventful
    for member in np.flatnonzero(good & ~rough & ~doubtful & (batch.states < 0).any(axis=(1, 2, 3))).tolist():
        try:
            check_sign(definition, p[member], draws[member].policy, batch.run(member).states)
        except ModelError as error:
            good[member] = False
            yield Failed(draws[member].row, str(error))
    if (kept := np.flatnonzero(good & ~rough & ~doubtful)).size:
        whole = len(kept) == len(draws)
        some = batch if whole else Batch(edges, batch.states[kept], batch.accrued[kept], batch.costs[kept])
        yield _kept([draws[member] for member in kept], some)
    rest = np.flatnonzero(good & (rough | doubtful))
    if passes > 1 and len(rest) >= _FEWEST_LANES and not doubtful.any():
        finer = refined(definition, edges, batch.states[rest], _SMOOTH / 3, troughs=True)
        if len(edges) < len(finer) <= 2 * _BATCH_NUMBERS / (len(rest) * batch.states[0, 0].size):
            yield from _together([draws[member] for member in rest], finer, passes - 1)
            return
    yield from (_alone(draws[member], batch.run(member)) for member in rest.tolist())


def _alone(draw: _Draw, run: Run | None = None) -> Part | Failed:
    p = draw.p
    policy = draw.policy
    try:
        definition = draw.definition.dated_at(p)
        if draw.rules:
            policy, run = follow(definition, p, policy, draw.rules, _RTOL)
        run = resolve(definition, p, policy, _RTOL, _SMOOTH, run)
        check_sign(definition, p, policy, run.states)
        cost = run_cost(definition, p, run, policy)
    except (ModelError, ArithmeticError) as error:  # a rule may divide by a state that is 0 in this draw alone
        return Failed(draw.row, str(error), refused=isinstance(error, UnknownState))
    batch = Batch(run.states.edges, run.states.values[None].copy(), run.accrued[None], np.array([cost]))
    return _kept([draw._replace(policy=policy)], batch)

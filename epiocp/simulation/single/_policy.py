"""Controls as functions of time: those that solutions hand out, and those that users hand in."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import ModelError, suggestion
from ...modeling._definition import Definition
from ...modeling._inputs import check_covers, table
from ...modeling._model_data import group_names
from ...modeling._values import number
from .._faults import out_of_bounds
from .._piecewise import SAMPLES, Piecewise, roughness, sample_times
from ._rule import Rule, follow, takes

_MOST_SEGMENTS = 50_000
_RULE_RTOL = 1e-10  # that of `simulate`, whose run is then the very one that the rule saw


class ControlFunction:
    """One control of a solution, as a function of a time or an array of times.

    Outside the horizon it keeps its first or last value.
    """

    def __init__(self, name: str, pieces: Piecewise, free: dict[str, float]) -> None:
        self._name = name
        self._pieces = pieces
        self._free = free

    def __call__(self, t: Any) -> Any:
        values = self._pieces(np.asarray(t, dtype=float))[..., 0]
        return values if values.ndim else float(values)

    def __repr__(self) -> str:
        return f"<{self._name}(t) for t from {self._pieces.edges[0]:g} to {self._pieces.edges[-1]:g}>"


def off(definition: Definition, p: np.ndarray) -> Piecewise:
    """The policy of doing nothing."""
    return Piecewise.constant(definition.off(p), definition.start_time, p[-1])


def _approximate(name: str, function: Callable[[float], Any], edges: np.ndarray, slack: float) -> Piecewise:
    """Polynomials that match a user's function, halving segments down to each of its jumps."""

    def value(t: float) -> float:
        result = function(t)
        result = float(result) if isinstance(result, bool | np.bool_) else result
        return number(result, f"The control `{name}` at t = {t:.6g}")

    pending = list(pairwise(edges))
    size = 0.0
    lefts: list[float] = []
    samples: list[np.ndarray] = []
    while pending:
        if len(lefts) + len(pending) > _MOST_SEGMENTS:
            raise ModelError(f"The function given for `{name}` is too irregular to integrate. Is it random?")
        pairs = np.array(pending)
        times = np.array([sample_times(pair)[0] for pair in pairs])
        # Just inside the ends, so that a jump at an edge belongs to neither segment.
        times[:, 0] += slack / 16
        times[:, -1] -= slack / 16
        values = np.array([[value(t) for t in row] for row in times.tolist()])
        size = max(size, np.abs(values).max())
        share = np.diff(pairs)[:, 0] / (edges[-1] - edges[0])
        rough = roughness(values[:, :, None])[:, 0] > 1e-9 * size
        narrow = (share < 1e-9) | (np.diff(pairs)[:, 0] < 8 * slack)
        values[rough & narrow] = values[rough & narrow, -1:]
        done = ~rough | narrow
        lefts += pairs[done, 0].tolist()
        samples += list(values[done])
        pending = [half for a, b in pairs[~done] for half in ((a, (a + b) / 2), ((a + b) / 2, b))]
    order = np.argsort(lefts)
    starts = np.array(lefts)[order]
    values = np.array(samples)[order]
    flat = np.ptp(values, axis=1) == 0
    keep = np.append(True, ~(flat[1:] & flat[:-1] & (values[1:, 0] == values[:-1, 0])))
    return Piecewise(np.append(starts[keep], edges[-1]), values[keep][:, :, None])


def _pieces(definition: Definition, name: str, given: Any, end: float) -> Piecewise:
    start = definition.start_time
    schedule = definition.schedule
    if isinstance(given, ControlFunction):
        pieces = given._pieces
        edges = np.unique(np.clip([start, *pieces.edges, end], start, end))
        return Piecewise(edges, pieces.on(edges, pieces.values.shape[1], clip=False), pieces.bounds)
    if isinstance(given, pd.Series):
        return _from_series(definition, name, given, end)
    if callable(given):
        if takes(given, 2) and not takes(given, 1):
            raise ModelError(
                f"A function given for `{name}` takes the time alone. For one of the time and the state, "
                "write ep.Rule(decide, every=...)."
            )
        return _approximate(name, given, schedule.merged(np.linspace(start, end, 129), end), schedule.slack)
    what = f"The control `{name}`, if not a function of t, a pandas Series or an ep.Rule,"
    return Piecewise.constant(np.array([number(given, what)]), start, end)


def _from_series(definition: Definition, name: str, given: pd.Series, end: float) -> Piecewise:
    """Lines between the points, or steps for a held control. A time given twice is a jump."""
    start = definition.start_time
    what = f"The series for `{name}`"
    kind = "linear" if definition.model.controls[name].hold is None else "step"
    after = table(given[~given.index.duplicated(keep="last")], kind, what)
    before = table(given[~given.index.duplicated(keep="first")], kind, what)
    check_covers(after, what, start, end, definition.schedule.slack)
    times = np.array(after.times)
    lefts = np.array(after.values)
    if kind == "step":
        whole = Piecewise(np.append(times, max(times[-1], end) + 1), lefts[:, None, None])
    else:
        whole = Piecewise(times, np.column_stack([lefts[:-1], before.values[1:]])[:, :, None])
    edges = np.unique(np.clip([start, *times, end], start, end))
    return Piecewise(edges, whole.on(edges, 2))


def by_control(definition: Definition, given: Mapping[str, Any]) -> dict[str, Any]:
    """`given` with each group spread over its members."""
    model = definition.model
    result: dict[str, Any] = {}
    for key, value in given.items():
        names = model.members(key)
        if names[0] not in model.controls:
            advice = ". Set other values with problem.with_values(...)." if key in model else None
            ending = advice or suggestion(key, group_names(model.controls))
            raise ModelError(f"`{key}` is not a control{ending}")
        several = key in model.groups and isinstance(value, np.ndarray | list | tuple)
        if several and len(value) != len(names):
            raise ModelError(f"`{key}` has {len(names)} groups, but {len(value)} values are given.")
        result.update(zip(names, value if several else [value] * len(names), strict=True))
    return result


def _settled(definition: Definition, given: Mapping[str, Any]) -> np.ndarray:
    """`p`, with the free values that a solution's policy carries."""
    solved: dict[str, float] = {}
    for value in given.values():
        solved.update(value._free if isinstance(value, ControlFunction) else {})
    missing = [name for name in definition.free if name not in solved]
    if missing:
        example = ", ".join(f"{name}=..." for name in missing)
        raise ModelError(
            f"`{missing[0]}` is free, and a simulation needs its value: problem.with_values({example}).simulate()."
        )
    slots = zip(definition.slots, definition.p, strict=True)
    return np.array([solved[name] if name in definition.free else value for name, value in slots])


def read_policy(definition: Definition, given: Mapping[str, Any]) -> tuple[np.ndarray, Piecewise]:
    """`p` and all the controls, from the arguments of `simulate`."""
    p, policy, rules = read_controls(definition, given)
    return p, follow(definition, p, policy, rules, _RULE_RTOL)[0] if rules else policy


def read_controls(definition: Definition, given: Mapping[str, Any]) -> tuple[np.ndarray, Piecewise, dict[str, Rule]]:
    """As `read_policy`, but with the rules apart, by control, and their controls off."""
    given = by_control(definition, given)
    p = _settled(definition, given)
    rest = off(definition, p)
    rules = {name: given.pop(name) for name in list(given) if isinstance(given[name], Rule)}
    if not given:
        return p, rest, rules
    definition = definition.dated_at(p)
    columns = [
        _pieces(definition, name, given[name], p[-1]) if name in given else rest.column(j)
        for j, name in enumerate(definition.controls)
    ]
    lower, upper = definition.bounds(p)
    for j, (name, column) in enumerate(zip(definition.controls, columns, strict=True)):
        values = column.on(column.edges)[:, :, 0]
        excess = np.maximum(lower[j] - values, values - upper[j])
        if excess.max() > 1e-6 * np.abs(values).max():
            worst = int(excess.argmax())
            raise out_of_bounds(name, values.flat[worst], sample_times(column.edges).flat[worst], lower[j], upper[j])
        if column.bounds is not None:
            lower[j] = column.bounds[0][0]
            upper[j] = column.bounds[1][0]
    edges = np.unique(np.concatenate([column.edges for column in columns]))
    terms = min(SAMPLES, max(column.values.shape[1] for column in columns))
    values = np.concatenate([column.on(edges, terms, clip=False) for column in columns], axis=2)
    return p, Piecewise(edges, values, (lower, upper)), rules

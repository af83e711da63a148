"""Expressions along all the draws of an ensemble, and their quantiles at each time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import ModelError
from ...modeling._definition import Definition
from ...modeling.expressions._evaluate import evaluate
from ...modeling.expressions._expression import Expr
from ...modeling.expressions._graph import symbols
from ...modeling.expressions._values import number
from ...modeling.models._delays import delays
from ...simulation._piecewise import SAMPLES, interpolation
from ._data import DrawGroup, EnsembleData

_PAST_THE_END = 100  # times the schedule's slack: a time that is so little after a draw's end still counts as its end


def evaluate_draws(ensemble: EnsembleData, expr: Any, times: Any = None, *, dates: bool = False) -> pd.DataFrame:
    """As `Ensemble.evaluate`: a row per time, and a column per draw."""
    longest = ensemble.longest
    expressions = longest.expressions(expr)
    roots = list(expressions.flat)
    longest.breaks_of(roots)  # refuses an input that does not cover the horizon
    t, inside = longest.times(times)
    slack = longest.definition.schedule.slack

    values = np.full((len(t), len(roots), len(ensemble)), np.nan)
    for group in ensemble.groups:
        end = group.edges[-1]
        reached = np.flatnonzero(t <= end + _PAST_THE_END * slack)
        inside_group = np.minimum(inside[reached], end - slack / 2)
        for j, curves in enumerate(along_group(ensemble, group, roots, t[reached], inside_group)):
            values[reached[:, None], j, group.rows] = curves.T

    columns = ensemble.draws.index
    if expressions.ndim:
        columns = pd.MultiIndex.from_product([[str(root) for root in roots], columns])
    return pd.DataFrame(values.reshape(len(t), -1), longest.index(t, dates=dates), columns, copy=False)


def quantiles_over_draws(
    ensemble: EnsembleData, expr: Any, levels: Any, times: Any = None, *, dates: bool = False
) -> pd.DataFrame:
    """As `Ensemble.quantiles`: linear between the order statistics of the draws that have a value at each time."""
    probabilities = _read_levels(levels)
    if ensemble.longest.expressions(expr).ndim:
        raise ModelError("`quantiles` takes one expression: give one member of the group, or its sum.")
    frame = evaluate_draws(ensemble, expr, times, dates=dates)

    ordered = np.sort(frame.to_numpy(), axis=1)  # NaN sorts last
    counts = (~np.isnan(ordered)).sum(axis=1, keepdims=True)
    places = np.maximum(counts - 1, 0) * np.array(probabilities)
    below = np.take_along_axis(ordered, np.floor(places).astype(int), axis=1)
    above = np.take_along_axis(ordered, np.ceil(places).astype(int), axis=1)
    return pd.DataFrame(below + (above - below) * (places % 1), frame.index, probabilities)


def _read_levels(levels: Any) -> list[float]:
    listed = levels if np.iterable(levels) else [levels]
    probabilities = [number(level, "Each of `levels`") for level in listed]
    if not probabilities or min(probabilities) < 0 or max(probabilities) > 1:
        raise ModelError(f"`levels` are probabilities from 0 to 1, not {levels!r}.")
    return probabilities


def along_group(
    ensemble: EnsembleData, group: DrawGroup, roots: Sequence[Expr], t: np.ndarray, inside: np.ndarray
) -> list[np.ndarray]:
    """Each root, as (members, times). `inside` says from which side of a jump each time is seen."""
    if delays(roots):  # only a trajectory can look back
        by_member = [ensemble.member_trajectory(group, member).along(roots, t, inside) for member in range(len(group))]
        return list(np.moveaxis(np.array(by_member), -1, 0))

    definition = ensemble.definition
    needed = {symbol.name for symbol in symbols(roots)}
    values: dict[str, Any] = dict(zip(definition.slots, group.p.T[..., None], strict=True))
    values["t"] = t
    values |= _state_values(definition, group, needed, t, inside)
    if not needed.isdisjoint(definition.controls):
        values |= _control_values(definition, group, t, inside)
    return [np.broadcast_to(result, (len(group), len(t))) for result in evaluate(roots, values, inside)]


def _state_values(
    definition: Definition, group: DrawGroup, needed: set[str], t: np.ndarray, inside: np.ndarray
) -> dict[str, np.ndarray]:
    """Those that are `needed`, by name, each (members, times)."""
    segments = np.searchsorted(group.edges[1:-1], inside, side="right")
    shares = (t - group.edges[segments]) / np.diff(group.edges)[segments]
    weights = interpolation(SAMPLES, np.clip(shares, 0, 1))
    values = {}
    for j, name in enumerate(definition.states):
        if name in needed:
            curves = _interpolated(group.states[..., j], segments, weights)
            values[name] = np.maximum(curves, 0.0) if definition.nonnegative[j] else curves
    return values


def _interpolated(samples: np.ndarray, segments: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """From (members, segments, samples) to (members, times), given each time's segment and weights."""
    if len(samples) == 1:
        return (samples[:, segments] * weights).sum(axis=-1)
    curves = np.empty((len(samples), len(segments)))
    for segment in np.unique(segments):
        in_segment = segments == segment
        curves[:, in_segment] = samples[:, segment] @ weights[in_segment].T
    return curves


def _control_values(
    definition: Definition, group: DrawGroup, t: np.ndarray, inside: np.ndarray
) -> dict[str, np.ndarray]:
    """By name, each (members, times); or (1, times) if the members share one policy."""
    policies = {id(policy): policy for policy in group.controls}
    values = {policy_id: policy(t, inside) for policy_id, policy in policies.items()}
    by_member = [values[id(policy)] for policy in group.controls] if len(policies) > 1 else list(values.values())
    return dict(zip(definition.controls, np.moveaxis(np.array(by_member), -1, 0), strict=True))

"""The integral, or the largest value, of an expression along each draw of an ensemble.

The expression is sampled on the segments that a group shares, and the polynomials through the samples give the result
for all its members at once. Segments on which a polynomial is a poor fit, as at a kink, are halved a few times. A
member that still has such a segment is left to its own trajectory.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...modeling._definition import Definition
from ...modeling.expressions._expression import Expr
from ...modeling.expressions._graph import walk
from ...simulation._events import events
from ...simulation._piecewise import SAMPLES, bisect, highest_of, quadrature, roughness, sample_times
from .._trajectory import Trajectory
from ._data import DrawGroup, EnsembleData
from ._evaluate import along_group

_TOLERANCE = 1e-6  # the relative error of a polynomial that fits
_HALVINGS = 3  # of the shared segments
_OVERSHOOT = 10  # times a polynomial's error: how far above it the curve may lie


class _SampledResult(NamedTuple):
    values: np.ndarray  # (members)
    is_rough: np.ndarray  # (members, segments): whether the segment's error may matter to the value


class _Reduction(NamedTuple):
    name: str
    of_samples: Callable[[np.ndarray, np.ndarray], _SampledResult]  # (members, segments, samples), and the widths
    of_trajectory: Callable[[Trajectory, Any], Any]


def totals(ensemble: EnsembleData, expr: Any) -> Any:
    """As `Ensemble.total`."""
    return _reduce(ensemble, expr, _Reduction("total", _sampled_total, Trajectory.total))


def peaks(ensemble: EnsembleData, expr: Any) -> Any:
    """As `Ensemble.peak`."""
    return _reduce(ensemble, expr, _Reduction("peak", _sampled_peak, Trajectory.peak))


def _sampled_total(samples: np.ndarray, widths: np.ndarray) -> _SampledResult:
    integrals = samples @ quadrature(SAMPLES) @ widths
    scales = np.abs(samples).max(axis=-1) @ widths
    return _SampledResult(integrals, is_rough=widths * _errors(samples) > _TOLERANCE * scales[:, None])


def _sampled_peak(samples: np.ndarray, widths: np.ndarray) -> _SampledResult:
    by_segment = highest_of(samples)
    highest = by_segment.max(axis=1)
    errors = _errors(samples)
    may_hold_peak = by_segment + _OVERSHOOT * errors >= highest[:, None]
    is_inexact = errors > _TOLERANCE * np.abs(samples).max(axis=-1)
    return _SampledResult(highest, is_rough=may_hold_peak & is_inexact)


def _errors(samples: np.ndarray) -> np.ndarray:
    """Of the polynomials through the samples: (members, segments)."""
    return roughness(samples[..., None])[..., 0]


def _reduce(ensemble: EnsembleData, expr: Any, reduction: _Reduction) -> Any:
    """A Series by draw; a frame for a group of expressions."""
    expressions = ensemble.longest.expressions(expr)
    values = np.full((len(ensemble), expressions.size), np.nan)
    for j, root in enumerate(expressions.flat):
        values[:, j] = _reduce_root(ensemble, root, reduction)

    is_undefined = ~np.isfinite(values).all(axis=1) & ~np.isnan(ensemble.costs)
    for row in np.flatnonzero(is_undefined).tolist():
        reduction.of_trajectory(Trajectory(ensemble.trajectory(row)), expressions)  # which raises, and says why

    frame = pd.DataFrame(values, ensemble.draws.index, [str(root) for root in expressions.flat])
    if expressions.ndim:
        return frame
    return frame.iloc[:, 0].rename(f"{reduction.name}({frame.columns[0]})")


def _reduce_root(ensemble: EnsembleData, root: Expr, reduction: _Reduction) -> np.ndarray:
    """(draws)"""
    values = np.full(len(ensemble), np.nan)
    breaks = ensemble.longest.breaks_of([root])
    can_sample = not _has_own_times(ensemble.definition, root)
    for group in ensemble.groups:
        unfinished = group
        if can_sample:
            edges = np.union1d(group.edges, breaks[breaks < group.edges[-1]])
            unfinished = _reduce_together(ensemble, group, root, edges, reduction, out=values)
        for member, row in enumerate(unfinished.rows):
            trajectory = Trajectory(ensemble.member_trajectory(unfinished, member))
            values[row] = reduction.of_trajectory(trajectory, root)
    return values


def _has_own_times(definition: Definition, root: Expr) -> bool:
    """Whether something happens in it at times that differ by draw, and that shared samples may therefore miss."""
    return any(node.op in ("dated", "delayed") for node in walk([root])) or bool(events(definition, [root]).shapes)


def _reduce_together(
    ensemble: EnsembleData, group: DrawGroup, root: Expr, edges: np.ndarray, reduction: _Reduction, *, out: np.ndarray
) -> DrawGroup:
    """Fill the group's rows of `out`. Returns the members along which `root` is too rough for that."""
    for _ in range(_HALVINGS + 1):
        widths = np.diff(edges)
        times = sample_times(edges)
        middles = np.repeat(edges[:-1] + widths / 2, SAMPLES)
        curves = along_group(ensemble, group, [root], times.ravel(), middles)[0]
        with np.errstate(invalid="ignore"):
            values, is_rough = reduction.of_samples(curves.reshape(-1, *times.shape), widths)
        out[group.rows] = values

        group = group.select(np.flatnonzero(is_rough.any(axis=1)))
        if not len(group):
            break
        edges = bisect(edges, np.asarray(is_rough.any(axis=0)))
    return group

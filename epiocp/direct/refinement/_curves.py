"""Controls fit to publish. The cost hardly feels a small control's shape, but a figure shows it."""

from __future__ import annotations

import numpy as np

from ...simulation._piecewise import Piecewise
from ...verification._points import to_samples
from ...verification._verdict import Verdict

RAGGED = 6e-4  # of a control's largest value: how far it may be from the minimiser of H, at the default `tol`
_TERMS = 7


def _wish(verdict: Verdict, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The minimiser of H along the replay, with no bounds; and which of the `chosen` controls have one throughout."""
    conditions = verdict.conditions
    convex = chosen & (conditions.second > 0).all(axis=(0, 1))
    return conditions.u - np.where(convex, conditions.first / np.where(convex, conditions.second, 1), 0), convex


def raggedness(verdict: Verdict, chosen: np.ndarray) -> np.ndarray:
    """(segments, controls): the distance from the minimiser, as a share of its largest value."""
    conditions = verdict.conditions
    best = np.clip(_wish(verdict, chosen)[0], *conditions.bounds)
    largest = np.maximum(np.abs(best), np.abs(conditions.u)).max(axis=(0, 1))
    return np.asarray(np.abs(best - conditions.u).max(axis=1) / (largest + 1e-300))


def smoothed(verdict: Verdict, chosen: np.ndarray) -> Piecewise:
    """The policy, with each ragged control replaced by its minimiser."""
    (wish, convex), edges = _wish(verdict, chosen), verdict.run.states.edges
    ragged = convex & (raggedness(verdict, chosen).max(axis=0) > RAGGED / 2)
    values = np.where(ragged, to_samples(_TERMS) @ wish, verdict.controls.on(edges, _TERMS, clip=False))
    return Piecewise(edges, values, verdict.controls.bounds)

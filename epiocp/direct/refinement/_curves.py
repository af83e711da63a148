"""Controls fit to publish. The cost hardly feels a small control's shape, but a figure shows it."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...simulation._piecewise import SAMPLES, Piecewise, bisect
from ...verification._points import to_samples
from ...verification._verdict import Verdict

RAGGED = 8e-4  # of a control's largest value: how far it may be from the minimiser of H, at the default `tol`
_TERMS = 7


def _wish(verdict: Verdict, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The minimiser of H along the replay, with no bounds; and which of the `chosen` controls have one throughout."""
    conditions = verdict.conditions
    convex = chosen & (conditions.second > 0).all(axis=(0, 1))
    return conditions.u - np.where(convex, conditions.first / np.where(convex, conditions.second, 1), 0), convex


def raggedness(u: np.ndarray, wish: np.ndarray, bounds: tuple[np.ndarray, np.ndarray], least: Any = 0.0) -> np.ndarray:
    """(segments, controls): the distance of `u` from the minimiser, as a share of its largest value or of `least`."""
    best = np.clip(wish, *bounds)
    largest = np.maximum(np.maximum(np.abs(best), np.abs(u)).max(axis=(0, 1)), least)
    return np.asarray(np.nan_to_num(np.abs(best - u).max(axis=1) / (largest + 1e-300)))


def replayed_raggedness(verdict: Verdict, chosen: np.ndarray, least: Any = 0.0) -> np.ndarray:
    return raggedness(verdict.conditions.u, _wish(verdict, chosen)[0], verdict.conditions.bounds, least)


def smoothed(verdict: Verdict, chosen: np.ndarray) -> Piecewise:
    """The policy, with each ragged control replaced by its minimiser."""
    (wish, convex), edges, bounds = _wish(verdict, chosen), verdict.run.states.edges, verdict.conditions.bounds
    ragged = convex & (replayed_raggedness(verdict, chosen).max(axis=0) > RAGGED / 2)
    own = verdict.controls.on(edges, SAMPLES, clip=False)
    whole = Piecewise(edges, np.where(ragged, to_samples(SAMPLES) @ wish, own), bounds)
    for _ in range(2):  # halve the segments on which fewer terms would not do
        exact = whole.on(edges)
        fewer = Piecewise(edges, whole.on(edges, _TERMS, clip=False), bounds)
        edges = bisect(edges, raggedness(fewer.on(edges), exact, bounds).max(axis=1) > RAGGED / 4)
    return Piecewise(edges, whole.on(edges, _TERMS, clip=False), bounds)

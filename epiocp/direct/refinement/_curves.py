"""Controls fit to publish. The cost hardly feels the shape of a small control, but a figure shows it.

Where H is strictly convex in a control, its minimiser along the costates is more accurate than the spline: Hager
(2000). Clipping that minimiser at the bounds also puts each kink in place, with no edge there.
"""

from __future__ import annotations

import numpy as np

from ...collocation._checks import densely
from ...collocation._mesh import Mesh
from ...simulation._piecewise import Piecewise
from ...verification._hamiltonian import Gap, convex_gap, regular_controls
from ...verification._replay import Standard
from ...verification._verdict import Verdict
from .._settings import REFINING
from ..programs._layout import Iterate
from ._sharing import mended


def tamed(mesh: Mesh, best: np.ndarray, bounds: tuple[np.ndarray, np.ndarray]) -> Piecewise:
    """Where H is all but linear the minimisers leap, and the polynomial through them would swing across the bounds."""
    plain = np.clip(best, *bounds)
    swing = np.abs(np.clip(densely(mesh, best), *bounds) - np.clip(densely(mesh, plain), *bounds)).mean(axis=1)
    tame = swing <= np.ptp(plain, axis=1) / 4 + REFINING.ragged * np.ptp(plain, axis=(0, 1))
    return mesh.curve(np.where(tame[:, None], best, plain), bounds)


def own_gap(iterate: Iterate) -> Gap | None:
    """From the iterate's controls to the minimiser of H. None where a constraint binds, which that might break."""
    lagrangian = iterate.lagrangian
    with np.errstate(all="ignore"):
        regular = regular_controls(lagrangian, iterate.size)
        if iterate.multipliers.prices.any() or not regular.any() or lagrangian.rests_on_a_corner:
            return None
        return convex_gap(lagrangian, lagrangian.z[lagrangian.transcription.u], lagrangian.slopes, regular)


def published(iterate: Iterate, standard: Standard) -> Piecewise:
    """The iterate's policy."""
    controls = iterate.course.controls
    assert controls.bounds is not None
    with np.errstate(all="ignore"):
        if (gap := own_gap(iterate)) is not None:
            controls = tamed(iterate.layout.mesh, gap.best, controls.bounds)
        return mended(iterate.lagrangian.transcription.definition, iterate, controls, standard)


def raggedness(u: np.ndarray, best: np.ndarray, bounds: tuple[np.ndarray, np.ndarray], tol: float) -> np.ndarray:
    """By interval, how far the controls are from the `best`, as a multiple of what a figure would show."""
    best = np.clip(best, *bounds)
    visible = REFINING.ragged * max(tol / 1e-6, 1) ** 0.5 * np.abs(best).max(axis=(0, 1))
    return np.asarray((np.abs(best - u)[:, 1:] / (visible + np.finfo(float).tiny)).max(axis=(1, 2)))


def polished(verdict: Verdict) -> Piecewise | None:
    """The minimiser of H along the replay, if the policy is visibly off it, and all but optimal."""
    evidence = verdict.evidence
    bounds = verdict.replay.policy.controls.bounds
    tol = verdict.replay.standard.tol
    if evidence is None or bounds is None or verdict.error > REFINING.pass_gain * tol:
        return None
    expansion = evidence.expansion
    if not expansion.separable.any() or expansion.lagrangian.limits.any():
        return None
    u = expansion.transcription.z[expansion.transcription.u]
    # In a phase of no length H has no minimiser.
    lasting = (expansion.lagrangian.curvatures > 0).any(axis=1, keepdims=True)
    best = np.where(expansion.separable & lasting, evidence.gap.best, u)
    with np.errstate(over="ignore"):
        ragged = (raggedness(u, best, bounds, tol) > 1).any()
    return tamed(expansion.mesh, best, bounds) if ragged else None

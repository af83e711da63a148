"""Controls fit to publish. The cost hardly feels the shape of a small control, but a figure shows it.

Where H is strictly convex in a control, its minimiser along the costates is more accurate than the spline: Hager
(2000). Clipping that minimiser at the bounds also puts each kink in place, with no edge there.

Here `u` and `minimisers` are by point and control, and the minimisers take no account of the bounds.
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
from ._sharing import projected_controls

_MAX_OVERSHOOT = 0.25  # of a control's range in an interval: how far, on average, clipping last may move its curve


def published_controls(iterate: Iterate, standard: Standard) -> Piecewise:
    """The policy that is made of an iterate: the minimiser of H where that is safe, projected on to shared limits."""
    controls = iterate.course.controls
    assert controls.bounds is not None
    with np.errstate(all="ignore"):
        gap = hamiltonian_gap(iterate)
        if gap is not None:
            controls = clipped_curve(iterate.layout.mesh, gap.best, controls.bounds)
        return projected_controls(iterate.lagrangian.transcription.definition, iterate, controls, standard)


def hamiltonian_gap(iterate: Iterate) -> Gap | None:
    """From the iterate's controls to the minimiser of H. None where a constraint binds, which that might break."""
    lagrangian = iterate.lagrangian
    with np.errstate(all="ignore"):
        regular = regular_controls(lagrangian, iterate.cost_size)
        if iterate.multipliers.prices.any() or not regular.any() or lagrangian.rests_on_a_corner:
            return None
        u = lagrangian.z[lagrangian.transcription.u]
        return convex_gap(lagrangian, u, lagrangian.slopes, regular)


def polished_controls(verdict: Verdict) -> Piecewise | None:
    """The minimiser of H along the replay, if the policy is all but optimal, and yet visibly off that."""
    evidence = verdict.evidence
    bounds = verdict.replay.policy.controls.bounds
    tol = verdict.replay.standard.tol
    if evidence is None or bounds is None or verdict.error > REFINING.max_polished_error * tol:
        return None
    expansion = evidence.expansion
    if not expansion.separable.any() or expansion.lagrangian.limit_multipliers.any():
        return None

    u = expansion.transcription.z[expansion.transcription.u]
    # In a phase of no length H has no minimiser.
    has_minimiser = (expansion.lagrangian.curvatures > 0).any(axis=1, keepdims=True)
    minimisers = np.where(expansion.separable & has_minimiser, evidence.gap.best, u)
    with np.errstate(over="ignore"):
        deviations = visible_deviations(u, minimisers, bounds, tol)
    if not (deviations > 1).any():
        return None
    return clipped_curve(expansion.mesh, minimisers, bounds)


def clipped_curve(mesh: Mesh, minimisers: np.ndarray, bounds: tuple[np.ndarray, np.ndarray]) -> Piecewise:
    """The polynomials through the `minimisers`, clipped at the bounds.

    Where H is all but linear the minimisers leap, and their polynomial would overshoot across the bounds. There they
    are clipped before they are interpolated.
    """
    clipped = np.clip(minimisers, *bounds)
    clipped_last = np.clip(densely(mesh, minimisers), *bounds)
    clipped_first = np.clip(densely(mesh, clipped), *bounds)
    overshoot = np.abs(clipped_last - clipped_first).mean(axis=1)

    local_range = np.ptp(clipped, axis=1)
    whole_range = np.ptp(clipped, axis=(0, 1))
    is_smooth = overshoot <= _MAX_OVERSHOOT * local_range + REFINING.visible_deviation * whole_range
    return mesh.curve(np.where(is_smooth[:, None], minimisers, clipped), bounds)


def visible_deviations(
    u: np.ndarray, minimisers: np.ndarray, bounds: tuple[np.ndarray, np.ndarray], tol: float
) -> np.ndarray:
    """By interval: how far the controls are from the `minimisers`, as a multiple of what a figure would show."""
    clipped = np.clip(minimisers, *bounds)
    # A curve is less accurate than its cost, by a square root.
    looseness = max(tol / REFINING.visible_at_tol, 1) ** 0.5
    visible = REFINING.visible_deviation * looseness * np.abs(clipped).max(axis=(0, 1))
    at_nodes = np.abs(clipped - u)[:, 1:]
    return np.asarray((at_nodes / (visible + np.finfo(float).tiny)).max(axis=(1, 2)))

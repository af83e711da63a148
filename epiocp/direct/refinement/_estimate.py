"""Where an iterate's error lies: residuals between the nodes, weighted by what they cost."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...modeling._definition import Definition
from ...modeling._functions import call
from ...simulation._piecewise import SAMPLES, Piecewise, interpolation, lobatto, quadrature, sample_times
from ..collocation._kernels import Kernel, kernels
from ..collocation._mesh import Iterate
from ..collocation._radau import CONSTANT, tables
from ._mixed import fitted_multipliers, kinked, riding


class Estimate(NamedTuple):
    """By interval, in units of the cost unless said otherwise."""

    defect: np.ndarray  # signed: what the true dynamics would add to the Lagrangian
    gap: np.ndarray  # (intervals, controls): what a better control could still save
    slack: np.ndarray  # what is lost or gained where an active constraint is not quite met
    drift: np.ndarray  # the relative error that the states gather
    target: np.ndarray  # (intervals, samples, controls): the minimiser of H, were there no bounds
    touch: np.ndarray  # where on [0, 1] the path touches a constraint and leaves it again; else NaN
    pinned: np.ndarray  # whether it runs along a constraint on the states throughout
    corners: np.ndarray  # (intervals, controls): whether a corner makes the control break a constraint
    riding: np.ndarray  # (intervals, controls): whether it follows a constraint that has both it and states

    @property
    def total(self) -> np.ndarray:
        return np.abs(self.defect) + self.gap.sum(axis=1) + self.slack


def sampled(definition: Definition, kernel: Kernel, p: np.ndarray, edges: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """A kernel of (t, regime) at the samples of each segment."""
    regimes = np.repeat(definition.functions.regime((edges[:-1] + edges[1:]) / 2), SAMPLES, axis=0)
    data = np.column_stack([sample_times(edges).ravel(), regimes])
    return call(kernel.mapped("value", len(data)), inputs, data, p)[0].reshape(*inputs.shape[:2], kernel.outputs)


def probe(
    definition: Definition, p: np.ndarray, edges: np.ndarray, x: np.ndarray, u: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At the samples of each segment: (f, L, integrands, path constraints), ∂H/∂u and ∂²H/∂u²."""
    y = sampled(definition, kernels(definition).probe, p, edges, np.concatenate([x, u, weights], axis=2))
    count, m = weights.shape[2], u.shape[2]
    return y[..., :count], y[..., count : count + m], y[..., count + m :]


def saving(
    u: np.ndarray, first: np.ndarray, second: np.ndarray, box: tuple[np.ndarray, np.ndarray], limit: Any = np.inf
) -> np.ndarray:
    """How far H falls by a Newton step in each control that stays in the box and is no longer than `limit`."""
    reach = np.abs(np.clip(-first / np.where(second > 0, second, 1e-300), box[0] - u, box[1] - u))
    limit = np.minimum(limit, np.where(np.isfinite(box[1] - box[0]), np.inf, np.abs(u).max(axis=(0, 1))))
    reach = np.minimum(reach, limit)
    falls = [reach * (np.abs(first) - np.maximum(second, 0) * reach / 2)]
    if (second < 0).any():  # a concave H may be lower at the far bound, though it rises at first
        falls += [(second < 0) * (u - bound) * (first + second * (bound - u) / 2) for bound in box]
    # A derivative may be undefined at a single instant, such as the start.
    return np.nan_to_num(falls, posinf=0, neginf=0).max(axis=0)


def bound_side(controls: Piecewise, samples: np.ndarray) -> np.ndarray:
    """By interval and control: -1 if it rests on its lower bound throughout, 1 on its upper, else 0."""
    assert controls.bounds is not None
    lower, upper = controls.bounds
    near = 1e-4 * np.ptp(samples, axis=(0, 1)) + 1e-7 * np.where(np.isfinite(upper - lower), upper - lower, 0)
    return (samples.min(axis=1) >= upper - near).astype(int) - (samples.max(axis=1) <= lower + near)


def _touches(excess: np.ndarray) -> np.ndarray:
    """`Estimate.touch`, from the constraints' excess at the samples."""
    touch, grid = np.full(len(excess), np.nan), np.linspace(0, 1, 129)
    for j in range(excess.shape[2]):
        dense = excess[:, :, j] @ interpolation(SAMPLES, grid).T
        top, place = dense.max(axis=1), grid[dense.argmax(axis=1)]
        alone = (top > 0) & (dense.min(axis=1) < -8 * top) & (place > 0) & (place < 1)
        touch = np.where(alone, place, touch)
    return touch


def _steps(u: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """By interval and control, the larger of its discontinuities at those of its edges that are `counted`."""
    steps, padding = np.abs(u[1:, 0] - u[:-1, -1]) * counted[:, None], np.zeros((1, u.shape[2]))
    return np.maximum(np.vstack([padding, steps]), np.vstack([steps, padding]))


def _doubt(iterate: Iterate, u: np.ndarray, pinned: np.ndarray) -> np.ndarray:
    """How wrong each control can be. Off its bounds, one of few coefficients is about as wrong as discontinuous."""
    doubt = _steps(u, np.ones(len(u) - 1))
    # Along an active constraint it is that constraint's slack that tells, since the control must follow it.
    doubt += ((iterate.mesh.shapes != CONSTANT) & ~pinned[:, None]) * 1e-3 * np.ptp(u, axis=(0, 1))
    return np.where(iterate.mesh.stepwise & (bound_side(iterate.controls, u) == 0), doubt, np.inf)


def estimate(definition: Definition, iterate: Iterate) -> Estimate:
    k, mesh, table, known = kernels(definition), iterate.mesh, tables(), iterate.multipliers
    assert known is not None and iterate.controls.bounds is not None
    x, u, costates = iterate.states.values, iterate.controls.on(mesh.edges), known.costates.values
    n, totals = x.shape[2], known.others[k.kinds["total"]]
    prices = np.broadcast_to(np.append(1.0, totals), (*x.shape[:2], 1 + len(totals)))
    density = mesh.padded(known.path / (mesh.weights * mesh.widths[mesh.owner])[:, None])
    nearest = np.abs(table.points[mesh.degrees, None, 1:] - lobatto(SAMPLES)[:, None]).argmin(axis=2)
    stepwise = np.take_along_axis(density, nearest[:, :, None], axis=1)
    smooth = table.spread[mesh.degrees] @ density
    y, first, second = probe(definition, iterate.p, mesh.edges, x, u, np.concatenate([costates, prices, smooth], 2))

    def integral(values: np.ndarray) -> np.ndarray:
        return (quadrature(SAMPLES) @ values) * mesh.widths[:, None]

    residual = y[..., :n] - (table.differentiation @ x) / mesh.widths[:, None, None]
    defect = integral(costates * residual).sum(axis=1)
    defect += (integral(y[..., n : n + 1 + len(totals)]) - known.running) @ prices[0, 0]
    size = np.abs(x).max(axis=1)
    size = np.where(definition.nonnegative[k.active], size + 1e-9 * size.max(axis=0), size.max(axis=0))
    drift = (np.abs(integral(residual)) / np.maximum(size, 1e-300)).max(axis=1)
    excess, box = y[..., n + 1 + len(totals) :], iterate.controls.bounds
    spread = np.abs(excess).max(axis=1)
    pinned = (spread < 3e-3 * spread.max(axis=0))[:, ~k.path_controls.any(axis=1)].any(axis=1)
    limit = _doubt(iterate, u, pinned)[:, None]
    savings, prices_paid = saving(u, first, second, box, limit) * ~definition.held, np.abs(stepwise * excess)
    corners = np.zeros(mesh.shapes.shape, dtype=bool)
    if k.path_controls.any():

        def slope(multipliers: np.ndarray) -> np.ndarray:
            return probe(definition, iterate.p, mesh.edges, x, u, np.dstack([costates, prices, multipliers]))[1]

        for fitted in fitted_multipliers(k, u, box, slope, smooth, excess):
            other = saving(u, slope(fitted), second, box, limit) * ~definition.held
            paid = np.where(k.path_controls.any(axis=1), np.abs(fitted * excess), prices_paid)
            better = (other.sum(axis=2) + paid.sum(axis=2) < savings.sum(axis=2) + prices_paid.sum(axis=2))[..., None]
            savings, prices_paid = np.where(better, other, savings), np.where(better, paid, prices_paid)
        corners = kinked(k, u, box, excess)
        # The costates follow the program's multipliers, and can make a sawtooth look optimal. Its steps betray it.
        steps = _steps(u, ~np.isin(mesh.edges[1:-1], definition.schedule.breaks)) * ~mesh.stepwise
        savings = np.maximum(savings, np.nan_to_num(second, posinf=0) * steps[:, None] ** 2 / 12)
    gap, slack = integral(savings), integral(prices_paid).sum(axis=1)
    target = u - first / np.where(second > 0, second, 1e-100)
    errors = [np.where(np.isfinite(part), part, 1e300) for part in (defect, gap, slack, drift)]
    return Estimate._make([*errors, target, _touches(excess), pinned, corners, riding(k, excess)])

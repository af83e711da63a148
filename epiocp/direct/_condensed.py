"""Sequential quadratic programming on the controls alone, for a program of many states whose answer is nearly known.

One control that caps a hundred draws leaves a few hundred true unknowns among 100,000. The collocation equations give
the states' response to each, once. Every step is then a small dense program, solved by DAQP's active set method.
It gives up at the first sign of trouble, and IPOPT takes over.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from ._ipopt import SOLVED
from ._job import Job
from .collocation._nlp import Answer, Assembly, Nlp

_FEWEST_STATES = 20  # for each other unknown. With fewer, IPOPT's sparse factorisation is as quick.
_LARGEST = 4e7  # entries of the states' response: 320 MB
_MOST_STEPS = 12
_STALE = 0.3  # a step that is more than this share of the last shows that the response must be found again
_DIVERGING = 3  # times the last step
_SETTLED = 1e-3  # of `tol`: what a step may still change, which goes as its square
_LONGEST_STEP = 1.0  # in the program's units: a longer one has left the neighbourhood of the guess
_NEAR = 0.02  # in the same units: a row with more room than this, before and after a step, is left out of it
_CHARGES = (0, 1, 4, 16, 64, 256)  # times a limit's multiplier
_RESTING = 1e-4  # and an unknown this near a bound rests on it
_COLUMNS = 32  # that are treated together, to spare memory


def suits(nlp: Nlp, states: int) -> bool:
    """The first `states` unknowns are the states, and as many first rows their equations."""
    others = nlp.width - states
    return others > 0 and states >= _FEWEST_STATES * others and states * others <= _LARGEST


def _matrix(pattern: Assembly, entries: np.ndarray, height: int, width: int) -> Any:
    from scipy.sparse import csc_array

    starts = np.searchsorted(pattern.columns, np.arange(width + 1)).astype(np.int32)
    return csc_array((entries, pattern.rows.astype(np.int32), starts), (height, width))


class _Model:
    """The program near `z`, with the states eliminated. `pushes` hold the other unknowns on their bounds.

    Raises `LinAlgError` unless it is strictly convex along the limits that bind.
    """

    def __init__(self, nlp: Nlp, z: np.ndarray, multipliers: np.ndarray, pushes: np.ndarray, p: np.ndarray) -> None:
        from scipy.sparse import triu
        from scipy.sparse.linalg import splu

        (first, second), states = nlp.derivatives(z, multipliers, p), nlp.width - len(pushes)
        jacobian = _matrix(nlp.jacobian, first, nlp.height + 1, nlp.width)
        upper, equations = _matrix(nlp.hessian, second, nlp.width, nlp.width), jacobian[:states]
        self.hessian, self.limits = (upper + triu(upper, 1).T).tocsr(), jacobian[states:-1].tocsr()
        self.factors = splu(equations[:, :states], permc_spec="NATURAL", diag_pivot_thresh=0.01)
        count = nlp.width - states
        self.response, self.curvature = np.empty((nlp.width, count)), np.empty((count, count))
        self.response[states:] = np.eye(count)
        groups = [slice(first, first + _COLUMNS) for first in range(0, count, _COLUMNS)]
        for group in groups:
            self.response[:states, group] = -self.factors.solve(equations[:, states:][:, group].toarray())
        for group in groups:
            self.curvature[:, group] = self.response.T @ (self.hessian @ self.response[:, group])
        # Charging for a step across those limits makes it convex throughout, and changes no answer.
        priced = np.flatnonzero(multipliers[states:] > 1e-3 * multipliers[states:].max(initial=0))
        across = np.sqrt(multipliers[states + priced, None]) * (self.limits[priced] @ self.response)
        charge = across.T @ across + np.diag(np.abs(pushes))
        scale = np.sqrt(np.abs(np.diag(self.curvature)) + np.diag(charge) + 1e-300)
        for weight in _CHARGES:
            if np.linalg.eigvalsh((self.curvature + weight / 2 * charge) / scale / scale[:, None])[0] > 1e-9:
                self.curvature += weight * charge
                return
        raise np.linalg.LinAlgError


def _quadratic(
    curvature: np.ndarray, slope: np.ndarray, box: list[np.ndarray], normals: np.ndarray, sides: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The minimiser, and the multipliers of its rows and of its bounds."""
    (rows, count), dense = normals.shape, ca.Sparsity.dense
    options = {"error_on_fail": False, "daqp": {"primal_tol": 1e-10, "iter_limit": 20 * count + 1000}}
    buffer, run = ca.conic("step", "daqp", {"h": dense(count, count), "a": dense(rows, count)}, options).buffer()
    inputs = [np.ascontiguousarray(part) for part in (curvature, slope, normals.T, *sides, *box)]
    outputs = {0: np.zeros(count), 2: np.zeros(rows), 3: np.zeros(count)}
    for index, array in enumerate(inputs):
        if array.size:
            buffer.set_arg(index, array.data)
    for index, array in outputs.items():
        if array.size:
            buffer.set_res(index, array.data)
    run()
    if not buffer.stats()["success"]:
        raise np.linalg.LinAlgError
    return outputs[0], outputs[2], outputs[3]


def _step(
    model: _Model, z: np.ndarray, gradient: np.ndarray, rows: np.ndarray, bounds: tuple[np.ndarray, ...]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The change of `z`, and the multipliers of the limits and of the bounds. `gradient` leaves out the limits."""
    n = model.factors.shape[0]
    lower, upper, floors, ceilings = (side[n:] for side in bounds)
    mending = np.append(-model.factors.solve(rows[:n]), np.zeros(len(lower)))  # what the equations alone ask for
    slope, limited = model.response.T @ (gradient + model.hessian @ mending), rows[n:] + model.limits @ mending
    box, sides = [lower - z[n:], upper - z[n:]], [floors - limited, ceilings - limited]
    near, prices = (sides[1] < _NEAR) | (floors > -np.inf), np.zeros(len(limited))
    while True:
        normals = model.limits[near] @ model.response
        change, prices[near], pushes = _quadratic(model.curvature, slope, box, normals, [side[near] for side in sides])
        change = model.response @ change
        missed = ~near & (model.limits @ change > sides[1])
        if not missed.any():
            return change + mending, prices, np.append(np.zeros(n), pushes)
        near |= missed


def correct(job: Job, nlp: Nlp, start: Answer, p: np.ndarray, bounds: tuple[np.ndarray, ...], n: int) -> Answer | None:
    """`bounds` are the lower and upper ones of the unknowns, then of the rows. The `n` states have none."""
    (lower, upper), model, last = bounds[:2], None, np.inf
    z, multipliers = np.clip(start.z, lower, upper), start.multipliers.copy()
    for step in range(1, _MOST_STEPS + 1):
        job.check_time()
        gradient, rows = nlp.residuals(z, multipliers, p)
        pressing = np.where(lower == upper, 1.0, gradient) * (np.minimum(z - lower, upper - z) < _RESTING)
        try:
            model = model or _Model(nlp, z, multipliers, pressing[n:], p)
            gradient -= model.limits.T @ multipliers[n:]
            change, multipliers[n:], pushes = _step(model, z, gradient, rows, bounds)
        except (np.linalg.LinAlgError, RuntimeError):  # not convex, not feasible, or singular
            return None
        remainder = gradient + model.hessian @ change + model.limits.T @ multipliers[n:]
        multipliers[:n] -= model.factors.solve(remainder[:n], "T")
        z, size = np.clip(z + change, lower, upper), np.abs(change).max()
        if not size < min(_LONGEST_STEP, _DIVERGING * last):
            return None
        if size**2 < _SETTLED * job.tol:
            return Answer(SOLVED, step, z, multipliers, pushes)
        model, last = model if size < _STALE * last else None, size
    return None

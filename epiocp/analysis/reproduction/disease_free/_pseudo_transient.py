"""Where a model comes to rest without infection, for many sets of values at once.

Linearly implicit Euler steps follow the equations closely enough to stay in the start's own basin, and grow into
Newton's steps as the state comes to rest. Arrays have the axes (row, state), with a row for each set of values.
"""

from __future__ import annotations

import numpy as np

from ...._interrupts import check_interrupt
from ...autonomous._stability import reduced
from ...autonomous._system import Frozen, solve_scaled

_STEP_ERROR = 0.02  # of each state, relative to its size
_SLIGHT = 1e-3  # a state that has fallen to this share of its peak need not be followed closely as it falls further
_FOLLOWED, _STEPS = 400, 600  # a cycle would be followed for ever, so the last steps go straight for its centre
_AT_REST, _NEARLY_AT_REST = 1e-14, 1e-9  # a rate, as a share of its terms
_EMPTY, _ENDLESS = 1e-13, 1e30  # a state, as a share of the population
_NEUTRAL = 1e-12  # a rate of growth, as a share of the fastest rate


def _solve(matrices: np.ndarray, sides: np.ndarray) -> np.ndarray:
    rows = np.abs(matrices).max(axis=2)
    rows[rows == 0] = 1
    try:
        return np.linalg.solve(matrices / rows[..., None], (sides / rows)[..., None])[..., 0]
    except np.linalg.LinAlgError:
        return np.array([solve_scaled(a, b, np.ones(len(b))) for a, b in zip(matrices, sides, strict=True)])


def _present(x: np.ndarray, f: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    """The states that hold something or are being filled. Rounding must not bring any other species to life."""
    present = (x != 0) | (f != 0)
    while not present.all() and (more := ~present & ((jacobian != 0) & present[:, None]).any(axis=2)).any():
        present |= more
    return present


def unsteady(
    system: Frozen, x: np.ndarray, u: np.ndarray, p: np.ndarray, laws: np.ndarray, pivots: np.ndarray
) -> np.ndarray:
    """By row, whether the healthy states that are present grow away from `x`, or circle it for ever."""
    among = system.healthy & system.active
    f, _, jacobian = system.linearised_rows(x, u, p)
    jacobian = np.where(np.isfinite(jacobian) & among & among[:, None], jacobian, 0.0)
    present = _present(x, f, jacobian)
    rates = np.linalg.eigvals(reduced(jacobian * (present[:, None] & present[..., None]), among, laws, pivots))
    neutral = _NEUTRAL * np.abs(rates).max(axis=1, initial=0, keepdims=True)
    circling = (rates.real > -neutral) & (np.abs(rates.imag) > neutral / np.sqrt(_NEUTRAL))
    return ((rates.real > neutral) | circling).any(axis=1)


def settle(
    system: Frozen, start: np.ndarray, u: np.ndarray, p: np.ndarray, laws: np.ndarray, pivots: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The state reached from each row of `start`, keeping the sums `laws`, and which of its entries still move."""
    free = np.flatnonzero(system.healthy & system.active)
    checked = np.setdiff1d(free, pivots)
    places = np.searchsorted(free, pivots)
    x = start.copy()
    top = np.abs(start).max(axis=1, keepdims=True)
    top[top == 0] = 1

    def moving(states: np.ndarray, rows: np.ndarray, tol: float) -> np.ndarray:
        f, size = system.rate_rows(states, u[rows], p[rows])
        return ~(np.abs(f) <= tol * size)[:, checked]

    undefined = ~np.isfinite(system.rate_rows(x, u, p)[0]).all(axis=1)  # shares of a group that is empty as yet
    x[:, free] = np.where(undefined[:, None] & (x[:, free] == 0), _ENDLESS**-2 * top, x[:, free])
    # Linear equations that do not grow have one place to go, by whatever path.
    followed = np.full(len(x), True) if system.nonlinear.any() else unsteady(system, x, u, p, laws, pivots)
    step = np.zeros(len(x))
    peak = np.abs(x[:, free])
    rows = np.arange(len(x))
    for count in range(_STEPS):
        check_interrupt()
        here = x[rows]
        f, size, jacobian = system.linearised_rows(here, u[rows], p[rows])
        largest = np.abs(here).max(axis=1, keepdims=True)
        dying = (np.abs(here) < _EMPTY * np.maximum(top[rows], largest)) & ~(np.einsum("kii->ki", jacobian) > 0)
        resting = (np.abs(f) <= _AT_REST * size)[:, checked].all(axis=1)
        if len(emptied := np.flatnonzero((dying & (here != 0)).any(axis=1))):
            cleaned = np.where(dying, 0.0, here)[emptied]
            still = ~moving(cleaned, rows[emptied], _AT_REST).any(axis=1)
            x[rows[emptied[still]]] = cleaned[still]
            resting[emptied[still]] = True
        f = f[:, free]
        block = jacobian[:, free[:, None], free]
        sound = np.isfinite(f).all(axis=1) & np.isfinite(block).all(axis=(1, 2))
        going = ~resting & sound & (largest <= _ENDLESS * top[rows])[:, 0]
        rows = rows[going]
        here = here[going]
        f = f[going]
        block = block[going]
        if not len(rows):
            break

        speed = np.abs(block).max(axis=(1, 2))
        speed[speed == 0] = 1
        step[rows] = np.where(step[rows] == 0, 0.1 / speed, np.minimum(step[rows], _ENDLESS / speed))
        matrices = np.eye(len(free)) / step[rows, None, None] - block
        sides = f.copy()
        matrices[:, places] = laws[:, free]
        sides[:, places] = 0
        trial = here.copy()
        trial[:, free] += _solve(matrices, sides) * _present(here[:, free], f, block)
        negative = (trial < -10 * _EMPTY * largest[going])[:, system.nonnegative].any(axis=1)
        error = np.zeros(len(rows))
        if count < _FOLLOWED and followed[rows].any():
            sides = (system.rate_rows(trial, u[rows], p[rows])[0][:, free] - f) / 2
            sides[:, places] = 0
            # A species that multiplies from next to nothing must be followed however small it is.
            floor = np.where(np.einsum("kii->ki", block) > 0, 0, _SLIGHT * np.maximum(peak[rows], _SLIGHT * top[rows]))
            scale = np.maximum(np.abs(here), np.abs(trial))[:, free] + floor
            errors = np.divide(np.abs(_solve(matrices, np.nan_to_num(sides))), scale, np.zeros_like(f), where=scale > 0)
            error = errors.max(axis=1) / _STEP_ERROR * followed[rows]
        taken = ~negative & (error <= 1)
        x[rows[taken]] = np.where(system.nonnegative, np.maximum(trial, 0), trial)[taken]
        peak[rows] = np.maximum(peak[rows], np.abs(x[rows][:, free]))
        step[rows] *= np.where(negative, 1 / 16, np.clip(0.9 / np.sqrt(np.maximum(error, _AT_REST)), 0.1, 4))
    restless = np.zeros(x.shape, dtype=bool)
    restless[:, checked] = moving(x, np.arange(len(x)), _NEARLY_AT_REST)
    return x, restless

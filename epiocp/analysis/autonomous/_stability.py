"""The spectrum at an equilibrium. Stability and every bifurcation point are read from it, and from nothing else."""

from __future__ import annotations

import numpy as np
from scipy.sparse.csgraph import connected_components

from ._characteristic_roots import roots
from ._system import TRACE, Frozen

# A real part below this share of the largest rate is rounding.
_ROUNDING = 1e-14


def reduced(jacobian: np.ndarray, among: np.ndarray, laws: np.ndarray, pivots: np.ndarray) -> np.ndarray:
    """A Jacobian, or a stack of them, for the disturbances of the states `among` that keep the sums `laws`."""
    kept = np.setdiff1d(np.flatnonzero(among), pivots)
    rows = jacobian[..., kept, :]
    return rows[..., kept] - rows[..., pivots] @ laws[:, kept]


def _jacobian(system: Frozen, x: np.ndarray) -> np.ndarray:
    jacobian = system.linearised(np.where(system.healthy, x, np.maximum(x, TRACE)))[2]
    return np.where(np.abs(jacobian) < 1e-100, 0.0, jacobian)


def spectrum(
    system: Frozen, x: np.ndarray, laws: np.ndarray, pivots: np.ndarray, among: np.ndarray | None = None
) -> np.ndarray:
    """The complex rates at which small disturbances of `x` grow, by falling real part.

    Disturbances keep the conserved sums `laws`. Where the equations have no finite slope the rates are infinite.
    With delays they are the characteristic roots. Only the states `among` are disturbed: by default, all that act.
    """
    among = system.active if among is None else among
    if system.lagged is None:
        slopes = _jacobian(system, x)
    else:
        slopes, lags = system.lagged.linearised(np.where(system.healthy, x, np.maximum(x, TRACE)), system.u, system.p)
        slopes[np.abs(slopes) < 1e-100] = 0.0
    slopes = reduced(slopes, among, laws, pivots)
    if not np.isfinite(slopes).all():
        return np.full(slopes.shape[-1], np.inf + 0j)
    if system.lagged is None:
        return np.sort_complex(np.linalg.eigvals(slopes))[::-1]
    # Each queue, in terms of the states that are left.
    kept = np.setdiff1d(np.flatnonzero(among), pivots)
    own = np.eye(len(x))
    queues = own[[k for queue in system.steady.queues if among[k := system.states.index(queue.name)]]]
    return np.sort_complex(roots(slopes, lags, queues[:, kept] - queues[:, pivots] @ laws[:, kept]))[::-1]


def needs_negatives(system: Frozen, x: np.ndarray, rate: complex) -> bool:
    """Whether the disturbance that grows at `rate` would take some empty compartment below zero.

    Among empty compartments that feed each other, only the fastest disturbance has one sign (Perron and Frobenius).
    """
    empty = np.flatnonzero(system.active & system.nonnegative & (x == 0))
    block = _jacobian(system, x)[np.ix_(empty, empty)]
    count, labels = connected_components(block != 0, connection="strong")
    spectra = [np.sort_complex(np.linalg.eigvals(block[labels == k][:, labels == k])) for k in range(count)]
    near = [np.abs(rates - rate) <= np.sqrt(_ROUNDING) * np.abs(block).max() for rates in spectra]
    return any(marks.any() for marks in near) and not any(marks[-1] for marks in near)


def rounding(rates: np.ndarray) -> float:
    """The real part below which one of `rates` counts as neutral."""
    return _ROUNDING * float(np.abs(rates[np.isfinite(rates)]).max(initial=0))


def is_stable(rates: np.ndarray) -> bool:
    """Whether every small disturbance dies away."""
    return bool((rates.real < -rounding(rates)).all())

"""The characteristic roots of y'(t) = A y(t) + Σ Bᵢ y(t - lagᵢ): the λ at which λ - A - Σ Bᵢ exp(-λ lagᵢ) is singular.

They are the eigenvalues of the operator that moves a history on in time, here collocated at Chebyshev points
(the method of Breda, Maset and Vermiglio). The points are enough to resolve every root that could be unstable.

`jacobians` holds A and then the Bᵢ, with the axes (lag, rate, state). `lags` has a 0 for A.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np
from scipy.linalg import matrix_balance, null_space

from ..._errors import ModelError
from ...simulation._piecewise import interpolation, lobatto
from ._numerics import spectral_radius

# A root λ turns through |λ| × lag radians over a history.
_NEGLIGIBLE_RADIANS = 1e-7  # so short a lag moves no root by more than its collocation would
_LEAST_RADIANS = 10.0  # are resolved even if no root can be unstable
_POINTS_PER_RADIAN = 0.75  # two to a wavelength would be 0.32
_SPARE_POINTS = 14  # beyond those
_SPARE_POWER = 0.25  # below one radian, the spare points fall as this power of the radians
_MOST_ROWS = 1500  # of the dense eigenvalue problem
_TRIAL_BOUNDS = 2.0 ** -np.arange(0, 30, 0.5)  # of the crude bound on the roots, falling


class TooManyRoots(ModelError):
    """A lag is so long beside the rates that the roots which might be unstable cannot all be found."""


def characteristic_roots(jacobians: np.ndarray, lags: np.ndarray, queues: np.ndarray) -> np.ndarray:
    """The leading roots, and others that stand for those which decay faster.

    Each row of `queues` is a sum of states that is constant but for what is waiting in a delay. It makes a root at 0,
    which says only that a history may not match its state, and is left out.
    """
    longest_lag = float(lags.max())
    delayed_states = np.flatnonzero(jacobians[1:].any(axis=(0, 1)))
    crude_bound = spectral_radius(np.abs(jacobians).sum(axis=0))
    bound = _sharper_bound(jacobians, crude_bound)

    if len(delayed_states) and crude_bound * longest_lag > _NEGLIGIBLE_RADIANS:
        points = _point_count(bound * longest_lag, crude_bound * longest_lag)
        if jacobians.shape[1] + points * len(delayed_states) > _MOST_ROWS:
            raise TooManyRoots(
                f"The stability cannot be found: with a lag of {longest_lag:g} and rates up to {bound:.3g}, the "
                f"characteristic roots need a matrix of more than {_MOST_ROWS:,} rows. Simulate near the equilibrium."
            )
        generator = _collocated_generator(jacobians, lags, delayed_states, points)
    else:
        generator = jacobians.sum(axis=0)

    if len(queues):
        generator = _without_queue_roots(generator, queues)
    eigenvalues = np.linalg.eigvals(generator)
    # A growing eigenvalue that is far beyond the bound comes from the collocation, and is no root.
    return eigenvalues[(eigenvalues.real <= 0) | (np.abs(eigenvalues) <= 2 * bound)]


def _sharper_bound(jacobians: np.ndarray, crude_bound: float) -> float:
    """A bound on |λ| for any root that does not decay. Unlike the crude one, it is not inflated by stiffness.

    With the damping d = max(-diag A, 0), such a root has |λ + d| ≥ hypot(|λ|, d). It cannot exist if the other
    couplings, divided by that, have a spectral radius below 1.
    """
    if not crude_bound:
        return crude_bound
    damping = np.maximum(-np.diag(jacobians[0]), 0)
    couplings = np.abs(jacobians).sum(axis=0) - np.diag(damping)
    bound = crude_bound
    for trial in crude_bound * _TRIAL_BOUNDS:
        if spectral_radius(couplings / np.hypot(trial, damping)[:, None]) >= 1:
            break
        bound = trial
    return bound


def _point_count(unstable_radians: float, crude_radians: float) -> int:
    """The collocation points that a history needs, with its two ends."""
    radians = max(unstable_radians, min(crude_radians, _LEAST_RADIANS))
    spare = _SPARE_POINTS * min(radians, 1) ** _SPARE_POWER
    return 2 + math.ceil(_POINTS_PER_RADIAN * radians + spare)


def _collocated_generator(
    jacobians: np.ndarray, lags: np.ndarray, delayed_states: np.ndarray, points: int
) -> np.ndarray:
    """The matrix that gives the rate of change of a history.

    Its unknowns are all the present states, and then the `delayed_states` at each earlier point.
    """
    states = jacobians.shape[1]
    longest_lag = float(lags.max())
    size = states + (points - 1) * len(delayed_states)
    history_columns = np.append(delayed_states, np.arange(states, size))
    generator = np.zeros((size, size))

    # The present states obey the equation, with each delayed value interpolated from the history.
    weights = interpolation(points, lags[1:] / longest_lag)  # (lag, point)
    delayed_terms = np.einsum("lj,lrs->rjs", weights, jacobians[1:, :, delayed_states])  # (rate, point, state)
    generator[:states, :states] = jacobians[0]
    generator[:states, history_columns] += delayed_terms.reshape(states, -1)

    # The earlier values only shift: their rate of change in time is minus their slope by age.
    shift = -_differentiation_matrix(points)[1:] / longest_lag
    generator[states:, history_columns] = np.kron(shift, np.eye(len(delayed_states)))
    return generator


@cache
def _differentiation_matrix(count: int) -> np.ndarray:
    """From a polynomial's values at `lobatto(count)` to its slopes there, by the barycentric formula."""
    points = lobatto(count)
    weights = (-1.0) ** np.arange(count)
    weights[[0, -1]] /= 2
    matrix = weights / weights[:, None] / (points[:, None] - points + np.eye(count))
    return matrix - np.diag(matrix.sum(axis=1))


def _without_queue_roots(generator: np.ndarray, queues: np.ndarray) -> np.ndarray:
    """The generator, restricted to the histories that match the contents of the queues."""
    states = queues.shape[1]
    invariants = queues
    if len(generator) > states:
        # Extend each sum over the history, to a left null vector of the generator.
        from_history = queues @ generator[:states, states:]
        history_weights = -np.linalg.solve(generator[states:, states:].T, from_history.T).T
        invariants = np.hstack([queues, history_weights])
    balanced, (scales, _) = matrix_balance(generator, permute=False, separate=True)
    basis = null_space(invariants * scales)
    return basis.T @ balanced @ basis

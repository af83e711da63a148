"""The multipliers of path constraints that contain controls, fitted at each instant.

A solver imposes such a constraint at more points than a control has coefficients, so its multipliers are right only
on average. Any multiplier of the right sign bounds the loss, and so the verdict may look for a good one.
"""

from __future__ import annotations

import numpy as np

from ._derivatives import Pattern

_ROUNDS = 3  # over constraints that share a control
_NEWTON_STEPS = 30  # each safeguarded by bisection; the function is piecewise linear, so a few are usual


def _balance(
    first: np.ndarray, normal: np.ndarray, give: np.ndarray, room: tuple[np.ndarray, np.ndarray], excess: np.ndarray
) -> np.ndarray:
    """At each point, the least multiplier of 0 or more under which the controls' steps keep the constraint.

    All but `excess` are (points, controls). A control steps by -`give` times its slope, within `room`.
    """

    def left(multiplier: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        wish = -give * (first + multiplier[:, None] * normal)
        step = np.clip(wish, *room)
        return excess + (normal * step).sum(axis=1), (normal**2 * give * (step == wish)).sum(axis=1)

    # Past the multiplier that turns every slope, no control adds to the excess.
    low, high = np.zeros(len(excess)), np.where(normal != 0, -first / normal, 0).max(axis=1).clip(min=0)
    high[left(low)[0] <= 0] = 0
    guess = high / 2
    for _ in range(_NEWTON_STEPS):
        remainder, slope = left(guess)
        low, high = np.where(remainder > 0, guess, low), np.where(remainder > 0, high, guess)
        newton = guess + remainder / slope
        better = np.where((newton >= low) & (newton <= high), newton, (low + high) / 2)
        if (np.abs(better - guess) <= 1e-10 * high).all():
            break
        guess = better
    return better


def fitted_density(
    density: np.ndarray,
    first: np.ndarray,
    give: np.ndarray,
    room: tuple[np.ndarray, np.ndarray],
    excess: np.ndarray,
    normals: tuple[Pattern, np.ndarray],
    equality: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Better densities, (points, path constraints), and ∂H/∂u under them, (points, controls).

    `first` is ∂H/∂u under `density`. `normals` are the derivatives by the controls of the constraints to be fitted.
    """
    (pattern, entries), density, first = normals, density.copy(), first.copy()
    shared = len(set(pattern.columns.tolist())) < len(pattern.columns)
    for i in np.unique(pattern.rows).tolist() * (_ROUNDS if shared else 1):
        own = pattern.rows == i
        columns, normal = pattern.columns[own], entries[:, own]
        bare = first[:, columns] - density[:, i, None] * normal
        limits = (room[0][:, columns], room[1][:, columns])
        slack = 0 * excess[:, i] if equality[i] else np.minimum(excess[:, i], 0)
        density[:, i] = _balance(bare, normal, give[:, columns], limits, slack)
        if equality[i]:
            density[:, i] -= _balance(bare, -normal, give[:, columns], limits, slack)
        first[:, columns] = bare + density[:, i, None] * normal
    return density, first

"""The disease-free state: everybody is made susceptible, and the population is left to settle."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._errors import ModelError
from ._frozen import Frozen, listed, solve_scaled
from ._population import origins


class NoDiseaseFreeState(ModelError):
    """The model cannot rest without infection."""


@dataclass(frozen=True, eq=False)
class DiseaseFree:
    """`x` is where the population comes to rest from `start = gather @ initial`, keeping the sums `laws`.

    `drained` names the susceptibles that are emptied for good on the way.
    """

    x: np.ndarray
    start: np.ndarray
    gather: np.ndarray
    laws: np.ndarray
    pivots: np.ndarray
    drained: list[str]


def _settle(system: Frozen, start: np.ndarray, laws: np.ndarray, pivots: np.ndarray) -> np.ndarray:
    """Implicit Euler steps that grow into Newton's, but never so long as to jump to an unstable state."""
    free = np.flatnonzero(system.healthy & system.active)
    checked = np.setdiff1d(free, pivots)
    x, step = start.copy(), None
    top = np.abs(start).max() or 1.0
    if not np.isfinite(system.linearised(x)[0]).all():  # shares of a group that is empty as yet
        x[free] = np.where(x[free] == 0, 1e-60 * top, x[free])
    for _ in range(400):
        cleaned = np.where(np.abs(x) < 1e-13 * max(top, np.abs(x).max()), 0.0, x)
        for candidate in (cleaned, x):
            if not system.moving(candidate, 1e-14)[checked].any():
                return candidate
        f, _, jacobian = system.linearised(x)
        block = jacobian[np.ix_(free, free)]
        if not np.isfinite(f[free]).all() or not np.isfinite(block).all() or np.abs(x).max() > 1e30 * top:
            break
        speed = np.abs(block).max() or 1.0
        growth = np.linalg.eigvals(block).real.max()
        step = 0.1 / speed if step is None else min(4 * step, 1e30 / speed)
        if growth > 1e-12 * speed:
            step = min(step, 0.5 / growth)
        matrix, rhs = np.eye(len(free)) / step - block, f[free]
        rows = np.searchsorted(free, pivots)
        matrix[rows], rhs[rows] = laws[:, free], 0
        trial = x.copy()
        trial[free] += solve_scaled(matrix, rhs, np.ones(len(free)))
        if (trial[system.nonnegative] < -1e-12 * np.abs(x).max()).any():
            step /= 16
        else:
            x = np.where(system.nonnegative, np.maximum(trial, 0), trial)
    restless = [system.states[k] for k in checked if system.moving(x, 1e-9)[k]]
    if not restless:
        return x
    raise NoDiseaseFreeState(
        f"The model has no disease-free state: with nobody infected, {listed(restless)} never comes to rest. "
        f'Check the births and deaths, or give the state at which R0 is wanted: at={{"{restless[0]}": ...}}.'
    )


def _drained(system: Frozen, roots: np.ndarray, start: np.ndarray, x: np.ndarray) -> list[str]:
    """The susceptibles that end empty because nothing refills them, not because a share happens to be 1."""
    emptied = roots & (start > 0) & (x <= 1e-12 * start)
    if not emptied.any():
        return []
    if x[system.active].any():
        others = np.where(system.healthy & ~emptied, start.max(), 0.0)
        rates = system._rates(others, 0.9 * system.u, 0.9 * system.p)[0].full().ravel()
        emptied &= ~(rates > 0)
    return [system.states[k] for k in np.flatnonzero(emptied)]


def disease_free(system: Frozen, keep: np.ndarray | None = None) -> DiseaseFree:
    """The disease-free state. The states that `keep` marks stay as they start, susceptible or not."""
    gather, roots = origins(system)
    if keep is not None:
        gather[:, keep] = np.eye(len(keep))[:, keep]
    start = gather @ system.initial
    laws, pivots = system.laws(system.healthy & system.active, start)
    x = _settle(system, start, laws, pivots)
    drained = _drained(system, roots, start, x)
    if len(laws) or drained:
        counted = gather[system.active if drained else laws.any(axis=0)].any(axis=0)
        system.check_fixed([system.states[k] for k in np.flatnonzero(counted)])
    rates = system.linearised(start if drained else x)[0]
    for k in system.infected[system.moving(start if drained else x)[system.infected]]:
        if not np.isfinite(rates[k]):
            raise NoDiseaseFreeState(
                f"The equation of `{system.states[k]}` is not a number when nobody is infected. "
                "Look for a division by an empty population."
            )
        controls = zip(system.definition.controls, system.u, strict=True)
        on = ", ".join(f"{name} = {level:g}" for name, level in controls if level)
        raise NoDiseaseFreeState(
            f"The model has no disease-free state{f' with {on}' if on else ''}: with nobody infected, "
            f"`{system.states[k]}` still changes by {rates[k]:.4g} per unit time, so R0 is not defined. "
            "Turn off what feeds it, or see ep.equilibria."
        )
    return DiseaseFree(x, start, gather, laws, pivots, drained)

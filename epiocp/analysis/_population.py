"""Who is susceptible, and where everybody else came from."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ..modeling._functions import call
from ._frozen import TRACE, Frozen


def _generic(system: Frozen) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A state, controls and parameters at which nothing happens to vanish."""
    top = np.abs(system.initial).max() or 1.0
    x = np.where(system.initial > 0, system.initial, 1e-3 * top)
    x[system.infected] = 1e-4 * x[system.healthy].min(initial=top)
    return x, system.typical_controls(), np.where(system.p == 0, 1e-3, 0.97 * system.p)


def _transfers(system: Frozen, infections: ca.SX) -> np.ndarray:
    """`[k, j]`: do people move from j to k, other than by being infected?"""
    model, count = system.original, len(system.states)
    index = {name: k for k, name in enumerate(system.states)}
    moves = np.zeros((count, count), dtype=bool)
    for flow in model._flows:
        if flow.source is not None and flow.target is not None:
            moves[index[flow.target], index[flow.source]] = True
    if not model._equations:
        return moves

    # Equations do not say what is a transfer. It is one if k never gains more than j loses, whatever the
    # parameters; shedding into a reservoir, or counting cases, fails that.
    slopes = system.function([ca.jacobian(system.fn.f - infections, system.fn.x).T])
    x, u, p = _generic(system)
    x[system.infected] = TRACE
    actual = np.nan_to_num(call(slopes, x, u, p)[0])
    found = (actual > 1e-100 + 1e-9 * np.abs(np.diag(actual))) & ~np.eye(count, dtype=bool)
    random = np.random.default_rng(0)
    for _ in range(100):
        trial = call(slopes, x, *(item * 10 ** random.uniform(-3, 0, len(item)) for item in (u, p)))[0]
        found &= ~(trial > -np.diag(trial) * (1 + 1e-6))
    counted_twice = (actual * found).sum(axis=0) > -np.diag(actual) * (1 + 1e-6)
    found[np.ix_(~system.active, counted_twice)] = False
    written = np.isin(system.states, list(model._equations))
    return moves | (found & (written[:, None] | written))


def origins(system: Frozen) -> tuple[np.ndarray, np.ndarray]:
    """The matrix that takes a state to the one with everybody susceptible, and the compartments they are then in.

    Each compartment's people go back to the susceptibles of their own group or species.
    """
    count, fn, model = len(system.states), system.fn, system.original
    infections = ca.SX.zeros(count)
    if model._new_infections is not None or not model._equations:
        infections[system.infected.tolist()] = fn.compile(system.new)
    else:  # equilibria need no new infections to be named: the gains of the infected stand in
        infections[system.infected.tolist()] = fn.f[system.infected.tolist()]
    x, u, p = _generic(system)
    people = system.definition.nonnegative | (not system.definition.nonnegative.any())
    catches = (call(system.function([ca.jacobian(infections, fn.x).T]), x, u, p)[0] > 0) & system.healthy & people
    named = model._new_infections is not None or not model._equations
    moves = _transfers(system, infections if named else ca.SX.zeros(count))
    # What feeds the infected even when there are none, as relapse does, is not catching the infection.
    x[system.infected] = TRACE
    catches &= ~(call(system.function([ca.jacobian(infections, fn.x).T]), x, u, p)[0] > 1e-100)
    susceptible = catches.any(axis=0)
    moves = (moves | catches) & people[:, None]

    gather, roots = np.zeros((count, count)), np.zeros(count, dtype=bool)
    placed = roots.copy()
    # The recovered may be infected again, but they are not who "susceptible" means if there is anybody else.
    naive = susceptible & ~moves[:, system.infected].any(axis=1)
    for seeds in (np.flatnonzero(naive), *np.flatnonzero(susceptible & ~naive)[:, None]):
        seeds = seeds[~placed[seeds]]
        roots[seeds] = placed[seeds] = True
        gather[seeds, seeds] = 1
        while (reached := ~placed & moves[:, placed].any(axis=1)).any():
            for k in np.flatnonzero(reached):
                sources = gather[:, moves[k] & placed].any(axis=1)
                shares = sources * np.abs(system.initial) if system.initial[sources].any() else sources
                gather[:, k] = shares / shares.sum()
            placed |= reached
    alone = np.flatnonzero(~placed & system.healthy)
    gather[alone, alone] = 1
    return gather, roots

"""Who is susceptible, and where everybody else came from."""

from __future__ import annotations

import casadi as ca
import numpy as np
from scipy.sparse.csgraph import connected_components

from ....modeling._functions import call
from ...autonomous._system import TRACE, Frozen


def generic(system: Frozen) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A state, controls and parameters at which nothing happens to vanish."""
    top = np.abs(system.initial).max() or 1.0
    x = np.where(system.initial > 0, system.initial, 1e-3 * top)
    x[system.infected] = 1e-4 * x[system.healthy].min(initial=top)
    return x, system.typical_controls(), np.where(system.p == 0, 1e-3, 0.97 * system.p)


def _transfers(system: Frozen, infections: ca.SX) -> np.ndarray:
    """`[k, j]`: do people move from j to k, other than by being infected?"""
    model = system.original
    count = len(system.states)
    index = {name: k for k, name in enumerate(system.states)}
    moves = np.zeros((count, count), dtype=bool)
    for flow in model.flows:
        if flow.source is not None and flow.target is not None:
            moves[index[flow.target], index[flow.source]] = True
    if not model.equations:
        return moves

    # Equations do not say what is a transfer. It is one if k never gains more than j loses, whatever the
    # parameters; shedding into a reservoir, or counting cases, fails that.
    slopes = system.function([ca.jacobian(system.fn.f - infections, system.fn.x).T])
    x, u, p = generic(system)
    x[system.infected] = TRACE
    actual = np.nan_to_num(call(slopes, x, u, p)[0])
    found = (actual > 1e-100 + 1e-9 * np.abs(np.diag(actual))) & ~np.eye(count, dtype=bool)
    random = np.random.default_rng(0)
    for _ in range(100):
        trial = call(slopes, x, *(item * 10 ** random.uniform(-3, 0, len(item)) for item in (u, p)))[0]
        found &= ~(trial > -np.diag(trial) * (1 + 1e-6))
    counted_twice = (actual * found).sum(axis=0) > -np.diag(actual) * (1 + 1e-6)
    found[np.ix_(~system.active, counted_twice)] = False
    written = np.isin(system.states, list(model.equations))
    return moves | (found & (written[:, None] | written))


def origins(system: Frozen) -> tuple[np.ndarray, np.ndarray]:
    """The matrix that takes a state to the one with everybody susceptible, and the compartments they are then in.

    Each compartment's people go back to the susceptibles of their own group or species. What a predator eats
    has not moved to it: a compartment that gains nothing while it is empty is a species of its own.
    """
    count = len(system.states)
    fn = system.fn
    model = system.original
    infections = ca.SX.zeros(count)
    if model.new_infections is not None or not model.equations:
        infections[system.infected.tolist()] = fn.compile(system.new)
    else:  # equilibria need no new infections to be named: the gains of the infected stand in
        infections[system.infected.tolist()] = fn.f[system.infected.tolist()]
    x, u, p = generic(system)
    people = system.definition.nonnegative | (not system.definition.nonnegative.any())
    catches = (call(system.function([ca.jacobian(infections, fn.x).T]), x, u, p)[0] > 0) & system.healthy & people
    named = model.new_infections is not None or not model.equations
    moves = _transfers(system, infections if named else ca.SX.zeros(count))
    # What feeds the infected even when there are none, as relapse does, is not catching the infection.
    x[system.infected] = TRACE
    catches &= ~(call(system.function([ca.jacobian(infections, fn.x).T]), x, u, p)[0] > 1e-100)
    susceptible = catches.any(axis=0)
    moves = (moves | catches) & people[:, None]

    full = generic(system)[0]
    slopes = system.linearised_rows(full[None], u[None], p[None])[2][0]

    def open_moves(placed: np.ndarray) -> np.ndarray:
        """The moves out of `placed` that go on while everything else is empty."""
        bare = system.linearised_rows(np.where(placed, full, 0.0)[None], u[None], p[None])[2][0]
        return moves & placed & ~((bare == 0) & (slopes != 0) & system.healthy[:, None])

    gather = np.zeros((count, count))
    roots = np.zeros(count, dtype=bool)
    placed = roots.copy()
    # The recovered may be infected again, but they are not who "susceptible" means if there is anybody else.
    naive = susceptible & ~moves[:, system.infected].any(axis=1)
    for seeds in (np.flatnonzero(naive), *np.flatnonzero(susceptible & ~naive)[:, None]):
        seeds = seeds[~placed[seeds]]
        roots[seeds] = placed[seeds] = True
        gather[seeds, seeds] = 1
        while len(seeds) and (reached := ~placed & (links := open_moves(placed)).any(axis=1)).any():
            for k in np.flatnonzero(reached):
                sources = gather[:, links[k]].any(axis=1)
                shares = sources * np.abs(system.initial) if system.initial[sources].any() else sources
                gather[:, k] = shares / shares.sum()
            placed |= reached
    alone = np.flatnonzero(~placed & system.healthy)
    gather[alone, alone] = 1
    return gather, roots


def gathered(gather: np.ndarray, initial: np.ndarray) -> np.ndarray:
    """`gather` applied to each row of `initial`, with the shares of several origins by that row's own sizes."""
    sizes = np.abs(initial)
    sources = gather > 0
    totals = sizes @ sources
    shared = np.divide(initial, totals, out=np.zeros_like(initial), where=totals > 0)
    alone = sources.sum(axis=0) == 1
    return sizes * ((shared * ~alone) @ sources.T) + (initial * (alone | (totals == 0))) @ gather.T


def other_species(system: Frozen, gather: np.ndarray) -> list[np.ndarray]:
    """The sets of states, such as a predator's, that the infection never enters and that stay empty once they are."""
    x, u, p = (item[None] for item in generic(system))
    hosts = gather[gather[:, system.infected].any(axis=1)].any(axis=0)
    others = system.healthy & system.active & system.nonnegative & ~hosts
    feeds = (system.linearised_rows(x, u, p)[2][0] > 0) & others & others[:, None]
    labels = connected_components(feeds, connection="strong")[1]
    groups = [labels == label for label in np.unique(labels[others])]
    return [group for group in groups if not system.rate_rows(x * ~group, u, p)[0][0, group].any()]

"""Who is susceptible, and from which susceptibles the people in every other compartment came.

A state is susceptible if new infections grow with it. The moves of people, by infection and by transfers, make a
directed graph, and a breadth-first search from the susceptibles gives each compartment its origins. Flows state their
transfers; those of plain equations are inferred from the signs and sizes of slopes at a generic point.

A matrix of moves has the axes (to, from).
"""

from __future__ import annotations

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ....modeling._functions import call
from ...autonomous._generic import generic_state, generic_system
from ...autonomous._numerics import mask_of
from ...autonomous._system import TRACE_SLOPE, AutonomousSystem

_LEAST_TRANSFER = 1e-9  # of a state's own rate of loss: a smaller gain from it is rounding
_BALANCE_SLACK = 1 + 1e-6  # a gain may exceed the matching loss by this factor, for rounding
_TRIALS = 100  # random sets of controls and parameters, at all of which a transfer must balance
_TRIAL_DECADES = 3  # by up to which they are made smaller


class SusceptibleOrigins(NamedTuple):
    to_susceptible: np.ndarray  # `[k, j]` is the share of the people in state j who go back to state k
    susceptible: np.ndarray  # by state: whether people go back to it because it is susceptible


def susceptible_origins(system: AutonomousSystem) -> SusceptibleOrigins:
    """Send each compartment's people back to the susceptibles of their own group or species.

    An uninfected state that is not reached from any susceptibles keeps its own.
    """
    graph = _MoveGraph(system)
    count = len(system.states)
    to_susceptible = np.zeros((count, count))
    susceptible = np.zeros(count, dtype=bool)
    has_origins = np.zeros(count, dtype=bool)

    for candidates in graph.susceptibles_by_priority():
        sources = candidates & ~has_origins
        if not sources.any():
            continue
        susceptible |= sources
        has_origins |= sources
        to_susceptible[sources, sources] = 1
        while True:
            moves = graph.moves_from(has_origins)
            reached = ~has_origins & moves.any(axis=1)
            if not reached.any():
                break
            for k in np.flatnonzero(reached):
                origins = to_susceptible[:, moves[k]].sum(axis=1) > 0
                to_susceptible[:, k] = _shares(origins, system.initial)
            has_origins |= reached

    keeps_own = ~has_origins & system.uninfected
    to_susceptible[keeps_own, keeps_own] = 1
    return SusceptibleOrigins(to_susceptible, susceptible)


def all_susceptible(to_susceptible: np.ndarray, initial: np.ndarray) -> np.ndarray:
    """`to_susceptible` applied to each row of `initial`. Several origins share by their sizes in that same row."""
    is_origin = to_susceptible > 0  # (origin, state)
    has_one_origin = is_origin.sum(axis=0) == 1
    sizes = np.abs(initial)
    origin_totals = sizes @ is_origin  # (row, state)

    is_shared = ~has_one_origin & (origin_totals > 0)
    per_head_of_origin = np.divide(initial, origin_totals, out=np.zeros_like(initial), where=is_shared)
    shared_by_size = sizes * (per_head_of_origin @ is_origin.T)
    by_fixed_shares = np.where(is_shared, 0.0, initial) @ to_susceptible.T
    return shared_by_size + by_fixed_shares


def _shares(origins: np.ndarray, initial: np.ndarray) -> np.ndarray:
    """Shares in proportion to the initial sizes of the `origins`, or equal ones if they are all empty."""
    sizes = np.abs(initial) if initial[origins].any() else 1.0
    weights = np.where(origins, sizes, 0.0)
    return weights / weights.sum()


class _MoveGraph:
    """The ways in which people move between the states of a system."""

    def __init__(self, system: AutonomousSystem) -> None:
        self._system = system
        self._generic = generic_system(system)
        self._x = generic_state(system)
        self._jacobian = self._generic.linearise(self._x).jacobian

        model = system.model
        infected = system.infected.tolist()
        infections = ca.SX.zeros(len(system.states))
        if model.new_infections is not None or not model.equations:
            infections[infected] = system.fn.compile(system.new_infections)
            other_rates = system.fn.f - infections
        else:
            # Equilibria need no new infections to be named, so the whole rates of the infected stand in.
            infections[infected] = system.fn.f[infected]
            other_rates = system.fn.f

        compartments = system.definition.nonnegative
        holds_people = compartments if compartments.any() else np.ones_like(compartments)
        self._infections = self._infection_moves(infections) & holds_people
        transfers = self._stated_transfers()
        if model.equations:
            transfers |= self._inferred_transfers(other_rates)
        self._moves = (transfers | self._infections) & holds_people[:, None]

    def susceptibles_by_priority(self) -> list[np.ndarray]:
        """Masks of the states that can be infected: first the naive together, and then each recovered one by itself.

        The recovered may be infected again, but they are not who "susceptible" means if there is anybody else.
        """
        can_be_infected = self._infections.any(axis=0)
        follows_infection = self._moves[:, self._system.infected].any(axis=1)
        naive = can_be_infected & ~follows_infection
        recovered = np.flatnonzero(can_be_infected & follows_infection)
        return [naive, *(mask_of(k, len(naive)) for k in recovered)]

    def moves_from(self, occupied: np.ndarray) -> np.ndarray:
        """The moves out of the states `occupied` that go on while everything else is empty.

        What a predator eats has not moved to it: a compartment that gains nothing while it is empty is a species of
        its own.
        """
        jacobian = self._generic.linearise(np.where(occupied, self._x, 0.0)).jacobian
        stops_while_empty = (jacobian == 0) & (self._jacobian != 0) & self._system.uninfected[:, None]
        return self._moves & occupied & ~stops_while_empty

    def _infection_moves(self, infections: Any) -> np.ndarray:
        """Where the new infections of a state grow with an uninfected one."""
        system = self._system
        generic = self._generic
        slopes = system.compile([ca.jacobian(infections, system.fn.x).T])
        (with_infected,) = call(slopes, self._x, generic.u, generic.p)
        (without_infected,) = call(slopes, system.with_trace(self._x), generic.u, generic.p)
        # What feeds the infected even when there are none, as relapse does, is not catching the infection.
        return (with_infected > 0) & ~(without_infected > TRACE_SLOPE) & system.uninfected

    def _stated_transfers(self) -> np.ndarray:
        states = self._system.states
        index = {name: k for k, name in enumerate(states)}
        moves = np.zeros((len(states), len(states)), dtype=bool)
        for flow in self._system.model.flows:
            if flow.source is not None and flow.target is not None:
                moves[index[flow.target], index[flow.source]] = True
        return moves

    def _inferred_transfers(self, rates: Any) -> np.ndarray:
        """The transfers into or out of the states that have equations.

        A gain of k from j is one if k never gains more than j loses, whatever the parameters. Shedding into a
        reservoir, or counting cases, fails that.
        """
        system = self._system
        u = self._generic.u
        p = self._generic.p
        x = system.with_trace(self._x)
        slopes = system.compile([ca.jacobian(rates, system.fn.x).T])
        gains = np.nan_to_num(call(slopes, x, u, p)[0])
        losses = -np.diag(gains)
        transfers = gains > TRACE_SLOPE + _LEAST_TRANSFER * np.abs(losses)
        np.fill_diagonal(transfers, val=False)

        random = np.random.default_rng(0)
        for _ in range(_TRIALS):
            trial_u = u * 10 ** random.uniform(-_TRIAL_DECADES, 0, len(u))
            trial_p = p * 10 ** random.uniform(-_TRIAL_DECADES, 0, len(p))
            (trial_gains,) = call(slopes, x, trial_u, trial_p)
            transfers &= ~(trial_gains > -np.diag(trial_gains) * _BALANCE_SLACK)

        # If a state's transfers add up to more than it loses, a tally counts the same people a second time.
        counted_twice = np.where(transfers, gains, 0.0).sum(axis=0) > losses * _BALANCE_SLACK
        transfers[np.ix_(~system.active, counted_twice)] = False
        has_equation = np.isin(system.states, list(system.model.equations))
        return transfers & (has_equation[:, None] | has_equation)

"""Where the search for the disease-free equilibrium starts: with nobody ever having been infected.

If that equilibrium is isolated, the start only chooses its basin. If there is a continuum of them, as in a closed
population, the start sets the conserved totals, and so chooses one.

Everybody who can be infected, and has not been, stays in place. Everybody else goes back to the susceptibles that they
came from, which a breadth-first search of the `MoveGraph` finds.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...autonomous._numerics import mask_of, reachable
from ...autonomous._system import AutonomousSystem
from ._moves import MoveGraph


class SusceptibleOrigins(NamedTuple):
    to_susceptible: np.ndarray  # `[k, j]` is the share of the people in state j who go back to state k
    susceptible: np.ndarray  # by state: whether people go back to it because it is susceptible
    stands_in_for: np.ndarray  # `[k, j]`: whether j's population still has its susceptibles, if it has people in k
    same_population: np.ndarray  # `[k, j]`: whether people move between them, however indirectly
    may_be_recovered: np.ndarray  # `[k, j]`: whether k keeps its people, although those infected in j recover into it

    def emptied(self, start: np.ndarray, occupied: np.ndarray) -> np.ndarray:
        """The susceptibles that had people at the `start`, and for which nothing that is `occupied` stands in."""
        return self.susceptible & (start > 0) & ~(occupied @ self.stands_in_for)


def susceptible_origins(system: AutonomousSystem) -> SusceptibleOrigins:
    """Send each compartment's people back to the susceptibles of their own group or species.

    An uninfected state that is reached from neither the susceptibles nor the infected keeps its own.
    """
    graph = MoveGraph(system)
    count = len(system.states)
    follows = _follows_infection_of(graph)
    holds_recovered = (follows & ~follows.T & graph.as_susceptible.T).any(axis=1)
    never_infected = graph.can_be_infected & ~holds_recovered

    to_susceptible = np.zeros((count, count))
    placed = np.zeros(count, dtype=bool)
    # One that only seems to hold the recovered, as a predator that eats the infected does, is not reached in time.
    for candidates in [never_infected, *(mask_of(k, count) for k in np.flatnonzero(holds_recovered))]:
        sources = candidates & ~placed
        if sources.any():
            to_susceptible[sources, sources] = 1
            placed = _send_back(graph, to_susceptible, placed | sources, system.initial)
    susceptible = to_susceptible.diagonal() > 0

    # Where the susceptibles are written as the total less the others, emptying a compartment sends its people back.
    placed |= reachable(graph.moves & graph.lowers_infection[:, None], graph.is_infected & ~placed)
    # Those whom a total does not count stay out, or there would be more susceptibles than that total.
    keeps_own = ~placed | graph.outside_totals(system.active & ~placed)
    to_susceptible[:, keeps_own] = np.eye(count)[:, keeps_own]

    receives_recovered = np.count_nonzero(graph.moves[:, system.infected], axis=1) > 0
    may_be_recovered = follows & (susceptible & receives_recovered)[:, None] & ~graph.transfers.T
    # Between two kinds of susceptible that follow each other's infections, neither comes first.
    stands_in_for = graph.as_susceptible | (follows & follows.T)
    return SusceptibleOrigins(to_susceptible, susceptible, stands_in_for, graph.same_population, may_be_recovered)


def _follows_infection_of(graph: MoveGraph) -> np.ndarray:
    """`[k, j]`: whether k is the next compartment in which those who were infected in j can be infected again.

    That alone does not make k the recovered. In an SIS model with a leaky vaccine, S follows the infection of V.
    """
    can_be_infected = graph.can_be_infected
    until_susceptible = graph.moves & ~can_be_infected[:, None]
    follows = np.zeros_like(graph.moves)
    for j in np.flatnonzero(can_be_infected):
        infected_or_immune = reachable(until_susceptible, graph.infections[:, j])
        reached = can_be_infected & graph.moves[:, infected_or_immune].any(axis=1)
        # The vaccinated do not become the recovered because some of the immune are vaccinated too.
        on_recovery = graph.moves[:, infected_or_immune & graph.is_infected].any(axis=1)
        follows[:, j] = reached & (on_recovery | ~graph.transfers[:, j])
    np.fill_diagonal(follows, val=False)
    return follows


def _send_back(graph: MoveGraph, to_susceptible: np.ndarray, placed: np.ndarray, initial: np.ndarray) -> np.ndarray:
    """Fill in `to_susceptible` for all that people reach from the states `placed`. Returns them all, as a mask."""
    while True:
        moves = graph.moves_from(placed)
        reached = ~placed & moves.any(axis=1)
        if not reached.any():
            return placed
        for k in np.flatnonzero(reached):
            origins = to_susceptible[:, moves[k]].sum(axis=1) > 0
            to_susceptible[:, k] = _shares(origins, initial)
        placed = placed | reached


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

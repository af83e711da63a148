"""What IPOPT is asked to solve, in the scaled unknowns z:

    minimise  f(z) + ½ zᵀ Q z  subject to  bounds on z, on the nonlinear rows g(z), and on the linear rows G z

The rows g are the collocation equations, if there are states among the unknowns, and then the limits. G keeps each
`max_change`, and limits how far the arcs stretch. Q is a small regularisation, which is not in the reported cost.
"""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from ...collocation._sparse import Entries, Pattern
from .._settings import REFINING, SOLVING
from ._layout import Layout
from ._scaled import ScaledProgram


class NonlinearRows(Protocol):
    """The rows g and then f, with the entries of their derivatives. They are NaN at a z where there are none."""

    @property
    def jacobian_pattern(self) -> Pattern: ...
    @property
    def hessian_pattern(self) -> Pattern: ...
    def rows(self, z: np.ndarray) -> np.ndarray: ...
    def jacobian(self, z: np.ndarray) -> np.ndarray: ...
    def hessian(self, z: np.ndarray, multipliers: np.ndarray) -> np.ndarray: ...


class Statement(NamedTuple):
    nonlinear: NonlinearRows
    linear: Any  # G, sparse
    regularisation: Any  # Q, sparse
    lower: np.ndarray  # of z
    upper: np.ndarray
    row_lower: np.ndarray  # of g, and then of G z
    row_upper: np.ndarray


def accuracy_for(layout: Layout) -> float:
    """The relative error in the cost that the optimiser may leave."""
    return max(SOLVING.accuracy_share * layout.target, SOLVING.best_accuracy)


def statement_for(program: ScaledProgram, layout: Layout, nonlinear: NonlinearRows, *, state_count: int) -> Statement:
    """`nonlinear` has so many states before the decisions, and as many equations before the limits."""
    decisions = program.decisions
    units = program.units.decisions
    linear = decisions.rows * units
    norms = abs(linear).sum(axis=1)
    linear_count = len(norms)
    linear_in_states = sparse.csr_array((linear_count, state_count))
    regularisation_of_states = sparse.csr_array((state_count, state_count))

    is_equality = program.transcription.equality
    limit_lower = np.where(is_equality, 0, -np.inf)
    # An inequality that can only just be met would leave IPOPT no interior.
    limit_upper = np.where(is_equality, 0, accuracy_for(layout) / SOLVING.constraint_relaxation)
    equations = np.zeros(state_count)
    unbounded = np.full(state_count, np.inf)
    return Statement(
        nonlinear=nonlinear,
        linear=sparse.hstack([linear_in_states, linear / norms[:, None]], format="csr"),
        regularisation=sparse.block_diag([regularisation_of_states, _regularisation(program, layout)], format="csr"),
        lower=np.append(-unbounded, decisions.lower / units),
        upper=np.append(unbounded, decisions.upper / units),
        row_lower=np.concatenate([equations, limit_lower, np.full(linear_count, -np.inf)]),
        row_upper=np.concatenate([equations, limit_upper, decisions.ceilings / norms]),
    )


def _regularisation(program: ScaledProgram, layout: Layout) -> Any:
    """Q for the decisions: the squares of the steps of each control that would ring, and of each switch's shift.

    On a singular arc H is flat in the control, so ringing costs nothing else. A switch at which nothing jumps can
    wander in the same way.
    """
    decisions = program.decisions
    spline = decisions.spline
    pieces = layout.pieces
    # By piece and control. Only a free arc of a switching control has an order between these.
    may_ring = (spline.orders > 1) & (spline.orders < pieces.degree)

    # A step leads to each of these coefficients, from the one before it.
    coefficients = spline.neighbours
    control = spline.controls[coefficients]
    piece_before = spline.owners[coefficients - 1]
    piece_after = spline.owners[coefficients]
    crosses_edge = piece_before < piece_after

    phase_edges = program.transcription.definition.schedule.edges(pieces.edges[-1])
    jump_edges = pieces.nearest_edge(np.append(phase_edges, layout.switches))
    may_jump = np.isin(piece_after, jump_edges) & crosses_edge
    penalised = may_ring[piece_before, control] & may_ring[piece_after, control] & ~may_jump
    # A jump between two pieces counts as many steps as a piece has coefficients, or an arc would become a staircase.
    weights = np.where(crosses_edge, spline.orders[piece_after, control], 1.0)[penalised]
    step_ends = coefficients[penalised]
    switch_shifts = decisions.shifts[: program.transcription.discretisation.motion.switch_count]

    entries = Entries()
    entries.add(step_ends, step_ends, weights)
    entries.add(step_ends, step_ends - 1, -weights)
    entries.add(switch_shifts, switch_shifts)
    steps = entries.matrix(decisions.count, decisions.count)

    # The controls share one allowance, since the verdict counts what all of them lose by it.
    ringing_controls = max(may_ring.any(axis=0).sum(), 1)
    weight = 2 * REFINING.smoothing * layout.target * decisions.count / ringing_controls
    return steps.T @ steps * weight

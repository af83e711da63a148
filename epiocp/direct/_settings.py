"""The thresholds of the direct method. None depends on the problem, and none has units.

A "mismatch" is the difference between a program's cost and that of a simulation of its policy, as a share of the cost.
The "target" of a pass is the relative error in the cost that its mesh is made for.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Descending:
    """The first stage: a reduced program from one start."""

    tol: float = 1e-4  # the target of its program
    corner_rounding: float = 0.05  # of the usual distance from a corner: how far the corner is rounded
    perturbation: float = 0.01  # of each decision's unit, added to a cold start: a symmetric one can be a saddle
    max_mismatch: float = 3e-3  # up to this, the cost of a program is taken for that of its policy
    same_trajectory: float = 0.02  # of the states' sizes: two that are nearer than this are the same


@dataclass(frozen=True)
class Refining:
    """The passes that follow, each on a finer mesh."""

    # The first mesh.
    degree: int = 5  # of the states' polynomials
    e_folds: float = 2.0  # of the fastest state, in one interval
    uniform_intervals: int = 6  # spread evenly over the horizon, for what happens where the states change little
    switching_intervals: int = 20  # the same, if a control may switch
    exact: float = 0.1  # of `tol`: a descent of held controls with a smaller mismatch is judged as it is
    nearly_exact: float = 10  # and one with a smaller mismatch than this only has its degree raised by one

    # When to stop.
    max_passes: int = 20
    max_stalls: int = 4  # passes in a row with no progress. Switches that have moved can take a second pass to settle.
    progress_ratio: float = 0.7  # a pass has progressed if it cuts the shortfall to this share of what it was
    max_unknowns: int = 1_000_000
    max_setback: float = 300  # the factor by which a pass that has diverged may raise the shortfall

    # Whether a program has followed the true equations.
    max_judged_mismatch: float = 0.01  # with more, a policy is replayed but gets no verdict yet
    diverged_mismatch: float = 0.5  # a program that converges with more has found no trajectory
    diverged_breach: float = 0.01  # of a constraint's scale: the same, for a program that has not converged
    harmless_mismatch: float = 3  # times `tol`: a smaller one is not why a pass is worse than the one before

    # The target of the next pass.
    reduction_growth: float = 3  # it is to reduce the error by so many times the factor that the last pass did
    min_reduction: float = 9
    max_reduction: float = 300
    near_tol: float = 3  # times `tol`: an error that is left below this lowers the target, as a stall does
    target_tightening: float = 3  # the factor by which it is then lowered
    state_share: float = 0.2  # of the target: what is allowed for the error of collocation
    control_share: float = 0.1  # and what for the controls' pieces
    acceptable_control_error: float = 0.75  # of `tol`: controls that lose less than this keep their pieces

    # Cutting intervals.
    error_order: float = 3  # errors are taken to fall as this power of an interval's width
    max_parts: int = 4  # into which one pass cuts an interval
    min_width: float = 1e4  # times the rounding of a time: no shorter interval is cut
    max_growth: float = 2  # the factor by which one pass may multiply the intervals
    extra_growth: int = 20  # and it may add so many more, so that a small mesh can grow faster
    max_delay_coupling: int = 8  # intervals on which one may look back across a delay, for each distinct lag

    # Switches.
    switch_accuracy: float = 1e-3  # of the horizon: the pieces beside a switch that cannot move are cut down to this
    freezing_error: float = 30  # times `tol`: with less error than this, the switches may be frozen
    max_arc_growth: float = 3  # the factor by which an arc may grow in one pass
    cautious_arc_growth: float = 1.1  # the same, once a pass has diverged

    # Path constraints. Their slack is measured as a share of their scale.
    inactive_slack: float = 0.1  # where one has more, it is checked only once in an interval
    active_slack: float = 3e-3  # where it has less, it is checked between the nodes too
    dense_checks: int = 24  # in an interval where its next maximum may be anywhere

    # The shape of the controls.
    smoothing: float = 3  # times the target: the penalty on a step of a control across its whole range
    visible_deviation: float = 8e-4  # of a control's largest value: how far it may be from the minimiser of H
    visible_at_tol: float = 1e-6  # that holds up to this `tol`, and grows as the square root of a looser one
    max_polished_error: float = 300  # times `tol`: a policy with more error is not yet replaced by that minimiser


@dataclass(frozen=True)
class Sharing:
    """A limit on many controls that may jump at any time, and the projection of a policy on to it."""

    min_controls: int = 3  # two have a single switch between them, which can move
    degree: int = 6  # of the projected policy
    room_on_bound: float = 0.1  # of its mean room in an interval: what a control is taken to have left on a bound
    max_rounds: int = 30  # of projecting and simulating
    settled_change: float = 0.3  # of the breach that is allowed: the rounds end once the states move the excess less


@dataclass(frozen=True)
class Continuing:
    """The optima between two known ones."""

    max_prediction_error: float = 1e-2  # of the cost: a prediction with more may be in another valley
    max_corrections: int = 3
    max_misfit: float = 0.5  # of the visible deviation: a piece is halved if its polynomial misses by more
    max_halvings: int = 4  # before each correction
    max_samples: int = 200_000  # of the states, in the replays that are judged together


@dataclass(frozen=True)
class Solving:
    """One program."""

    # Which form it takes. The work of a reduced Hessian is nodes × states × decisions².
    cheap_reduced: float = 1e8  # with more work than this, the full program is tried first
    largest_reduced: float = 5e9  # and with more than this, it is the only one
    dense_row_work: float = 10  # IPOPT's sparse algebra takes so many times as long over a dense row as NumPy would

    # Linear algebra.
    many_states: int = 20  # with more, MUMPS does not pivot
    coupled_row_entries: float = 6  # and if the equations read more unknowns on average, METIS orders them
    condensing_ratio: int = 8  # decisions for each state: from here on, static condensation repays its cost

    # IPOPT's termination.
    max_iterations: int = 150  # in a pass
    accuracy_share: float = 0.02  # of the target: what is left for the optimiser
    best_accuracy: float = 1e-13  # what rounding allows
    constraint_relaxation: int = 10  # an inequality is relaxed by the accuracy divided by this
    activity_ratio: float = 300  # under constraints, a bound is active if its multiplier is so many times its slack
    limit_activity_ratio: float = 0.02  # the same for a limit, whose multiplier is otherwise set to 0

    # Scaling, and the starting point.
    state_unit: float = 30  # times a state's size: its unit as an unknown
    central_mu: float = 1e-4  # the barrier parameter at a start on the central path
    max_bound_push: float = 0.1  # of its range: the most by which that start moves a decision off its bound
    lifted_within: float = 0.5  # of the usual distance from a corner: further off, a lift would swamp a small state

    # The reduced program.
    logarithmic_depth: float = 1e-6  # of a limit on compartments: down to this, IPOPT sees their logarithm
    max_step: float = 2  # times the size of the decisions
    first_comparison: int = 12  # trajectories, after which collocation is first compared with a simulation
    simulated_rtol: float = 1e-8  # where the simulator gives the states
    simulated_smoothness: float = 1e-7  # its error between its samples: second derivatives need that little

    # Newton's method, for the states of one of its trajectories.
    max_newton_steps: int = 8
    max_newton_failures: int = 15  # trajectories that it may miss, before the mesh counts as outgrown
    spurious_depth: float = 0.02  # of its peak: a root with a compartment further below 0 is not the true one
    newton_accuracy: float = 1e-8  # of each state
    newton_contraction: float = 0.1  # while its steps shrink by this factor, the old LU factors will do


DESCENDING = Descending()
REFINING = Refining()
SHARING = Sharing()
CONTINUING = Continuing()
SOLVING = Solving()

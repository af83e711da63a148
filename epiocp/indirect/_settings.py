"""The thresholds of the indirect method. None depends on the problem.

"The slack" is `Schedule.slack`, within which two times are the same.
"""

from __future__ import annotations

from dataclasses import dataclass

TINY = 1e-300  # keeps a divisor from 0


@dataclass(frozen=True)
class Starting:
    """The first policies, and the search over starts and final times."""

    steps: int = 48  # over the horizon
    levels: tuple[float, ...] = (0.0, 1.0, 0.5, 0.15)  # of each control's range: the constant policies
    perturbations: tuple[float, ...] = (1e-2, 1e-3, 1e-4, 1e-6)  # of each control's range, tried in turn
    perturbed_cost: float = 1e-2  # of the cost's size: the most by which a perturbation may change it
    negligible_cost: float = 1e-12  # of the largest size of a starting cost: less than this counts as 0
    starts_before_infeasible: int = 3  # a constraint that is out of reach from one start may not be from another
    distinct: float = 10  # times `tol`: optima whose costs are further apart than this are listed separately
    window_margin: float = 1e4  # times the slack: how long after a break the next window of final times begins
    window_tol: float = 1e-4  # to which the windows are compared
    windows_left: int = 4  # bisection stops at so many, and tries them all
    windows_scanned: int = 12  # spread over the whole range, if the one that bisection finds has no extremal
    most_sweeps: int = 4_000  # for one window


@dataclass(frozen=True)
class StepStability:
    """Whether a step can be trusted. Its roughness is a cheap estimate of its relative error."""

    rough: float = 3e-3  # a step with more roughness needs cutting
    untrusted: float = 10 * rough  # and a trial with such a step is rejected
    stable: float = rough / 3  # steps are cut down to this before a descent, which may roughen them
    blown_up: float = 1  # after a step with more than this, the states mean nothing
    typical_floor: float = 1e-3  # of a state's median size: added to the size against which its error is measured
    initial_floor: float = 1e-6  # of the largest initial state: likewise
    near_lag: float = 0.8  # of a lag: a longer step needs cutting, since it may yet stretch beyond the lag
    cutting_rounds: int = 200  # the most, in making the steps stable
    similar_width: float = 0.75  # of the step that blew up: later steps are cut only if they are longer than this
    many_steps: int = 200  # with more, only the steps soon after a blow-up are cut
    steps_after_blow_up: int = 50  # that is so many, or as many as came before it
    shortest: float = 1e3  # times the slack: no shorter step is cut
    most_steps: int = 20_000
    most_values: int = 400_000  # steps × states
    steps_per_phase: int = 4  # so many are allowed in any case, for each break and each lag's length of time


@dataclass(frozen=True)
class Minimising:
    """The minimum of H at single instants, where it has no closed form."""

    scanned: int = 9  # levels across each control's range
    corner_halvings: range = range(4, 44)  # of that range: the ever shorter moves that close in on a corner
    newton_rounds: int = 25
    newton_lengths: tuple[float, ...] = (1, 0.3, 0.03)  # shares of each Newton step, all of which are tried
    settled: float = 1e-3  # of the fall in H so far: a round that brings less is the last
    rounding: float = 1e-15  # of H: a smaller fall is no improvement
    bisections: int = 28  # of the bracket round a change in the sign of ∂H/∂u
    further_bisections: int = 6  # after which the jump in that slope is measured again


@dataclass(frozen=True)
class QuasiNewton:
    """The descent with fixed multipliers. Changes in the merit are relative to its size."""

    memory: int = 25  # secant pairs
    least_secant_curvature: float = 1e-8  # of the model's curvature along a step: a pair with less is left out
    least_curvature: float = 1e-12  # of the merit's size, over the horizon and a control's range squared
    least_corner_distance: float = 1e-9  # of a control's range
    knot_gap: float = 20  # times the slack: the shortest phase. No step may be shorter than the slack itself.
    trials: int = 25  # in one line search
    sufficient_decrease: float = 1e-4  # Armijo's constant
    noise: float = 1e-6  # a smaller rise may be the error of the steps, so the slope decides
    overshoot: float = 0.8  # of the first slope: the steepest rise at which such a trial is accepted
    shrink_range: tuple[float, float] = (0.1, 0.5)  # of the factor that interpolation gives the next trial's length
    shrink_invalid: float = 0.25  # the factor after a trial that could not be evaluated
    least_fall: float = 1e-7  # a sweep that gains less, and does not halve the residual, is idle
    most_idle: int = 40  # such sweeps in a row
    most_sweeps: int = 600
    unbounded_cost: float = 1e30  # times a negligible cost: a cost below minus this has no minimum,
    unbounded_control: float = 1e6  # if a control has passed this too


@dataclass(frozen=True)
class Penalising:
    """The augmented Lagrangian iteration. A miss is how far a constraint is from complementarity."""

    rounds: int = 40
    loosest_goal: float = 1e-5  # for the residual of one descent
    goal_per_miss: float = 1e-4  # times the worst relative miss squared: the goal while the multipliers are far out
    stalled: float = 100  # times its goal: a descent that ends with a larger residual has stalled,
    least_stalled: float = 1e-8  # unless that residual is below this
    most_stalls: int = 2
    barely_binding: float = 1e-2  # of a constraint's scale: with a smaller miss, repeated stalls soften its penalty
    softening: float = 1e-3  # by this factor
    enough_progress: float = 0.25  # of the last miss: if more is left, the penalty grows
    growth: float = 10  # by this factor
    no_progress: float = 0.97  # of the last miss: if more is left, the constraint is stuck
    stuck_rounds: int = 3  # so many in a row show that it cannot be reached,
    overwhelming: float = 1e5  # once the penalty terms are so many times the cost's size


@dataclass(frozen=True)
class StepRefining:
    """The rounds of descent and shorter steps. A step's need is the number of parts that its error calls for."""

    rounds: int = 24
    first_tol: float = 1e-4  # the first grid is only a sketch
    residual_goal: float = 1e-6  # of `tol`: for each descent
    constraint_tol: float = 0.03  # of `tol`
    step_tol: float = 0.03  # of `tol`: the error allowed to each step at first
    tightening: float = 10  # by which that is divided, when the steps keep it and the answer is still not good enough
    order: int = 5  # a step's error falls as this power of its length
    state_allowance: float = 10  # so many times as much error is allowed in the states and costates as in the cost
    state_floor: float = 1e-9  # of the largest state or costate: added to the size of each
    gap_allowance: float = 10  # times a step's allowed error: for H - min H, if it were kept up over the horizon
    negligible_gap: float = 1e-3  # of a step's allowed error: on a sliver, any gap costs less than this
    enough: float = 1.5  # with no larger need, the steps are short enough
    patient_rounds: int = 5  # after so many, a small estimate of the error is enough whatever the needs
    costate_rounds: int = 7  # after so many, the costates alone are no reason to halve the steps
    costate_room: float = 8  # nor are they unless the steps could grow so many times
    costate_margin: float = 3  # the error in the costates must be so many times below the root of `tol`
    most_parts: int = 4  # into which one round cuts a step
    most_refusals: int = 4  # by the verdict
    real_miss: float = 10  # times what halving the steps changes: a constraint missed by more is really missed
    stall_steps: int = 1000  # with more, refinement is given up if it has stalled:
    stall_growth: int = 4  # that is, if so many times the steps
    stall_gain: float = 0.3  # have left more than this share of the error
    rounding_residual: float = 1e-10  # a residual below this counts as converged, whatever `tol`
    inaccurate: float = 100  # times `tol`: with a larger error there is no answer, not even an inaccurate one,
    least_inaccurate: float = 1e-4  # unless it is below this
    cancelled_cost: float = 1e-3  # of the cost's size: the least against which errors are measured
    valley_factor: float = 100  # H - min H misses a fall along a flat valley, so a descent's own counts so many times
    worth_jumping: float = 0.1  # of `tol`: the least gap for which controls jump to another minimum of H
    jump_shares: tuple[float, ...] = (0.0, 0.25, 0.5, 0.75, 0.9, 0.99)  # of the largest gap: nodes with more jump


@dataclass(frozen=True)
class BangBang:
    """Controls in which H is not strictly convex."""

    probe_size: float = 1e12  # of the costates and multipliers, so that their terms outweigh the running cost
    probe_state: float = 1e-3  # of the largest state: stands in for one that is still 0
    smoothing_weights: tuple[float, ...] = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5)  # of the cost's size, tried in turn
    smoothed_tol: float = 1e-2  # a smoothed problem need only show where the switches are
    interior: tuple[float, float] = (0.01, 0.99)  # of a control's range: between these it is on neither bound
    singular_weight: float = 1e-3  # below this weight, an arc is taken to be singular
    singular_share: float = 0.8  # if the time between the bounds is still this share of what the last weight left
    most_switches: int = 200
    same_switch: float = 1e-6  # of the horizon: a switch that is nearer to another, or to a break, is dropped
    switch_margin: float = 100  # times the slack: how near to a break a switch may move
    steps: int = 64  # over the horizon, once the switches are knots
    most_sweeps: int = 400  # for one sequence of switches


@dataclass(frozen=True)
class Diagnosing:
    """What the messages and the sensitivities take as being at a corner or on a bound."""

    on_corner: float = 1e-6  # of the size of what a corner compares
    least_corner_time: float = 1e-3  # of the horizon: a control must follow a corner for longer than this,
    least_corner_nodes: int = 6  # and at more nodes than this
    near_corner: float = 1e-2  # of the largest distance from it
    on_bound: float = 1e-9  # of a control's largest value


@dataclass(frozen=True)
class ResidualSampling:
    """How a solution is held against Pontryagin's conditions."""

    nodes: int = 7  # Chebyshev points in each segment
    even_times: int = 33  # over the horizon: further edges of segments, and the samples for the cost's scale
    binding: float = 1e-4  # of the size of its sides: a path constraint with less room binds
    cancelled_cost: float = 1e-3  # of the running cost's size: the least scale of the cost
    vanishing_cost: float = 1e-9  # of the running cost with the controls on their bounds: likewise
    vanishing_hamiltonian: float = 1e-3  # of the cost per unit of time: the least scale of H, which may be 0
    near_stop: float = 1e-5  # of the final time's range: within this, it is on a bound or at a break


STARTING = Starting()
STABILITY = StepStability()
MINIMISING = Minimising()
QUASI_NEWTON = QuasiNewton()
PENALISING = Penalising()
REFINING = StepRefining()
BANG_BANG = BangBang()
DIAGNOSING = Diagnosing()
RESIDUALS = ResidualSampling()

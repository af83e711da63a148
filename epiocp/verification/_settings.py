"""The thresholds of the verdict."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Replaying:
    """How a policy is replayed, and by how much it may break a constraint."""

    integrator_share: float = 0.03  # of `tol`: left for the integrator's error; no reported error is below it
    tightest_rtol: float = 1e-13  # what the integrator can give
    loosest_rtol: float = 1e-7  # however loose `tol` is
    allowed_error: float = 0.15  # of `tol`: a replay that proves to be in error by more than this is made again
    tightening_margin: float = 2  # its tolerance then falls by so many times the factor that seems to be needed
    most_tightening: float = 1e3  # but by no more than this factor
    interpolation: float = 100  # times the integrator's tolerance: the error allowed between its samples
    best_interpolation: float = 1e-6  # and no less than this
    breach: float = 10  # times `tol`: the share of its scale by which a constraint may be broken
    breach_range: tuple[float, float] = (1e-9, 5e-5)  # of that share, whatever `tol` is
    mixed_breach: float = 5  # times as much for one that contains a control, since that is broken only briefly
    change_breach: float = 1e-4  # the share by which a `max_change` may be exceeded
    cancellation: float = 1e-6  # a cost near 0 is judged against this share of the size of its terms


@dataclass(frozen=True)
class Expanding:
    """The mesh on which the cost is expanded around a policy, and how its controls and constraints are classed."""

    degree: int = 5
    fewest_intervals: int = 24  # so that a change can be brief even where the policy is one long piece
    shortest_layer: float = 4  # times the rounding of a time: an interval is not cut into anything shorter
    state_error: float = 1e-5  # of its size there: an interval is cut if a state is further than this from a polynomial
    costate_error: float = 0.01  # an interval is cut if its costates are further than this from a polynomial
    costate_rounds: int = 6  # of such cuts
    near: float = 0.01  # of its scale: a constraint with more slack than this is left out until a step breaks it
    binding: float = 1e-3  # and one with less than this may bind
    lifted_within: float = 0.1  # of the usual distance from a corner: a step is not taken to reach one further off
    regular_curvature: float = 1e-3  # of the cost: a control whose whole range costs less than this counts as linear
    sure_sign: float = 1e-6  # of a control's largest curvature: a smaller one is not called concave


@dataclass(frozen=True)
class Approximating:
    """The quadratic model: its changes, its trust region, its working set and its linear algebra."""

    slow_changes: int = 32  # shared among the separable controls
    trust: float = 0.1  # no one change may alter the cost, a state or the length of an arc by more than this share
    on_bound: float = 1e-4  # of its trust scale: a coefficient nearer than this to a bound is on it
    spare_columns: int = 40  # of the coefficients that are pressed on a bound, the least pressed that are kept
    least_left_out: float = 0.25  # of the changes: to leave out fewer would save less than another round costs
    rounds: int = 4  # of adding the rows and columns that a step shows to matter
    price_drift: float = 0.3  # the Hessian is taken again if a price changes by this share
    least_price: float = 1e-3  # of the cost: added to a price's size, so that the drift of one near 0 does not count
    dense_columns: int = 200  # with more changes than this, the states are condensed
    dense_response: float = 5e6  # and with fewer too, if they and the unknowns multiply to more than this
    condensing_ratio: float = 8  # provided that they are so many times as many as one interval, or one block, reads
    largest_model: float = 3e7  # unknowns × states × changes: beyond this, a bound of first order is tried first
    density_degree: int = 2  # on each piece of the policy, of the multiplier of a limit on a control
    density_rounds: int = 8  # of finding that density from the costates, and the costates from it


@dataclass(frozen=True)
class Judging:
    """From the gain of the quadratic model to the error."""

    margin: float = 2  # a still finer mesh is taken to gain as much again
    confirmed: float = 0.1  # of a step's predicted gain: what its replay must show
    shrinking: float = 4  # the factor by which a step is shortened when it does not
    attempts: int = 4  # at a step that the replay confirms
    backtracks: int = 12  # on the way to the minimiser of H, for a policy that is cheaper


@dataclass(frozen=True)
class Barrier:
    """The interior-point method that solves the quadratic program."""

    accuracy: float = 3e-3  # of the gain
    iterations: int = 150
    patience: int = 50  # iterations, after which it is enough to know that the gain matters
    to_boundary: float = 0.995  # the share of the way to a limit that one step may go
    penalty: float = 1e8  # the weight of an equality. Rounding would hide the curvature along a heavier one.
    least_shift: float = 1e-8  # of each row's largest entry: the first that is added to a diagonal, to make it convex
    shift_growth: float = 4  # the factor from one shift to the next
    probes: int = 3  # random products, from which the size of each row is judged
    inverse_iterations: int = 8  # for a direction of negative curvature
    rounding: float = 1e-14  # of its own size: added to each diagonal entry
    relaxation: float = 1e-3  # of the least gain that matters: by how much each limit is relaxed
    centred: float = 0.01  # of the duality gap on the central path: a step that gains less has reached that path
    blocked: float = 0.1  # unless a limit has cut it to less than this share of Newton's step
    lowering: float = 10  # the factor by which the barrier then falls


REPLAYING = Replaying()
EXPANDING = Expanding()
APPROXIMATING = Approximating()
JUDGING = Judging()
BARRIER = Barrier()

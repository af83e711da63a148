"""The thresholds of the direct method. None depends on the problem, and none has units."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Descending:
    """The first stage: a reduced program from one start."""

    tol: float = 1e-4  # the error in the cost that it aims at
    rounding: float = 0.05  # of the usual distance from a corner: how far it is rounded
    nudge: float = 0.01  # of each decision's size: a symmetric start can be a saddle
    trusted: float = 3e-3  # of the cost: a program that is nearer than this to its simulation has priced its policy
    same_course: float = 0.02  # of the states' sizes: two courses that are nearer than this are the same


@dataclass(frozen=True)
class Refining:
    """The passes that follow, each on a finer mesh."""

    degree: int = 5  # of the states' polynomials
    folds: float = 2.0  # e-folds of the fastest state in one interval of the first mesh
    calm_intervals: int = 6  # spread evenly over the first mesh, for what happens where the states are calm
    switching_intervals: int = 20  # the same, if a control may switch
    passes: int = 20  # the most
    stalls: int = 4  # passes in a row without `progress` that end it. Moved switches can take a second pass to mend.
    progress: float = 0.7  # of the least shortfall so far
    pass_gain: float = 300  # the most by which one pass aims to lower the error
    ambition: float = 3  # and otherwise so many times what the last pass gained
    exact: float = 0.1  # of `tol`: a held sketch that is nearer than this to its simulation is judged as it is
    nearly_exact: float = 10  # and one that is nearer than this only has its degree raised by one
    coarse: float = 0.01  # of the cost: a program that is further than this from its replay gets no verdict yet
    astray: float = 0.5  # of the cost: a program that converges this far from its replay has found no trajectory
    state_aim: float = 0.2  # of the error that a pass aims at: the share for collocation
    control_aim: float = 0.1  # and that for the controls' pieces
    good_enough: float = 0.75  # of `tol`: controls that lose less than this keep their pieces
    switch_accuracy: float = 1e-3  # of the horizon: the pieces beside a switch that cannot move are cut down to this
    error_order: float = 3  # errors are taken to fall as this power of an interval's width
    placed: float = 30  # times `tol`: with less error than this, the switches may stop moving
    reach: int = 8  # intervals: the most on which one may look back across a delay, times the number of lags
    stretch: float = 3  # the factor by which an arc may grow in one pass
    cautious_stretch: float = 1.1  # and once a pass has gone astray
    most_parts: int = 4  # into which one pass cuts an interval
    shortest: float = 1e4  # times the rounding of a time: no shorter interval is cut
    growth: float = 2  # the most by which one pass multiplies the intervals
    most_unknowns: int = 1_000_000
    watched: float = 0.1  # of its scale: a path constraint with more room than this is left out of a pass
    touched: float = 3e-3  # and one with less is checked between the nodes
    junction_checks: int = 24  # in an interval where the next summit may be anywhere
    smoothing: float = 3  # times the error aimed at: the charge for a control's crossing its whole range in a step
    ragged: float = 8e-4  # of a control's largest value: how far its curve may be from the minimiser of H


@dataclass(frozen=True)
class Sharing:
    """A limit on many controls that may jump at any time."""

    fewest: int = 3  # controls in it: two have a single switch between them, which can move
    degree: int = 6  # of the policy that is put back on the limit
    slack_share: float = 0.1  # of its mean room in an interval: what a control is taken to have left on a bound
    rounds: int = 30  # of mending and simulating
    settled: float = 0.3  # of the breach that is allowed: they end once the states move the excess by less


@dataclass(frozen=True)
class Continuing:
    """The optima between two known ones."""

    farthest: float = 1e-2  # of the cost: a prediction with a larger error than this may be in another valley
    rounds: int = 3  # of corrections
    fit: float = 0.5  # of what a figure would show: a piece is halved if its polynomial misses by more
    halvings: int = 4  # the most, in one round
    most_samples: int = 200_000  # of the states, in the replays that are judged together


@dataclass(frozen=True)
class Solving:
    """One program. The work of a reduced Hessian is nodes × states × decisions²."""

    cheap_reduced: float = 1e8  # with more work than this, the full program is tried first
    largest_reduced: float = 5e9  # and with more than this, it is the only one
    row_work: float = 10  # IPOPT's sparse algebra takes so many times as long over a dense row as NumPy would
    many_states: int = 20  # with more, IPOPT factorises in haste
    coupled: float = 6  # and if its equations read so many unknowns on average, it orders them by nested dissection
    condensing: int = 8  # decisions for each state: from here on, static condensation repays its cost
    iterations: int = 150  # of IPOPT, in a pass
    accuracy: float = 0.02  # of the error aimed at: what is left for the optimiser
    best_accuracy: float = 1e-13  # what rounding allows
    central_barrier: float = 1e-4  # of the cost: the height of the barrier at a central start
    inwards: float = 0.1  # of its range: the most by which that start moves a decision off its bound
    lifted_within: float = 0.5  # of the usual distance from a corner: further off, a lift would swamp a small state
    state_unit: float = 30  # times a state's size: its unit as an unknown of the full program
    caution: float = 300  # under constraints, a slack must be so many times less than its multiplier to count as 0
    deepest: float = 1e-6  # of a target for compartments: down to this, the reduced program sees their logarithm
    longest_step: float = 2  # times the size of the decisions
    first_watch: int = 12  # trajectories, after which the reduced program is compared with a simulation
    replayed_rtol: float = 1e-8  # where the simulator gives the states
    replayed_smoothness: float = 1e-7  # and between its samples: second derivatives need that much
    newton_steps: int = 8  # for the states of one trajectory
    newton_failures: int = 15  # trajectories that Newton's method may miss, before the mesh counts as outgrown
    newton_accuracy: float = 1e-8  # of each state
    contraction: float = 0.1  # while Newton's steps shrink by this much, the old factors will do


DESCENDING = Descending()
REFINING = Refining()
SHARING = Sharing()
CONTINUING = Continuing()
SOLVING = Solving()

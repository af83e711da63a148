"""The thresholds of the global search. None depends on the problem, and none has units.

Those that the programs and refinement read too are in `DESCENDING`, one folder up.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Screening:
    """The simple policies that are simulated first, and which of them become starts."""

    step_limit: float = 1e6  # explicit steps in one segment: a policy that would need more is left out
    short_horizon_divisor: float = 20  # where a simulation blows up, the range of final times is divided by this

    overwhelming_effect: float = 30  # times the size of a state or of the cost: such an effect leaves no more to do
    least_effect: float = 1e-2  # of that size: the least effect that counts
    saturation: float = 0.95  # of a control's largest effect: it need go no further than for this

    clear_margin: float = 1e-2  # of a policy's cost or violation: one that differs by more is clearly better or worse
    outlier_cost: float = 900  # times the size of the best policy's cost: a larger one says nothing of the states

    neighbours: int = 4  # a policy that beats so many of those nearest to it marks a valley
    most_ridge_tests: int = 6  # of those policies, how many are tested for a ridge between them and the better ones
    most_excess_cost: float = 10  # times the size of the best policy's cost: a policy that costs more is no start
    most_starts: int = 4
    small_model: int = 12  # states: a larger model has half as many starts

    further_batch: int = 32  # policies in each later batch
    further_stride: int = 4  # one in so many of those becomes a start


@dataclass(frozen=True)
class CoarseProgram:
    """The program that a descent solves. Each control is constant in a cell."""

    degree: int = 3  # of the states' polynomials
    folds: float = 1.0  # e-folds of the fastest state in one interval
    iterations: int = 80  # of IPOPT

    cells: int = 32
    most_coefficients: int = 400  # controls times cells: many controls get fewer cells
    most_state_values: int = 4000  # states times cells: so do many states
    fewest_cells: int = 12
    end_cell_width: float = 0.25  # of an even share of the horizon: the first cell and the last, for brief arcs there
    shortest_last_phase: float = 1e-3  # of the horizon: the least in which the controls can still be optimised


@dataclass(frozen=True)
class Searching:
    """How many descents are made, and which are refined.

    Effort is counted as iterations × intervals × (states + controls + `interval_overhead`). It counts no seconds, so
    that a solve can be repeated.
    """

    interval_overhead: int = 5  # what an interval costs whatever its size
    small_effort: float = 3e4  # with less, a plan that has periods gets basin hopping with no sign of a second valley
    first_starts_effort: float = 6e4  # after so much, two of the screen's starts are enough
    most_effort: float = 2.5e5  # after so much, there is no further hop

    distinct_depth: float = 5e-3  # of the cost: valleys whose depths differ by more than this are a sign of more
    repeats: int = 3  # basin hopping stops once so many descents in a row have ended in known valleys
    patience: int = 12  # or once so many in a row have found no lower one

    hop_slices: int = 48  # into which a hop divides the horizon
    shortest_hop: int = 4  # slices: the shortest stretch that a hop disturbs
    longest_blur: int = 16  # slices: a moving average spans fewer
    rearrangements: int = 256  # of a held policy's periods, in one batch: as far as `most_effort` allows
    rearranged_starts: int = 3  # how many of the best of those become starts

    rival_margin: float = 3  # a valley is refined if it could win by so many times what refinement gained for the best
    pruning_margin: float = 10  # and is given up once it is behind by so many times its own error


@dataclass(frozen=True)
class Relaxing:
    """The search for any feasible policy."""

    tol: float = 1e-3  # to which the least violation is found
    tight_tol: float = 1e-5  # the same, if it is small
    margin: float = 3  # times its error, by which the least violation must be above 0
    repeats: int = 5  # descents in a row that must end in known valleys, before the problem is called infeasible
    same_violation: float = 0.05  # violations within this share of each other are the same
    most_loosened_alone: int = 3  # of the constraints that conflict, how many are tried alone
    further_policies: int = 512  # that are screened, where there are free values


SCREENING = Screening()
COARSE = CoarseProgram()
SEARCHING = Searching()
RELAXING = Relaxing()

"""The thresholds of the search. None depends on the problem, and none has units."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Screening:
    """The simple policies that are simulated first, and which of them become starts."""

    stiffest: float = 1e6  # explicit steps in one segment: a policy that would need more is left out
    strong: float = 30  # an effect of so many times the size of a state, or of the cost, leaves nothing more to do
    faint: float = 1e-2  # and one of this share is the least that counts
    saturated: float = 0.95  # of a control's largest effect: it need go no further than for this
    neighbours: int = 4  # a policy that beats so many of those nearest to it marks a valley
    most_tested: int = 6  # of those, for a ridge between them and the best
    hopeless: float = 10  # times the size of the best policy's cost: a policy that is dearer by more is no start
    most_starts: int = 4
    further: int = 32  # policies in each later batch
    one_in: int = 4  # of which one in so many becomes a start
    small_model: int = 12  # states: a larger model has half as many starts


@dataclass(frozen=True)
class Searching:
    """How many descents are made, and which are refined.

    Effort is counted as iterations × intervals × (states + controls + `overhead`). It counts no seconds, so that a
    solve can be repeated.
    """

    rugged: float = 5e-3  # of the cost: two valleys that are further apart than this are a sign of more
    repeats: int = 3  # after that sign: descents in a row that must end in known valleys
    patience: int = 12  # or else that find no lower one
    slices: int = 48  # of the horizon, for a hop
    hop: int = 4  # slices: the shortest stretch that a hop disturbs
    rearrangements: int = 256  # of a held policy's periods, in one batch: as far as `effort` allows
    rearranged_starts: int = 3  # the best of those
    doubt: float = 3  # a rival is refined if it could win by so many times what refinement gained for the best
    hopeless: float = 10  # and is given up once it is behind by so many times its own error
    overhead: int = 5  # what an interval costs whatever its size
    slight_effort: float = 3e4  # with less, a plan that has periods gets hops without any sign
    first_effort: float = 6e4  # after so much, two of the screen's starts are enough
    effort: float = 2.5e5  # after so much, there is no further hop


@dataclass(frozen=True)
class Relaxing:
    """The search for any feasible policy."""

    tol: float = 1e-3  # to which the least violation is found
    tight_tol: float = 1e-5  # the same, if it is small
    margin: float = 3  # times its error, by which the least violation must be above 0
    repeats: int = 5  # descents in a row that must end in known valleys, before it is called infeasible
    level: float = 0.05  # violations within this share of each other are the same
    singled_out: int = 3  # of the constraints that conflict, how many are tried alone
    closer_look: int = 512  # further policies, where there are free values


@dataclass(frozen=True)
class CoarseProgram:
    """The program that a descent solves."""

    degree: int = 3  # of the states' polynomials
    cells: int = 32  # in each of which a control is constant
    most_coefficients: int = 400  # many controls get fewer cells
    most_states: int = 4000  # times the cells: and so do many states
    fewest_cells: int = 12  # but no fewer than this
    end_cells: float = 0.25  # of an even share of the horizon: the first cell and the last, for brief arcs there
    ajar: float = 1e-3  # of the horizon: the shortest last phase, in which the controls can still be optimised
    folds: float = 1.0  # e-folds of the fastest state in one interval
    iterations: int = 80  # of IPOPT


SCREENING = Screening()
SEARCHING = Searching()
RELAXING = Relaxing()
COARSE = CoarseProgram()

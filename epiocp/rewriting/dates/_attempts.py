"""The solves of one problem with dates, each in one order of them, and the record of what those have found."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._errors import InfeasibleError, SolveError, TimeLimitError, message_of, retold
from ..._message import Cost, Message
from ..._options import Options
from ...results._solution_data import SolutionData
from ...results._trajectory_data import TrajectoryData
from ...simulation._audit import audit
from .._shared import Solver, as_stated, origin
from ._gaps import DateGap, gaps_of
from ._time_scaling import TimeScaling
from ._timeline import Order, Timeline

ROUGH_TOL = 1e-3  # of a solve that only says whether another is worth making
ROUGH_SPREAD = 3 * ROUGH_TOL  # of the cost: rough solves that are nearer than this may be of one optimum
_MOST_ROUGH_ERROR = math.sqrt(ROUGH_TOL)  # of the cost: the most that a full solve is expected to take off it
_INFEASIBLE_BREACH = 1e-4  # of a constraint's scale: an unverified answer with a larger one is ranked as infeasible
_CUTOFF_MARGIN = 3  # a descent is refined if it could win by so many times the most that refinement has changed one
_LATE_LENIENCE = 10  # times the tolerance: a gain or a breach that does not count once time has run out


class Standing(IntEnum):
    """How a solve has ended, from the best to the worst."""

    FEASIBLE = auto()
    INFEASIBLE = auto()
    FAILED = auto()


class AttemptRank(NamedTuple):
    """The lower is the better."""

    standing: Standing
    value: float  # the cost if it is feasible, and the violation if it is not


@dataclass(frozen=True, eq=False)
class Attempt:
    """One solve. After an error, `solution` is its last iterate, if it has one.

    A rough one that cannot be the best is left `unrefined`.
    """

    order: Order
    solution: SolutionData | None
    error: SolveError | None = None
    rough: bool = False
    unrefined: bool = False

    @cached_property
    def rank(self) -> AttemptRank:
        solution = self.solution
        has_failed = self.error is not None and not isinstance(self.error, InfeasibleError)
        if solution is None or has_failed:
            return AttemptRank(Standing.FAILED, 0.0)
        if self.unrefined or solution.evidence.status == "optimal":
            return AttemptRank(Standing.FEASIBLE, solution.cost)
        violation = _violation(solution)
        if self.error is not None or violation > _INFEASIBLE_BREACH:
            return AttemptRank(Standing.INFEASIBLE, violation)
        # An answer that is not verified must be clearly the cheaper.
        handicap = min(solution.evidence.error, ROUGH_SPREAD) * abs(solution.cost)
        return AttemptRank(Standing.FEASIBLE, solution.cost + handicap)

    @property
    def feasible(self) -> bool:
        return self.rank.standing is Standing.FEASIBLE

    @property
    def failed(self) -> bool:
        return self.rank.standing is Standing.FAILED

    @property
    def cost(self) -> float:
        """As it is ranked: infinite unless it is feasible."""
        return self.rank.value if self.feasible else math.inf

    @property
    def result(self) -> SolutionData:
        """`solution`, where it is known that there is one."""
        assert self.solution is not None
        return self.solution

    def gain_over(self, other: Attempt, tol: float) -> float:
        """How much better it is than `other`, in units of what the tolerance leaves in doubt."""
        if self.rank.standing != other.rank.standing:
            return math.inf if self.rank < other.rank else -math.inf
        unit = tol * max(abs(self.rank.value), abs(other.rank.value))
        return (other.rank.value - self.rank.value) / (unit or 1.0)


def _violation(solution: SolutionData) -> float:
    breaches = audit(solution.definition, solution.p, solution.states, solution.controls)
    return max((breach.relative for breach in breaches), default=0.0)


class Attempts:
    """Makes the solves. `minima` has those that have shown a local minimum, and `infeasible` the orders with none."""

    def __init__(self, inner: Solver, timeline: Timeline, options: Options) -> None:
        self._inner = inner
        self.timeline = timeline
        self.options = options
        self.iterations = 0
        self.minima: list[Attempt] = []
        self.infeasible: set[Order] = set()
        self._solutions: list[SolutionData] = []
        self._refinement_change = ROUGH_TOL  # the largest share of its cost by which refinement has changed a descent

    @property
    def least_cost(self) -> float:
        return min((minimum.cost for minimum in self.minima), default=math.inf)

    def solve(
        self,
        p: np.ndarray,
        start: TrajectoryData | None,
        *,
        earlier: TrajectoryData | None = None,
        box: Sequence[DateGap] = (),
    ) -> Attempt:
        """In the order of `p`, and in any `box`: from the solver's own iterate behind `earlier`, or from `start`."""
        attempt = self._solve(p, start, earlier, self.options, shortest_phase=0.0, box=box, rough=False)
        if attempt.feasible:
            self.minima.append(attempt)
        return attempt

    def solve_roughly(
        self, p: np.ndarray, start: TrajectoryData | None, *, shortest_phase: float = 0.0, box: Sequence[DateGap] = ()
    ) -> Attempt:
        """As `solve`, to `ROUGH_TOL`, and with no refinement of a descent that cannot be the best."""
        cutoff = math.inf  # with no controls, a refinement costs little
        if self.timeline.stated.controls:
            cutoff = self.least_cost + _CUTOFF_MARGIN * self._refinement_change * abs(self.least_cost)
        options = replace(self.options, tol=max(self.options.tol, ROUGH_TOL), rough=True, cutoff=cutoff)
        return self._solve(p, start, earlier=None, options=options, shortest_phase=shortest_phase, box=box, rough=True)

    def refine(self, p: np.ndarray, rough: Attempt, box: Sequence[DateGap] = ()) -> Attempt:
        """A full solve from where a `rough` one, which began at `p`, has ended."""
        return self.solve(p, rough.result, earlier=rough.result, box=box)

    def keep_rough(self, rough: Attempt) -> None:
        """Count it as a minimum, although it will not be refined."""
        if rough.feasible:
            self.minima.append(rough)

    def possible_saving(self, rough: Attempt) -> float:
        """What a full solve might take off its cost."""
        share = self._refinement_change if rough.unrefined else rough.result.evidence.error
        return min(share, _MOST_ROUGH_ERROR) * abs(rough.result.cost)

    def _solve(
        self,
        p: np.ndarray,
        start: TrajectoryData | None,
        earlier: TrajectoryData | None,
        options: Options,
        *,
        shortest_phase: float,
        box: Sequence[DateGap],
        rough: bool,
    ) -> Attempt:
        order = self.timeline.order(p)
        scaling = TimeScaling(self.timeline, order, [*gaps_of(self.timeline, order, shortest_phase), *box])
        guess: TrajectoryData | None = origin(earlier, scaling.definition)
        if guess is None and start is not None:
            guess = scaling.to_scaled(start)
        try:
            solution = scaling.to_stated(self._inner(scaling.definition, guess, options))
        except SolveError as error:
            if isinstance(error, InfeasibleError) and not box:  # outside a box, the order may still be feasible
                self.infeasible.add(order)
            return self._record_failure(order, scaling, error)
        self.iterations += solution.evidence.stats["iterations"]
        self._solutions.append(solution)

        descent_cost = solution.evidence.coarse_cost
        attempt = Attempt(order, solution, rough=rough, unrefined=options.cutoff < descent_cost < math.inf)
        if attempt.feasible and math.isfinite(descent_cost):
            change = abs(descent_cost - solution.cost) / (abs(solution.cost) or 1.0)
            self._refinement_change = max(self._refinement_change, change)
        return attempt

    def _record_failure(self, order: Order, scaling: TimeScaling, error: SolveError) -> Attempt:
        if error.solution is None:
            return Attempt(order, solution=None, error=error)
        self.iterations += error.solution.evidence.stats.get("iterations", 0)
        last_iterate = scaling.to_stated(error.solution)
        self._solutions.append(last_iterate)
        message = scaling.in_real_time(message_of(error), error.solution)
        return Attempt(order, last_iterate, retold(error, message, last_iterate))

    def check_unbeaten(self, best: Attempt) -> None:
        """Raises `TimeLimitError` if time has run out with a policy in hand that is cheaper than the answer."""
        options = self.options
        if not options.out_of_time or not best.feasible:
            return
        allowed = _LATE_LENIENCE * options.tol
        cheaper = [solution for solution in self._solutions if solution.cost < best.cost - allowed * abs(best.cost)]
        rivals = [solution for solution in cheaper if _violation(solution) <= allowed]
        if not rivals:
            return
        rival = min(rivals, key=lambda solution: solution.cost)
        text = (
            f"The time limit of {options.time_limit:g} s ran out before the best dates were verified. "
            "Raise `time_limit` or `tol`. The error's .solution is the best policy so far, which costs "
        )
        unverified = as_stated(self.timeline.stated, rival, status="failed", error=math.inf)
        raise TimeLimitError(Message(text, Cost(rival.cost), "."), unverified)

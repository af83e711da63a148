"""The solves of one problem with dates, each in one order of them, and the record of what those have found."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._errors import InfeasibleError, SolveError, TimeLimitError, message_of, retold
from ..._message import Cost, Message
from ..._options import Options
from ...results._solution_data import SolutionData
from ...results._trajectory_data import TrajectoryData
from ...simulation._audit import audit
from .._shared import Solver, origin, restated
from ._timeline import Order, Timeline
from ._warp import Warp

ROUGH = 1e-3  # the tolerance of a solve that only says whether another is worth making
_BROKEN = 1e-4  # of a constraint's scale: an unverified answer with a larger breach is ranked as infeasible
_DOUBT = 3  # a descent is refined if it could win by so many times the most that refinement has changed one
_LENIENCE = 10  # times the tolerance: a gain or a breach that does not count once time has run out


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

    @property
    def cost(self) -> float:
        """Infinite unless it keeps the constraints."""
        kind, value = self.rank
        return math.inf if kind else value

    @cached_property
    def rank(self) -> tuple[int, float]:
        """Solutions by their cost, then infeasible orders by how near they come, then failures."""
        solution = self.solution
        if solution is None or not (self.error is None or isinstance(self.error, InfeasibleError)):
            return 3, 0.0
        if self.unrefined or solution.evidence.status == "optimal":
            return 0, solution.cost
        violation = _violation(solution)
        if self.error is not None or violation > _BROKEN:
            return 2, violation
        # An answer that is not verified must be clearly the cheaper.
        return 0, solution.cost + min(solution.evidence.error, 3 * ROUGH) * abs(solution.cost)


def _violation(solution: SolutionData) -> float:
    breaches = audit(solution.definition, solution.p, solution.states, solution.controls)
    return max((breach.relative for breach in breaches), default=0.0)


class Attempts:
    """`known` has those that have shown the floor of a valley, and `infeasible` the orders that have none."""

    def __init__(self, inner: Solver, timeline: Timeline, options: Options) -> None:
        self._inner = inner
        self.timeline = timeline
        self.options = options
        self.iterations = 0
        self.known: list[Attempt] = []
        self.infeasible: set[Order] = set()
        self._solutions: list[SolutionData] = []
        self._coarseness = ROUGH  # the largest share of its cost by which refinement has changed a descent

    @property
    def least(self) -> float:
        return min((known.cost for known in self.known), default=math.inf)

    def _roughly(self) -> Options:
        """With no controls a refinement costs little, so there is no cutoff."""
        margin = _DOUBT * self._coarseness * abs(self.least) if self.timeline.stated.controls else math.inf
        return replace(self.options, tol=max(self.options.tol, ROUGH), rough=True, cutoff=self.least + margin)

    def doubt(self, rough: Attempt) -> float:
        """What a full solve might take off its cost."""
        assert rough.solution is not None
        share = self._coarseness if rough.unrefined else rough.solution.evidence.error
        return min(share, ROUGH**0.5) * abs(rough.solution.cost)

    def _failed(self, order: Order, warp: Warp, error: SolveError) -> Attempt:
        if isinstance(error, InfeasibleError):
            self.infeasible.add(order)
        if error.solution is None:
            return Attempt(order, None, error)
        self.iterations += error.solution.evidence.stats.get("iterations", 0)
        last = warp.back(error.solution)
        self._solutions.append(last)
        return Attempt(order, last, retold(error, warp.retold(message_of(error), error.solution), last))

    def solve(
        self,
        p: np.ndarray,
        start: TrajectoryData | None,
        earlier: TrajectoryData | None = None,
        rough: bool = False,
        ajar: float = 0.0,
    ) -> Attempt:
        """In the order of `p`: from the solver's own iterate behind `earlier`, or else from `start`."""
        options = self._roughly() if rough else self.options
        order = self.timeline.order(p)
        warp = Warp(self.timeline, order, ajar)
        guess = origin(earlier, warp.definition) or (start and warp.there(start))
        try:
            solution = warp.back(self._inner(warp.definition, guess, options))
        except SolveError as error:
            return self._failed(order, warp, error)
        self.iterations += solution.evidence.stats["iterations"]
        self._solutions.append(solution)

        sketched = solution.evidence.sketched
        attempt = Attempt(order, solution, rough=rough, unrefined=options.cutoff < sketched < math.inf)
        if attempt.cost < math.inf and math.isfinite(sketched):
            self._coarseness = max(self._coarseness, abs(sketched - solution.cost) / (abs(solution.cost) or 1.0))
        if attempt.cost < math.inf and not rough:
            self.known.append(attempt)
        return attempt

    def check_unbeaten(self, best: Attempt) -> None:
        """Raises `TimeLimitError` if time has run out with a policy in hand that is cheaper than the answer."""
        options = self.options
        if not options.out_of_time or best.cost == math.inf:
            return
        allowed = _LENIENCE * options.tol
        cheaper = [each for each in self._solutions if each.cost < best.cost - allowed * abs(best.cost)]
        feasible = [each for each in cheaper if _violation(each) <= allowed]
        if (rival := min(feasible, key=lambda each: each.cost, default=None)) is None:
            return
        opening = f"The time limit of {options.time_limit:g} s ran out before the best dates were verified."
        advice = "Raise `time_limit` or `tol`. The error's .solution is the best policy so far, which costs "
        unverified = restated(self.timeline.stated, rival, status="failed", error=math.inf)
        raise TimeLimitError(Message(f"{opening} {advice}", Cost(rival.cost), "."), unverified)

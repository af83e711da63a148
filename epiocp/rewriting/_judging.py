"""The verdict on a solution's policy as a policy of another problem, without solving that problem.

The verdict needs the multipliers of the direct method's iterate, and they belong to the problem as that method took
it. So the other problem is rewritten in the same way. It must have the same controls and the same constraints.
"""

from __future__ import annotations

from .._errors import TimeLimitError
from .._interrupts import OutOfTime
from .._options import Options
from ..direct._restated import Restated
from ..direct._warm import WarmStart
from ..modeling._definition import Definition
from ..results._solution_data import SolutionData
from ..simulation._delays import widened
from ..verification._replay import Policy, Standard
from ..verification._verdict import Verdict, judge
from ._delays import with_copies
from ._shared import p_by_name, p_from_names, plain_solution


def can_judge_on_another(solution: SolutionData) -> bool:
    """Whether it has the direct method's multipliers, and they are those of the constraints as stated."""
    stated = solution.definition
    # With delays the dates are only numbers. Without, they are rewritten, as peaks always are.
    is_rewritten = stated.peaks or (stated.dates and not stated.delayed)
    return not is_rewritten and isinstance(plain_solution(solution).restart, WarmStart)


def judge_on_another(other: Definition, solution: SolutionData, options: Options) -> Verdict:
    """The verdict on the policy and the free values of `solution`, in the minimisation `other`."""
    lowered = with_copies(other.lowered)[0] if other.delayed else other
    definition = Restated(lowered).definition
    plain = plain_solution(solution)
    policy = Policy(p_from_names(definition, p_by_name(plain)), widened(solution.controls, len(definition.inputs)))
    standard = Standard(options.tol, negligible_cost(solution), options.deadline)
    try:
        return judge(definition, policy, plain.restart.guess.multipliers, standard)
    except OutOfTime:
        raise TimeLimitError("The time limit ran out.", solution) from None


def negligible_cost(solution: SolutionData) -> float:
    """A cost that the solver counted as 0."""
    restart = plain_solution(solution).restart
    return restart.sizes.negligible if isinstance(restart, WarmStart) else 0.0

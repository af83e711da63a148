"""The last word on an extremal: two checks of the sweep's own, and then the verdict that both methods answer to.

This is the only place where the indirect method uses `verification`. It hands over a finished policy, and gets back a
replay and an error. Nothing of the verdict's numerics enters a sweep.
"""

from __future__ import annotations

from dataclasses import replace

from .._message import Message
from ..collocation._checks import Multipliers
from ..results._trajectory_data import TrajectoryData
from ..simulation._faults import check_sign
from ..verification._replay import Policy, Standard
from ..verification._verdict import judge
from ._extremal import Extremal, NotConverged, pointwise_minimum
from ._progress import Progress
from ._reasons import why_false_extremal


def judged(extremal: Extremal, tol: float, progress: Progress) -> Extremal:
    """With the verdict's trajectory, error and doubt. Raises `NotConverged` if shorter steps could not help."""
    if reason := why_false_extremal(extremal.sweep):
        raise NotConverged(reason)
    if _has_wrong_switches(extremal, tol):
        raise NotConverged("Shorter steps cannot mend a policy that has the wrong switches.")

    sweep = extremal.halved
    definition = sweep.definition
    p = sweep.iterate.p
    standard = Standard(tol, progress.negligible_cost, progress.deadline)
    verdict = judge(definition, Policy(p, sweep.iterate.policy), Multipliers(sweep.multipliers), standard)

    states = verdict.replay.run.states
    controls = verdict.replay.policy.controls
    check_sign(definition, p, controls, states)
    trajectory = TrajectoryData(definition, p, states, controls, verdict.cost)
    doubt = None if verdict.optimal else Message(verdict.shortcomings(), ".")
    return replace(extremal, error=verdict.error, trajectory=trajectory, doubt=doubt)


def _has_wrong_switches(extremal: Extremal, tol: float) -> bool:
    """Whether H would be lower with the bang-bang controls free to leave their bounds."""
    sweep = extremal.halved
    if not sweep.iterate.bang_bang.any():
        return False
    gaps = pointwise_minimum(sweep, keep_bang_bang=False).gap
    return sweep.grid.weights @ gaps > tol * extremal.scale

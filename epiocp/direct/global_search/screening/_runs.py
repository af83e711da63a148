"""Designs as policies, simulated in one batch to a common final time."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ...._errors import EquationError
from ....modeling._definition import Definition
from ....modeling._structure import free_values
from ....modeling.expressions._evaluate import evaluate
from ....modeling.expressions._expression import Expr
from ....simulation._piecewise import SAMPLES, Piecewise, sample_times
from ....simulation.batch._batch import Batch, audit_many, integrate_many
from ....simulation.single._stepper import StepperMode
from ..._job import Job
from ._candidates import ROUGH_TOL, simulate
from ._delays import instant_values
from ._directions import ControlScales
from ._scan import short_final_time

_WHOLE = 1e-12  # a ratio of two holds that is this near to a whole number is one
_DIFFERENCE = 1e-3  # of a free value's step: the finite difference that gives its effect on the constraints


@dataclass(frozen=True, eq=False)
class PolicyRuns:
    """Each array and list has an entry for each policy. One that could not be simulated is NaN in `batch`."""

    definition: Definition
    p: np.ndarray  # (policies, slots)
    levels: np.ndarray  # (policies, periods, inputs), within the bounds
    controls: list[Piecewise]  # the same, in time
    admissible: np.ndarray  # whether it surely keeps every `hold` and `max_change`
    batch: Batch
    step_limit: float  # the most explicit steps that the integrator was allowed in one segment

    @property
    def any_succeeded(self) -> bool:
        return bool(np.isfinite(self.batch.costs).any())

    def along(self, roots: list[Expr]) -> list[np.ndarray]:
        """Each of `roots` at every sample: (policies, segments, samples)."""
        times = sample_times(self.batch.edges)
        middles = times[:, SAMPLES // 2]
        u = self.levels[:, self.controls[0].segment(middles), None]
        values = instant_values(self.definition, self.p.T[..., None, None], times, self.batch.states, u)
        results = evaluate(roots, values, middles[:, None])
        return [np.broadcast_to(result, self.batch.accrued.shape) for result in results]

    def costs_if_ended(self) -> np.ndarray:
        """The whole cost, if the horizon ended at each sample: (policies, segments, samples)."""
        (terminal,) = self.along([self.definition.terminal_cost])
        return np.asarray(self.batch.accrued + terminal)

    def audit(self) -> tuple[np.ndarray, np.ndarray]:
        """Each constraint's excess and its scale, both (policies, constraints)."""
        return audit_many(self.definition, self.p, self.batch, self.controls)


def _holds(definition: Definition) -> set[float]:
    return {control.hold for control in definition.model.controls.values() if control.hold is not None}


def _knot_times(definition: Definition, knots: np.ndarray, end: float) -> np.ndarray:
    """The times at these shares of the horizon, each moved to the nearest end of the longest `hold`."""
    elapsed = knots * (end - definition.start_time)
    if holds := _holds(definition):
        longest = max(holds)
        elapsed[1:-1] = np.minimum(np.round(elapsed[1:-1] / longest) * longest, elapsed[-1])
    return np.append(definition.start_time + elapsed[:-1], end)


def _may_jump_at_knots(definition: Definition) -> bool:
    """Whether every `hold` divides the longest, and no control has a `max_change`."""
    holds = _holds(definition)
    ratios = [max(holds) / hold for hold in holds]
    aligned = all(abs(ratio - round(ratio)) < _WHOLE for ratio in ratios)
    return aligned and bool(np.isinf(definition.max_changes).all())


def _run_to(
    job: Job, scales: ControlScales, designs: np.ndarray, knots: np.ndarray, end: float, step_limit: float
) -> PolicyRuns:
    definition = job.definition
    p = np.tile(np.append(scales.p[:-1], end), (len(designs), 1))
    p[:, free_values(definition)] = designs[:, 0, scales.input_count :]

    times = _knot_times(definition, knots, end)
    has_length = np.diff(times) > 0
    levels = np.clip(designs[:, has_length, : scales.input_count], *definition.bounds(scales.p))
    controls = [Piecewise(np.unique(times), of_policy[:, None]) for of_policy in levels]
    is_constant = (designs == designs[:, :1]).all(axis=(1, 2))
    admissible = is_constant | _may_jump_at_knots(definition)

    edges = definition.schedule.merged(times, end)
    batch = integrate_many(
        definition, p, controls, ROUGH_TOL, edges, job.options.deadline, step_limit, StepperMode.FLUSH_TROUGHS
    )
    return PolicyRuns(definition, p, levels, controls, admissible, batch, step_limit)


def _run_with_retries(
    job: Job, scales: ControlScales, designs: np.ndarray, knots: np.ndarray, step_limit: float
) -> PolicyRuns:
    """To the latest final time. If every policy fails, to an early one; and then with no limit on the steps."""
    _, latest = job.definition.horizon
    for end in dict.fromkeys([latest, short_final_time(job.definition)]):
        runs = _run_to(job, scales, designs, knots, end, step_limit)
        if runs.any_succeeded:
            return runs

    # A single simulation raises an error that says what is wrong, unless the equations are only stiff.
    simulate(job, runs.p[0], runs.controls[0])
    runs = _run_to(job, scales, designs, knots, end, step_limit=math.inf)
    if not runs.any_succeeded:
        raise EquationError("The equations cannot be integrated under any simple policy.")
    return runs


def _secant_steps(excess: np.ndarray, nudged_excess: np.ndarray, nudge: float) -> np.ndarray:
    """By policy: the change of a free value that its most broken constraint needs, or else that the tightest allows.

    The excesses, (policies, constraints), are those before and after a change by `nudge`.
    """
    responds = np.isfinite(excess) & (excess != nudged_excess)
    with np.errstate(all="ignore"):
        steps = np.where(responds, excess * nudge / (excess - nudged_excess), np.nan)
        urgency = np.where(excess > 0, np.abs(steps), -np.abs(steps))
    most_urgent = np.nan_to_num(urgency, nan=-np.inf).argmax(axis=1)
    return np.nan_to_num(steps[np.arange(len(steps)), most_urgent])


def _with_passive_values_fitted(runs: PolicyRuns, scales: ControlScales) -> PolicyRuns:
    """Choose each free value that does not act on the course, such as a cap on the peak, to suit each policy."""
    if scales.is_active_value.all():
        return runs
    definition = runs.definition
    runs = replace(runs, p=runs.p.copy())
    for place in np.flatnonzero(~scales.is_active_value):
        slot = free_values(definition)[place]
        free = definition.free[list(definition.slots)[slot]]
        unknown = scales.input_count + place
        direction = next(direction for direction in scales.directions if direction.members[0] == unknown)
        nudge = _DIFFERENCE * direction.step[0]

        excess, _ = runs.audit()
        runs.p[:, slot] += nudge
        nudged_excess, _ = runs.audit()
        if definition.constraints:
            runs.p[:, slot] += _secant_steps(excess, nudged_excess, nudge)
        runs.p[:, slot] = np.clip(runs.p[:, slot] - nudge, free.lower, free.upper)

    # The states are as they were, but the terminal cost may contain those values.
    costs = runs.costs_if_ended()[:, -1, -1].copy()
    return replace(runs, batch=replace(runs.batch, costs=costs))


def run_designs(
    job: Job, scales: ControlScales, designs: np.ndarray, knots: np.ndarray, step_limit: float
) -> PolicyRuns:
    """The `designs` change at `knots`, which are shares of the horizon. Raises `EquationError` if all of them fail."""
    runs = _run_with_retries(job, scales, designs, knots, step_limit)
    return _with_passive_values_fitted(runs, scales)

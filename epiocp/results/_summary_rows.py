"""The rows of the summary of a trajectory, and of a solution."""

from __future__ import annotations

from .._interrupts import interruptible
from ..modeling.expressions._calendar import as_dates
from ..simulation._audit import audit
from ._notes import default_bounds, doubtful_off, kept_free, listing
from ._solution_data import SolutionData
from ._trajectory_data import TrajectoryData

_BROKEN = 1e-4  # relative: a baseline that passes a constraint by more is said to break it


def trajectory_rows(trajectory: TrajectoryData) -> list[tuple[str, str]]:
    return [("cost", f"{trajectory.cost:,.8g}"), ("final time", _final_time(trajectory))]


def solution_rows(solution: SolutionData) -> list[tuple[str, str]]:
    definition = solution.definition
    evidence = solution.evidence
    stats = evidence.stats

    cost = f"{solution.cost:,.8g}"
    rows = [("cost", f"{cost} (maximised)" if definition.maximize else cost)]
    if other_optima := stats.get("optima", [])[1:]:
        rows.append(("other local optima", listing([f"{value:.8g}" for value in other_optima])))
    if solution.has_interventions:
        rows.append(("uncontrolled cost", _uncontrolled_cost(solution)))
    rows.append(("final time", _final_time(solution)))
    rows.append(("error estimate", f"{evidence.error:.1e}"))
    for name, value in solution.values.items():
        if name in definition.free:
            rows.append((name, f"{value:,.8g}"))
    for name, price in evidence.shadow_prices.items():
        rows.append((f"shadow price of {name}", f"{price:,.5g}"))
    rows += _caveats(solution)
    rows.append(("method", f"{stats['method']}, {stats['iterations']} iterations, {stats['seconds']:.2g} s"))
    return rows


def _final_time(trajectory: TrajectoryData) -> str:
    end = trajectory.final_time
    calendar = trajectory.definition.calendar
    if calendar is None:
        return f"{end:.8g}"
    (date,) = as_dates([end], calendar)
    return f"{end:.8g} ({date:%Y-%m-%d})"


@interruptible()
def _uncontrolled_cost(solution: SolutionData) -> str:
    """The baseline's cost, with the reason why it may be below the optimum."""
    baseline = solution.baseline_if_defined()
    if baseline is None:
        return "undefined"
    breaches = audit(baseline.definition, baseline.p, baseline.states, baseline.controls)
    broken = [breach.name for breach in breaches if breach.relative > _BROKEN]
    if broken:
        return f"{baseline.cost:,.8g} (breaks {listing(broken)})"
    return f"{baseline.cost:,.8g}"


def _caveats(solution: SolutionData) -> list[tuple[str, str]]:
    rows = []
    if kept := kept_free(solution.definition):
        rows.append(("baseline keeps", f"{listing(kept)} as solved, for want of ep.Free(..., off=...)"))
    if solution.evidence.status == "failed":
        return rows
    if doubt := doubtful_off(solution.definition, solution.p):
        rows.append(("baseline", doubt))
    return rows + default_bounds(solution)

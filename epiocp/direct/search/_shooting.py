"""A start improved by simulation alone, for dynamics so unstable that collocation loses its way from a simple one.

Each iterate is a true course of the equations, and its gradient comes from the adjoint along it. That is slow to
converge, but it cannot go astray, and it ends near enough for a mesh and scales that suit the optimum.
"""

from __future__ import annotations

import numpy as np

from ..._errors import EquationError
from ...results._trajectory import run_cost
from ...simulation._audit import audit
from ...simulation._integrate import resolve
from ...simulation._piecewise import SAMPLES, Piecewise, quadrature
from ...verification._claim import Claim
from ...verification._experiments import Candidate
from ...verification._lagrangian import Lagrangian
from .._job import Job
from ..collocation._scaling import Sizes
from ._trials import ROUGH, Trial, simulate

_CELLS = 160  # in each of which a control is constant
_MOST_SIMULATIONS = 400
_RTOL = 1e-6


def shoot(job: Job, start: Trial, sizes: Sizes) -> Trial | None:
    """The cheapest policy met that breaks the constraints no more than `start`, if it is cheaper."""
    from scipy.optimize import minimize

    definition, p, spans = job.definition, start.p, sizes.controls
    if not definition.controls or np.isfinite(definition.max_changes).any():
        return None
    edges = definition.schedule.merged(np.linspace(definition.start_time, p[-1], _CELLS + 1), p[-1])
    middles, (lower, upper) = (edges[:-1] + edges[1:]) / 2, definition.control_bounds(p)
    # The unknown behind each cell and control. A held control has one for each period.
    holds = [control.hold for control in definition.declared_controls.values()]
    cells = np.column_stack(
        [np.arange(len(middles)) if hold is None else (middles - edges[0]) // hold for hold in holds]
    )
    _, first, unknown = np.unique(cells * len(holds) + np.arange(len(holds)), return_index=True, return_inverse=True)
    unknown, control = unknown.reshape(cells.shape), first % len(holds)
    claim, unit = Claim(np.zeros(len(definition.constraints))), start.size or 1.0
    best: list[tuple[float, Piecewise]] = [(start.cost, start.controls)]

    def cost_and_slopes(z: np.ndarray) -> tuple[float, np.ndarray]:
        job.check_time()
        controls = Piecewise(edges, (z[unknown] * spans)[:, None], (lower, upper))
        try:
            run = resolve(definition, p, controls, _RTOL, ROUGH, deadline=job.deadline)
            cost = run_cost(definition, p, run)
        except EquationError:
            return np.arcsinh(best[-1][0] / unit) + 1, np.zeros(len(z))
        if cost < best[-1][0]:
            if max((b.relative for b in audit(definition, p, run.states, controls)), default=0) <= max(
                start.violation, 0
            ):
                best.append((cost, controls))
                job.show(cost, 1.0)
        lagrangian = Lagrangian(definition, p, controls, run, claim)
        weights = lagrangian.adjoint(lagrangian.density).weights
        slopes = lagrangian.derivatives.of_controls(lagrangian.edges, lagrangian.local, weights)[0]
        by_segment = np.nan_to_num(lagrangian.widths[:, None] * (quadrature(SAMPLES) @ slopes) * spans)
        gradient = np.bincount(unknown[controls.segment(lagrangian.middles)].ravel(), by_segment.ravel(), len(z))
        # The cost may change by orders of magnitude on the way.
        return float(np.arcsinh(cost / unit)), gradient / np.hypot(cost, unit)

    z = (start.controls(middles) / spans).ravel()[first]
    bounds = np.column_stack([lower / spans, upper / spans])[control]
    with np.errstate(all="ignore"):
        minimize(
            cost_and_slopes,
            z,
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options={"maxfun": _MOST_SIMULATIONS, "ftol": _RTOL, "gtol": 0},
        )
    job.say(f"by simulation alone: cost {best[-1][0]:.8g}")
    if len(best) == 1:
        return None
    if start.violation <= 0:
        job.feasible.append((best[-1][0], Candidate(p, best[-1][1])))
    return simulate(job, p, best[-1][1], _RTOL)

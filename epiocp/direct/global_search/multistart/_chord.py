"""Starts for a cost that is concave in a control, as under economies of scale.

Such a control rests on its bounds, and each way of dividing the time between them is a local optimum. Switching ever
faster comes as near as one likes to any mean value, at the cost on the chord between the bounds: Warga, Optimal
Control of Differential and Functional Equations. So the *relaxed* problem, with that chord, is solved first. Where its
policy is between the bounds it is rounded to them, by the sum-up rounding of Sager, Bock and Diehl (2012).
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ...._errors import EquationError
from ....collocation._mesh import Mesh
from ....collocation._spline import periods
from ....modeling._definition import Definition
from ....modeling.expressions._algebra import substitute
from ....modeling.expressions._expression import Expr
from ....sensitivity._factors import SingularEquations
from ....simulation._piecewise import Piecewise
from ....verification._hamiltonian import concave_controls
from ..._job import Job, Sizes
from ..._settings import DESCENDING, REFINING
from ...programs._layout import Iterate
from ...programs._program import Form, solve
from ...refinement._outcome import Outcome
from ...refinement._refine import refine
from ...refinement._remesh import first_layout
from .._settings import COARSE
from ..descent._coarse_solution import CoarseSolution
from ..screening._candidates import simulate


def bounded_concave_controls(solution: CoarseSolution) -> np.ndarray:
    """By input: whether the cost is concave in it along this solution, and both its bounds are finite."""
    lower, upper = solution.simulated.definition.bounds(solution.simulated.p)
    with np.errstate(all="ignore"):
        return np.asarray(concave_controls(solution.iterate.lagrangian, of_cost=True) & np.isfinite(upper - lower))


def _with_value(expr: Expr, name: str, value: Expr) -> Expr:
    def replacement(node: Expr, _: list[Expr]) -> Expr | None:
        return value if node.op == "symbol" and node.data.name == name else None

    return substitute([expr], replacement)[0]


def with_chords(definition: Definition, concave: np.ndarray) -> Definition:
    """With the running cost linear between the bounds of each `concave` control. Both must be finite."""
    cost = definition.running_cost
    relaxed_cost = cost
    for name in np.array(definition.inputs)[concave].tolist():
        control = definition.model.controls[name]
        assert control.lower is not None and control.upper is not None
        at_lower = _with_value(cost, name, control.lower)
        at_upper = _with_value(cost, name, control.upper)
        share = (definition.model.symbols[name] - control.lower) / (control.upper - control.lower)
        chord = at_lower + share * (at_upper - at_lower)
        relaxed_cost = relaxed_cost + (chord - cost)
    compiled = definition.compiled.of_rewriting(("chords", *concave))
    return replace(definition, running_cost=relaxed_cost, compiled=compiled)


def bang_bang_optimum(job: Job, relaxed_job: Job, relaxed: CoarseSolution, sizes: Sizes) -> CoarseSolution | None:
    """The relaxed optimum with its switches in place, if the true cost agrees with the chord there.

    The chord is nowhere above the cost, so that is an optimum of both. Rounding it to cells would only spoil it.
    """
    gap = math.inf  # between the true cost and the chord's, in the latest pass

    def with_true_cost(iterate: Iterate) -> CoarseSolution:
        simulated = simulate(job, iterate.course.p, iterate.course.controls)
        return CoarseSolution(iterate, simulated, has_fine_mesh=True)

    def has_singular_arc(outcome: Outcome) -> bool:
        """The gap from a blurred switch shrinks with each pass. That from an arc between the bounds does not."""
        nonlocal gap
        expected = max(REFINING.progress_ratio * gap, DESCENDING.tol * outcome.verdict.replay.scale)
        gap = with_true_cost(outcome.iterate).simulated.cost - outcome.verdict.cost
        return gap > expected

    no_cuts = np.zeros(0)
    try:
        layout, guess = first_layout(relaxed_job, relaxed.iterate, no_cuts, sizes)
        solution = with_true_cost(solve(relaxed_job, layout, guess, sizes, Form.FULL, COARSE.iterations))
        if not solution.matches_simulation():
            return None
        # A singular arc is expensive to refine, so refinement gives up on one.
        refined = refine(relaxed_job, layout, solution.iterate.guess, sizes, futile=has_singular_arc)
        if refined is not None:
            solution = with_true_cost(refined.iterate)
    except (SingularEquations, EquationError):
        return None
    return solution if solution.matches_simulation() else None


def rounded_to_bounds(definition: Definition, controls: Piecewise, chosen: np.ndarray) -> Piecewise:
    """With each `chosen` control, period by period, on the bound that keeps its integral the nearest to what it was."""
    assert controls.bounds is not None
    lowers, uppers = controls.bounds
    cells = Mesh(controls.edges, degree=1)
    period_of_cell = periods(definition, cells)  # (cells, controls)
    values = controls.values.copy()
    for control in np.flatnonzero(chosen):
        lower = lowers[control]
        upper = uppers[control]
        deficit = 0.0  # of the rounded control's integral so far
        for period in np.unique(period_of_cell[:, control]):
            inside = period_of_cell[:, control] == period
            length = cells.widths[inside].sum()
            mean = values[inside, :, control].mean()
            level = upper if mean + deficit / length > (lower + upper) / 2 else lower
            deficit += (mean - level) * length
            values[inside, :, control] = level
    return Piecewise(controls.edges, values, controls.bounds)

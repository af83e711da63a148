"""Starts for a cost that is concave in a control, as under economies of scale.

Such a control rests on its bounds, and each way of dividing the time between them is a local optimum. Switching ever
faster comes as near as one likes to any mean value, at the cost on the chord between the bounds: Warga, Optimal
Control of Differential and Functional Equations. So the problem with that chord is solved first. Where its policy is
between the bounds it is rounded to them, by the sum-up rounding of Sager, Bock and Diehl (2012).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...._errors import EquationError
from ....collocation._mesh import Mesh
from ....collocation._spline import periods
from ....modeling._definition import Definition
from ....modeling._expression import Expr, substitute
from ....sensitivity._factors import SingularEquations
from ....simulation._piecewise import Piecewise
from ..._job import Job, Sizes
from ..._settings import DESCENDING, REFINING
from ...programs._layout import Iterate
from ...programs._program import Form, solve
from ...refinement._refine import Outcome, refine
from ...refinement._remesh import first_layout
from .._settings import COARSE
from ..descent._descent import Sketch
from ..screening._candidates import simulate


def _at(roots: list[Expr], name: str, value: Expr) -> list[Expr]:
    return substitute(roots, lambda node, _: value if node.op == "symbol" and node.data.name == name else None)


def with_chords(definition: Definition, concave: np.ndarray) -> Definition:
    """With the running cost linear between the bounds of each `concave` control. Both must be finite."""
    cost = chord = definition.running_cost
    for name in np.array(definition.inputs)[concave].tolist():
        control = definition.model.controls[name]
        assert control.lower is not None and control.upper is not None
        (low,) = _at([cost], name, control.lower)
        (high,) = _at([cost], name, control.upper)
        share = (definition.model.symbols[name] - control.lower) / (control.upper - control.lower)
        chord = chord + (low + share * (high - low) - cost)
    return replace(definition, running_cost=chord, compiled=definition.compiled.of_rewriting(("chords", *concave)))


def on_the_bounds(job: Job, relaxed: Job, sketch: Sketch, sizes: Sizes) -> Sketch | None:
    """The optimum of the chord with its switches in place, if the true cost agrees with it there.

    The chord is nowhere above the cost, so that is an optimum of both. Rounding it to cells would only spoil it.
    """

    def sketched(iterate: Iterate) -> Sketch:
        return Sketch(iterate, simulate(job, iterate.course.p, iterate.course.controls), fine=True)

    def is_singular(outcome: Outcome) -> bool:
        """A blurred switch costs less with each pass, and an arc between the bounds does not. It is dear to refine."""
        gaps.append(sketched(outcome.iterate).trial.cost - outcome.verdict.cost)
        return gaps[-1] > max(REFINING.progress * gaps[-2], DESCENDING.tol * outcome.verdict.replay.scale)

    gaps = [np.inf]
    try:
        layout, guess = first_layout(relaxed, sketch.iterate, np.zeros(0), sizes)
        sharp = sketched(solve(relaxed, layout, guess, sizes, Form.FULL, COARSE.iterations))
        if sharp.priced and (outcome := refine(relaxed, layout, sharp.iterate.guess, sizes, futile=is_singular)):
            sharp = sketched(outcome.iterate)
    except (SingularEquations, EquationError):
        return None
    return sharp if sharp.priced else None


def rounded(definition: Definition, controls: Piecewise, chosen: np.ndarray) -> Piecewise:
    """With each `chosen` control on whichever bound keeps its integral so far the nearest to what it was."""
    assert controls.bounds is not None
    cells = Mesh(controls.edges, 1)
    values = controls.values.copy()
    for control in np.flatnonzero(chosen):
        lower, upper = (side[control] for side in controls.bounds)
        period = periods(definition, cells)[:, control]
        owed = 0.0
        for own in (period == number for number in np.unique(period)):
            length = cells.widths[own].sum()
            mean = values[own, :, control].mean()
            level = upper if mean + owed / length > (lower + upper) / 2 else lower
            owed += (mean - level) * length
            values[own, :, control] = level
    return Piecewise(controls.edges, values, controls.bounds)

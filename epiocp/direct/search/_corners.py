"""Problems with `np.minimum`, `np.maximum` or `abs` of their unknowns.

Newton's method stalls at such a corner, so we solve a smooth stand-in and replay its policy through the equations
as they were written. An optimum can run along a corner only if a smaller maximum (or a larger minimum) is better
there, and then the corner is exactly a pair of constraints. Any other corner is just crossed, and can be rounded.
"""

from __future__ import annotations

from collections.abc import Callable, Generator
from contextlib import closing, suppress
from dataclasses import replace

import numpy as np

from ..._errors import EquationError
from ...modeling._definition import Definition
from ...modeling._evaluate import evaluate
from ...modeling._expression import Constraint, Expr, add_all, apply, fold, symbols, walk
from ...modeling._model import Model
from ...simulation._audit import audit, terms
from ...simulation._faults import point
from ...simulation._piecewise import Piecewise, sample_times
from .._job import Job
from .._pass import Setting
from .._verify import replay
from ..collocation._kernels import kernels
from ..collocation._mesh import Iterate
from ..collocation._scaling import Sizes
from ..refinement._adapt import Outcome, descend, finish_best
from ..refinement._first_mesh import STAND_IN
from ._horizon import search, window_of, windows
from ._trials import Trial, sizes

_WIDTHS = 0.1 * 0.2 ** np.arange(11)  # relative to the size of the terms that meet


def corners(definition: Definition) -> list[Expr]:
    """The corners that move with a state, a control or a free value. Those in time alone are phase boundaries."""

    def moves(node: Expr) -> bool:
        return any(s.kind in ("state", "control") or s.name in definition.free for s in symbols([node]))

    found = [node for node in walk(definition.expressions) if node.op in ("minimum", "maximum", "absolute")]
    return [] if STAND_IN in definition.model else list(filter(moves, found))


def _along(definition: Definition, expr: Expr, trial: Trial) -> np.ndarray:
    states = trial.run.states
    times = sample_times(states.edges)
    values = point(definition, trial.p, times, states.values, trial.controls.on(states.edges))
    return np.nan_to_num(evaluate([expr], values, times[:, 6:7])[0] + 0 * times, posinf=0, neginf=0)


def _largest(definition: Definition, expr: Expr, trials: list[Trial]) -> float:
    return float(max(np.abs(_along(definition, expr, trial)).max() for trial in trials)) or 1.0


def _rewritten(
    definition: Definition, model: Model, corner: Callable[[Expr, list[Expr]], Expr], instants: bool
) -> Definition:
    """On `model`, with `corner(node, operands)` for each corner; without `instants`, only in what holds over time."""
    sharp, done = {id(node) for node in corners(definition)}, dict[int, Expr]()

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if id(node) in sharp:
            return corner(node, args)
        return Expr(node.op, tuple(args), node.data) if args else node

    def new(expr: Expr, wanted: bool = True) -> Expr:
        return fold([expr], visit, done)[0] if wanted else expr

    model._flows, model._equations = [], {name: new(rate) for name, rate in definition.rates.items()}
    model._impulses = [replace(i, jumps={k: new(x, instants) for k, x in i.jumps.items()}) for i in model._impulses]
    constraints = {
        name: replace(
            c,
            left=new(c.left, instants or c.kind in ("path", "total")),
            right=new(c.right, instants or c.kind == "path"),
        )
        for name, c in definition.constraints.items()
    }
    costs = new(definition.running_cost), new(definition.terminal_cost, instants)
    return Definition(model, *costs, constraints, definition.start_time, definition.final_time)


def _relaxed(definition: Definition, trials: list[Trial]) -> tuple[Definition, list[Expr]]:
    """With a control for each corner, held above both sides of a maximum or below both sides of a minimum.

    Also returns what each of those controls stands for.
    """
    model, meanings, sides = definition.model._copy(), list[Expr](), dict[str, Constraint]()

    def corner(node: Expr, args: list[Expr]) -> Expr:
        size, name = _largest(definition, node, trials), f"{STAND_IN}{len(meanings)}"
        value = size * model.control(name, None, None)
        meanings.append(node / size)
        for index, side in enumerate(args if len(args) > 1 else [args[0], -args[0]]):
            sides[f"{name} {index}"] = Constraint(value, "<=" if node.op == "minimum" else ">=", side)
        return value

    relaxed = _rewritten(definition, model, corner, instants=False)
    return replace(relaxed, constraints=relaxed.constraints | sides), meanings


def _rounded(definition: Definition, trials: list[Trial]) -> Definition:
    """With one more parameter, the width of the corners. The rounding fades exponentially away from each."""
    model = definition.model._copy()
    (width,) = model.parameters(**{STAND_IN: _WIDTHS[0]})

    def corner(node: Expr, args: list[Expr]) -> Expr:
        parts = [term for arg in args for term in terms(arg) if term.op != "number" or term.data != 0]
        floor = _largest(definition, node.args[0], trials) * (1e-9 if len(parts) > 1 else 0.1)
        reach = width * apply("sqrt", add_all([part * part for part in parts]) + floor**2)
        distance = apply("absolute", args[0] - args[1] if len(args) > 1 else args[0])
        rounding = reach * apply("log", 1 + apply("exp", -2 * distance / reach))
        return apply(node.op, *args) + rounding * {"absolute": 1.0, "maximum": 0.5, "minimum": -0.5}[node.op]

    return _rewritten(definition, model, corner, instants=True)


def _as_written(job: Job, outcome: Outcome, doubt: float) -> Outcome:
    """The verdict on a stand-in's optimum, in the true problem. `doubt` adds to the error of the cost."""
    definition, iterate, known = job.definition, outcome.iterate, outcome.iterate.multipliers
    assert known is not None and iterate.controls.bounds is not None
    m, first = len(definition.controls), len(definition.parameters)
    extra = slice(first, first + len(iterate.p) - len(definition.p))
    by_bound = known.gradient[len(iterate.p) :].reshape(2, -1)[:, :m]
    known = replace(
        known,
        path=known.path[:, : len(kernels(definition).kinds["path"])],
        others=known.others[: len(definition.constraints)],
        gradient=np.append(np.delete(known.gradient[: len(iterate.p)], extra), by_bound),
    )
    lower, upper = iterate.controls.bounds
    iterate = replace(
        iterate,
        mesh=replace(iterate.mesh, shapes=iterate.mesh.shapes[:, :m], identity=object()),
        p=np.delete(iterate.p, extra),
        controls=Piecewise(iterate.controls.edges, iterate.controls.values[..., :m], (lower[:m], upper[:m])),
        multipliers=known,
    )
    check = replay(job, iterate, regular=False)
    doubt += abs(check.cost - outcome.cost)
    error = outcome.error + doubt / max(abs(check.cost), 1e-6 * iterate.size, 1e-300)
    job.say(f"  as written: cost {check.cost:.10g}, error {error:.1e}")
    good = error <= job.tol and check.violation <= job.feasibility
    return Outcome("optimal" if good else "inaccurate", iterate, error, check)


def _again(job: Job, iterate: Iterate, units: Sizes) -> Outcome:
    spans = windows(job)
    window = spans[window_of(spans, iterate.p[-1])]
    return descend(job, iterate, Setting(units, (min(window), window[1])))


def _by_constraints(job: Job, trials: list[Trial], starts: list[Trial]) -> Generator[Outcome, None, None]:
    relaxed, meanings = _relaxed(job.definition, trials)
    if not meanings:
        return
    job.recover("corners as constraints")

    def widened(trial: Trial) -> Trial:
        edges = trial.run.states.edges
        samples = np.dstack([trial.controls.on(edges), *(_along(job.definition, x, trial) for x in meanings)])
        controls = Piecewise(edges, samples)
        return replace(trial, controls=controls, breaches=audit(relaxed, trial.p, trial.run.states, controls))

    with job.for_another(relaxed, job.tol / 2) as inner:
        units = sizes(inner, list(map(widened, trials)))
        outcome = finish_best([found for trial in starts for found in search(inner, widened(trial), units)])[0]
        for _ in range(3):
            if outcome.replay is None:
                return
            yield _as_written(job, outcome, 0.0)
            inner.feasibility /= 10  # what the stand-in gains by slipping past its corner, the true problem does not
            outcome = _again(inner, outcome.iterate, units)


def _by_rounding(
    job: Job, trials: list[Trial], solve: Callable[[Job], tuple[Outcome, Sizes]]
) -> Generator[Outcome, None, None]:
    job.recover("rounded corners")
    with job.for_another(_rounded(job.definition, trials), job.tol / 2) as inner:
        outcome, units = solve(inner)
        for width in _WIDTHS[1:]:
            if outcome.replay is None:
                return
            earlier, p = outcome.cost, outcome.iterate.p.copy()
            p[len(job.definition.parameters)] = width
            inner.definition = inner.definition.with_values(**{STAND_IN: width})
            outcome = _again(inner, replace(outcome.iterate, p=p), units)
            if outcome.replay is not None:
                yield _as_written(job, outcome, 0.3 * abs(outcome.cost - earlier))


def around_corners(
    job: Job, trials: list[Trial], starts: list[Trial], solve: Callable[[Job], tuple[Outcome, Sizes]]
) -> list[Outcome]:
    """Outcomes of the stand-ins, up to the first that is optimal. `solve` solves a smooth problem from nothing."""
    outcomes = []
    for attempt in (_by_constraints(job, trials, starts), _by_rounding(job, trials, solve)):
        # A stand-in's faults are not the user's.
        with suppress(EquationError), closing(attempt):
            for outcome in attempt:
                outcomes.append(outcome)
                if outcome.status == "optimal":
                    return outcomes
    return outcomes

"""Problems with `np.minimum`, `np.maximum` or `abs` of their unknowns.

Newton's method stalls at such a corner, so we solve a smooth stand-in and replay its policy through the equations
as they were written. An optimum can run along a corner only if a smaller maximum (or a larger minimum) is better
there, and then the corner is exactly a pair of constraints. Any other corner is just crossed, and can be rounded.
"""

from __future__ import annotations

from collections.abc import Callable, Generator
from contextlib import closing, suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..._errors import EquationError
from ...modeling._declarations import Control
from ...modeling._definition import Definition
from ...modeling._evaluate import evaluate
from ...modeling._expression import Constraint, Expr, add_all, apply, fold, symbols, walk
from ...modeling._structure import structure
from ...results._trajectory import run_cost
from ...simulation._audit import audit, terms
from ...simulation._faults import point
from ...simulation._piecewise import Piecewise, sample_times
from ...verification._echoes import echoes
from ...verification._replay import breaches_of, replayed
from .._job import Job
from .._outcome import Outcome, finish_best
from .._pass import Setting
from ..collocation._mesh import NO_CHECKS, Iterate
from ..collocation._scaling import Sizes
from ..refinement._adapt import descend
from ..refinement._first_mesh import STAND_IN
from ._horizon import descents, window_of, windows
from ._screen import Screen
from ._starts import Tactic
from ._trials import Trial

if TYPE_CHECKING:
    from ._search import Search

_WIDTHS = 0.1 * 0.2 ** np.arange(11)  # relative to the size of the terms that meet
_STILL_TO_COME = (
    0.3  # of the last change in the cost: with each width a fifth of the last, the rest add up to a quarter
)


def corners(definition: Definition) -> list[Expr]:
    """The corners that move with a state, a control or a free value. Those in time alone are phase boundaries."""

    def moves(node: Expr) -> bool:
        return any(s.kind in ("state", "control") or s.name in definition.free for s in symbols([node]))

    found = [node for node in walk(definition.expressions) if node.op in ("minimum", "maximum", "absolute")]
    return [] if STAND_IN in definition.slots or STAND_IN + "0" in definition.controls else list(filter(moves, found))


def _along(definition: Definition, expr: Expr, trial: Trial) -> np.ndarray:
    states = trial.run.states
    times = sample_times(states.edges)
    u = echoes(definition).filled(
        states.edges, states.values[..., structure(definition).needed], trial.controls.on(states.edges)
    )
    values = point(definition, trial.p, times, states.values, u)
    return np.nan_to_num(evaluate([expr], values, times[:, 6:7])[0] + 0 * times, posinf=0, neginf=0)


def _largest(definition: Definition, expr: Expr, trials: list[Trial]) -> float:
    return float(max(np.abs(_along(definition, expr, trial)).max() for trial in trials)) or 1.0


def _rewritten(
    definition: Definition, corner: Callable[[Expr, list[Expr]], Expr], sharp: list[Expr], instants: bool
) -> Definition:
    """With `corner(node, operands)` for each of the `sharp` nodes; without `instants`, only in what holds over time."""
    chosen, done = {id(node) for node in sharp}, dict[int, Expr]()

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if id(node) in chosen:
            return corner(node, args)
        return Expr(node.op, tuple(args), node.data) if args else node

    def new(expr: Expr, wanted: bool = True) -> Expr:
        return fold([expr], visit, done)[0] if wanted else expr

    rates = {name: new(rate) for name, rate in definition.rates.items()}
    impulses = [replace(i, jumps={k: new(x, instants) for k, x in i.jumps.items()}) for i in definition.impulses]
    constraints = {
        name: replace(
            c,
            left=new(c.left, instants or c.kind in ("path", "total")),
            right=new(c.right, instants or c.kind == "path"),
        )
        for name, c in definition.constraints.items()
    }
    costs = {"running_cost": new(definition.running_cost), "terminal_cost": new(definition.terminal_cost, instants)}
    return definition.with_dynamics(rates, impulses).restated(constraints=constraints, **costs)


def _relaxed(definition: Definition, trials: list[Trial]) -> tuple[Definition, list[Expr]]:
    """With a control for each corner, held above both sides of a maximum or below both sides of a minimum.

    Also returns what each of those controls stands for.
    """
    lasting = [*definition.rates.values(), definition.running_cost]
    lasting += [
        c.excess if c.kind == "path" else c.left for c in definition.constraints.values() if c.kind in ("path", "total")
    ]
    inside = {id(node) for node in walk(lasting)}
    sharp = [node for node in corners(definition) if id(node) in inside]
    names = {id(node): f"{STAND_IN}{index}" for index, node in enumerate(sharp)}
    wider = definition.with_controls(dict.fromkeys(names.values(), Control(None, None, None)))
    sizes, sides = {id(node): _largest(definition, node, trials) for node in sharp}, dict[str, Constraint]()
    bounds: dict[str, Control] = {}

    def corner(node: Expr, args: list[Expr]) -> Expr:
        name = names[id(node)]
        value = sizes[id(node)] * wider.symbol(name)
        for index, side in enumerate(args if len(args) > 1 else [args[0], -args[0]]):
            sense, bound = ("<=", "upper") if node.op == "minimum" else (">=", "lower")
            if all(symbol.kind == "parameter" and symbol.name not in definition.free for symbol in symbols([side])):
                bounds[name] = replace(Control(None, None, None), **{bound: side / sizes[id(node)]})
            else:
                sides[f"{name} {index}"] = Constraint(value, sense, side)
        return value

    relaxed = _rewritten(wider, corner, sharp, instants=False)
    return relaxed.with_controls(bounds).restated(constraints=relaxed.constraints | sides), [
        node / sizes[id(node)] for node in sharp
    ]


def _rounded(definition: Definition, trials: list[Trial]) -> Definition:
    """With one more parameter, the width of the corners. The rounding fades exponentially away from each."""
    wider = definition.with_parameter(STAND_IN, float(_WIDTHS[0]))
    width = wider.symbol(STAND_IN)

    def corner(node: Expr, args: list[Expr]) -> Expr:
        parts = [term for arg in args for term in terms(arg) if term.op != "number" or term.data != 0]
        floor = _largest(definition, node.args[0], trials) * (1e-9 if len(parts) > 1 else 0.1)
        reach = width * apply("sqrt", add_all([part * part for part in parts]) + floor**2)
        distance = apply("absolute", args[0] - args[1] if len(args) > 1 else args[0])
        rounding = reach * apply("log", 1 + apply("exp", -2 * distance / reach))
        return apply(node.op, *args) + rounding * {"absolute": 1.0, "maximum": 0.5, "minimum": -0.5}[node.op]

    return _rewritten(wider, corner, corners(definition), instants=True)


def _as_written(job: Job, outcome: Outcome, doubt: float) -> Outcome:
    """The verdict on a stand-in's optimum, carried to the true problem. `doubt` adds to the error of the cost."""
    definition, iterate, known, verdict = job.definition, outcome.iterate, outcome.iterate.multipliers, outcome.verdict
    assert known is not None and verdict is not None
    m, first, path = len(definition.controls), len(definition.parameters), len(structure(definition).kinds["path"])
    extra = slice(first, first + len(iterate.p) - len(definition.p))
    p, by_bound = np.delete(iterate.p, extra), known.gradient[len(iterate.p) :].reshape(2, -1)[:, :m]
    known = replace(
        known,
        path=known.path[:, :path],
        claim=replace(
            known.claim, prices=known.claim.prices[: len(definition.constraints)], masses=known.claim.masses[:, :path]
        ),
        gradient=np.append(np.delete(known.gradient[: len(iterate.p)], extra), by_bound),
    )
    own, controls = (
        Piecewise(c.edges, c.values[..., :m], definition.control_bounds(p))
        for c in (iterate.controls, verdict.controls)
    )
    mesh = replace(iterate.mesh, shapes=iterate.mesh.shapes[:, :m], watched=None, checks=NO_CHECKS, identity=object())
    iterate = replace(iterate, mesh=mesh, p=p, controls=own, spans=iterate.spans[:m], multipliers=known)

    run = replayed(definition, p, controls, np.zeros(0), job.tol, job.deadline)
    cost, breaches = run_cost(definition, p, run), breaches_of(definition, p, run, controls, job.tol)
    error = outcome.error + (doubt + abs(cost - outcome.cost)) / verdict.scale
    verdict = replace(verdict, error=error, cost=cost, controls=controls, run=run, breaches=breaches, better=None)
    job.say(f"  as written: cost {cost:.10g}, error {error:.1e}")
    return Outcome.of(iterate, replace(verdict, optimal=error <= job.tol and verdict.violation <= job.feasibility))


def _again(job: Job, iterate: Iterate, sizes: Sizes) -> Outcome:
    spans = windows(job)
    window = spans[window_of(spans, iterate.p[-1])]
    return descend(job, iterate, Setting(sizes, (min(window), window[1])))


def _by_constraints(job: Job, sizes: Sizes, trials: list[Trial], starts: list[Trial]) -> Generator[Outcome, None, None]:
    relaxed, meanings = _relaxed(job.definition, trials)
    if not meanings:
        return
    job.recover("corners as constraints")

    def widened(trial: Trial) -> Trial:
        edges = trial.run.states.edges
        samples = np.dstack([trial.controls.on(edges), *(_along(job.definition, x, trial) for x in meanings)])
        controls = Piecewise(edges, samples)
        return replace(trial, controls=controls, breaches=audit(relaxed, trial.p, trial.run.states, controls))

    inner, added = job.for_another(relaxed, job.tol / 2), len(sizes.constraints)
    inner.dormant[:added] = job.dormant
    scales = np.max([[breach.scale for breach in widened(trial).breaches[added:]] for trial in trials], axis=0)
    sizes = sizes._replace(
        controls=np.append(sizes.controls, np.ones(len(meanings))), constraints=np.append(sizes.constraints, scales)
    )
    outcome = finish_best([found for trial in starts for found in descents(inner, widened(trial), sizes, Tactic())])[0]
    for _ in range(3):
        if outcome.verdict is None:
            return
        yield _as_written(job, outcome, 0.0)
        inner.feasibility /= 10  # what the stand-in gains by slipping past its corner, the true problem does not
        outcome = _again(inner, outcome.iterate, sizes)


def _by_rounding(job: Job, trials: list[Trial], begin: Callable[[Job], Search]) -> Generator[Outcome, None, None]:
    job.recover("rounded corners")
    inner = job.for_another(_rounded(job.definition, trials), job.tol / 2)
    search = begin(inner)
    outcome = search.run()
    for width in _WIDTHS[1:]:
        if outcome.verdict is None:
            return
        earlier, p = outcome.cost, outcome.iterate.p.copy()
        p[len(job.definition.parameters)] = width
        inner.definition = inner.definition.with_values(**{STAND_IN: width})
        outcome = _again(inner, replace(outcome.iterate, p=p), search.sizes)
        if outcome.verdict is not None:
            yield _as_written(job, outcome, _STILL_TO_COME * abs(outcome.cost - earlier))


def around_corners(job: Job, screen: Screen, starts: list[Trial], begin: Callable[[Job], Search]) -> list[Outcome]:
    """Outcomes of the stand-ins, up to the first that is optimal. `begin` sets up the search of a smooth problem."""
    outcomes, trials = [], [screen.trial(index) for index in {screen.sound.min(), *screen.sound[[0, -1]]}] + starts
    for attempt in (_by_constraints(job, screen.units(), trials, starts), _by_rounding(job, trials, begin)):
        # A stand-in's faults are not the user's.
        with suppress(EquationError), closing(attempt):
            for outcome in attempt:
                outcomes.append(outcome)
                if outcome.status == "optimal":
                    return outcomes
    return outcomes

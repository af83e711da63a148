"""The indirect method: what it can take, where it starts, and which final time it chooses."""

from __future__ import annotations

import math
import time
from dataclasses import replace
from functools import cache

import casadi as ca
import numpy as np

from .._errors import EquationError, InfeasibleError, SolveError
from ..modeling._definition import Definition
from ..modeling._expression import Expr, as_expr, symbols
from ..modeling._functions import call
from ..results._solution import Evidence, Solution
from ..results._trajectory import Trajectory
from ..simulation._faults import labelled, point, undefined
from ..simulation._integrate import OutOfTime
from ..simulation._piecewise import Piecewise
from ._descent import Progress, Unreachable, violation
from ._grid import Grid, Iterate
from ._hamiltonian import Hamiltonian, function
from ._passes import Sweep
from ._refine import Extremal, converge, replay, resolved
from ._switching import bang_bang_controls, converge_switching

Outcome = Extremal | Unreachable | SolveError

_MOST_SWEEPS = 4_000
_FIRST_STEPS = 48
_LEVELS = (0.0, 1.0, 0.5, 0.15)


def refusal(definition: Definition) -> str | None:
    """Why a sweep cannot take this problem, where its form alone shows that."""
    advice = "Use the direct method."
    for name, constraint in definition.constraints.items():
        if constraint.kind == "path":
            return (
                f"The sweep cannot keep the path constraint `{name}`: a state constraint has a multiplier at every "
                f"instant, which minimising the Hamiltonian does not give. {advice}"
            )
    for name, control in definition.model._controls.items():
        if control.hold is not None:
            return (
                f"The sweep cannot take the held control `{name}`: it chooses each control instant by instant, "
                f"but this one is constant over each {control.hold:g}. {advice}"
            )
        for symbol in symbols(bound for bound in (control.lower, control.upper) if bound is not None):
            if symbol.name in definition.free:
                return (
                    f"The sweep needs fixed bounds, but one of `{name}` depends on the free `{symbol.name}`. {advice}"
                )
    if isinstance(definition.final_time, Expr) and "final_time" in definition.free:
        return (
            f"The sweep cannot take a final time that depends on free parameters (`{definition.final_time}`). "
            "Write final_time=ep.Free(lower, upper), or use the direct method."
        )
    return None


def _windows(definition: Definition) -> list[tuple[float, float]]:
    """The ranges of the final time over which the phases stay the same."""
    (earliest, latest), schedule = definition.horizon, definition.schedule
    if earliest == latest:
        return [(earliest, latest)]
    breaks, margin = schedule.breaks, 1e4 * schedule.slack
    ends = [*breaks[breaks >= earliest - schedule.slack].tolist(), latest]
    starts = [earliest, *(end + margin for end in ends[:-1])]
    return [(min(start, end), end) for start, end in zip(starts, ends, strict=True)]


def _starts(
    definition: Definition, window: tuple[float, float], guess: Trajectory | None, count: int, progress: Progress
) -> list[Sweep]:
    """`count` first sweeps: the guess, then constant policies from the best to the worst, then random ones."""
    p, (lower, upper) = definition.p.copy(), definition.control_bounds(definition.p)
    p[-1] = sum(window) / 2
    if guess is not None:
        known = guess.values | {"final_time": guess.final_time}
        for i, name in enumerate(definition.slots):
            if name in definition.free and name in known:
                p[i] = np.clip(known[name], definition.free[name].lower, definition.free[name].upper)
        p[-1] = p[-1] if window[0] <= p[-1] <= window[1] else sum(window) / 2
    knots = definition.schedule.edges(p[-1])
    grid = Grid.even(knots, np.append(knots[:-1], window[0]), np.append(knots[:-1], window[1]), _FIRST_STEPS)
    rest, shape = np.clip(0.0, lower, upper), (len(grid.widths), 3, len(lower))
    low, high = np.where(np.isfinite(lower), lower, rest - 1), np.where(np.isfinite(upper), upper, rest + 1)
    none = np.zeros(len(Hamiltonian.of(definition).constraints))
    faults: list[SolveError] = []

    def sweeps(policies: list[np.ndarray]) -> list[Sweep]:
        found = []
        for u in policies:
            u = np.clip(np.broadcast_to(u, shape), lower, upper)
            iterate = Iterate(grid, u, p, (lower, upper), none, none, np.zeros(len(lower), dtype=bool))
            try:
                found.append(_defined(resolved(definition, iterate, progress), progress))
            except EquationError as error:
                faults.append(error)
        return found

    levels = np.unique([rest, *(low + level * (high - low) for level in _LEVELS)], axis=0) if len(rest) else [rest]
    found = sorted(sweeps(list(levels)), key=lambda sweep: (violation(sweep), sweep.cost))
    if guess is not None:
        old = dict(zip(guess._definition.controls, np.moveaxis(guess._controls(grid.times), -1, 0), strict=True))
        u = np.broadcast_to(rest, shape).copy()
        for j, name in enumerate(definition.controls):
            u[:, :, j] = old.get(name, rest[j])
        found = sweeps([u]) + found
    random, phase = np.random.default_rng(0), (grid.times[:, :, None] - knots[0]) / grid.span
    ramps = random.uniform(low, high, (max(count - len(found), 0), 2, len(low)))
    found += sweeps([first + (last - first) * phase for first, last in ramps])
    if not found:
        raise faults[0]
    progress.least_size = 1e-12 * max(sweep.size for sweep in found) or 1e-12
    typical = next((sweep.size for sweep in found if sweep.size), 1.0)
    progress.latest = progress.latest or found[0]

    def penalised(sweep: Sweep) -> Sweep:
        penalties = typical / np.maximum(np.abs(sweep.excess), sweep.excess_scales) ** 2
        return Sweep(definition, replace(sweep.iterate, penalties=penalties))

    return [penalised(sweep) for sweep in found[:count]]


def _defined(sweep: Sweep, progress: Progress) -> Sweep:
    """`sweep`, if its cost and the derivatives that the sweep needs are numbers."""
    definition, back, (lower, upper) = sweep.definition, sweep.backward, sweep.iterate.bounds
    bad = ~np.isfinite(back.points.costates.sum(axis=1) + back.slopes.by_control[:, lower < upper].sum(axis=1))
    if math.isfinite(sweep.merit) and not bad.any():
        return sweep
    replay(definition, sweep.iterate, 1e-4, progress)
    k = int(np.flatnonzero(bad).max(initial=0))
    points, parts = back.points, labelled(definition) | {"The terminal cost": definition.terminal_cost}
    for i in range(k, max(k - 3, -1), -1):
        if why := undefined(parts, point(definition, sweep.iterate.p, points.t[i], points.x[i], points.u[i]), True):
            raise EquationError(why)
    raise EquationError(
        f"The costates or the constraints are not numbers near t = {points.t[k]:.6g}. "
        "Check that every term has a value and a derivative there."
    )


def _rank(outcome: Outcome) -> tuple[float, float]:
    if isinstance(outcome, Extremal):
        return 0.0, outcome.sweep.cost
    return (float(np.abs(outcome.sweep.unmet).max()) if isinstance(outcome, Unreachable) else math.inf), 0.0


def _from_start(
    definition: Definition, tol: float, guess: Trajectory | None, start: int, progress: Progress
) -> Outcome:
    """The extremal from one initial policy. The cost is not smooth in T across a break, so windows are compared."""
    windows = _windows(definition)

    @cache
    def within(index: int) -> Outcome:
        sweep = _starts(definition, windows[index], guess, start + 1, progress)[-1]
        linear = bang_bang_controls(sweep)
        try:
            with progress.at_most(_MOST_SWEEPS):
                if linear.any():
                    return converge_switching(definition, sweep.iterate, linear, tol, progress)
                if len(windows) > 1:
                    return converge(definition, sweep.iterate, max(tol, 1e-4), progress, verify=False)
                return converge(definition, sweep.iterate, tol, progress)
        except (Unreachable, SolveError) as error:
            return error

    @cache
    def finished(index: int) -> Outcome:
        rough = within(index)
        if not isinstance(rough, Extremal) or rough.trajectory is not None:
            return rough
        try:
            with progress.at_most(_MOST_SWEEPS):
                return converge(definition, rough.source.iterate, tol, progress)
        except (Unreachable, SolveError) as error:
            return error

    low, high = 0, len(windows) - 1
    while high - low > 3:
        middle = (low + high) // 2
        low, high = (low, middle) if _rank(within(middle)) < _rank(within(middle + 1)) else (middle + 1, high)
    first = min(range(low, high + 1), key=lambda k: _rank(within(k)))
    index, best = first, finished(first)
    # The windows were compared roughly, so go on to any neighbour that might be better.
    for way in (-1, 1):
        other = first + way
        while 0 <= other < len(windows) and isinstance(rival := within(other), Extremal):
            hope = 0.0, rival.sweep.cost - 2 * rival.error * rival.scale
            if hope >= _rank(best) or _rank(finished(other)) >= _rank(best):
                break
            index, best, other = other, finished(other), other + way
    if not isinstance(best, Extremal):
        return best
    end = best.sweep.iterate.p[-1]
    for other, edge in zip((index - 1, index + 1), windows[index], strict=True):
        if 0 <= other < len(windows) and end == edge and isinstance(within(other), SolveError):
            return replace(best, doubt=f"the sweep did not converge for final times on the other side of {end:.6g}.")
    return best


def _sensitivities(sweep: Sweep) -> dict[str, float]:
    """By the envelope theorem, with the terms from parameters in the bounds and in the final time."""
    definition, iterate, fn = sweep.definition, sweep.iterate, sweep.definition.functions

    def build() -> ca.Function:
        controls = definition.model._controls.values()
        moved = [*(c.lower for c in controls), *(c.upper for c in controls), definition.final_time]
        values = fn.compile([item if isinstance(item, Expr) else as_expr(0) for item in moved])
        weights = ca.SX.sym("weights", len(moved))
        return function("limits", [fn.p, weights], [ca.gradient(ca.dot(weights, values), fn.p)])

    slope, u, weights = sweep.backward.slopes.by_control, sweep.backward.points.u, iterate.grid.weights
    near = 1e-9 * np.abs(u).max(axis=0)
    on_lower = weights @ np.where((u <= iterate.bounds[0] + near) & (slope > 0), slope, 0.0)
    on_upper = weights @ np.where((u >= iterate.bounds[1] - near) & (slope < 0), slope, 0.0)
    pulls = np.concatenate([on_lower, on_upper, sweep.by_knot()[-1:]])
    total = sweep.by_parameter() + call(definition.cached("sweep limits", build), iterate.p, pulls)[0][0]
    return dict(zip(definition.model._parameters, total.tolist(), strict=False))


def solve_indirect(
    definition: Definition,
    tol: float = 1e-6,
    guess: Trajectory | None = None,
    starts: int = 1,
    time_limit: float | None = None,
    verbose: bool = False,
) -> Solution:
    """Solve Pontryagin's conditions by forward-backward sweeps."""
    began = time.perf_counter()
    if reason := refusal(definition):
        raise SolveError(reason)
    progress = Progress(math.inf if time_limit is None else began + time_limit, verbose)

    def solution(sweep: Sweep, trajectory: Trajectory, status: str, error: float, **more: object) -> Solution:
        stats = {"method": "indirect", "iterations": progress.iterations, "steps": len(sweep.states), **more}
        stats |= {"history": progress.history, "seconds": time.perf_counter() - began}
        prices = dict(zip(sweep.hamiltonian.constraints, sweep.multipliers.tolist(), strict=True))
        costates = Piecewise(sweep.iterate.grid.edges, sweep.backward.costates)
        evidence = Evidence(status, float(error), costates, prices, _sensitivities(sweep), stats)
        return Solution(definition, trajectory._p, trajectory._states, trajectory._controls, trajectory.cost, evidence)

    def failed(sweep: Sweep | None, message: str) -> tuple[str, Solution | None]:
        if sweep is None:
            return message, None
        iterate = sweep.iterate
        states = Piecewise(iterate.grid.edges, sweep.states)
        last = Trajectory(definition, iterate.p, states, iterate.policy, sweep.cost)
        return message, solution(sweep, last, "failed", math.inf, message=message)

    outcomes, late = [], f"The sweep reached its time limit of {time_limit or 0:g} s"
    with np.errstate(all="ignore"):
        try:
            for start in range(starts):
                outcomes.append(_from_start(definition, tol, guess, start, progress))
        except OutOfTime:
            if not any(isinstance(outcome, Extremal) for outcome in outcomes):
                raise SolveError(*failed(progress.latest, f"{late} before it converged. Raise `time_limit`.")) from None
        best = min(outcomes, key=_rank)
        if isinstance(best, Unreachable):
            raise InfeasibleError(*failed(best.sweep, _why_infeasible(best.sweep)))
        if isinstance(best, SolveError):
            kind = EquationError if isinstance(best, EquationError) else SolveError
            raise kind(*failed(progress.latest, str(best)))
        assert best.trajectory is not None
        more: dict[str, object] = {"residual": best.residual}
        if starts > 1:
            more |= {"starts": len(outcomes), "optima": _distinct(outcomes, tol)}
        if best.doubt:
            more["message"] = f"{best.doubt} Loosen `tol`, or use the direct method."
        return solution(best.sweep, best.trajectory, "inaccurate" if best.doubt else "optimal", best.error, **more)


def _distinct(outcomes: list[Outcome], tol: float) -> list[float]:
    costs: list[float] = []
    for cost in sorted(item.trajectory.cost for item in outcomes if isinstance(item, Extremal) and item.trajectory):
        if not costs or cost - costs[-1] > 10 * tol * abs(cost):
            costs.append(cost)
    return costs


def _why_infeasible(sweep: Sweep) -> str:
    worst = int((np.abs(sweep.unmet) / sweep.excess_scales).argmax())
    name = list(sweep.hamiltonian.constraints)[worst]
    return (
        f"The sweep found no policy that keeps the constraint `{name}`: the nearest misses it by "
        f"{abs(sweep.excess[worst]):.4g}. Loosen it, widen the controls' bounds, or allow more time."
    )

"""Repeated sweeps, until the controls minimise the Hamiltonian and the constraints hold.

The textbook update moves each control part of the way to the minimiser of H, with a relaxation that must be
tuned. Here that move is the first guess of a limited-memory BFGS update, which learns from the last few sweeps
how the minimiser responds, and a search along it never lets the cost rise. Free times and values move
with the controls. Multipliers come from an outer, augmented Lagrangian iteration.
"""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from .._errors import UnboundedError
from ..modeling._definition import Definition
from ..simulation.single._integrate import OutOfTime
from ._grid import Iterate
from ._hamiltonian import quadratic_step
from ._passes import ROUGH, Sweep
from ._reasons import why_unbounded

_MEMORY = 25
_MOST_SWEEPS = 600


@dataclass
class Progress:
    """The clock, the convergence history and the latest sweep."""

    deadline: float
    verbose: bool
    history: dict[str, list[float]] = field(default_factory=lambda: {"cost": [], "residual": [], "violation": []})
    latest: Sweep | None = None
    least_size: float = 0.0
    _limit: float = math.inf

    @contextmanager
    def at_most(self, sweeps: int) -> Iterator[None]:
        """Allow only so many more sweeps inside this block."""
        outer = self._limit
        self._limit = min(self._limit, self.iterations + sweeps)
        try:
            yield
        finally:
            self._limit = outer

    @property
    def exhausted(self) -> bool:
        return self.iterations >= self._limit

    @property
    def iterations(self) -> int:
        return len(self.history["cost"])

    def scale(self, sweep: Sweep) -> float:
        """The size of the cost. A cost that tends to 0 has to be measured against something else."""
        return max(sweep.size, self.least_size)

    def record(self, sweep: Sweep, residual: float) -> None:
        self.latest, broken = sweep, violation(sweep)
        for name, value in zip(self.history, (sweep.cost, residual, broken), strict=True):
            self.history[name].append(float(value))
        if self.verbose:
            print(
                f"sweep {self.iterations:4d}  steps {len(sweep.states):5d}  cost {sweep.cost:<17.10g}"
                f"residual {residual:.1e}  violation {broken:.1e}"
            )
        self.check_clock()
        if sweep.cost < -1e30 * self.least_size and np.abs(sweep.iterate.u).max(initial=0.0) > 1e6:
            raise UnboundedError(why_unbounded(sweep))

    def check_clock(self) -> None:
        if time.perf_counter() > self.deadline:
            raise OutOfTime


def violation(sweep: Sweep) -> float:
    """By how much, relatively, the worst constraint is broken."""
    if not sweep.excess.size:
        return 0.0
    excess = np.where(sweep.hamiltonian.equality, np.abs(sweep.excess), sweep.excess)
    return float((excess / sweep.excess_scales).max(initial=0.0))


class Unknowns:
    """The controls, the knots that move and the free values of an iterate, as one vector in a box."""

    def __init__(self, definition: Definition, iterate: Iterate) -> None:
        self._base = iterate
        grid = iterate.grid
        free = {name: value for name, value in definition.free.items() if name != "final_time"}
        self._slots = np.array([i for i, name in enumerate(definition.slots) if name in free], dtype=int)
        self._knots = np.flatnonzero(grid.earliest < grid.latest)
        self._slack = 20 * definition.schedule.slack
        lower, upper = (np.where(iterate.pinned, iterate.u, side).ravel() for side in iterate.bounds)
        self.lower = np.concatenate([lower, grid.earliest[self._knots], [value.lower for value in free.values()]])
        self.upper = np.concatenate([upper, grid.latest[self._knots], [value.upper for value in free.values()]])
        self.start = np.concatenate([iterate.u.ravel(), grid.knots[self._knots], iterate.p[self._slots]])
        self.controls = iterate.u.size
        widths = (self.upper - self.lower)[self.controls + len(self._knots) :]
        widths = np.where(np.isfinite(widths), widths, np.maximum(np.abs(iterate.p[self._slots]), 1.0))
        self._reach = np.append(np.full(len(self._knots), grid.span), widths) / 2

    def iterate(self, vector: np.ndarray) -> Iterate | None:
        """None if the knots are out of order."""
        base = self._base
        grid = self._base.grid
        p = self._base.p.copy()
        u, times, p[self._slots] = np.split(vector, [self.controls, self.controls + len(self._knots)])
        if len(times):
            knots = grid.knots.copy()
            knots[self._knots] = times
            grid = replace(grid, knots=knots)
            p[-1] = knots[-1]
            if np.diff(knots).min() < self._slack or grid.widths.min() < self._slack / 20:
                return None
        return replace(base, grid=grid, u=u.reshape(base.u.shape), p=p)

    def model(self, sweep: Sweep, scale: float) -> tuple[np.ndarray, np.ndarray]:
        """The merit's gradient, and a positive curvature: for the controls, those of H."""
        slopes = sweep.backward.slopes
        iterate = sweep.iterate
        weights = iterate.grid.weights[:, None]
        lower, upper = iterate.bounds
        bounded = np.isfinite(upper - lower) & (upper > lower)
        reach = np.where(bounded, upper - lower, np.maximum(np.abs(iterate.u).max(axis=(0, 1)), 1.0))
        # Where H is flat or concave its minimum is on a bound, and this curvature leads there.
        curvature = np.nan_to_num(slopes.curvature, nan=0.0, posinf=0.0, neginf=0.0)
        slope = np.where(lower < upper, slopes.by_control, 0.0)
        least = np.abs(slope) / reach + 1e-12 * scale / iterate.grid.span / reach**2
        curvature = np.where(bounded | (curvature <= 0), np.maximum(curvature, least), curvature)
        for j in np.flatnonzero(sweep.hamiltonian.cornered & (lower < upper)):
            # Where the minimum of H is a corner, derivatives do not lead to it, but this parabola does.
            step, cornered = sweep.hamiltonian.to_corner(sweep.backward.points, j, lower[j], upper[j])
            length = np.maximum(np.abs(step), 1e-9 * reach[j])
            steep = np.abs(slope[:, j]) / length
            curvature[:, j] = np.where(cornered, np.maximum(steep, curvature[:, j]), curvature[:, j])
            slope[:, j] = np.where(cornered, -step * curvature[:, j], slope[:, j])
        gradient = [(weights * slope).ravel()]
        if len(self._knots):
            gradient.append(sweep.by_knot()[self._knots])
        if len(self._slots):
            gradient.append(sweep.by_parameter()[self._slots])
        return np.concatenate(gradient), np.append(weights * curvature, scale / self._reach**2)

    def falls(self, vector: np.ndarray, gradient: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        """By how much each unknown could lower the merit, as far as this model tells."""
        return quadratic_step(gradient, curvature, self.lower - vector, self.upper - vector)[1]


def _direction(
    gradient: np.ndarray, curvature: np.ndarray, least: np.ndarray, most: np.ndarray, memory: deque
) -> np.ndarray:
    """The quasi-Newton move, by the two-loop recursion on the unknowns that are not heading for a bound."""
    relaxation = 1.0
    if memory:
        s, y = memory[-1]
        moved = s != 0
        relaxation = min(1.0, (s @ y) / (y[moved] ** 2 / curvature[moved]).sum())
    plain = -relaxation * gradient / curvature
    move = np.clip(plain, least, most)
    free = np.flatnonzero((plain > least) & (plain < most))
    pairs = [(s, y, s @ y) for s, y in ((s[free], y[free]) for s, y in memory)]
    pairs = [(s, y, product) for s, y, product in pairs if product > 1e-8 * (s * s) @ curvature[free]]
    rest = -gradient[free]
    shares = []
    for s, y, product in reversed(pairs):
        shares.append(s @ rest / product)
        rest -= shares[-1] * y
    rest *= relaxation / curvature[free]
    for (s, y, product), share in zip(pairs, reversed(shares), strict=True):
        rest += (share - y @ rest / product) * s
    move[free] = rest
    return move


def descend(sweep: Sweep, goal: float, progress: Progress) -> tuple[Sweep, float]:
    """Sweep with fixed multipliers until the residual is below `goal`, or this grid allows no better.

    The residual is the integral of H - min H, relative to the cost. It is returned with the last sweep.
    """
    definition = sweep.definition
    unknowns = Unknowns(sweep.definition, sweep.iterate)
    memory: deque = deque(maxlen=_MEMORY)

    def size(sweep: Sweep) -> float:
        return progress.scale(sweep) + abs(sweep.merit - sweep.cost)

    def search(move: np.ndarray) -> tuple[Sweep, np.ndarray, np.ndarray, np.ndarray] | None:
        length = 1.0
        for _ in range(25):
            progress.check_clock()
            there = np.clip(here + length * move, unknowns.lower, unknowns.upper)
            slope = gradient @ (there - here)
            iterate = unknowns.iterate(there)
            shrink = 0.25
            if slope < 0 and iterate is not None:
                trial = Sweep(definition, iterate)
                rise = trial.merit - sweep.merit
                if math.isfinite(rise) and trial.roughness.max() < 10 * ROUGH:
                    shrink = float(np.clip(slope / (2 * (slope - rise)), 0.1, 0.5)) if rise > slope else 0.5
                    # Near the end, changes in the cost drown in the error of the steps, but slopes still tell.
                    if rise < 1e-6 * size(sweep):
                        model = unknowns.model(trial, size(trial))
                        falling = rise < 1e-4 * slope or model[0] @ (there - here) < -0.8 * slope
                        if falling and np.isfinite(model[0]).all():
                            return trial, there, *model
            length *= shrink
        return None

    here = unknowns.start
    gradient, curvature = unknowns.model(sweep, size(sweep))
    best = math.inf
    merit = math.inf
    idle = 0
    for count in range(_MOST_SWEEPS + 1):
        residual = float(unknowns.falls(here, gradient, curvature).sum()) / size(sweep)
        progress.record(sweep, residual)
        idle += 1
        if residual < best / 2 or sweep.merit < merit - 1e-7 * size(sweep):
            best = min(best, residual)
            merit = min(merit, sweep.merit)
            idle = 0
        spent = idle > 40 or count == _MOST_SWEEPS or progress.exhausted
        if residual <= goal or spent or sweep.roughness.max() > ROUGH:
            break
        room = unknowns.lower - here, unknowns.upper - here
        found = search(_direction(gradient, curvature, *room, memory))
        if found is None and memory:
            memory.clear()
            found = search(_direction(gradient, curvature, *room, memory))
        if found is None:
            break
        s = found[1] - here
        y = found[2] - gradient
        if s @ y > 1e-8 * (s * s) @ curvature:
            memory.append((s, y))
        sweep, here, gradient, curvature = found
    return sweep, residual


class Unreachable(Exception):
    """However much a broken constraint is penalised, it stays broken."""

    def __init__(self, sweep: Sweep) -> None:
        self.sweep = sweep


def settle(sweep: Sweep, goal: float, slack: float, progress: Progress) -> Sweep:
    """Descend and update the multipliers in turn, until the constraints hold to the relative `slack`."""
    if not sweep.excess.size:
        return descend(sweep, goal, progress)[0]
    before = np.full(sweep.excess.shape, np.inf)
    stuck = 0
    stalls = 0
    for _ in range(40):
        # There is no point in sweeping to the end while the multipliers are still far out.
        rough = min(1e-5, 1e-4 * float((np.abs(sweep.unmet) / sweep.excess_scales).max()) ** 2)
        sweep, residual = descend(sweep, max(goal, rough), progress)
        unmet = np.abs(sweep.unmet)
        scale = progress.scale(sweep)
        open_ = (unmet > slack * sweep.excess_scales) | (unmet * np.abs(sweep.multipliers) > slack * scale)
        stalled = residual > max(100 * max(goal, rough), 1e-8)
        done = not (open_.any() or stalled) and min(residual, rough) <= goal
        if done or progress.exhausted or sweep.roughness.max() > ROUGH:
            break
        if stalled:
            # These multipliers cannot be trusted, and a heavier penalty would only make the sweeps harder.
            stalls += 1
            if stalls > 2:
                break
            # A stiff penalty on a constraint that barely binds is a wall that the descent keeps running into.
            barely = np.abs(sweep.unmet) < 1e-2 * sweep.excess_scales
            penalties = sweep.iterate.penalties * np.where(barely & (stalls > 1), 1e-3, 1)
            sweep = Sweep(sweep.definition, replace(sweep.iterate, penalties=penalties))
            continue
        stuck = stuck + 1 if (unmet > 0.97 * before)[open_].any() else 0
        if stuck >= 3 and violation(sweep) > slack and sweep.merit - sweep.cost > 1e5 * scale:
            raise Unreachable(sweep)
        penalties = sweep.iterate.penalties * np.where(open_ & (unmet > 0.25 * before), 10, 1)
        sweep = Sweep(sweep.definition, replace(sweep.iterate, multipliers=sweep.multipliers, penalties=penalties))
        before = unmet
    return sweep

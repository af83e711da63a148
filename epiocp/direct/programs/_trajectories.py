"""The two ways in which the reduced program finds its states x(w): by collocation on one mesh, and by simulation.

Collocation is the quicker, and its derivatives are exact. But its mesh was made for the start, and an optimiser will
exploit whatever that mesh misses. The simulator cannot be fooled, and its own segments then give the derivatives.

Here x, w and z are scaled, as in `ScaledProgram`.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...collocation._decisions import Decisions
from ...collocation._mesh import Mesh
from ...collocation._motion import motion
from ...collocation._transcription import Transcription
from ...modeling._structure import structure
from ...sensitivity._linearisation import Linearisation
from ...simulation._delays import with_cuts
from ...simulation._piecewise import SAMPLES
from ...simulation.single._integrate import integrate, resolve, unresolved
from ...simulation.single._march import Run
from ...simulation.single._stepper import StepperMode
from .._settings import DESCENDING, REFINING, SOLVING
from ._layout import Layout
from ._reduced import ConsistentPoint, Tangent
from ._scaled import ScaledProgram

_ABSOLUTE_BELOW = 1e-6  # of a state's largest value: below this, Newton's error may be measured as an absolute one
_SEGMENT_PARTS = 2  # the intervals into which each of the simulator's segments is cut
_CHECKED_SEGMENT_PARTS = 4  # the same, if a path constraint is read from the polynomials between their nodes
_DOUBLING_MARGIN = 2.0**-SAMPLES  # of the error that is allowed: a segment with less could be twice as long


class MeshOutgrown(Exception):
    """The optimiser has gone where the collocation equations no longer follow the true ones."""


class CollocatedStates:
    """Newton's method solves e(x, w) = 0 for x: from a first-order prediction, or else from a simulation.

    It raises `MeshOutgrown` if that fails too often. If it is `compared` with simulations, it also does so once one
    disagrees with a point that IPOPT has accepted.
    """

    def __init__(self, program: ScaledProgram, deadline: float, *, compared: bool) -> None:
        definition = program.transcription.definition
        self._program = program
        self._deadline = deadline
        self._x_places = program.transcription.x
        self._is_compartment = definition.nonnegative[structure(definition).needed]
        self._calls = 0
        self._failures = 0
        self._next_comparison = SOLVING.first_comparison if compared else np.inf

    def __call__(self, w: np.ndarray, accepted: Tangent | None) -> ConsistentPoint | None:
        if accepted is None:
            point = self._newton(self._program.guess[: self._x_places.size], w)
        else:
            self._compare_if_due(accepted.point)
            point = self._newton(self._predicted_states(w, accepted), w, accepted.linearisation)
        if point is None:
            point = self._newton(self._simulated_states(w), w)
        if point is None:
            self._failures += 1
            if accepted is None or self._failures > SOLVING.max_newton_failures:
                raise MeshOutgrown
        return point

    def _predicted_states(self, w: np.ndarray, accepted: Tangent) -> np.ndarray:
        """To first order. A state that stays positive changes by a factor, as an exponential would."""
        x = accepted.point.z[self._x_places]
        change = accepted.linearisation.response(w - accepted.point.w)[self._x_places]
        is_never_negative = x.min(axis=(0, 1)) >= 0
        by_factor = is_never_negative & (change < x) & (x > 0)
        return np.where(by_factor, x * np.exp(change / x), x + change).ravel()

    def _simulated_states(self, w: np.ndarray) -> np.ndarray:
        tol = DESCENDING.tol
        run = _simulate(self._program, w, rtol=tol, smoothness=tol, deadline=self._deadline, cuts=np.zeros(0))
        return _states_of(self._program, w, run)

    def _newton(self, x: np.ndarray, w: np.ndarray, factors: Linearisation | None = None) -> ConsistentPoint | None:
        """The simplified Newton method from `x`, which keeps its LU `factors` for as long as the steps contract.

        It aims to solve for each state to its own size, however small. If rounding forbids that, a share of the
        state's largest value will do.
        """
        nlp = self._program.nlp
        z = np.append(x, w)
        relative_error = 1.0
        mixed_error = 1.0
        for _ in range(SOLVING.max_newton_steps):
            defects = nlp.rows(z)[: len(x)]
            if not np.isfinite(defects).all():
                return None
            sizes = np.abs(z[self._x_places]).max(axis=1, keepdims=True) + np.finfo(float).tiny
            step = None if factors is None else factors.correction(defects)
            if step is None or not self._norm(step, sizes) < SOLVING.newton_contraction * relative_error:
                factors = Linearisation(nlp, z)
                step = factors.correction(defects)
            z[: len(x)] += step
            relative_error = self._norm(step, sizes)
            mixed_error = self._norm(step, sizes + _ABSOLUTE_BELOW * sizes.max(axis=0))
            if relative_error < SOLVING.newton_accuracy:
                break
        if mixed_error < SOLVING.newton_accuracy and not self._is_spurious_root(z):
            return ConsistentPoint(self._program, z)
        return None

    def _norm(self, step: np.ndarray, sizes: np.ndarray) -> float:
        return float(np.max(np.abs(step[self._x_places]) / sizes))

    def _is_spurious_root(self, z: np.ndarray) -> bool:
        """Over a long interval the equations have other roots than the true one, at which a compartment is below 0."""
        at_ends = z[self._x_places][:, -1, self._is_compartment]
        return bool((at_ends.min(axis=0) < -SOLVING.spurious_depth * at_ends.max(axis=0)).any())

    def _compare_if_due(self, point: ConsistentPoint) -> None:
        """Compare with a simulation. That is done ever less often, since the steps get shorter."""
        self._calls += 1
        if self._calls < self._next_comparison:
            return
        self._next_comparison *= 2
        simulated = ConsistentPoint(self._program, np.append(self._simulated_states(point.w), point.w))
        if not _agrees(point, simulated):
            raise MeshOutgrown


class SimulatedStates:
    """The simulator's states, on a mesh that is made anew from its segments. No corner may be lifted."""

    def __init__(self, program: ScaledProgram, layout: Layout, deadline: float) -> None:
        self._program = program
        self._layout = layout
        self._deadline = deadline
        self._likely_cuts = np.zeros(0)  # the edges of the last run that the next is likely to need

    def __call__(self, w: np.ndarray, accepted: Tangent | None) -> ConsistentPoint:
        original = self._program.transcription
        # A program's times are those before the shifts, and the simulator's those after.
        unshifted = original.mesh.edges
        shifted = _shifted_mesh(self._program, w).edges
        run = _simulate(
            self._program,
            w,
            rtol=SOLVING.simulated_rtol,
            smoothness=SOLVING.simulated_smoothness,
            deadline=self._deadline,
            cuts=np.interp(self._likely_cuts, unshifted, shifted),
        )
        segment_edges = np.interp(run.states.edges, shifted, unshifted)
        self._likely_cuts = segment_edges[1:-1][~self._needless_edges(run)]
        program = self._program_on(segment_edges)
        return ConsistentPoint(program, np.append(_states_of(program, w, run), w))

    def _needless_edges(self, run: Run) -> np.ndarray:
        """By inner edge: whether its two segments could be one. No segment is joined to both its neighbours."""
        definition = self._program.transcription.definition
        errors = unresolved(definition, run.states.values, SOLVING.simulated_smoothness, troughs=False)
        could_double = errors < _DOUBLING_MARGIN
        is_even = np.arange(len(could_double) - 1) % 2 == 0
        return np.asarray(could_double[:-1] & could_double[1:] & is_even)

    def _program_on(self, segment_edges: np.ndarray) -> ScaledProgram:
        """The same decisions in the same units, with the states on a mesh that has these edges."""
        original = self._program.transcription
        definition = original.definition
        layout = self._layout
        piece_edges = definition.schedule.merged(layout.pieces.edges, original.mesh.edges[-1])
        segments = Mesh(with_cuts(piece_edges, segment_edges, definition.schedule.slack), REFINING.degree)
        mesh = segments.split(_CHECKED_SEGMENT_PARTS if len(layout.checks.times) else _SEGMENT_PARTS)

        discretisation = replace(original.discretisation, mesh=mesh, motion=motion(definition, mesh, layout.switches))
        transcription = Transcription(definition, discretisation, original.guess)
        decisions = Decisions(
            transcription, self._program.decisions.spline, layout.final_time_bounds, layout.max_arc_growth
        )
        return ScaledProgram(decisions, self._program.units, state_sizes=np.ones(transcription.x.size))


def _simulate(
    program: ScaledProgram, w: np.ndarray, *, rtol: float, smoothness: float, deadline: float, cuts: np.ndarray
) -> Run:
    """Under the decisions `w`. The `cuts` are likely to be needed, and spare the simulator from finding them."""
    transcription = program.transcription
    definition = transcription.definition
    values = w * program.units.decisions
    without_states = np.append(np.zeros(transcription.x.size), program.decisions.basis @ values)
    p = transcription.numbers(without_states)
    controls = program.decisions.policy(values)

    edges = with_cuts(definition.schedule.merged(controls.edges, p[-1]), cuts, definition.schedule.slack)
    run = integrate(definition, p, controls, rtol, edges, deadline, mode=StepperMode.FLUSH_TROUGHS)
    return resolve(definition, p, controls, rtol, smoothness, run, deadline, StepperMode.FLUSH_TROUGHS, troughs=False)


def _shifted_mesh(program: ScaledProgram, w: np.ndarray) -> Mesh:
    values = w * program.units.decisions
    return program.transcription.moved(values[program.decisions.shifts])


def _states_of(program: ScaledProgram, w: np.ndarray, run: Run) -> np.ndarray:
    """The states of `run`, as unknowns of `program`."""
    needed = structure(program.transcription.definition).needed
    states = _shifted_mesh(program, w).sample(run.states)[..., needed]
    return np.asarray(states.ravel() / program.state_units)


def _agrees(collocated: ConsistentPoint, simulated: ConsistentPoint) -> bool:
    """Whether the states are near each other at the end of each interval, and each breach is within an e-fold.

    A limit on the tail of an epidemic can be missed by decades while the states look the same.
    """
    x_places = simulated.program.transcription.x
    errors = np.abs(collocated.z - simulated.z)[x_places[:, -1]]
    sizes = np.abs(simulated.z[x_places]).max(axis=(0, 1))
    states_agree = (errors <= DESCENDING.same_trajectory * sizes).all()
    e_folds = np.arcsinh(collocated.limit_excess.clip(min=0)) - np.arcsinh(simulated.limit_excess.clip(min=0))
    return bool(states_agree and (np.abs(e_folds) <= 1).all())

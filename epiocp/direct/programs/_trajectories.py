"""The two sources of the reduced program's trajectories: collocation on one mesh, and the simulator.

Collocation is the quicker, and its derivatives are exact. But its mesh was made for the start, and an optimiser will
exploit whatever that mesh misses. The simulator cannot be fooled, and its own segments then give the derivatives.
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
from ...simulation.single._integrate import Care, Run, integrate, resolve, unresolved
from ...verification._replay import Policy
from .._settings import DESCENDING, REFINING, SOLVING
from ._layout import Layout
from ._reduced import Tangent, Trajectory
from ._scaled import Scaled

_FLOOR = 1e-6  # of a state's largest value: below that, Newton's error is absolute


class MeshOutgrown(Exception):
    """The optimiser has gone where the collocation equations no longer follow the true ones."""


def _policy(program: Scaled, w: np.ndarray) -> Policy:
    transcription = program.transcription
    decisions = program.decisions
    values = w * program.units.decisions
    p = transcription.numbers(np.append(np.zeros(transcription.x.size), decisions.basis @ values))
    return Policy(p, decisions.policy(values))


def _simulated(
    program: Scaled, w: np.ndarray, rtol: float, smoothness: float, deadline: float, cuts: np.ndarray
) -> Run:
    """Under the decisions `w`. The `cuts` are likely to be needed, and spare the simulator from finding them."""
    definition = program.transcription.definition
    p, controls = _policy(program, w)
    edges = with_cuts(definition.schedule.merged(controls.edges, p[-1]), cuts, definition.schedule.slack)
    run = integrate(definition, p, controls, rtol, edges, deadline, care=Care.SHALLOW)
    return resolve(definition, p, controls, rtol, smoothness, run, deadline, Care.SHALLOW)


def _shifts(program: Scaled, w: np.ndarray) -> np.ndarray:
    return np.asarray((w * program.units.decisions)[program.decisions.shifts])


def _sampled(program: Scaled, w: np.ndarray, run: Run) -> np.ndarray:
    """The states of `run`, as unknowns of `program`."""
    transcription = program.transcription
    states = transcription.moved(_shifts(program, w)).sample(run.states)
    return np.asarray(states[..., structure(transcription.definition).needed].ravel() / program.state_units)


def _follows(ours: Trajectory, true: Trajectory) -> bool:
    """Whether the states are near the true ones at the end of each interval, and each breach within an e-fold.

    A target for the tail of an epidemic can be missed by decades while the states look the same.
    """
    points = true.program.transcription.x
    errors = np.abs(ours.z - true.z)[points[:, -1]]
    near = errors <= DESCENDING.same_course * np.abs(true.z[points]).max(axis=(0, 1))
    folds = np.arcsinh(ours.limits.clip(min=0)) - np.arcsinh(true.limits.clip(min=0))
    return bool(near.all() and (np.abs(folds) <= 1).all())


class Collocated:
    """Newton's method solves e(x, w) = 0 for x: from the last trajectory's response, or else from a simulation.

    If it is `watched`, it raises `MeshOutgrown` once a simulation disagrees with a point that IPOPT has accepted.
    """

    def __init__(self, program: Scaled, watched: bool, deadline: float) -> None:
        self._program = program
        self._points = program.transcription.x
        definition = program.transcription.definition
        self._compartments = definition.nonnegative[structure(definition).needed]
        self._deadline = deadline
        self._calls = 0
        self._failures = 0
        self._next_watch = SOLVING.first_watch if watched else np.inf

    def _by_simulation(self, w: np.ndarray) -> np.ndarray:
        run = _simulated(self._program, w, DESCENDING.tol, DESCENDING.tol, self._deadline, cuts=np.zeros(0))
        return _sampled(self._program, w, run)

    def _predicted(self, w: np.ndarray, last: Tangent) -> np.ndarray:
        """To first order. A state that stays positive changes by a factor, as an exponential would."""
        x = last.trajectory.z[self._points]
        change = last.linearisation.response(w - last.trajectory.w)[self._points]
        by_factor = (x.min(axis=(0, 1)) >= 0) & (change < x)
        return np.where(by_factor & (x > 0), x * np.exp(change / x), x + change).ravel()

    def _is_negative(self, z: np.ndarray) -> bool:
        """Over a long interval the equations have other roots than the true one, at which a compartment is below 0."""
        x = z[self._points][:, -1, self._compartments]
        return bool((x.min(axis=0) < -DESCENDING.same_course * x.max(axis=0)).any())

    def _newton(self, x: np.ndarray, w: np.ndarray, factors: Linearisation | None) -> Trajectory | None:
        """To each state's own size, however small. If rounding forbids that, to a share of its largest."""
        nlp = self._program.nlp
        z = np.append(x, w)
        own = overall = 1.0
        for _ in range(SOLVING.newton_steps):
            defects = nlp.rows(z)[: len(x)]
            if not np.isfinite(defects).all():
                return None
            sizes = np.abs(z[self._points]).max(axis=1, keepdims=True) + np.finfo(float).tiny
            step = None if factors is None else factors.correction(defects)
            if step is None or not np.max(np.abs(step[self._points]) / sizes) < SOLVING.contraction * own:
                factors = Linearisation(nlp, z)
                step = factors.correction(defects)
            z[: len(x)] += step
            own = np.max(np.abs(step[self._points]) / sizes)
            overall = np.max(np.abs(step[self._points]) / (sizes + _FLOOR * sizes.max(axis=0)))
            if own < SOLVING.newton_accuracy:
                break
        return Trajectory(self._program, z) if overall < SOLVING.newton_accuracy and not self._is_negative(z) else None

    def _watch(self, trajectory: Trajectory) -> None:
        """Ever less often, since the steps get shorter."""
        self._calls += 1
        if self._calls >= self._next_watch:
            self._next_watch *= 2
            true = Trajectory(self._program, np.append(self._by_simulation(trajectory.w), trajectory.w))
            if not _follows(trajectory, true):
                raise MeshOutgrown

    def __call__(self, w: np.ndarray, last: Tangent | None) -> Trajectory | None:
        if last is None:
            found = self._newton(self._program.guess[: self._points.size], w, None)
        else:
            self._watch(last.trajectory)
            found = self._newton(self._predicted(w, last), w, last.linearisation)
        found = found or self._newton(self._by_simulation(w), w, None)
        self._failures += found is None
        if found is None and (last is None or self._failures > SOLVING.newton_failures):
            raise MeshOutgrown
        return found


class Replayed:
    """The simulator's states, on a mesh that is made anew from its segments. No corner may be lifted."""

    def __init__(self, program: Scaled, layout: Layout, deadline: float) -> None:
        self._program = program
        self._layout = layout
        self._deadline = deadline
        self._needed = np.zeros(0)  # the edges of the last run that the next is likely to need

    def _run(self, w: np.ndarray) -> tuple[Run, np.ndarray]:
        """And its edges in the program's times, which are those before the shifts."""
        first = self._program.transcription
        fixed = first.mesh.edges
        moved = first.moved(_shifts(self._program, w)).edges
        smoothness = SOLVING.replayed_smoothness
        cuts = np.interp(self._needed, fixed, moved)
        run = _simulated(self._program, w, SOLVING.replayed_rtol, smoothness, self._deadline, cuts)
        edges = np.interp(run.states.edges, moved, fixed)
        calm = unresolved(first.definition, run.states.values, smoothness, troughs=False) < 2.0**-SAMPLES
        spare = calm[:-1] & calm[1:] & (np.arange(len(calm) - 1) % 2 == 0)
        self._needed = edges[1:-1][~spare]
        return run, edges

    def __call__(self, w: np.ndarray, last: Tangent | None) -> Trajectory:
        first = self._program.transcription
        layout = self._layout
        run, cuts = self._run(w)
        edges = first.definition.schedule.merged(layout.pieces.edges, first.mesh.edges[-1])
        mesh = Mesh(with_cuts(edges, cuts, first.definition.schedule.slack), REFINING.degree)
        # A path constraint is read from these polynomials, between their nodes.
        mesh = mesh.split(4 if len(layout.checks.times) else 2)
        choices = replace(first.choices, mesh=mesh, motion=motion(first.definition, mesh, layout.switches))
        transcription = Transcription(first.definition, choices, first.guess)
        decisions = Decisions(transcription, self._program.decisions.spline, layout.final_times, layout.stretch)
        program = Scaled(decisions, self._program.units, np.ones(transcription.x.size))
        return Trajectory(program, np.append(_sampled(program, w, run), w))

"""One nonlinear program, from a layout and a guess to an iterate.

With the states x, the decisions w, the collocation equations e and the limits c, it has two forms:

    full       minimise f(x, w) over x and w,   subject to e(x, w) = 0 and c(x, w) ≤ 0
    reduced    minimise f(x(w), w) over w,      subject to c(x(w), w) ≤ 0, where x(w) solves e = 0

Both have the same optimum. The full one is sparse. The reduced one is dense, but its every iterate is a trajectory.
"""

from __future__ import annotations

from dataclasses import replace
from enum import Enum, auto

import numpy as np

from ...collocation._decisions import Decisions
from ...collocation._discretisation import Discretisation, absent_states
from ...collocation._motion import motion
from ...collocation._spline import Spline
from ...collocation._transcription import Transcription
from ...modeling._definition import Definition
from ...sensitivity._factors import SingularEquations
from ...sensitivity._lagrangian import at_guess, with_lifts
from .._job import Job, Sizes
from .._settings import DESCENDING, SOLVING
from . import _ipopt
from ._branches import full_branches, reduced_branches
from ._compression import compression_for
from ._layout import Guess, Iterate, Layout
from ._postprocess import FullPoint, iterate_from
from ._reduced import ReducedProgram, StateSolver, causal_pattern
from ._scaled import MergedProgram, ScaledProgram, program_units, state_sizes
from ._start import starting_point
from ._statement import accuracy_for, statement_for
from ._trajectories import CollocatedStates, SimulatedStates


class Form(Enum):
    FULL = auto()
    REDUCED = auto()  # with the states collocated on the layout's mesh
    SIMULATED = auto()  # reduced too, but with the simulator's states


def solve(job: Job, layout: Layout, guess: Guess, sizes: Sizes, form: Form, iterations: int) -> Iterate:
    """Solve the program, in at most so many of IPOPT's `iterations`, and log it.

    Raises `SingularEquations` if the equations have no derivatives at the guess. The reduced form may raise
    `MeshOutgrown`.
    """
    with np.errstate(all="ignore"):
        program = _scaled_program(job.definition, layout, guess, sizes, form)
        stopping = _ipopt.Termination(_ipopt_accuracy(program, layout), iterations, job.options.deadline)
        if form is Form.FULL or not program.decisions.count:
            iterate = _solve_full(job, program, layout, guess, stopping)
        else:
            iterate = _solve_reduced(job, program, layout, guess, stopping, form)

    job.log.passes += 1
    job.log.iterations += iterate.iterations
    job.archive.latest = iterate.course
    size = f"{len(layout.mesh)} intervals, {len(layout.pieces)} pieces, {len(layout.switches)} switches"
    result = f"cost {iterate.cost:.10g} after {iterate.iterations} iterations ({iterate.status})"
    job.say(f"{form.name.lower()} program, {size}: {result}")
    return iterate


def _transcribe(definition: Definition, layout: Layout, guess: Guess, form: Form) -> tuple[Transcription, np.ndarray]:
    """The transcription, and the guess's multipliers by limit.

    Corners in the equations are lifted if the costates are known, and rounded otherwise.
    """
    mesh_motion = motion(definition, layout.mesh, layout.switches)
    absent = absent_states(definition, guess.course.p)
    discretisation = Discretisation(layout.mesh, mesh_motion, layout.checks, layout.imposed, absent)
    exact = Transcription(definition, discretisation, guess.course)
    if guess.multipliers is None:
        limit_multipliers = np.zeros(len(exact.constraint_of))
    else:
        limit_multipliers = exact.pack(guess.multipliers)

    if form is Form.SIMULATED or not exact.kernels.corner_count:
        return exact, limit_multipliers
    if guess.multipliers is not None:
        lagrangian, _ = at_guess(exact, limit_multipliers)
        return with_lifts(lagrangian, discretisation, guess.multipliers, SOLVING.lifted_within)
    rounded = replace(discretisation, rounding=DESCENDING.corner_rounding * exact.corner_sizes)
    return Transcription(definition, rounded, guess.course), limit_multipliers


def _scaled_program(definition: Definition, layout: Layout, guess: Guess, sizes: Sizes, form: Form) -> ScaledProgram:
    transcription, limit_multipliers = _transcribe(definition, layout, guess, form)
    spline = Spline(definition, layout.pieces, layout.orders)
    decisions = Decisions(transcription, spline, layout.final_time_bounds, layout.max_arc_growth)
    multipliers = None
    if guess.multipliers is not None:
        lagrangian, _ = at_guess(transcription, limit_multipliers)
        multipliers = lagrangian.multipliers
    cost_size = max(guess.cost_size, sizes.negligible)
    of_states = state_sizes(transcription, sizes, cost_size, multipliers)
    return ScaledProgram(decisions, program_units(decisions, sizes, cost_size), of_states, multipliers)


def _ipopt_accuracy(program: ScaledProgram, layout: Layout) -> float:
    """The barrier costs μ for each limit, and the objective is scaled to the number of decisions."""
    decisions_per_limit = (program.decisions.count + 1) / (program.limit_count + 1)
    return accuracy_for(layout) * min(decisions_per_limit, 1)


def _solve_full(
    job: Job, program: ScaledProgram, layout: Layout, guess: Guess, stopping: _ipopt.Termination
) -> Iterate:
    branches = full_branches(job, program, layout, guess)
    merged = MergedProgram(program)
    statement = statement_for(program, layout, merged.nlp, state_count=merged.nlp.states)
    start = starting_point(program, branches, omitted_states=merged.copies)
    answer = _ipopt.solve(statement, start, branches, stopping)

    z = merged.basis @ answer.z
    nonlinear_rows = merged.nlp.states + program.limit_count
    with_objective = np.append(answer.multipliers[:nonlinear_rows], 1.0)
    multipliers = merged.all_multipliers(z, with_objective)
    return iterate_from(program, layout, answer, FullPoint(z, multipliers))


def _solve_reduced(
    job: Job, program: ScaledProgram, layout: Layout, guess: Guess, stopping: _ipopt.Termination, form: Form
) -> Iterate:
    branches = reduced_branches(job, program, guess, collocated=form is Form.REDUCED)
    compression = compression_for(program)
    state_solver = _state_solver(program, layout, form, stopping.deadline)
    reduced = ReducedProgram(state_solver, compression, causal_pattern(program))
    statement = statement_for(program, layout, reduced, state_count=0)
    start = starting_point(program, branches, omitted_states=np.arange(program.nlp.states))
    answer = _ipopt.solve(statement, start, branches, stopping)

    tangent = reduced.tangent(answer.z)
    if tangent is None:
        raise SingularEquations
    point = tangent.point
    limit_multipliers = answer.multipliers[: program.limit_count] * compression.slopes(point.limit_excess)
    multipliers = tangent.linearisation.adjoint(limit_multipliers)
    return iterate_from(point.program, layout, answer, FullPoint(point.z, multipliers))


def _state_solver(program: ScaledProgram, layout: Layout, form: Form, deadline: float) -> StateSolver:
    if form is Form.SIMULATED:
        return SimulatedStates(program, layout, deadline)
    # With its corners rounded, a program is not meant to agree with a simulation.
    is_cold = program.guessed_multipliers is None
    compared = is_cold and not program.transcription.kernels.corner_count
    return CollocatedStates(program, deadline, compared=compared)


def _decision_count(job: Job, layout: Layout, sizes: Sizes) -> int:
    coefficients = Spline(job.definition, layout.pieces, layout.orders).count
    return coefficients + len(sizes.free) + len(layout.switches)


def reduced_work(job: Job, layout: Layout, sizes: Sizes) -> float:
    """About the operations in one step of the reduced program: for its Hessian, and for its dense limits."""
    equations = layout.mesh.times.size * len(sizes.states)
    rows = equations + SOLVING.dense_row_work * len(layout.checks.times)
    return float(rows) * _decision_count(job, layout, sizes) ** 2


def reduced_is_far_smaller(job: Job, layout: Layout, sizes: Sizes) -> bool:
    """Whether the whole reduced program is smaller than the state at one instant.

    Its work then grows only as the states do, and that of the full one as their cube.
    """
    state_count = len(sizes.states)
    if state_count <= SOLVING.many_states:
        return False
    return _decision_count(job, layout, sizes) + len(layout.checks.times) < state_count

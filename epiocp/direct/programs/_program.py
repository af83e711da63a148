"""One program, from a layout and a guess to an iterate.

The full program has the states among its unknowns, and the collocation equations among its rows. The reduced one
has neither. Both have the same optimum.
"""

from __future__ import annotations

from dataclasses import replace
from enum import Enum, auto
from typing import Any

import numpy as np
from scipy import sparse

from ...collocation._decisions import Decisions
from ...collocation._mesh import Mesh
from ...collocation._motion import motion
from ...collocation._sparse import Entries
from ...collocation._spline import Spline
from ...collocation._transcription import Course, Discretisation, Transcription, absent_states
from ...modeling._structure import structure
from ...sensitivity._factors import SingularEquations
from ...sensitivity._lagrangian import Lagrangian, at_guess, with_lifts
from ...verification._settings import REPLAYING
from .._job import Job, Sizes
from .._remedies import Branch
from .._settings import DESCENDING, REFINING, SOLVING
from . import _ipopt
from ._compression import compression
from ._layout import Guess, Iterate, Layout, shared_limits
from ._reduced import Reduced, Source, causal
from ._scaled import Joined, Scaled, state_units, units
from ._start import starting_point
from ._trajectories import Collocated, Replayed


class Form(Enum):
    FULL = auto()
    REDUCED = auto()  # on the layout's mesh
    REPLAYED = auto()  # reduced, with the simulator's states


def _transcribed(job: Job, layout: Layout, guess: Guess, form: Form) -> tuple[Transcription, np.ndarray]:
    """And the multipliers of its limits. Corners are lifted if the costates are known, and else rounded."""
    definition = job.definition
    multipliers = guess.multipliers
    moving = motion(definition, layout.mesh, layout.switches)
    absent = absent_states(definition, guess.course.p)
    choices = Discretisation(layout.mesh, moving, layout.checks, layout.imposed, absent)
    exact = Transcription(definition, choices, guess.course)
    limits = np.zeros(len(exact.constraint_of)) if multipliers is None else exact.pack(multipliers)
    if form is Form.REPLAYED or not exact.kernels.corner_count:
        return exact, limits
    if multipliers is not None:
        return with_lifts(at_guess(exact, limits)[0], choices, multipliers, SOLVING.lifted_within)
    rounded = replace(choices, rounding=DESCENDING.rounding * exact.corner_sizes)
    return Transcription(definition, rounded, guess.course), limits


def _penalty(program: Scaled, layout: Layout) -> Any:
    """A trifle for each step of a control that would otherwise ring, and for moving a switch.

    On a singular arc H is flat in the control, so ringing costs nothing else. A switch at which nothing jumps can
    wander in the same way.
    """
    decisions = program.decisions
    spline = decisions.spline
    pieces = layout.pieces
    later = spline.neighbours
    before = spline.owners[later - 1]
    after = spline.owners[later]
    ringing = (spline.orders > 1) & (spline.orders < pieces.degree)
    phases = program.transcription.definition.schedule.edges(pieces.edges[-1])
    may_jump = np.isin(after, pieces.nearest_edge(np.append(phases, layout.switches))) & (before < after)
    charged = ringing[before, spline.controls[later]] & ringing[after, spline.controls[later]] & ~may_jump
    # A jump between two pieces counts as many steps as a piece has coefficients, or an arc would become a staircase.
    weights = np.where(before < after, spline.orders[after, spline.controls[later]], 1.0)[charged]
    later = later[charged]
    switches = decisions.shifts[: program.transcription.choices.motion.switch_count]
    entries = Entries()
    entries.add(later, later, weights)
    entries.add(later, later - 1, -weights)
    entries.add(switches, switches)
    steps = entries.matrix(decisions.count, decisions.count)
    # The controls share one allowance, since the verdict counts what all of them lose by it.
    sharing = max(ringing.any(axis=0).sum(), 1)
    return steps.T @ steps * (2 * REFINING.smoothing * layout.aim * decisions.count / sharing)


def _accuracy(layout: Layout) -> float:
    return max(SOLVING.accuracy * layout.aim, SOLVING.best_accuracy)


def _branches(job: Job, program: Scaled, layout: Layout, form: Form, guess: Guess) -> list[Branch]:
    node = program.transcription.kernels.node
    wide = form is Form.FULL and program.transcription.x.shape[2] > SOLVING.many_states
    coupled = len(node.jacobian.rows) > SOLVING.coupled * node.height
    held = bool(job.definition.held.all())
    # A longer step may outgrow the reduced program's mesh, unless the controls are held.
    may_leap = form is Form.FULL or (form is Form.REDUCED and held)
    warm = guess.multipliers is not None
    capped = not structure(job.definition).path_controls[layout.checks.constraints].any(axis=1).all()
    # The checks of a cap all but repeat each other, and a switch that moves bends the program. Both need short steps.
    delicate = capped or len(layout.switches) > 0
    applies = {
        Branch.COLD: not warm,
        Branch.CORRECTED: not warm and len(program.transcription.check_rows) > 0 and may_leap,
        Branch.WARM: warm,
        Branch.CENTRED: warm and form is Form.FULL and not held and not delicate,
        Branch.LOW: warm or guess.leading,
        Branch.HASTY: wide,
        Branch.DISSECTED: wide and coupled and job.definition.held.any(),
        Branch.LENIENT: shared_limits(job.definition).any(),
    }
    return [branch for branch in Branch if applies[branch] and branch not in job.options.without]


def _statement(
    program: Scaled, layout: Layout, smooth: _ipopt.Smooth, states: int, branches: list[Branch]
) -> _ipopt.Statement:
    """With so many states, and their equations, before the decisions and the limits."""
    decisions = program.decisions
    own_units = program.units.decisions
    linear = decisions.rows * own_units
    norms = abs(linear).sum(axis=1)
    unbounded = np.full(states, np.inf)
    equality = program.transcription.equality
    # A limit that is met with no room to spare would leave IPOPT no interior.
    leeway = np.where(equality, 0, _accuracy(layout) / 10)
    return _ipopt.Statement(
        smooth=smooth,
        linear=sparse.hstack([sparse.csr_array((len(norms), states)), linear / norms[:, None]], format="csr"),
        penalty=sparse.block_diag([sparse.csr_array((states, states)), _penalty(program, layout)], format="csr"),
        lower=np.append(-unbounded, decisions.lower / own_units),
        upper=np.append(unbounded, decisions.upper / own_units),
        floors=np.concatenate([np.zeros(states), np.where(equality, 0, -np.inf), np.full(len(norms), -np.inf)]),
        ceilings=np.concatenate([np.zeros(states), leeway, decisions.ceilings / norms]),
        branches=branches,
    )


def _within_changes(decisions: Decisions, values: np.ndarray, bounds: np.ndarray, resting: np.ndarray) -> np.ndarray:
    """`values`, with those that are `resting` put on their `bounds`, unless that would break a `max_change`."""
    ceilings = np.maximum(decisions.ceilings * (1 + REPLAYING.change_breach / 2), decisions.rows @ values)
    while True:
        settled = np.where(resting, bounds, values)
        breaking = resting & ((decisions.rows @ settled > ceilings) @ abs(decisions.rows) > 0)
        if not breaking.any():
            return settled
        resting = resting & ~breaking


def _settled(
    program: Scaled, layout: Layout, answer: _ipopt.Answer, scaled: np.ndarray, multipliers: np.ndarray
) -> np.ndarray:
    """The decisions, without the barrier's residue.

    The barrier leaves each multiplier times its slack at one small number. The smaller of the two is really 0.
    But closing a slack moves the constraints too, so where there are any it must be far the smaller. So too where
    the barrier is still high. Among near equals, the residue is a share of a supply that must not go unspent.
    """
    decisions = program.decisions
    states = program.nlp.states
    w = scaled[states:]
    pushes = answer.bound_multipliers[len(answer.z) - decisions.count :]
    own_units = program.units.decisions
    widths = decisions.spline.pieces.widths
    shares = np.ones(decisions.count)
    shares[decisions.coefficients] = widths[decisions.spline.owners] / widths.mean()
    bounds = np.where(pushes > 0, decisions.upper, decisions.lower)
    caution = SOLVING.caution if (program.transcription.constraint_of >= 0).any() or not answer.converged else 1
    slacks = np.abs(w - bounds / own_units)
    resting = slacks * shares * caution < np.abs(pushes)
    if multipliers[states:-1].any():
        prices = np.pad(multipliers[states:-1], (states, 1))
        unspent = np.where(resting, slacks * np.abs(program.nlp.gradient(scaled, prices).by_unknown[states:]), 0)
        order = np.argsort(unspent)
        resting[order[np.cumsum(unspent[order]) > _accuracy(layout) * decisions.count]] = False
    return _within_changes(decisions, (w * own_units).clip(decisions.lower, decisions.upper), bounds, resting)


def _iterate(
    program: Scaled, layout: Layout, answer: _ipopt.Answer, scaled: np.ndarray, multipliers: np.ndarray
) -> Iterate:
    """`scaled` are all the unknowns of `program`, and `multipliers` those of all its rows."""
    transcription = program.transcription
    decisions = program.decisions
    states = program.nlp.states
    pushes = answer.bound_multipliers[len(answer.z) - decisions.count :]
    values = _settled(program, layout, answer, scaled, multipliers)
    z = np.append(scaled[:states] * program.state_units, decisions.basis @ values)
    rows = transcription.nlp.rows(z)
    slack = np.where(transcription.equality, 0, np.abs(rows / program.row_units)[states:-1])
    multipliers[states:-1] *= np.abs(multipliers[states:-1]) > SOLVING.accuracy * slack
    lagrangian = Lagrangian(transcription, z, multipliers * program.units.objective / program.row_units)

    shifts = z[transcription.shifts]
    mesh = transcription.moved(shifts)
    controls = decisions.policy(values)
    moved = replace(
        layout,
        mesh=mesh,
        pieces=Mesh(controls.edges, layout.pieces.degree),
        checks=transcription.moved_checks(shifts),
        switches=mesh.edges[transcription.mesh.nearest_edge(layout.switches)],
    )
    running = transcription.integrals(z)[:, 0]
    by_value = -(pushes * program.units.objective / program.units.decisions)[decisions.coefficients]
    sides = (by_value.clip(min=0), by_value.clip(max=0))
    return Iterate(
        converged=answer.converged,
        status=answer.status,
        iterations=answer.iterations,
        layout=moved,
        course=Course(transcription.numbers(z), mesh.curve(z[transcription.x]), controls),
        cost=float(rows[-1]),
        size=float(np.abs(running).sum() + abs(rows[-1] - running.sum())),
        multipliers=transcription.unpack(lagrangian.limits, shifts),
        by_bound=np.array([np.bincount(decisions.spline.controls, side, transcription.u.shape[2]) for side in sides]),
        lagrangian=lagrangian,
    )


def _scaled(job: Job, layout: Layout, guess: Guess, sizes: Sizes, form: Form) -> tuple[Scaled, np.ndarray | None]:
    """And the multipliers of all its rows, if the guess has those of its limits."""
    transcription, limits = _transcribed(job, layout, guess, form)
    spline = Spline(job.definition, layout.pieces, layout.orders)
    decisions = Decisions(transcription, spline, layout.final_times, layout.stretch)
    multipliers = None if guess.multipliers is None else at_guess(transcription, limits)[0].multipliers
    cost_size = max(guess.size, sizes.negligible)
    of_states = state_units(transcription, sizes, cost_size, multipliers)
    return Scaled(decisions, units(decisions, sizes, cost_size), of_states), multipliers


def _solved(job: Job, layout: Layout, guess: Guess, sizes: Sizes, form: Form, iterations: int) -> Iterate:
    program, multipliers = _scaled(job, layout, guess, sizes, form)
    decisions = program.decisions.count
    limits = len(program.transcription.constraint_of)
    states = program.nlp.states
    deadline = job.options.deadline
    # The barrier costs its height for each limit, and the objective is scaled to the number of decisions.
    accuracy = _accuracy(layout) * min((decisions + 1) / (limits + 1), 1)

    form = form if decisions else Form.FULL
    branches = _branches(job, program, layout, form, guess)
    if form is Form.FULL:
        joined = Joined(program)
        statement = _statement(program, layout, joined.nlp, joined.nlp.states, branches)
        start = starting_point(program, multipliers, joined.repeated, branches)
        answer = _ipopt.solve(statement, start, accuracy, iterations, deadline)
        z = joined.basis @ answer.z
        own = np.append(answer.multipliers[: joined.nlp.states + limits], 1.0)
        return _iterate(program, layout, answer, z, joined.multipliers(z, own))

    source: Source
    if form is Form.REPLAYED:
        source = Replayed(program, layout, deadline)
    else:
        # With its corners rounded, a program is not meant to agree with a simulation.
        watched = multipliers is None and not program.transcription.kernels.corner_count
        source = Collocated(program, watched, deadline)
    compressed = compression(program)
    reduced = Reduced(source, compressed, causal(program))
    statement = _statement(program, layout, reduced, states=0, branches=branches)
    start = starting_point(program, multipliers, np.arange(states), branches)
    answer = _ipopt.solve(statement, start, accuracy, iterations, deadline)
    if (tangent := reduced.tangent(answer.z)) is None:
        raise SingularEquations
    trajectory = tangent.trajectory
    prices = answer.multipliers[:limits] * compressed.slopes(trajectory.limits)
    return _iterate(trajectory.program, layout, answer, trajectory.z, tangent.linearisation.adjoint(prices))


def solve(job: Job, layout: Layout, guess: Guess, sizes: Sizes, form: Form, iterations: int) -> Iterate:
    """Raises `SingularEquations` if the equations have no derivatives at the guess, and perhaps `MeshOutgrown`."""
    with np.errstate(all="ignore"):
        iterate = _solved(job, layout, guess, sizes, form, iterations)
    job.log.passes += 1
    job.log.iterations += iterate.iterations
    job.archive.latest = iterate.course
    size = f"{len(layout.mesh)} intervals, {len(layout.pieces)} pieces, {len(layout.switches)} switches"
    result = f"cost {iterate.cost:.10g} after {iterate.iterations} iterations ({iterate.status})"
    job.say(f"{form.name.lower()} program, {size}: {result}")
    return iterate


def _decision_count(job: Job, layout: Layout, sizes: Sizes) -> int:
    return Spline(job.definition, layout.pieces, layout.orders).count + len(sizes.free) + len(layout.switches)


def reduced_work(job: Job, layout: Layout, sizes: Sizes) -> float:
    """About the operations in one step of the reduced program: for its Hessian, and for its dense limits."""
    rows = layout.mesh.times.size * len(sizes.states) + SOLVING.row_work * len(layout.checks.times)
    return float(rows) * _decision_count(job, layout, sizes) ** 2


def is_narrow(job: Job, layout: Layout, sizes: Sizes) -> bool:
    """Whether the whole reduced program is smaller than the state at one instant.

    Its work then grows only as the states do, and that of the full one as their cube.
    """
    states = len(sizes.states)
    return states > SOLVING.many_states and _decision_count(job, layout, sizes) + len(layout.checks.times) < states

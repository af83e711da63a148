"""The layout of the next pass: an edge at each switch, and more intervals where the error is.

Intervals are marked from the worst down, until those that are left hold little of the error: Dörfler (1996). Each is
cut into as many pieces as should bring its error down to an equal share.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...collocation._arcs import Arc, jumps
from ...collocation._delays import graded
from ...collocation._mesh import LAYERS, Mesh
from ...collocation._spline import Spline, gradual_controls, pointwise_controls
from ...modeling._definition import Definition
from ...modeling._structure import structure
from ...simulation._delays import with_cuts
from ...simulation._piecewise import Piecewise
from ...verification._hamiltonian import regular_controls
from ...verification._settings import JUDGING
from ...verification._verdict import Verdict
from .._job import Job, Sizes
from .._settings import DESCENDING, REFINING
from ..programs._layout import Guess, Iterate, Layout, shared_limits
from ._curves import polished
from ._estimate import Estimate, estimate
from ._first_mesh import Measure
from ._imposing import next_checks, tied_controls
from ._sharing import respread
from ._switches import blurred_jumps, kinds_of, sharpened, switch_times


def switching_controls(definition: Definition, iterate: Iterate) -> np.ndarray:
    """Those that H does not determine by itself, and that may change at any time."""
    p = iterate.course.p
    lower, upper = definition.bounds(p)
    with np.errstate(all="ignore"):
        determined = regular_controls(iterate.lagrangian, iterate.size)
    determined |= tied_controls(definition, p, iterate.layout.imposed)
    return np.asarray(~determined & ~definition.held & (lower < upper))


def beside_fixed_switches(definition: Definition, pieces: Mesh, controls: Piecewise, chosen: np.ndarray) -> np.ndarray:
    """The pieces that are too long to place a jump by. With delays it cannot move, but only blur a piece."""
    jumping = chosen & ~gradual_controls(definition) & bool(definition.delayed_inputs)
    times = np.setdiff1d(switch_times(definition, controls, pieces.degree, jumping), definition.schedule.breaks)
    beside = np.isin(np.arange(len(pieces)), np.add.outer(pieces.nearest_edge(times), [-1, 0]))
    return np.asarray(beside & (pieces.widths > REFINING.switch_accuracy * pieces.widths.sum()))


def unsettled(definition: Definition, iterate: Iterate) -> bool:
    """Whether a switch is blurred, or may be out of place. The cost hardly feels that, but a table of times does."""
    switching = switching_controls(definition, iterate)
    pieces = iterate.layout.pieces
    blurred = blurred_jumps(definition, iterate, switching)
    wide = pieces.widths[blurred[0]] > REFINING.switch_accuracy * pieces.widths.sum()
    return bool(wide.any() or beside_fixed_switches(definition, pieces, iterate.course.controls, switching).any())


class _Division(NamedTuple):
    """The controls' `pieces`, the further `cuts` of the states' mesh, and times at which the controls are in error.

    If it is `still`, no switch may move. It is `swinging` if summits keep slipping between the checks of a cap.
    """

    pieces: Mesh
    cuts: np.ndarray
    marked: np.ndarray
    still: bool = False
    swinging: bool = False


def _orders(definition: Definition, p: np.ndarray, free: np.ndarray, switching: np.ndarray, degree: int) -> np.ndarray:
    """By piece and control. One in which H is linear would ring at the full order, and on a bound it is a constant.

    A gradual one gets the least order, which `Spline` raises to a straight line: its kinks would waste any more.
    """
    lower, upper = definition.bounds(p)
    curved = free & ~gradual_controls(definition)
    return np.where(switching, np.where(curved, degree - 1, 1), np.where(lower < upper, degree, 1))


def _layers_beside(pieces: Mesh, times: np.ndarray) -> np.ndarray:
    """Cuts that close in on each of these switches, so that the pieces can do what moving it would."""
    after = pieces.nearest_edge(times)
    before = after - 1
    wide = pieces.widths > REFINING.switch_accuracy * pieces.widths.sum()
    return np.append(pieces.at(LAYERS)[after[wide[after]]], pieces.at(1 - LAYERS)[before[wide[before]]])


def _layout(
    job: Job, iterate: Iterate, controls: Piecewise, division: _Division, imposed: np.ndarray, sizes: Sizes, aim: float
) -> tuple[Layout, Guess]:
    """With `controls` as the guess."""
    definition = job.definition
    degree = division.pieces.degree
    slack = definition.schedule.slack
    switching = switching_controls(definition, iterate)
    times = switch_times(definition, controls, degree, switching)
    pieces = Mesh(with_cuts(division.pieces.edges, times, slack), degree)
    too_long = beside_fixed_switches(definition, pieces, controls, switching)
    pieces = pieces.split(np.where(too_long, REFINING.most_parts, 1))
    if division.still:
        pieces = Mesh(with_cuts(pieces.edges, _layers_beside(pieces, times), slack), degree)
    lags = [link.lag for link in definition.delayed_inputs]
    echoes = np.add.outer(times, lags)
    mesh = Mesh(with_cuts(pieces.edges, np.append(division.cuts, echoes), slack), degree)
    mesh = graded(mesh, lags, REFINING.reach, slack)

    if shared_limits(definition).any():
        pieces = mesh  # the limit then has one check for each of the states' nodes
    free = kinds_of(definition, pieces, controls) == Arc.FREE
    free[pieces.containing(division.marked)] = True
    orders = _orders(definition, iterate.course.p, free, switching, degree)
    # Where nothing jumps, moving the edge would gain little, and Newton's method could not tell it from a new shape.
    moving = jumps(pieces.sample(controls)) | gradual_controls(definition)
    moving &= not division.still
    spline = Spline(definition, pieces, orders)
    layout = Layout(
        mesh=mesh,
        pieces=pieces,
        orders=orders,
        checks=next_checks(definition, iterate, mesh, spline, imposed, sizes, aim, division.swinging),
        imposed=imposed,
        window=iterate.layout.window,
        aim=aim,
        stretch=min(iterate.layout.stretch, REFINING.stretch),
        switches=times[moving[pieces.nearest_edge(times) - 1][:, switching].any(axis=1)],
    )
    return layout, replace(
        iterate.guess,
        course=iterate.course._replace(controls=controls),
        multipliers=respread(definition, iterate, pieces),
    )


def first_layout(job: Job, iterate: Iterate, segments: np.ndarray, sizes: Sizes) -> tuple[Layout, Guess]:
    """After the first stage. `segments` are the edges that a simulation of it needed beside those of its cells."""
    definition = job.definition
    switching = switching_controls(definition, iterate)
    controls = sharpened(definition, iterate, switching)
    calm = REFINING.switching_intervals if switching.any() else REFINING.calm_intervals
    with np.errstate(all="ignore"):
        felt = DESCENDING.trusted * iterate.size / np.abs(iterate.lagrangian.costates).min(axis=1, keepdims=True)
    measure = Measure(definition, iterate.course, REFINING.folds, calm, felt)
    pieces = measure.mesh(REFINING.degree, switch_times(definition, controls, REFINING.degree, switching))
    division = _Division(pieces, cuts=segments, marked=np.zeros(0))
    return _layout(job, iterate, controls, division, iterate.layout.imposed, sizes, job.options.tol)


def layout_on(job: Job, iterate: Iterate, mesh: Mesh, sizes: Sizes) -> tuple[Layout, Guess]:
    """After the first stage too, on a mesh that is known to suit it."""
    division = _Division(mesh, cuts=np.zeros(0), marked=np.zeros(0))
    return _layout(job, iterate, iterate.course.controls, division, iterate.layout.imposed, sizes, job.options.tol)


def _parts(mesh: Mesh, errors: np.ndarray, shortest: float) -> np.ndarray:
    """Into how many each interval is cut, for `errors` to sum to 1. As far as the mesh may grow, the worst first."""
    order = np.argsort(errors)
    spared = np.zeros(len(errors), dtype=bool)
    spared[order] = np.cumsum(errors[order]) <= 1
    times_its_share = errors * (~spared).sum()
    parts = np.where(times_its_share > 2**REFINING.error_order, REFINING.most_parts, 2)
    parts[spared | (mesh.widths < shortest)] = 1
    worst_first = order[::-1]
    room = (REFINING.growth - 1) * len(parts) + REFINING.switching_intervals
    parts[worst_first[np.cumsum(parts[worst_first] - 1) > room]] = 1
    return parts


def _control_errors(definition: Definition, found: Estimate, verdict: Verdict, aim: float) -> np.ndarray:
    """By piece, as a share of what is aimed at. They are 0 if finer pieces are not what the policy lacks."""
    replay = verdict.replay
    errors = found.controls / replay.scale
    good_enough = JUDGING.margin * errors.sum() < REFINING.good_enough * replay.standard.tol
    useless = (definition.held | ~definition.is_control).all() or (verdict.chatters and not replay.feasible)
    if useless or (good_enough and (verdict.optimal or not replay.feasible)):
        return np.zeros(len(errors))
    # Straight pieces gain little by a cut, and so do those with a switch that cannot move.
    # To aim below what the worst will be left with would only cut them all.
    slow = gradual_controls(definition).any() or shared_limits(definition).any()
    within_reach = slow * errors.sum() / REFINING.most_parts**REFINING.error_order
    return np.asarray(errors / max(REFINING.control_aim * aim, within_reach))


def _state_cuts(iterate: Iterate, parts: np.ndarray) -> np.ndarray:
    """The edges of so many `parts` of each interval. One in which the states cross a corner is cut there instead."""
    mesh = iterate.layout.mesh
    crossings = iterate.lagrangian.transcription.crossing_cuts(iterate.lagrangian.z)
    crossed = mesh.containing(crossings)
    smooth = ~np.isin(np.arange(len(mesh)), crossed)
    return np.append(mesh.split(np.where(smooth, parts, 1)).edges, crossings[parts[crossed] > 1])


def _holds_still(iterate: Iterate, verdict: Verdict) -> bool:
    """Whether switches that could move had better stay where they are.

    The checks of a cap move with the mesh, so a switch can gain by sliding them off a summit. That matters once
    little else is left to gain. A gradual control has many kinks that could serve no other end.
    """
    replay = verdict.replay
    if replay.definition.delayed_inputs:
        return False
    form = structure(replay.definition)
    path = form.kinds["path"]
    broken = (replay.violations[path] > 1).any()
    caps = path[form.path_uncontrolled]
    tempted = gradual_controls(replay.definition).any() and iterate.multipliers.prices[caps].any()
    return bool((broken or tempted) and verdict.error < REFINING.placed * replay.standard.tol)


def next_layout(
    job: Job, iterate: Iterate, verdict: Verdict, sizes: Sizes, gain: float, stalled: bool
) -> tuple[Layout, Guess]:
    """For an error that is `gain` times less than that of `iterate`. It aims below `tol` only if it has `stalled`."""
    definition = job.definition
    old = iterate.layout
    tol = job.options.tol
    scale = verdict.replay.scale
    shortest = REFINING.shortest * definition.schedule.slack
    with np.errstate(all="ignore"):
        found = estimate(iterate, verdict, stalled)
    aim = max(min(tol, old.aim), min(found.controls.sum() / scale, 1) / gain)
    nearly = verdict.error < REFINING.ambition * tol and old.aim == tol
    if (stalled or nearly) and not verdict.optimal and aim <= tol:
        # What the program allows itself for that aim may be just what the verdict finds.
        aim /= REFINING.ambition

    parts = _parts(old.pieces, _control_errors(definition, found, verdict, aim), shortest)
    if verdict.optimal and polished(verdict) is not None:
        # The cost hardly feels a ragged curve, so it cannot say where the cause lies.
        parts = parts.clip(min=2)
    pieces = old.pieces.split(parts)
    marked = pieces.middles[np.repeat(parts > 1, parts)]
    if verdict.evidence is None:
        # So large an error is mostly that of a thin layer, at one end of its piece.
        layers = old.pieces.at(np.append(LAYERS, 1 - LAYERS))[parts == REFINING.most_parts]
        pieces = Mesh(with_cuts(pieces.edges, layers, shortest), pieces.degree)

    # A policy that is put back on its limits hardly feels the errors of the program's states.
    mended = shared_limits(definition).any() and verdict.evidence is not None and not stalled
    state_errors = ((not mended) * found.states / scale + found.breaches * tol) / (REFINING.state_aim * aim)
    cuts = _state_cuts(iterate, _parts(old.mesh, state_errors, shortest))
    controls = sharpened(definition, iterate, switching_controls(definition, iterate))
    if stalled and verdict.refutation is not None and "final_time" not in definition.free:
        # The verdict's step has the arcs that the program has failed to find.
        controls = verdict.refutation.controls
    imposed = old.imposed | (verdict.replay.violations > 1)
    # With no control that can follow a cap, the cap is touched only at summits, and those move from pass to pass.
    following = pointwise_controls(definition, iterate.course.p).any()
    swinging = stalled and verdict.replay.violation > 1 and not following
    division = _Division(pieces, cuts, marked, _holds_still(iterate, verdict), swinging)
    return _layout(job, iterate, controls, division, imposed, sizes, aim)

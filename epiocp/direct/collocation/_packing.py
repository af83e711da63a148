"""From an iterate to a program's vectors, and back."""

from __future__ import annotations

import numpy as np

from ...simulation._piecewise import Piecewise, quadrature
from ...verification._claim import Claim
from ._delays import carried_back
from ._mesh import Iterate, Mesh, Multipliers
from ._nlp import Answer
from ._radau import NODAL, tables
from ._transcription import Transcription

# A barrier leaves every multiplier times its slack at one small number. In the program's units, whichever of the two
# is this much smaller than the other is really 0.
_RESIDUE = 1e-2
_SWING = 1e-2  # of a control's range: more than placing a kink can move its mean, if it hardly varies
_NUDGE = (0.002, 0.01)  # of a control's range: a symmetric start can be a saddle, where IPOPT would stop at once


def pack(program: Transcription, guess: Iterate) -> Answer:
    """`guess`, from any mesh over the same horizon, as a starting point."""
    mesh, places = program.mesh.moved(guess.p[-1]), program.unknowns
    inside = mesh.times - 1e-6 * mesh.widths[mesh.owner]
    z = np.zeros(places.count)
    z[places.x] = mesh.logs.unknowns(guess.states)(mesh.times, inside)
    controls = mesh.padded(guess.controls(mesh.times, inside)).transpose(0, 2, 1)[..., None]
    fitted = (tables().projection[mesh.degrees[:, None], mesh.shapes] @ controls)[..., 0]
    z[places.u[places.u >= 0]] = fitted[places.u >= 0]
    if guess.multipliers is None:
        z[places.coefficients] += np.linspace(*_NUDGE, len(places.control_of)) * program.scale[places.coefficients]
    z[places.free] = program.numbers(guess.p)[program.kernels.free]
    steps = (z[places.calmed + 1] - z[places.calmed]) / program.scale[places.calmed]
    z[places.turns] = np.maximum([steps, -steps], 0)
    multipliers = np.zeros(program.nlp.height + 1)  # the last takes what has no row
    if (known := guess.multipliers) is not None:
        costates = mesh.logs.costates(known.costates, guess.states, 1)(mesh.times, inside)
        multipliers[places.x] = costates * mesh.weights[:, None]
        multipliers[program.once_rows] = known.claim.prices
        if known.path.size:
            # Each node takes the mass that lay in its share of the time.
            old, new = (m.edges[0] + np.append(0, np.cumsum(m.weights * m.widths[m.owner])) for m in (guess.mesh, mesh))
            for rows, masses in zip(program.path_rows.T, known.path.T, strict=True):
                multipliers[rows] = np.diff(np.interp(new, old, np.append(0, np.cumsum(masses))))
        for j, rows in program.change_rows.items():
            prices = known.claim.changes[j]
            prices = prices if len(prices) == rows.shape[1] else prices[guess.states.segment(mesh.middles)]
            multipliers[rows] = np.maximum([prices, -prices], 0)
    scaled = multipliers[:-1] * program.row_scale / program.cost_scale
    return Answer("", 0, z / program.scale, scaled, np.zeros(len(z)))


def _sampled(mesh: Mesh, u: np.ndarray) -> np.ndarray:
    """From coefficients to samples, by way of differences, so that a constant is exactly one."""
    table = tables().control_samples[mesh.degrees[:, None], mesh.shapes]
    return np.asarray(u[:, :1] + (table @ (u - u[:, :1]).transpose(0, 2, 1)[..., None])[..., 0].transpose(0, 2, 1))


def _controls(
    program: Transcription, mesh: Mesh, answer: Answer, nodes: list[np.ndarray], box: tuple[np.ndarray, np.ndarray]
) -> Piecewise:
    """Without the barrier's residue. Where a nodal control is on its bound, it takes the value that H would choose
    without the bound: the polynomial through those is smooth, so clipping it puts the kink in the right place."""
    places, z, n = program.unknowns, answer.z * program.scale, program.unknowns.x.shape[1]
    own, push = z[places.coefficients], answer.bound_multipliers[places.coefficients]
    bound = np.where(push < 0, box[0][places.control_of], box[1][places.control_of])
    z[places.coefficients] = np.where(
        np.abs(own - bound) < _RESIDUE * np.abs(push) * program.scale[places.coefficients], bound, own
    )
    u = np.where(places.u >= 0, z[places.u], 0).transpose(0, 2, 1)  # (intervals, coefficients, controls)

    gradient, _, curvatures = nodes
    free = (curvatures > 0) & ~program.form.path_controls.any(axis=0)  # the others must stay as constraints have them
    raw = np.where(places.u >= 0, (answer.z * program.scale)[places.u], 0).transpose(0, 2, 1)
    reach = 1e9 * program.scales.controls
    wish = raw - np.clip(mesh.padded(np.where(free, gradient[:, n : n + u.shape[2]] / curvatures, 0)), -reach, reach)
    # Where H barely prefers a bound, the barrier holds the control off it by the root of the tolerance.
    near = np.abs(np.clip(wish, *box) - raw) < 3e-3 * program.scales.controls
    wish = np.where(near & mesh.padded(free) & (mesh.shapes == NODAL)[:, None], wish, u)
    plain, kinked = _sampled(mesh, np.clip(wish, *box)), _sampled(mesh, wish)
    # Where H is all but linear the wishes leap, and the polynomial through them swings across the bounds.
    moved = np.abs(quadrature(plain.shape[1]) @ (np.clip(kinked, *box) - np.clip(plain, *box)))
    swings = moved > np.ptp(plain, axis=1) / 4 + _SWING * program.scales.controls
    return Piecewise(mesh.edges, np.where(swings[:, None], plain, kinked), box)


def _claim(program: Transcription, mesh: Mesh, multipliers: np.ndarray, excess: np.ndarray) -> tuple[Claim, np.ndarray]:
    """And the path constraints' masses by node. `excess` is theirs at the nodes, and then at the checked starts."""
    path = program.form.kinds["path"]
    masses, prices = multipliers[np.vstack([program.path_rows, program.start_rows])], multipliers[program.once_rows]
    scale, checked = program.scales.constraints[path], multipliers[program.check_rows]
    by_node = masses[: len(mesh.times)].copy()
    by_node[mesh.first[program.starts]] += masses[len(mesh.times) :]
    nearest = np.searchsorted((mesh.times[1:] + mesh.times[:-1]) / 2, mesh.check_times)
    np.add.at(by_node, (nearest, mesh.checks.constraints), checked)
    prices[path] = by_node.sum(axis=0)
    masses = np.where(np.abs(masses) * scale / program.cost_scale < _RESIDUE * np.abs(excess) / scale, 0, masses)
    room, own = -program.checked.times(excess.ravel(), len(checked)), scale[mesh.checks.constraints]
    checked[checked * own / program.cost_scale < _RESIDUE * room / own] = 0
    masses = np.vstack([masses, checked[:, None] * (mesh.checks.constraints[:, None] == np.arange(len(path)))])
    times = np.concatenate([mesh.times, mesh.edges[program.starts], mesh.check_times])
    after = np.repeat([False, True, False], [len(mesh.times), len(program.starts), len(checked)])
    changes = {j: multipliers[rows[0]] - multipliers[rows[1]] for j, rows in program.change_rows.items()}
    return Claim(prices, times, after, masses, changes, mesh.edges), by_node


def unpack(program: Transcription, answer: Answer, p: np.ndarray, box: tuple[np.ndarray, np.ndarray]) -> Iterate:
    places, table, free, n = program.unknowns, tables(), program.kernels.free, program.unknowns.x.shape[1]
    z, numbers = answer.z * program.scale, program.numbers(p)
    numbers[free] = z[places.free]
    p = np.append(numbers[:-1], program.mesh.anchor + numbers[-1] if len(p) - 1 in free else p[-1])
    shifts = z[places.shifts]
    mesh = program.mesh.moved(p[-1], places.follow @ shifts if len(shifts) else None)
    cramped = bool((np.maximum(-shifts / places.room[0], shifts / places.room[1]) > 0.999).any())
    parts = program.nlp.gradients(answer.z, answer.multipliers, numbers)
    (slopes, nodes, curvatures), (_, starts), (_, end) = (
        parts  # (points, inputs and p) and (points, outputs) of each kernel
    )
    for offset, group in ((0, program.echoes.of_states), (n, program.echoes.of_controls)):
        for lag, columns, sources in group:  # the advanced terms
            slopes[:, np.add(offset, sources)] += carried_back(mesh, program.delays[lag], slopes[:, np.add(n, columns)])
    for lag, columns, sources in program.echoes.of_controls:
        curvatures[:, sources] += carried_back(mesh, program.delays[lag], curvatures[:, columns])

    first = z[program.before]
    first[program.starts] = starts[:, :n]
    points = np.concatenate([first[:, None], mesh.padded(z[places.x])], axis=1)
    states = mesh.logs.states_from(Piecewise(mesh.edges, table.state[mesh.degrees] @ points))

    # Multipliers give the costate at the start of each interval, and the adjoint equation the rest.
    multipliers = np.append(answer.multipliers * program.cost_scale / program.row_scale, 0.0)
    opening = -np.add.reduceat(multipliers[places.x] * program.derivative[:, :1], mesh.first)
    falls = mesh.padded(slopes[:, :n] * (program.cost_scale / mesh.weights[:, None]))
    costates = Piecewise(mesh.edges, opening[:, None] - table.integral[mesh.degrees] @ falls)
    integrals, path = n + 1 + len(program.form.kinds["total"]), len(program.form.kinds["path"])
    claim, masses = _claim(program, mesh, multipliers, np.vstack([nodes[:, integrals:], starts[:, n : n + path]]))

    gradient = sum(part[:, -len(p) :].sum(axis=0) for part, *_ in parts) * program.cost_scale
    pushes = (answer.bound_multipliers * program.cost_scale / program.scale)[places.coefficients]
    by_bound = [-np.bincount(places.control_of, side(pushes, 0), len(box[0])) for side in (np.minimum, np.maximum)]
    running = np.add.reduceat(mesh.weights[:, None] * nodes[:, n:integrals], mesh.first)
    gradient = np.concatenate([gradient, *by_bound])
    known = Multipliers(mesh.logs.costates(costates, states, -1), masses, claim, gradient, cramped, running)
    cost, size = mesh.weights @ nodes[:, n] + end[0, 0], mesh.weights @ np.abs(nodes[:, n]) + abs(end[0, 0])
    controls = _controls(program, mesh, answer, parts[0], box)
    return Iterate(mesh, p, states, controls, float(cost), float(size), program.scales.controls, known)

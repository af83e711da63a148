"""The quadratic model of the cost around a policy, and the most that it says could be gained.

The changes δ are those of the free values, the switching times and the controls. The model is

    minimise  g·δ + ½ δᵀ H δ  subject to  c + A δ ≤ 0  and the bounds,

where g and A are the derivatives of the cost and the constraints c with the states eliminated, and H is the Hessian of
the Lagrangian. It is the subproblem of sequential quadratic programming, and its gain is Newton's estimate of how far
the cost is above the optimum: Nocedal and Wright, Numerical Optimization, chapter 18. The claimed multipliers only say
where to begin. The model finds its own.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..collocation._sparse import Entries
from ..sensitivity._condensing import Condensation
from ..sensitivity._lagrangian import Lagrangian
from ..sensitivity._linearisation import Linearisation
from ..sensitivity._response import Response
from ._algebra import Algebra, Dense, Staged
from ._changes import changes_around
from ._densities import as_densities, by_pontryagin
from ._expansion import Expansion
from ._hamiltonian import regular_controls
from ._quadratic import Quadratic, minimise
from ._settings import EXPANDING


@dataclass(frozen=True, eq=False)
class Step:
    """The model's best `change` of the transcription's unknowns, with the multipliers that go with it."""

    change: np.ndarray
    lagrangian: Lagrangian
    slopes: np.ndarray  # of the Lagrangian after the step, as in `Lagrangian.slopes`
    gain: float
    doubt: float  # what the model may gain beyond that
    pressure: float  # its derivative by the logarithm of the radius
    unspent: float  # the part of the gain that is room left in a budget or a target
    losses: np.ndarray  # by interval, about where the rest of it lies
    length: float  # the largest change, as a share of what the model may be trusted for


class _Part(NamedTuple):
    """The model in some of its columns and rows, with `reach` as each change's unit."""

    columns: np.ndarray
    rows: np.ndarray
    linear_rows: np.ndarray
    quadratic: Quadratic
    reach: np.ndarray
    row_scales: np.ndarray


class Model:
    """Only the changes and the limits that may matter are in the quadratic program. A step shows if others do."""

    def __init__(self, expansion: Expansion, linearisation: Linearisation) -> None:
        self._expansion = expansion
        self._linearisation = linearisation
        self._cost_scale = expansion.replay.scale
        self._changes = changes_around(expansion)
        transcription = expansion.transcription
        self._chained = (np.diff(self._changes.rows.indptr) > 0) & (self._changes.intervals >= 0)
        self._scales = transcription.limit_scales(expansion.replay.constraint_scales)
        self.excess = transcription.nlp.rows(transcription.z)[transcription.x.size : -1]
        # The model asks for no better than the policy does. What it gains by a breach is counted apart.
        self._room = np.where(transcription.equality, 0, (-self.excess).clip(min=0))
        self._multipliers = expansion.lagrangian.multipliers
        self._rows = self._room < EXPANDING.near * self._scales
        # A control can take a limit that contains it to its edge at once.
        has_decisions = np.diff(self._linearisation.others[:-1, transcription.x.size :].indptr) > 0
        self._rows |= (transcription.limit_intervals >= 0) & has_decisions
        self._hessian = self._curvature(expansion.lagrangian.limits)
        self._gradient = self._slopes(self._linearisation.adjoint(np.zeros(len(self._room))))
        self._claimed_slopes = self._slopes(self._multipliers)
        self._reach = self._reaches()
        self._columns = self._unpressed()
        self._part: _Part | None = None

    def _curvature(self, limits: np.ndarray) -> Any:
        """The Hessian of the Lagrangian, with these multipliers of the limits."""
        return self._linearisation.hessian(self._linearisation.adjoint(as_densities(self._expansion, limits)))

    def _slopes(self, multipliers: np.ndarray) -> np.ndarray:
        return self._linearisation.gradient(multipliers) @ self._changes.directions

    def _unpressed(self) -> np.ndarray:
        """The changes that the claim does not press against a bound, and a few that it presses least."""
        changes = self._changes
        slopes = self._claimed_slopes
        movable = changes.lower < changes.upper
        pressed = np.where(slopes > 0, -changes.lower, changes.upper) < EXPANDING.resting * self._reach
        pressed &= np.diff(changes.rows.indptr) == 0
        pressed[changes.lifts] = False
        mesh = self._expansion.mesh
        pieces = self._expansion.pieces
        lengths = np.append(pieces.widths[pieces.containing(mesh.middles)], np.inf)[changes.intervals]
        pressure = np.abs(slopes) * np.fmin(changes.upper - changes.lower, 1) / lengths
        pressure[~(pressed & movable)] = np.inf
        pressed[np.argsort(pressure)[: EXPANDING.spare_columns]] = False
        # To leave out only a few would save less than another round costs.
        return movable & ~pressed if pressed[movable].sum() > movable.sum() / 4 else movable

    def _reaches(self) -> np.ndarray:
        """By change, how far it may go before it alters a state or the cost by the share that is trusted."""
        changes = self._changes
        linearisation = self._linearisation
        transcription = self._expansion.transcription
        x = transcription.x
        sizes = np.abs(transcription.z[x]).max(axis=(0, 1))
        weights = np.append(1, transcription.mesh.scheme.weights[1:])
        totals = Entries()
        totals.add(np.where(sizes > 0, np.arange(len(sizes)), -1), x, weights[:, None] / sizes)
        on_states = totals.matrix(len(sizes), x.size) @ abs(linearisation.equations[1] @ changes.directions)
        on_limits = abs(linearisation.others[:-1, x.size :] @ changes.directions) / self._scales[:, None]
        # A limit is all but linear in what it contains, so it may be crossed whole.
        pull = sparse.vstack([on_states, EXPANDING.trust * on_limits]).max(axis=0).toarray()
        pull = np.maximum(pull, np.abs(self._gradient) / self._cost_scale)
        bend = (changes.directions * (self._hessian[x.size :, x.size :] @ changes.directions)).sum(axis=0)
        pull = np.max([pull, changes.growth, np.sqrt(np.abs(bend) / self._cost_scale)], axis=0)
        reaches = np.minimum(EXPANDING.trust / pull, changes.upper - changes.lower)
        return np.where(np.isinf(reaches), 1, reaches)

    def _algebra(self, columns: np.ndarray, rows: np.ndarray, linear: Any) -> Algebra:
        """With the `linear` rows after the others."""
        linearisation = self._linearisation
        transcription = self._expansion.transcription
        directions = self._changes.directions[:, columns] @ sparse.diags_array(self._reach[columns])
        hessian = self._hessian / self._cost_scale
        scales = self._scales[rows, None]
        if len(columns) > EXPANDING.dense_columns or len(columns) * len(linearisation.z) > EXPANDING.dense_response:
            condensation = Condensation(linearisation, directions, len(transcription.mesh))
            if len(columns) > EXPANDING.staged_ratio * condensation.width:
                basis = condensation.basis()
                linear = sparse.hstack([sparse.csr_array((linear.shape[0], len(condensation.kept))), linear])
                normals = sparse.vstack([linearisation.others[rows] @ basis / scales, linear], format="csr")
                stages = condensation.stages(self._changes.intervals[columns])
                long = np.diff(normals.indptr) > EXPANDING.staged_ratio * condensation.width / 2
                return Staged(basis.T @ hessian @ basis, normals, basis[condensation.kept], stages, long)
            if len(columns) > EXPANDING.staged_ratio * condensation.block_width:
                response = Response(linearisation, directions, condensation)
                return Dense(response.curvature(hessian), np.vstack([response.slopes(rows) / scales, linear.toarray()]))
        normals, curvature = linearisation.along(directions, hessian, rows, self._expansion.replay.standard.deadline)
        return Dense(curvature, np.vstack([normals / scales, linear.toarray()]))

    def _restricted(self) -> _Part:
        changes = self._changes
        transcription = self._expansion.transcription
        columns = np.flatnonzero(self._columns)
        rows = np.flatnonzero(self._rows)
        reach = self._reach[columns]
        linear = (changes.rows[:, columns] @ sparse.diags_array(reach)).tocsr()
        sizes = abs(linear).sum(axis=1)
        linear_rows = np.flatnonzero(sizes > changes.room)
        sizes = sizes[linear_rows]
        quadratic = Quadratic(
            gradient=self._gradient[columns] * reach / self._cost_scale,
            algebra=self._algebra(columns, rows, linear[linear_rows] / sizes[:, None]),
            room=np.append(self._room[rows] / self._scales[rows], changes.room[linear_rows] / sizes),
            equality=np.append(transcription.equality[rows], np.zeros(len(sizes), dtype=bool)),
            lower=changes.lower[columns] / reach,
            upper=changes.upper[columns] / reach,
        )
        return _Part(columns, rows, linear_rows, quadratic, reach, np.append(self._scales[rows], sizes))

    def step(self, radius: float, least_gain: float) -> Step:
        """The best within `radius` times each change's reach. Its gain is found to a share of `least_gain`."""
        states = self._expansion.transcription.x.shape[2]
        if len(self._linearisation.z) * states * self._columns.sum() > EXPANDING.largest_model:
            pointwise = by_pontryagin(self._expansion, self._linearisation, self._room)
            step = self._first_order(pointwise or self._expansion.lagrangian, radius)
            # Only where H is linear in the controls does that bound fall as fast as the loss itself.
            sharp = pointwise is not None and not regular_controls(pointwise, self._cost_scale).any()
            if step.doubt <= least_gain or sharp:
                return step
        for _ in range(EXPANDING.rounds):
            self._part = self._part or self._restricted()
            step, complete = self._solved(self._part, radius, least_gain)
            if complete:
                break
            self._part = None
        return step

    def excess_after(self, step: Step) -> np.ndarray:
        """By limit, to first order."""
        return np.asarray(self.excess + self._linearisation.slopes(step.change)[:-1])

    def _first_order(self, lagrangian: Lagrangian, radius: float) -> Step:
        """No step. Its doubt is the most that one could gain, by these multipliers, if the model is convex."""
        slopes = self._slopes(lagrangian.multipliers)
        rooms = self._rooms(slopes, radius)
        # To move a switch beyond the next edge is to change whole pieces, and those count already.
        switches = self._changes.switches
        beside, widths = self._beside_switches()
        rooms[switches] = np.minimum(rooms[switches], widths.max(axis=1))
        by_change = np.abs(slopes) * rooms
        by_limit = lagrangian.limits * self._room
        losses = self._located(by_change, by_limit)
        # A switch loses about a quarter of its bound: its slope falls evenly to 0, and half a piece away on average.
        np.add.at(losses, beside, by_change[switches, None] / 4 * widths / widths.sum(axis=1, keepdims=True))
        return Step(
            change=np.zeros(len(lagrangian.z)),
            lagrangian=lagrangian,
            slopes=lagrangian.slopes,
            gain=0.0,
            doubt=float(by_change.sum() + by_limit.sum()),
            pressure=0.0,
            unspent=0.0,
            losses=losses,
            length=0.0,
        )

    def _beside_switches(self) -> tuple[np.ndarray, np.ndarray]:
        """By switch: the intervals before and after it, and the widths of their pieces."""
        mesh = self._expansion.mesh
        pieces = self._expansion.pieces
        follow = self._expansion.transcription.choices.motion.follow
        beside = np.add.outer(follow[:, : len(self._changes.switches)].argmax(axis=0), [-1, 0])
        return beside, pieces.widths[pieces.containing(mesh.middles)][beside]

    def _rooms(self, slopes: np.ndarray, radius: float) -> np.ndarray:
        """How far each change may go downhill."""
        return np.fmin(np.where(slopes > 0, -self._changes.lower, self._changes.upper), radius * self._reach)

    def _solved(self, part: _Part, radius: float, least_gain: float) -> tuple[Step, bool]:
        """And whether nothing that was left out matters. If something does, it is taken in for the next round."""
        changes = self._changes
        linearisation = self._linearisation
        transcription = self._expansion.transcription
        states = self._expansion.transcription.x.size
        quadratic = part.quadratic._replace(
            lower=part.quadratic.lower.clip(min=-radius), upper=part.quadratic.upper.clip(max=radius)
        )
        units = self._cost_scale / part.row_scales
        guess = np.append(self._multipliers[states + part.rows], np.zeros(len(part.linear_rows))) / units
        deadline = self._expansion.replay.standard.deadline
        minimum = minimise(quadratic, guess, least_gain / self._cost_scale, deadline)

        limits = np.zeros(len(self._room))
        linear = np.zeros(len(changes.room))
        limits[part.rows], linear[part.linear_rows] = np.split(minimum.multipliers * units, [len(part.rows)])
        change = linearisation.response(changes.directions[:, part.columns] @ (minimum.x * part.reach))
        multipliers = linearisation.adjoint(limits)
        bend = linearisation.reduced(self._hessian @ change)
        gradient = linearisation.gradient(multipliers) + bend

        # What was left out: columns that the step no longer presses, and rows that it breaks.
        slopes = gradient @ changes.directions + linear @ changes.rows
        missed = np.where(self._columns, 0, np.abs(slopes) * self._rooms(slopes, radius))
        taken = linearisation.slopes(change)[:-1]
        broken = ~self._rows & (taken > self._room)
        gain = max(minimum.gain * self._cost_scale, 0)
        matters = missed.sum() > max(gain, least_gain) / 2
        complete = not (matters or broken.any() or self._prices_drift(limits))
        if not complete:
            self._columns |= missed > 0
            self._rows |= broken
            self._multipliers = multipliers
            self._hessian = self._curvature(limits)

        pushes = minimum.bound_multipliers
        limited = np.where(pushes > 0, quadratic.upper, quadratic.lower)
        delta = np.zeros(len(missed))
        delta[part.columns] = minimum.x * part.reach
        by_duality = self._shared(linear * (changes.rows @ delta)) + (bend @ changes.directions) * delta / 2
        by_duality[part.columns] += pushes * minimum.x * self._cost_scale
        falls = np.where(self._chained, by_duality, -self._claimed_slopes * delta / 2)
        losses = self._located(falls + missed, (limits * taken).clip(min=0))
        step = Step(
            change=change,
            lagrangian=Lagrangian(transcription, transcription.z, multipliers),
            slopes=gradient[transcription.u - states],
            gain=gain,
            doubt=minimum.doubt * self._cost_scale + missed.sum(),
            pressure=float(np.abs(pushes)[np.abs(limited) == radius].sum() * radius * self._cost_scale),
            unspent=min(float((limits * self._room)[transcription.limit_intervals < 0].sum()), gain),
            losses=losses * (gain + missed.sum()) / losses.sum() if losses.any() else losses,
            length=float(np.abs(minimum.x).max(initial=0)),
        )
        return step, complete

    def _shared(self, by_row: np.ndarray) -> np.ndarray:
        """Each row of a `max_change`, divided among the coefficients that it chains together.

        A slope that is too gentle in one place is felt all along the ramp. But by duality the gain is
        y·Aδ + ½ δᵀ H δ, and the multipliers y show the place itself.
        """
        members = (self._changes.rows != 0) * self._chained
        return np.asarray((by_row / members.sum(axis=1).clip(min=1)) @ members)

    def _located(self, by_change: np.ndarray, by_limit: np.ndarray) -> np.ndarray:
        """By interval, from what each change lowers the claim's Lagrangian by, and what room it takes from each limit.

        If a policy is the best on its own pieces, whatever those can express cancels within each. The rest is detail.
        """
        mesh = self._expansion.mesh
        intervals = self._changes.intervals
        own = self._expansion.replay.policy.controls.segment(mesh.middles)
        by_piece = np.bincount(own[intervals[intervals >= 0]], by_change[intervals >= 0], own[-1] + 1)
        by_interval = np.bincount(self._expansion.transcription.limit_intervals + 1, by_limit, len(mesh) + 1)[1:]
        return np.asarray((np.abs(by_piece) / np.bincount(own).clip(min=1))[own] + by_interval)

    def _prices_drift(self, limits: np.ndarray) -> bool:
        """Whether the Hessian was taken with other multipliers than the model has found."""
        transcription = self._expansion.transcription
        used = self._multipliers[transcription.x.size : -1]
        old, new = (np.bincount(transcription.constraint_of + 1, each * self._scales) for each in (used, limits))
        size = np.abs(new) + EXPANDING.binding * self._cost_scale
        return bool((np.abs(old - new) > EXPANDING.price_drift * size).any())

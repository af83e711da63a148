"""Pontryagin's conditions along a replay: by how much, to first order, each control could lower the Lagrangian."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..simulation._piecewise import SAMPLES
from ._derivatives import Pattern
from ._gradual import gradual
from ._lagrangian import ENDS, Adjoint, Lagrangian
from ._mixed import fitted_density
from ._placement import pointwise_controls
from ._points import POINTS, WEIGHTS, from_samples, to_samples

_ON_BOUND = 1e-6  # of a control's size: nearer than this, it rests on its bound
_FELT = 1e-2  # of the cost
_RIDING = 1e-3  # of a constraint's scale: nearer than this throughout a piece, the path runs along it
_SOFTNESS = (
    1e-7  # in fitting multipliers, a control with no curvature crosses its size for this share of the steepest slope
)
_TOUCHING = 0.05  # a control that comes this near a bound within a piece, by its furthest from it, is switching there
_KEPT = 0.1  # of the loss that is allowed: a claimed multiplier that costs no more than this is kept


class Conditions:
    """Every array is (segments, points, controls) unless it says otherwise.

    `first` and `second` are the derivatives of H, as far as each control is free to follow them. `step` leads to the
    minimum of their parabola within the bounds, and `gap` is the fall, times the point's share of the time.
    """

    def __init__(self, lagrangian: Lagrangian, adjoint: Adjoint, scales: np.ndarray, cost: float, tol: float) -> None:
        self.lagrangian, self.adjoint, self._cost, self._tol = lagrangian, adjoint, cost, tol
        definition, local, derivatives = lagrangian.definition, lagrangian.local, lagrangian.derivatives
        self._scales, self._pointwise = (
            scales[lagrangian.form.kinds["path"]],
            pointwise_controls(definition, lagrangian.p),
        )
        self.shares = (lagrangian.widths[:, None] * WEIGHTS)[..., None]
        self.bounds = lower, upper = definition.control_bounds(lagrangian.p)
        terms = lagrangian.controls.values.shape[1]
        self.u = np.clip(
            from_samples(terms) @ lagrangian.controls.on(lagrangian.edges, terms, clip=False), lower, upper
        )
        self.room = lower - self.u, upper - self.u

        (slopes, curvatures), echoes = (
            derivatives.of_controls(lagrangian.edges, local, adjoint.weights),
            derivatives.echoes,
        )
        self._concave = (curvatures < 0).any(axis=(0, 1)) & self._pointwise
        self._concave[[source for echo in echoes.of_controls for source in echo.sources]] = False
        # An infinite slope, as of a root at 0, does no harm where it presses a control against its bound.
        pressing = np.isinf(slopes) & (lagrangian.u == np.where(slopes > 0, lower, upper)) | (lower == upper)
        self.exact = self.first = from_samples(SAMPLES) @ np.where(pressing, 0, slopes)
        self.second = from_samples(SAMPLES) @ np.nan_to_num(curvatures, posinf=0, neginf=0)
        self.kicks = derivatives.by_control.pull(local.first[:, ENDS], lagrangian.atom_weights)  # (segments, 2, ...)
        echoes.carry_atoms(lagrangian.edges, self.kicks, echoes.of_controls, self.kicks)
        self.kicks[..., echoes.columns] = 0
        # By segment, the size of the terms in each slope.
        some = slice(None) if echoes.columns else slice(3, None, 3)
        gross = derivatives.by_control.pull(np.abs(local.first[:, some]), np.abs(adjoint.weights[:, some]))
        self._gross = np.abs(echoes.folded(lagrangian.edges, gross)).mean(axis=1)
        self.sizes = self._sizes()
        self.resting = (-self.room[0] <= _ON_BOUND * self.sizes) | (self.room[1] <= _ON_BOUND * self.sizes)
        self.slack, self.density = np.zeros(len(slopes)), adjoint.weights[..., derivatives.path]
        self._smoothed = np.zeros((len(slopes), 1, len(self.sizes)), dtype=bool)
        self._coupled = np.zeros(self.u.shape, dtype=bool)  # whether it can move only with others
        self._softness = np.zeros(1)  # the curvature that explains a slope which a fit has left over
        if len(self._scales):
            self._along_constraints()
        self._over_periods()
        self.step, self.gap = self._minimised()

    def _sizes(self) -> np.ndarray:
        """By control, the size of its values; or, if they are all but 0, of those that would be felt in the cost."""
        lagrangian = self.lagrangian
        felt = self._cost / (lagrangian.widths @ self._gross)
        sizes = np.fmax(np.abs(self.u).max(axis=(0, 1)), _FELT * np.fmin(self.bounds[1] - self.bounds[0], felt))
        return np.where(
            np.isfinite(sizes) & (sizes > 0),
            sizes,
            np.where(self.u.any(axis=(0, 1)), np.abs(self.u).max(axis=(0, 1)), 1.0),
        )

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Over each piece of the policy: (segments, 1, ...)."""
        lagrangian = self.lagrangian
        total = lagrangian.by_piece((self.shares * values).sum(axis=1))
        return (total / lagrangian.by_piece(lagrangian.widths)[:, None])[:, None]

    def _along_constraints(self) -> None:
        """Fit the mixed constraints' multipliers, price the slack, and smooth over what the atoms do to the slopes."""
        lagrangian, form = self.lagrangian, self.lagrangian.form
        excess = from_samples(SAMPLES) @ lagrangian.excess
        moving = lagrangian.by_piece(~self.resting.all(axis=1), np.logical_or) & ~lagrangian.definition.held
        mass = np.abs(lagrangian.by_piece(lagrangian.masses(lagrangian.density).sum(axis=1)))
        riding = lagrangian.by_piece(np.abs(excess).max(axis=1), np.maximum) < _RIDING * self._scales
        # With more active constraints than controls to meet them, the states are what is constrained.
        contains = form.path_controls & self._pointwise
        pinned, unmatched = (mass > 0) & ~lagrangian.mixed, np.zeros(mass.shape, dtype=bool)
        if lagrangian.mixed.any():
            linked = contains @ contains.T
            unmatched = self._fit(excess, (1 * (mass > 0) @ linked > 1 * moving @ (linked @ contains).T) & (mass > 0))
        echoes = lagrangian.derivatives.echoes
        steered = echoes.reaching(lagrangian.edges, moving.any(axis=1), 1)
        pinned = (pinned | (unmatched & (mass > 0) & form.path_states)) & riding & steered[:, None]

        # Along an arc, a multiplier is known only by its mass in each piece. What ∂H/∂u does within the piece is
        # then the atoms' doing, and what the policy loses there shows as the constraint's slack.
        # A policy that slips over its limit beside an atom has bought itself that much.
        over = np.pad(excess.max(axis=1).clip(min=0), ((1, 1), (0, 0)))
        beside = np.stack([np.maximum(over[:-2], over[1:-1]), np.maximum(over[1:-1], over[2:])], axis=1)
        at_atoms = (np.abs(lagrangian.atoms) * np.maximum(np.abs(lagrangian.excess[:, ENDS]), beside)).sum(axis=1)
        at_atoms += (self.shares * np.abs(from_samples(SAMPLES) @ lagrangian.density * excess)).sum(
            axis=1
        ) * ~lagrangian.mixed
        along = mass * (self.shares * np.abs(excess)).sum(axis=1) / lagrangian.by_piece(lagrangian.widths)[:, None]
        # Where the path only touches its limit, the atoms are the better multiplier.
        curvature = self.second.clip(min=0)
        step = np.clip(-self.first / curvature, *self.room)
        plain = (self.shares * np.where(moving[:, None], -step * (self.first + curvature * step / 2), 0)).sum(
            axis=(1, 2)
        )
        better = lagrangian.by_piece(plain + ((at_atoms - along) * pinned).sum(axis=1)) < 0
        pinned &= ~better[:, None] | unmatched | bool(echoes.columns)
        near = lagrangian.by_piece(echoes.reaching(lagrangian.edges, pinned.any(axis=1), -1), np.logical_or)
        self._smoothed = (near[:, None] & moving)[:, None]
        self.slack += np.where(pinned | unmatched, along, at_atoms).sum(axis=1)
        if self._smoothed.any():
            self.first = np.where(self._smoothed, self._trend(), self.first)
            # A slope left over there is the multiplier's error, which costs to second order.
            self.second = np.where(self._smoothed & (self.second <= 0), self._gross[:, None] / self.sizes, self.second)

    @property
    def on_arcs(self) -> np.ndarray:
        """By segment: whether it is judged as running along a limit on the states."""
        return np.asarray(self._smoothed.any(axis=(1, 2)))

    def _trend(self) -> np.ndarray:
        """∂H/∂u as a constant in each piece; as a parabola where H is convex, for such a control follows it closely."""
        lagrangian = self.lagrangian
        times = lagrangian.edges[:-1, None] + lagrangian.widths[:, None] * POINTS
        shapes = lagrangian.placement.parabolas(times, lagrangian.piece[:, None])
        _, line, parabola = np.moveaxis(shapes, -1, 0)[..., None]
        shape = line * self.mean(line * self.first) + parabola * self.mean(parabola * self.first)
        return self.mean(self.first) + shape * (self.mean(self.second) > 0)

    def _fit(self, excess: np.ndarray, unmatched: np.ndarray) -> np.ndarray:
        """Returns where the claim stands: there the controls do not determine the multiplier, and the states must."""
        lagrangian, derivatives = self.lagrangian, self.lagrangian.derivatives
        pattern, path, m = derivatives.by_control, derivatives.path.start, len(self.sizes)
        own = np.flatnonzero((pattern.rows >= path) & self._pointwise[pattern.columns])
        normals = Pattern(slice(None), pattern.rows[own] - path, pattern.columns[own], m)
        entries = from_samples(SAMPLES) @ lagrangian.local.first[..., pattern.place.start + own]
        given = from_samples(SAMPLES) @ self.density
        bare = self.first - normals.gathered(entries * given[..., normals.rows])
        steepest = (np.abs(bare) * self.sizes * self._pointwise).max(axis=2, keepdims=True) + 1e-300
        give = 1 / np.maximum(self.second, _SOFTNESS * steepest / self.sizes**2)

        # The claim may be as good as any.
        claimed = from_samples(SAMPLES) @ lagrangian.density
        slopes = bare + normals.gathered(entries * claimed[..., normals.rows])
        step = np.clip(-give * slopes, *self.room)
        losses = -(slopes * step) @ (1.0 * lagrangian.form.path_controls.T) + np.abs(claimed * excess)
        span = lagrangian.edges[-1] - lagrangian.edges[0]
        unmatched = unmatched | ((self.mean(losses)[:, 0] * span < _KEPT * self._tol * self._cost) & lagrangian.mixed)

        self._normals, self._entries, self._excess, self._fitted = normals, entries, excess, given
        self._fitted = density = self._balanced(bare, give)
        self.first = bare + normals.gathered(entries * density[..., normals.rows])
        self._coupled = normals.gathered(1.0 * (density[..., normals.rows] != 0)) > 0
        self._softness = np.where(self._coupled & (np.abs(give * self.first) < self.sizes), 1 / give, 0)
        # Within a piece, what the policy gains over the limit offsets what it loses under it.
        self.slack += np.abs(self.mean(density * excess)[:, 0]).sum(axis=1) * lagrangian.widths
        self.refitted = np.where(unmatched[:, None], lagrangian.density, to_samples(SAMPLES) @ density)
        return unmatched

    def _balanced(self, bare: np.ndarray, give: np.ndarray) -> np.ndarray:
        def flat(values: np.ndarray) -> np.ndarray:
            return values.reshape(values.shape[0] * values.shape[1], values.shape[2])

        form, room = self.lagrangian.form, (flat(self.room[0]), flat(self.room[1]))
        rest = flat(self._excess), (self._normals, flat(self._entries)), form.equality[form.kinds["path"]]
        return fitted_density(flat(self._fitted), flat(bare), flat(give), room, *rest).reshape(self._fitted.shape)

    def downhill(self, slope: np.ndarray, give: np.ndarray) -> np.ndarray:
        """A step of -`give` times `slope`, as far as the bounds and the mixed constraints let the controls take it."""
        if self._coupled.any():
            normals, give = self._normals, np.broadcast_to(np.maximum(give, 1e-300), slope.shape)
            slope = slope - normals.gathered(self._entries * self._fitted[..., normals.rows])
            slope = slope + normals.gathered(self._entries * self._balanced(slope, give)[..., normals.rows])
        return np.asarray(np.clip(-give * slope, *self.room))

    def _over_periods(self) -> None:
        """A held control moves only over a whole period, and a gradual one only with its neighbours."""
        lagrangian, definition = self.lagrangian, self.lagrangian.definition
        holds = np.array([control.hold or 0.0 for control in definition.declared_controls.values()])
        self.first, self.second = self.first.copy(), self.second.copy()
        for hold in np.unique(holds[holds > 0]):
            period = ((lagrangian.middles - definition.start_time) // hold).astype(int)
            firsts, chosen = np.flatnonzero(np.diff(period, prepend=-1)), holds == hold
            lengths = np.add.reduceat(lagrangian.widths, firsts)[:, None]
            for values, atoms in ((self.first, self.kicks.sum(axis=1)[:, chosen]), (self.second, 0)):
                totals = np.add.reduceat((self.shares * values[..., chosen]).sum(axis=1) + atoms, firsts)
                values[..., chosen] = (totals / lengths)[np.searchsorted(period[firsts], period), None]
        for j in np.flatnonzero(np.isfinite(definition.max_changes)).tolist():
            self.first[..., j], slack = gradual(
                lagrangian, j, self.first[..., j], self.exact[..., j], self.kicks[..., j]
            )
            self.slack += slack

    def _minimised(self) -> tuple[np.ndarray, np.ndarray]:
        curvature = np.maximum(self.second, self._softness)
        step = np.where(self.first == 0, 0, np.clip(-self.first / curvature, *self.room))
        fall = np.where(np.isinf(step), np.inf, -step * (self.first + curvature * step / 2))
        # A concave H may be lower at a far bound, though it rises at first.
        lagrangian = self.lagrangian
        for j in np.flatnonzero(self._concave & ~lagrangian.form.path_controls.any(axis=0)):
            for bound in (side[j] for side in self.bounds if np.isfinite(side[j])):
                u = np.where(np.arange(len(self.sizes)) == j, bound, lagrangian.u)
                there = lagrangian.derivatives.along(lagrangian.p, lagrangian.edges, lagrangian.x, u).values
                leap = (self.adjoint.weights * (lagrangian.local.values - there)).sum(axis=2) @ from_samples(SAMPLES).T
                further = (leap > fall[..., j]) & self.resting[..., j]
                step[..., j][further], fall[..., j][further] = (bound - self.u[..., j])[further], leap[further]
        return step, self.shares * fall + self._at_ends(step)

    def _at_ends(self, step: np.ndarray) -> np.ndarray:
        """What a switch loses that is out of place by less than the way from a segment's end to its first point."""
        gap, alone = np.zeros(step.shape), self.resting & (step == 0) & ~self._coupled & ~self._smoothed
        for end, beside in ((0, 1), (-1, -2)):
            here, there = self.first[:, end], to_samples(SAMPLES)[end] @ self.first
            room = np.minimum(np.abs(np.where(there > 0, *(side[:, end] for side in self.room))), self.sizes)
            wrong = alone[:, end] & alone[:, beside] & (here * there < 0) & (self.second[:, end] <= 0)
            brief = self.lagrangian.widths[:, None] * POINTS[0] * there / (there - here)
            gap[:, end] = np.where(wrong, np.abs(there) * room * brief / 2, 0)
        return gap

    @cached_property
    def firm(self) -> np.ndarray:
        """Where `step` is the natural one: H is convex, or the control is to go from one bound to the other."""
        # A curvature that lets the step cross the control's whole size is as good as none.
        feeble = (np.abs(self.first) > self.second * self.sizes) & ~self.resting
        convex = (self.second > 0) & ~self.lagrangian.by_piece(feeble.any(axis=1), np.logical_or)[:, None]
        return np.asarray((convex | (self.resting & ~self._coupled)) & np.isfinite(self.step))

    @cached_property
    def loose(self) -> np.ndarray:
        """Where H says which way to go but not how far: along an arc off the bounds, or towards an open one.

        What is neither firm nor loose is a switch that is blurred or out of place, and its gap is real.
        """
        lagrangian, distance = self.lagrangian, np.minimum(-self.room[0], self.room[1])
        nearest, furthest = (
            lagrangian.by_piece(distance.min(axis=1), np.minimum),
            lagrangian.by_piece(distance.max(axis=1), np.maximum),
        )
        at_rest = lagrangian.by_piece(self.resting.all(axis=1), np.logical_and)
        switching = np.where(
            at_rest, lagrangian.by_piece((self.step != 0).any(axis=1), np.logical_or), nearest < _TOUCHING * furthest
        )
        switching = (switching & self._pointwise)[:, None] & ~self._smoothed & ~self.firm
        switching |= self._coupled & (switching & self._coupled).any(axis=2, keepdims=True)
        return np.asarray(~self.firm & (np.isinf(self.step) | ~(switching | self.resting)))

    def slope_along(self, change: np.ndarray) -> float:
        """The Lagrangian's derivative along a change of the controls, given at Chebyshev points of each segment."""
        inside = (self.shares * self.exact * (from_samples(change.shape[1]) @ change)).sum()
        return float(inside + (self.kicks * change[:, ENDS]).sum())

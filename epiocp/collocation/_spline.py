"""The controls as splines: on each piece, a polynomial in Bernstein form.

    u(τ) = Σᵣ cᵣ C(k − 1, r) τʳ (1 − τ)ᵏ⁻¹⁻ʳ,  for τ from 0 to 1, and k coefficients

The number k is its order. It begins at the first coefficient, ends at the last, and lies between the least and the
greatest. Its slope is bounded in the same way by their differences. So bounds and a `max_change` that hold for the
coefficients hold at every instant. See Farouki (2012), The Bernstein polynomial basis: a centennial retrospective.
"""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import numpy as np

from ..modeling._definition import Definition
from ..simulation._piecewise import Piecewise, lobatto
from ._mesh import Mesh
from ._radau import radau
from ._sparse import Entries


def periods(definition: Definition, mesh: Mesh) -> np.ndarray:
    """By interval and control, the number of its `hold` period; for a control with none, that of the interval."""
    hold_periods = (mesh.middles[:, None] - definition.start_time) // definition.holds
    return np.where(definition.held, hold_periods, np.arange(len(mesh))[:, None])


def gradual_controls(definition: Definition) -> np.ndarray:
    """By control: whether its slope is limited, so that it never jumps."""
    return np.asarray(np.isfinite(definition.max_changes) & ~definition.held)


def pointwise_controls(definition: Definition, p: np.ndarray) -> np.ndarray:
    """By control: whether it can be chosen at each instant apart from all other instants."""
    lower, upper = definition.bounds(p)
    return np.asarray(~definition.held & np.isinf(definition.max_changes) & (lower < upper))


class Spline:
    """A polynomial for each of the `pieces` and each control. An order of 0 is no spline at all.

    Whatever orders are asked for, a held control is one constant for each period, and the polynomials of a gradual
    one meet. In both, a piece's first coefficient is then the last of the piece before.

    There are `count` coefficients. Those of one control come together, in order of time.

        orders    (pieces, controls)
        new       (pieces, controls): how many coefficients the piece does not share with the one before
        places    (pieces, controls, degree): the coefficients of each polynomial, padded with -1
        controls  by coefficient, its control
        owners    by coefficient, the first piece that has it
    """

    def __init__(self, definition: Definition, pieces: Mesh, orders: np.ndarray) -> None:
        self.pieces = pieces
        gradual = gradual_controls(definition)
        orders = np.where(gradual, orders.clip(min=2), orders)
        orders = np.where(definition.held, 1, orders)
        self.orders = np.where(definition.is_control, orders, 0)

        same_period = np.diff(periods(definition, pieces), axis=0, prepend=-1) == 0
        shares_first = gradual | same_period
        shares_first[0] = False
        self.new = np.where(shares_first, self.orders - 1, self.orders)

        new_by_control = self.new.T
        ends = np.cumsum(new_by_control).reshape(new_by_control.shape).T
        firsts = ends - self.orders
        ranks = np.arange(pieces.degree)
        self.places = np.where(ranks < self.orders[..., None], firsts[..., None] + ranks, -1)

        controls, owners = np.indices(new_by_control.shape)
        self.controls = controls.repeat(new_by_control.ravel())
        self.owners = owners.repeat(new_by_control.ravel())
        self.count = len(self.controls)

    @property
    def neighbours(self) -> np.ndarray:
        """Each coefficient that follows another of the same control."""
        return np.flatnonzero(np.diff(self.controls) == 0) + 1

    def add_to(self, entries: Entries, mesh: Mesh, by_point: np.ndarray) -> None:
        """Make the rows `by_point` the splines' values. `mesh` has every edge of the pieces."""
        piece = self.pieces.containing(mesh.middles)
        tau = (mesh.times - self.pieces.edges[piece, None]) / self.pieces.widths[piece, None]
        highest_order = self.orders.max(initial=0)
        every_order = np.arange(highest_order + 1)[:, None, None]
        basis_by_order = _bernstein(every_order, tau.clip(0, 1), highest_order)
        intervals = np.arange(len(mesh))[:, None]
        basis = basis_by_order[self.orders[piece], intervals]  # (intervals, controls, points, coefficients)
        entries.add(by_point[..., None], self.places[piece, None, :, :highest_order], basis.swapaxes(1, 2))

    def fitted(self, controls: Piecewise) -> np.ndarray:
        """The coefficients that come nearest to these controls, by least squares on each piece.

        One that several pieces share is their mean, weighted by width. Both steps work with differences, so that a
        constant stays exactly constant.
        """
        values = self.pieces.sample(controls).swapaxes(1, 2)[..., None]  # (pieces, controls, points, 1)
        first = values[:, :, :1]
        to_coefficients = _points_to_coefficients(self.pieces.degree)[self.orders]
        by_piece = (first + to_coefficients @ (values - first))[..., 0]

        used = self.places >= 0
        places = self.places[used]
        fits = by_piece[used]
        widths = np.broadcast_to(self.pieces.widths[:, None, None], used.shape)[used]
        reference = np.zeros(self.count)
        reference[places] = fits
        deviations = np.bincount(places, widths * (fits - reference[places]), minlength=self.count)
        total_widths = np.bincount(places, widths, minlength=self.count)
        return reference + deviations / total_widths

    def curve(self, coefficients: np.ndarray, edges: np.ndarray, bounds: Any = None) -> Piecewise:
        """The splines between `edges`, which are the pieces' own or where those have moved to."""
        by_piece = np.append(coefficients, 0.0)[self.places]
        # Interpolating differences keeps a constant exactly constant.
        first = by_piece[..., :1]
        to_samples = _coefficients_to_samples(self.pieces.degree)[self.orders]
        samples = first + (to_samples @ (by_piece - first)[..., None])[..., 0]
        return Piecewise(edges, samples.swapaxes(1, 2), bounds)


def _bernstein(orders: np.ndarray, tau: np.ndarray, highest_order: int) -> np.ndarray:
    """The Bernstein polynomials of these orders at `tau`, on a new last axis that is padded with zeros."""
    r = np.arange(highest_order)
    binomials = np.zeros((highest_order + 1, highest_order), dtype=int)
    for order in range(1, highest_order + 1):
        binomials[order] = [math.comb(order - 1, rank) for rank in range(highest_order)]
    powers = (orders[..., None] - 1 - r).clip(min=0)
    tau = tau[..., None]
    return np.asarray(binomials[orders] * tau**r * (1 - tau) ** powers)


@cache
def _coefficients_to_samples(degree: int) -> np.ndarray:
    """By order, the matrix that gives the samples of a `Piecewise`."""
    every_order = np.arange(degree + 1)[:, None]
    return _bernstein(every_order, lobatto(degree), degree)


@cache
def _points_to_coefficients(degree: int) -> np.ndarray:
    """By order, the matrix of the least-squares fit to values at the points, under the quadrature's weights."""
    scheme = radau(degree)
    every_order = np.arange(degree + 1)[:, None]
    to_points = _bernstein(every_order, scheme.points, degree)
    root_weights = np.sqrt(scheme.weights)
    return np.linalg.pinv(root_weights[:, None] * to_points) * root_weights

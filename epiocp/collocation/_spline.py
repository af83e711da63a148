"""The controls as splines: on each interval, a polynomial in Bernstein form.

    u(τ) = Σᵣ cᵣ C(k − 1, r) τʳ (1 − τ)ᵏ⁻¹⁻ʳ,  for τ from 0 to 1, and k coefficients

It begins at the first coefficient, ends at the last, and lies between the least and the greatest. Its slope is
bounded in the same way by their differences. So bounds and a `max_change` that hold for the coefficients hold at
every instant. See Farouki (2012), The Bernstein polynomial basis: a centennial retrospective.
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


def bernstein(orders: np.ndarray, places: np.ndarray, most: int) -> np.ndarray:
    """On a new last axis, padded with zeros to `most`. The order of a polynomial is its number of coefficients."""
    steps = np.arange(most)
    powers = orders[..., None] - 1 - steps
    places = places[..., None]
    binomials = np.array([[math.comb(order - 1, step) if order else 0 for step in steps] for order in range(most + 1)])
    return np.asarray(binomials[orders] * places**steps * (1 - places) ** powers.clip(min=0))


@cache
def _tables(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """By order: from the coefficients to the samples of a `Piecewise`, and from the points to the coefficients."""
    scheme = radau(degree)
    orders = np.arange(degree + 1)[:, None]
    roots = np.sqrt(scheme.weights)
    to_points = bernstein(orders, scheme.points, degree)
    return bernstein(orders, lobatto(degree), degree), np.linalg.pinv(roots[:, None] * to_points) * roots


def periods(definition: Definition, mesh: Mesh) -> np.ndarray:
    """By interval and control, the number of its `hold` period; for a control with none, that of the interval."""
    counted = (mesh.middles[:, None] - definition.start_time) // definition.holds
    return np.where(definition.held, counted, np.arange(len(mesh))[:, None])


def gradual_controls(definition: Definition) -> np.ndarray:
    """Those whose slope is limited, and which therefore never jump."""
    return np.asarray(np.isfinite(definition.max_changes) & ~definition.held)


def pointwise_controls(definition: Definition, p: np.ndarray) -> np.ndarray:
    """Those that can be chosen at each instant apart from all others."""
    lower, upper = definition.bounds(p)
    return np.asarray(~definition.held & np.isinf(definition.max_changes) & (lower < upper))


class Spline:
    """A polynomial for each of the `pieces`. `orders` is by piece and control, and an order of 0 is no spline at all.

    Whatever is asked, a held control is one constant for each period, and the polynomials of a gradual one meet. In
    both, a piece's first coefficient is then the last of the piece before.
    """

    def __init__(self, definition: Definition, pieces: Mesh, orders: np.ndarray) -> None:
        self.pieces = pieces
        gradual = gradual_controls(definition)
        orders = np.where(definition.held, 1, np.where(gradual, orders.clip(min=2), orders))
        self.orders = np.where(~definition.is_control, 0, orders)
        joined = gradual | (np.diff(periods(definition, pieces), axis=0, prepend=-1) == 0)
        joined[0] = False

        # The coefficients of one control come together, in order of time.
        self.new = self.orders - joined
        firsts = np.cumsum(self.new.T).reshape(self.new.T.shape).T - self.orders
        steps = np.arange(pieces.degree)
        self.places = np.where(steps < self.orders[..., None], firsts[..., None] + steps, -1)
        self.controls, self.owners = (
            part.repeat(self.new.T.ravel()) for part in np.indices(self.new.T.shape).reshape(2, -1)
        )
        self.count = len(self.controls)

    def add_to(self, entries: Entries, mesh: Mesh, by_point: np.ndarray) -> None:
        """Make the rows `by_point` the splines' values. `mesh` has every edge of the pieces."""
        piece = self.pieces.containing(mesh.middles)
        places = (mesh.times - self.pieces.edges[piece, None]) / self.pieces.widths[piece, None]
        most = self.orders.max(initial=0)
        weights = bernstein(np.arange(most + 1)[:, None, None], places.clip(0, 1), most)
        weights = weights[
            self.orders[piece], np.arange(len(mesh))[:, None]
        ]  # (intervals, controls, points, coefficients)
        entries.add(by_point[..., None], self.places[piece, None, :, :most], weights.swapaxes(1, 2))

    def fitted(self, controls: Piecewise) -> np.ndarray:
        """The coefficients that come nearest to these."""
        values = self.pieces.sample(controls).swapaxes(1, 2)[..., None]
        # By way of differences, so that a constant is exactly that.
        own = (values[:, :, :1] + _tables(self.pieces.degree)[1][self.orders] @ (values - values[:, :, :1]))[..., 0]
        used = self.places >= 0
        widths = np.broadcast_to(self.pieces.widths[:, None, None], used.shape)[used]
        places = self.places[used]
        own = own[used]
        means = np.zeros(self.count)
        means[places] = own
        return means + np.bincount(places, widths * (own - means[places]), self.count) / np.bincount(
            places, widths, self.count
        )

    def curve(self, coefficients: np.ndarray, edges: np.ndarray, bounds: Any = None) -> Piecewise:
        """Between `edges`, which are the pieces' own or where those have moved to."""
        own = np.append(coefficients, 0.0)[self.places]
        # Interpolating differences keeps a constant exactly constant.
        first = own[..., :1]
        samples = first + (_tables(self.pieces.degree)[0][self.orders] @ (own - first)[..., None])[..., 0]
        return Piecewise(edges, samples.swapaxes(1, 2), bounds)

    @property
    def neighbours(self) -> np.ndarray:
        """Each coefficient that follows another of the same control."""
        return np.flatnonzero(np.diff(self.controls) == 0) + 1

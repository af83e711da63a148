"""How the claimed multipliers of the path constraints are laid out in time: as atoms, or as a density."""

from __future__ import annotations

import numpy as np
from numpy.polynomial import legendre

from ..modeling._definition import Definition
from ..modeling._structure import structure
from ..simulation._piecewise import SAMPLES, Piecewise, lobatto
from ._claim import Claim

_FEWEST_ATOMS = 3  # in a piece, to be taken for a density


def pointwise_controls(definition: Definition, p: np.ndarray) -> np.ndarray:
    """Those that can be chosen at each instant apart from all others."""
    lower, upper = definition.control_bounds(p)
    return np.asarray(~definition.held & np.isinf(definition.max_changes) & (lower < upper) & ~definition.is_link)


def mixed_constraints(definition: Definition, p: np.ndarray) -> np.ndarray:
    """The path constraints that contain such a control. Their multipliers are always densities."""
    return np.asarray((structure(definition).path_controls & pointwise_controls(definition, p)).any(axis=1))


def _parabolas(places: np.ndarray) -> np.ndarray:
    return np.asarray(legendre.legvander(2 * places - 1, 2) * np.sqrt([1, 3, 5]))


class Placement:
    """A density is the parabola that has the claim's mass, mean and variance in each of the `pieces`.

    Along an arc, atoms would make the costates a staircase, which a control that acts a lag earlier may resolve.
    So the masses of a limit on the states are a density too, in each piece where that parabola is positive.

    `moments` are the parabolas' coefficients, (pieces, 3, path). `atoms` are the other masses, as in the claim.
    """

    def __init__(self, definition: Definition, p: np.ndarray, controls: Piecewise, claim: Claim) -> None:
        form, self.mixed = structure(definition), mixed_constraints(definition, p)
        self.pieces = definition.schedule.merged(controls.edges if claim.edges is None else claim.edges, p[-1])
        self.inside = claim.times + np.where(claim.after, 2, -2) * definition.schedule.slack
        self.moments = np.zeros((len(self.pieces) - 1, 3, len(self.mixed)))
        self.atoms = np.zeros((len(claim.times), len(self.mixed)))
        if not claim.masses.any():
            return
        masses = np.maximum(claim.masses, np.where(form.equality[form.kinds["path"]], -np.inf, 0))
        piece, counts = np.searchsorted(self.pieces[1:-1], self.inside), np.zeros(self.moments[:, 0].shape)
        shapes = self.parabolas(claim.times, piece) / np.diff(self.pieces)[piece, None]
        np.add.at(self.moments, piece, shapes[..., None] * masses[:, None])
        np.add.at(counts, piece, masses > 0)
        along = (counts >= _FEWEST_ATOMS) & ((_parabolas(lobatto(SAMPLES)) @ self.moments).min(axis=1) > 0)
        dense = self.mixed | (along & pointwise_controls(definition, p).any())
        self.moments *= dense[:, None]
        self.atoms = masses * ~dense[piece]

    def parabolas(self, times: np.ndarray, piece: np.ndarray) -> np.ndarray:
        """On a new last axis, the polynomials up to degree 2 whose squares have a mean of 1 over `piece`."""
        return _parabolas((times - self.pieces[piece]) / np.diff(self.pieces)[piece])

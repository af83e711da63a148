"""The perturbations of basin hopping: starts near the best policy so far, for a problem with many valleys.

Good valleys tend to lie beside each other, and to differ in when a control acts. So a descent from a disturbed copy of
the best policy is likelier to beat it than one from anywhere: the basin hopping of Wales and Doye (1997).
"""

from __future__ import annotations

import numpy as np
import scipy

from ....collocation._mesh import Mesh
from ....simulation._piecewise import Piecewise
from .._settings import SEARCHING

_TINY = np.finfo(float).tiny  # keeps a constant control from dividing by 0


def _sliced(controls: Piecewise) -> tuple[np.ndarray, np.ndarray]:
    """Even edges, and the controls between them, (slices, controls)."""
    edges = np.linspace(controls.edges[0], controls.edges[-1], SEARCHING.hop_slices + 1)
    return edges, controls(Mesh(edges, degree=1).middles)


def blurred(controls: Piecewise, random: np.random.Generator) -> Piecewise:
    """The moving average over a random span."""
    edges, values = _sliced(controls)
    span = random.integers(SEARCHING.shortest_hop, SEARCHING.longest_blur)
    averages = scipy.ndimage.uniform_filter1d(values, span, axis=0)
    return Piecewise(edges, averages[:, None])


def swapped(controls: Piecewise, random: np.random.Generator) -> Piecewise:
    """With two neighbouring stretches exchanged, which spends the same budget. Those that differ more are likelier."""
    edges, values = _sliced(controls)
    span = SEARCHING.shortest_hop * random.integers(1, 2, endpoint=True)
    ranges = np.ptp(values, axis=0) + _TINY
    differences = np.abs(values[span:] - values[:-span]) / ranges

    firsts = np.arange(0, len(values) - 2 * span + 1, SEARCHING.shortest_hop)
    weights = np.array([differences[first : first + span].sum() for first in firsts]) + _TINY
    chosen = random.choice(firsts, p=weights / weights.sum())

    both = slice(chosen, chosen + 2 * span)
    values[both] = np.roll(values[both], span, axis=0)
    return Piecewise(edges, values[:, None])

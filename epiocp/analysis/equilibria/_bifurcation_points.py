"""Stability along a branch, and the bifurcation points at which it changes.

Where the number of growing eigenvalues differs between two neighbouring points, Brent's method finds the point between
them at which each of those eigenvalues has no real part. It is a Hopf point if the eigenvalue is complex. Otherwise it
is a fold if the branch turns back there, and transcritical if it goes on.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from ..autonomous._numerics import components
from ..autonomous._stability import ROUNDING, is_stable, neutral_level
from ..autonomous._system import AutonomousSystem
from ._branch_equations import BranchEquations, CurvePoint

TRANSCRITICAL = "transcritical"
FOLD = "fold"
HOPF = "hopf"

SAME_POINT = 1e-6  # two points that differ by less, in every coordinate, are one
_LOCATED = 1e-11  # of the way between two neighbours: the accuracy of a bifurcation point
_JUMP = 1e-3  # of its change between them: an eigenvalue that stays further from the axis has jumped across it


class BranchPoint(NamedTuple):
    """One equilibrium on a branch."""

    position: float
    x: np.ndarray
    stable: bool
    type: str = ""  # TRANSCRITICAL, FOLD or HOPF, if it is a bifurcation point
    period: float = np.nan  # of the cycles that are born at a Hopf point


class _PointWithSpectrum(NamedTuple):
    z: np.ndarray
    tangent: np.ndarray
    spectrum: np.ndarray


def with_bifurcation_points(equations: BranchEquations, curve: list[CurvePoint]) -> list[BranchPoint]:
    """The points of `curve` with their stability, and the bifurcation points between them, in order."""
    nodes = [_PointWithSpectrum(z, tangent, _spectrum(equations, z)) for z, tangent in curve]

    def regular_point(node: _PointWithSpectrum) -> BranchPoint:
        return BranchPoint(node.z[-1], equations.state(node.z), is_stable(node.spectrum))

    points = [regular_point(nodes[0])]
    for before, after in pairwise(nodes):
        if (before.z != after.z).any():
            points += _bifurcations_between(equations, before, after)
        points.append(regular_point(after))
    return points


def _spectrum(equations: BranchEquations, z: np.ndarray) -> np.ndarray:
    system = equations.span.system_at(z[-1])
    return system.spectrum(equations.state(z), equations.totals.laws)


def _bifurcations_between(
    equations: BranchEquations, before: _PointWithSpectrum, after: _PointWithSpectrum
) -> list[BranchPoint]:
    if not np.isfinite(before.spectrum).all() or not np.isfinite(after.spectrum).all():
        return []
    neutral = max(neutral_level(before.spectrum), neutral_level(after.spectrum))
    growing_before = int(np.count_nonzero(before.spectrum.real > neutral))
    growing_after = int(np.count_nonzero(after.spectrum.real > neutral))
    chord = after.z - before.z

    def on_branch(fraction: float) -> np.ndarray:
        """The point of the branch beside this fraction of the chord, or else the chord's own."""
        on_chord = before.z + fraction * chord
        if not 0 < fraction < 1:
            return on_chord
        corrected = equations.correct(on_chord, normal=chord / np.linalg.norm(chord))
        return on_chord if corrected is None else corrected.z

    def growth_rate(fraction: float, k: int) -> float:
        return _spectrum(equations, on_branch(fraction))[k].real - neutral

    # A spectrum is in order of falling real part, so these are the eigenvalues that cross.
    crossing = range(min(growing_before, growing_after), max(growing_before, growing_after))
    points_by_fraction: dict[float, BranchPoint] = {}
    for k in crossing:
        fraction = brentq(growth_rate, 0, 1, args=(k,), xtol=_LOCATED, disp=False)
        z = on_branch(fraction)
        x = equations.state(z)
        eigenvalue = _spectrum(equations, z)[k]
        if _leaves_orthant(equations.span.system_at(z[-1]), x, eigenvalue):
            continue
        # The two eigenvalues of a complex pair cross at one point.
        if any(abs(fraction - other) <= SAME_POINT for other in points_by_fraction):
            continue
        point_type = _classify(eigenvalue, k, before, after, neutral)
        period = 2 * np.pi / abs(eigenvalue.imag) if point_type == HOPF else np.nan
        points_by_fraction[fraction] = BranchPoint(z[-1], x, stable=False, type=point_type, period=period)
    return [points_by_fraction[fraction] for fraction in sorted(points_by_fraction)]


def _classify(
    eigenvalue: complex, k: int, before: _PointWithSpectrum, after: _PointWithSpectrum, neutral: float
) -> str:
    """The type of the point at which the `k`th eigenvalue crosses the axis."""
    turns_back = before.tangent[-1] * after.tangent[-1] < 0
    # At a kink an eigenvalue jumps across the axis. Only a turn of the branch says what that is.
    jumps = abs(eigenvalue.real) > _JUMP * abs(before.spectrum[k].real - after.spectrum[k].real)
    if jumps and turns_back:
        return FOLD
    # Rounding splits a double eigenvalue by its square root, so an imaginary part must be larger than that.
    if abs(eigenvalue.imag) > np.sqrt(neutral * np.abs(before.spectrum).max()):
        return HOPF
    return FOLD if turns_back else TRANSCRITICAL


def _leaves_orthant(system: AutonomousSystem, x: np.ndarray, eigenvalue: complex) -> bool:
    """Whether the disturbance that grows at `eigenvalue` would take some empty compartment below zero.

    Among empty compartments that feed each other, only the fastest disturbance has one sign (Perron and Frobenius).
    """
    empty = np.flatnonzero(system.active & system.nonnegative & (x == 0))
    jacobian = system.one_sided_jacobian(x)[np.ix_(empty, empty)]
    tolerance = np.sqrt(ROUNDING) * np.abs(jacobian).max(initial=0)
    belongs_to_empty = False
    for block in components(jacobian != 0, connection="strong"):
        rising_spectrum = np.sort_complex(np.linalg.eigvals(jacobian[np.ix_(block, block)]))
        matches = np.abs(rising_spectrum - eigenvalue) <= tolerance
        if matches[-1]:
            return False
        if matches.any():
            belongs_to_empty = True
    return belongs_to_empty

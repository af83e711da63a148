"""The constraints that a screen shows to hold by themselves. Their rows would repeat others in a program."""

from __future__ import annotations

import numpy as np

from ....modeling._structure import Structure, structure
from ....modeling.expressions._expression import Constraint
from ._candidates import ROUGH_TOL
from ._screen import Screen

_NO_ROOM = 1e-9  # of its scale: a path constraint that is never further from its limit is an identity
_DEPENDENT = 1e-10  # a unit vector that is nearer than this to the span of others lies in it


def state_path_constraints(form: Structure) -> np.ndarray:
    """The places of the path constraints that contain a state and no control."""
    return np.asarray(form.kinds["path"][form.path_states & form.path_uncontrolled])


def _are_identities(screen: Screen, places: np.ndarray) -> np.ndarray:
    """For each of these path constraints: whether it is at its limit at every instant, under every policy."""
    constraints = structure(screen.job.definition).constraints
    excesses = screen.runs.along([constraints[place].excess for place in places])
    largest = np.array([np.abs(excess[screen.representative]).max() for excess in excesses])
    scales = np.array([screen.best.breaches[place].scale for place in places])
    return largest <= _NO_ROOM * scales


def _unit_vector(screen: Screen, constraint: Constraint) -> np.ndarray:
    """Of the constraint's values in the last segment of every policy."""
    roots = [constraint.left, constraint.right] if constraint.kind == "total" else [constraint.excess]
    vector = np.concatenate([values[screen.representative, -1].ravel() for values in screen.runs.along(roots)])
    return np.asarray(vector / (np.linalg.norm(vector) or 1.0))


def _are_implied(screen: Screen, equalities: list[Constraint]) -> np.ndarray:
    """For each: whether it is a linear combination of those before it, by a QR factorisation."""
    columns = np.array([_unit_vector(screen, equality) for equality in equalities]).T
    triangle = np.linalg.qr(columns, mode="r")
    return np.abs(np.diag(triangle)) < _DEPENDENT


def redundant_constraints(screen: Screen) -> np.ndarray:
    """By constraint: whether it holds with no room under every policy, as S + I + R == 1 does, or others imply it.

    To impose one would leave the program no freedom.
    """
    form = structure(screen.job.definition)
    always_met = (np.abs(screen.breaches[screen.representative]) <= ROUGH_TOL).all(axis=0)
    redundant = always_met & form.equality

    on_states = state_path_constraints(form)
    if len(on_states):
        redundant[on_states] |= _are_identities(screen, on_states)

    # An equality can be implied only by others of its kind, at its time.
    groups: dict[tuple[str, float | None], list[int]] = {}
    for place in np.flatnonzero(form.equality & ~redundant).tolist():
        constraint = form.constraints[place]
        groups.setdefault((constraint.kind, constraint.time), []).append(place)
    for places in groups.values():
        if len(places) > 1:
            redundant[places] = _are_implied(screen, [form.constraints[place] for place in places])
    return np.asarray(redundant)

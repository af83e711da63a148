"""What delayed inputs change in the direct method's meshes and programs."""

from __future__ import annotations

import numpy as np

from ..collocation._delays import graded
from ..collocation._mesh import Mesh
from ..modeling._definition import Definition
from ._settings import REFINING


def merging_keeps_sparsity(definition: Definition) -> bool:
    """Whether the two copies of a state at an edge may be merged. With delays, the copies keep the factors sparse."""
    return not definition.delayed_inputs


def delayed_times(definition: Definition, times: np.ndarray) -> np.ndarray:
    """Each of `times`, each lag later. A switch makes a kink in the states there."""
    return np.add.outer(times, _lags(definition)).ravel()


def graded_for_delays(definition: Definition, mesh: Mesh) -> Mesh:
    """`mesh`, cut until no interval looks back on so many others that the Hessian would be dense."""
    return graded(mesh, _lags(definition), REFINING.max_delay_coupling, definition.schedule.slack)


def _lags(definition: Definition) -> list[float]:
    return [delayed.lag for delayed in definition.delayed_inputs]

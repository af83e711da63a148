"""A model's predictions together with their derivatives by the unknowns.

An ordinary differential equation is simulated along with its variational equations, from `sensitivity/`. Those do not
cover an estimated date or a delay, for which we take central differences of one batch of simulations.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ...sensitivity._variational import has_variational_equations, with_sensitivities
from ._predictor import Predictor

_STEP = 1e-4  # relative, of central differences: their error is its square, beside that of the integration


class Derivatives:
    """`exact` says whether they come from the variational equations."""

    def __init__(self, predictor: Predictor) -> None:
        self._predictor = predictor
        self.exact = has_variational_equations(predictor.definition, predictor.unknowns)

    def __getstate__(self) -> dict[str, Any]:
        """The variational equations are bulky, and quick to state again."""
        return {name: value for name, value in vars(self).items() if name != "_variational"}

    def at(self, z: np.ndarray) -> np.ndarray | None:
        """(1 + unknowns, times, observed): the predictions, then their derivatives. None if integration fails."""
        if self.exact:
            result = self._by_variational_equations(z)
            # They can fail where the model itself does not, as at the root of an empty compartment.
            if not np.isnan(result).all():
                return result
        return self._by_differences(z)

    @cached_property
    def _variational(self) -> Predictor:
        """A predictor that observes the derivatives too."""
        predictor = self._predictor
        definition, derivatives = with_sensitivities(predictor.definition, predictor.unknowns, predictor.observed)
        return replace(predictor, definition=definition, observed=[*predictor.observed, *derivatives])

    def _by_variational_equations(self, z: np.ndarray) -> np.ndarray:
        predictor = self._predictor
        by_time = self._variational.predict(z[None]).reshape(len(predictor.times), 1 + len(z), -1)
        units = np.append(1.0, predictor.scales)
        return (by_time * units[:, None]).transpose(1, 0, 2)

    def _by_differences(self, z: np.ndarray) -> np.ndarray | None:
        predictor = self._predictor
        sizes = np.where(predictor.is_date, 1.0, np.maximum(np.abs(z), _STEP))
        steps = np.diag(_STEP * sizes)
        points = np.clip(np.vstack([z, z + steps, z - steps]), predictor.lower, predictor.upper)
        predictions = predictor.predict(points)
        failed = np.isnan(predictions).all(axis=(1, 2))
        if failed[0]:
            return None

        # Next to values that fail, as where two dates meet, the difference is taken on the other side alone.
        points[failed] = z
        predictions[failed] = predictions[0]
        points_above, points_below = np.split(points[1:], 2)
        above, below = np.split(predictions[1:], 2)
        widths = np.diag(points_above - points_below)
        slopes = (above - below) / np.where(widths > 0, widths, 1.0)[:, None, None]
        return np.concatenate([predictions[:1], slopes])

"""A model's predictions with their derivatives by the unknowns."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ...sensitivity._variational import has_variational_equations, with_sensitivities
from ._course import Course


class Derivatives:
    def __init__(self, course: Course) -> None:
        self._course = course
        self._names = [list(course.definition.slots)[slot] for slot in course.unknown]
        self.exact = has_variational_equations(course.definition, self._names)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_variational"}

    @cached_property
    def _variational(self) -> Course:
        course = self._course
        definition, derivatives = with_sensitivities(course.definition, self._names, course.observed)
        return replace(course, definition=definition, observed=[*course.observed, *derivatives])

    def __call__(self, z: np.ndarray) -> np.ndarray | None:
        """Shape (times, 1 + unknowns, observed): the values, then their derivatives. None if integration fails."""
        course = self._course
        if self.exact:
            result = self._variational(z[None]).reshape(len(course.times), 1 + len(z), -1)
            if not np.isnan(result).all():
                return result * np.append(1.0, course.scales)[:, None]
        return course.with_slopes(z)

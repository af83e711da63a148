"""What is built once from the form of a problem, and shared by its copies with other numbers."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")


class Compiled:
    """CasADi functions and the like. Nothing here may depend on a problem's numbers, or on a solve that was run.

    Two problems have the same form if they have the very same `Compiled`.
    """

    def __init__(self) -> None:
        self._built: dict[Hashable, Any] = {}

    def get(self, key: Hashable, build: Callable[[], T]) -> T:
        if key not in self._built:
            self._built[key] = build()
        return self._built[key]

    def of_rewriting(self, key: Hashable) -> Compiled:
        """That of the problem into which this one is rewritten. `key` must settle the new form."""
        return self.get(key, Compiled)

    def of_recent_rewriting(self, family: str, key: Hashable, keep: int) -> Compiled:
        """Likewise, where a sweep may meet new forms without end. Only the latest of a family are kept."""
        recent: dict[Hashable, Compiled] = self.get(family, dict)
        compiled = recent.pop(key, None) or Compiled()
        recent[key] = compiled
        if len(recent) > keep:
            del recent[next(iter(recent))]
        return compiled

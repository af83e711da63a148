"""A message as data.

A rewritten problem has other times and costs than the user's. Its messages keep those as numbers, so that the rewriting
can map them back before they become text.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple


class Time(NamedTuple):
    value: float
    digits: int = 6

    def __str__(self) -> str:
        return f"{self.value:.{self.digits}g}"


class Cost(NamedTuple):
    value: float
    digits: int = 8

    def __str__(self) -> str:
        return f"{self.value:,.{self.digits}g}"


class Message:
    """Words, with the times and the costs among them kept as numbers."""

    def __init__(self, *parts: str | Time | Cost | Message) -> None:
        self.parts: list[str | Time | Cost] = []
        for part in parts:
            if isinstance(part, Message):
                self.parts.extend(part.parts)
            else:
                self.parts.append(part)

    @staticmethod
    def joined(separator: str, messages: Iterable[Message]) -> Message:
        parts: list[str | Message] = []
        for message in messages:
            if parts:
                parts.append(separator)
            parts.append(message)
        return Message(*parts)

    def __str__(self) -> str:
        return "".join(map(str, self.parts))

    @property
    def has_costs(self) -> bool:
        return any(isinstance(part, Cost) for part in self.parts)

    def retimed(self, real: Callable[[float], float]) -> Message:
        """With each time t replaced by `real(t)`."""
        parts = [Time(real(part.value), part.digits) if isinstance(part, Time) else part for part in self.parts]
        return Message(*parts)

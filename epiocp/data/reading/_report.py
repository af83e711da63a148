"""What the user is told about a file that could be read, and the wording that messages share."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

# A message shows this many characters of a cell, which is enough to find it.
_LONGEST_CELL_SHOWN = 60
# A list in a message has at most this many items, or the longer limit where the user may need any one of them.
SHORT_LIST = 6
LONG_LIST = 20

LINE_LIST_ADVICE = "If each row is one person, pass count=True."


@dataclass
class Report:
    """What was skipped, summed and assumed, each said once and in the order in which it happened."""

    # These become `attrs["notes"]`.
    notes: list[str] = field(default_factory=list)
    # Those of the notes that are also issued as warnings, once the whole file has been read.
    warnings: list[str] = field(default_factory=list)
    # If the encoding was a guess, a sentence to append to any message about a name. It begins with a space.
    encoding_advice: str = ""

    def note(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
        self.note(message)


def quoted(item: object) -> str:
    return f"`{str(item)[:_LONGEST_CELL_SHOWN]}`"


def listed(items: Iterable[object], limit: int = SHORT_LIST) -> str:
    """`a`, `b` and `c`, cut short if there are more than `limit`."""
    shown = [quoted(item) for item in items]
    if len(shown) > limit:
        left_out = len(shown) - (limit - 1)
        shown = [*shown[: limit - 1], f"{left_out:,} more"]
    if len(shown) < 2:
        return "".join(shown)
    return f"{', '.join(shown[:-1])} and {shown[-1]}"


def where_example(column: object, value: object) -> str:
    """Advice such as `as in where={'Country': 'Spain'}`."""
    return f"as in where={{{column!r}: {value!r}}}"

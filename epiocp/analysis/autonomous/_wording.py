"""Wording that the messages of the analyses share."""

from __future__ import annotations

from collections.abc import Sequence

_MOST_LISTED = 6  # names in one message


def listed(names: Sequence[str]) -> str:
    """The first few names, for a message."""
    text = ", ".join(f"`{name}`" for name in names[:_MOST_LISTED])
    return f"{text}, …" if len(names) > _MOST_LISTED else text


def listed_with(names: Sequence[str], singular: str, plural: str) -> str:
    """`listed`, and the form of a verb that agrees with it."""
    return f"{listed(names)} {singular if len(names) == 1 else plural}"

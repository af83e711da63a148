"""Exceptions and warnings."""

from __future__ import annotations

import difflib
import os
import sys
import warnings
from collections.abc import Iterable
from typing import Any

from ._message import Message


class EpiocpError(Exception):
    """The base of every error that epiocp raises."""


class ModelError(EpiocpError):
    """The model, the problem or an argument is not valid."""


class DataError(EpiocpError):
    """A file or a table cannot be read, or could be read in more than one way."""


class SolveError(EpiocpError):
    """No solution was found.

    Attributes:
        solution: The last iterate, where there is one; otherwise None.
    """

    def __init__(self, message: str | Message, solution: Any = None) -> None:
        super().__init__(str(message))
        self.solution = solution
        self._message = Message(message)


class InfeasibleError(SolveError):
    """No policy keeps the constraints."""


class UnboundedError(SolveError):
    """The cost falls without limit."""


class TimeLimitError(SolveError):
    """The time limit ran out."""


class EquationError(ModelError, SolveError):
    """A fault of the equations that shows only along a trajectory, so it is both kinds of error."""


class AccuracyWarning(UserWarning):
    """A result could not be verified to the tolerance asked for."""


def message_of(error: SolveError) -> Message:
    """Its text, with the costs and times in it as values."""
    return error._message  # noqa: SLF001


def retold(error: SolveError, message: Message, solution: Any) -> SolveError:
    """The same kind of failure, as the layer above would put it."""
    return type(error)(message, solution)


def suggestion(name: object, known: Iterable[str]) -> str:
    """The end of a sentence about an unknown name: its nearest match, or else the choices."""
    names = list(known)
    folded = {candidate.lower(): candidate for candidate in reversed(names)}
    close = difflib.get_close_matches(str(name).lower(), folded, n=1)
    if close:
        return f"; did you mean `{folded[close[0]]}`?"
    if not names:
        return "; there are none."
    return f"; the choices are {', '.join(names[:12])}{', …' if len(names) > 12 else ''}."


def warn(message: str | Warning, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's line, however deep in the package the cause was found."""
    package = os.path.dirname(__file__) + os.sep
    frame = sys._getframe()  # noqa: SLF001
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message if isinstance(message, Warning) else category(message), stacklevel=level)

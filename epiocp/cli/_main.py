"""The entry point of the command `epiocp`. It imports next to nothing, so that Ctrl-C is caught from the start."""

from __future__ import annotations

import sys
from collections.abc import Sequence

from .._interrupts import interruptible

_INTERRUPTED = 130  # as shells report a SIGINT


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    try:
        with interruptible():  # an interrupted import of a compiled library may end as an ImportError
            from ._commands import execute

            return execute(list(sys.argv[1:] if argv is None else argv))
    except KeyboardInterrupt:
        print("epiocp: interrupted", file=sys.stderr)
        return _INTERRUPTED

"""Ctrl-C inside CasADi comes out as one of several other errors, or not at all. This makes it itself again."""

from __future__ import annotations

import io
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_seen = threading.local()


def check_interrupt() -> None:
    """Raise an interrupt that was swallowed on its way up."""
    if getattr(_seen, "interrupt", False):
        raise KeyboardInterrupt


@contextmanager
def interruptible() -> Iterator[None]:
    previous, stderr = signal.getsignal(signal.SIGINT), sys.stderr
    if threading.current_thread() is not threading.main_thread() or not callable(previous):
        yield
        return

    def handler(number: int, frame: FrameType | None) -> None:
        try:
            previous(number, frame)
        except KeyboardInterrupt:
            _seen.interrupt, sys.stderr = True, io.StringIO()  # CasADi would report it in its own terms
            raise

    signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
        if vars(_seen).pop("interrupt", False):
            sys.stderr = stderr
            raise KeyboardInterrupt from None

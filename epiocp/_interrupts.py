"""Ctrl-C and other signals, while CasADi is running.

What a signal's handler raises inside CasADi comes out as another error, or not at all. That is KeyboardInterrupt for
Ctrl-C, and whatever the user's own handlers raise for an alarm or a SIGTERM. So a guard wraps every handler, notes the
exception that one raises, and raises that same exception when the guard ends.
"""

from __future__ import annotations

import functools
import io
import signal
import sys
import threading
import time
from collections.abc import Callable, Mapping
from types import FrameType, MappingProxyType
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

_SIGNALS = sorted(signal.valid_signals())


class _GuardState(threading.local):
    depth = 0  # of the guards that are open in this thread
    raised: BaseException | None = None  # by a handler, since the outermost guard opened
    stderr: Any = None  # the true one, while it is silenced
    wrappers: Mapping[int, _WrappedHandler] = MappingProxyType({})  # by signal


_state = _GuardState()


class _Silence(io.StringIO):
    """Stands in for stderr, where CasADi would print its own report of the exception."""


class _WrappedHandler:
    """A signal's handler, with a note of what it raises. Outside a guard it is just that handler."""

    def __init__(self, handler: Callable[[int, FrameType | None], Any]) -> None:
        self.handler: Callable[..., Any] = handler.handler if isinstance(handler, _WrappedHandler) else handler

    def __call__(self, number: int, frame: FrameType | None) -> None:
        try:
            self.handler(number, frame)
        except BaseException as error:
            if not _state.depth:
                raise
            if _state.raised is None:
                _state.stderr = sys.stderr
                sys.stderr = _Silence()
            _state.raised = error
            # Raised within the guard's own bookkeeping, it would leave the guard open for good.
            in_bookkeeping = frame is not None and frame.f_code in (_Guard.__enter__.__code__, _Guard.__exit__.__code__)
            if not in_bookkeeping:
                raise


class _Guard:
    """`__enter__` and `__exit__` have no helpers, since a handler knows the bookkeeping by their two frames."""

    def __enter__(self) -> None:
        if not _state.depth and threading.current_thread() is threading.main_thread():
            handlers = {number: signal.getsignal(number) for number in _SIGNALS}
            _state.wrappers = {
                number: _WrappedHandler(handler) for number, handler in handlers.items() if callable(handler)
            }
            for number, wrapper in _state.wrappers.items():
                signal.signal(number, wrapper)
        _state.depth += 1

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        _state.depth -= 1
        raised = _state.raised
        if not _state.depth:
            _state.raised = None
            if raised is not None and isinstance(sys.stderr, _Silence):
                sys.stderr = _state.stderr
            for number, wrapper in _state.wrappers.items():
                current: Any = signal.getsignal(number)
                if current is wrapper:  # or else the user's code has set another meanwhile
                    signal.signal(number, wrapper.handler)
        if raised is not None and raised is not error:
            raise raised from None

    def __call__(self, function: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(function)
        def guarded(*args: P.args, **options: P.kwargs) -> T:
            with self:
                return function(*args, **options)

        return guarded


def interruptible() -> _Guard:
    """A decorator or a `with` block, which ends with the exception of any signal's handler that raised inside it.

    Every public entry point that reaches CasADi needs it. Only the outermost one does any work.
    """
    return _Guard()


def check_interrupt() -> None:
    """Raise now what a signal's handler raised, if it was swallowed on its way up. Call it in long loops."""
    if _state.raised is not None:
        raise _state.raised from None


class OutOfTime(Exception):
    """The deadline of a solve has passed."""


def check_time(deadline: float) -> None:
    check_interrupt()
    if time.perf_counter() > deadline:
        raise OutOfTime

"""What a signal's handler raises inside CasADi comes out as another error, or not at all. This makes it itself again.

That is KeyboardInterrupt for Ctrl-C, and whatever the user's own handlers raise for an alarm or a SIGTERM.
"""

from __future__ import annotations

import functools
import io
import signal
import sys
import threading
from collections.abc import Callable, Mapping
from types import FrameType, MappingProxyType
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

_SIGNALS = sorted(signal.valid_signals())


class _State(threading.local):
    depth = 0  # of the guards that are open in this thread
    raised: BaseException | None = None
    stderr: Any = None
    watches: Mapping[int, _Watch] = MappingProxyType({})


_state = _State()


class _Silence(io.StringIO):
    """Takes the report that CasADi would give of the exception, in its own terms."""


class _Watch:
    """A signal's handler, with a note of what it raises. Outside a guard it is just that handler."""

    def __init__(self, handler: Callable[[int, FrameType | None], Any]) -> None:
        self.handler: Callable[..., Any] = handler.handler if isinstance(handler, _Watch) else handler

    def __call__(self, number: int, frame: FrameType | None) -> None:
        try:
            self.handler(number, frame)
        except BaseException as error:
            if not _state.depth:
                raise
            if _state.raised is None:
                _state.stderr, sys.stderr = sys.stderr, _Silence()
            _state.raised = error
            # Raised within the guard's own bookkeeping, it would leave the guard open for good.
            if frame is None or frame.f_code not in (_Guard.__enter__.__code__, _Guard.__exit__.__code__):
                raise


class _Guard:
    def __enter__(self) -> None:
        if not _state.depth and threading.current_thread() is threading.main_thread():
            _state.watches = {n: _Watch(handler) for n in _SIGNALS if callable(handler := signal.getsignal(n))}
            for number, watch in _state.watches.items():
                signal.signal(number, watch)
        _state.depth += 1

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        _state.depth -= 1
        raised = _state.raised
        if not _state.depth:
            _state.raised = None
            if raised is not None and isinstance(sys.stderr, _Silence):
                sys.stderr = _state.stderr
            for number, watch in _state.watches.items():
                current: Any = signal.getsignal(number)
                if current is watch:  # or else the user's code has set another meanwhile
                    signal.signal(number, watch.handler)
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

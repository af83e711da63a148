"""What a signal's handler raises reaches the caller as itself, wherever the signal lands."""

import signal
import sys
import time
from contextlib import suppress

import pytest
from sweep_cases import regulator

import epiocp as ep
from epiocp import _problem
from epiocp._interrupts import check_interrupt, interruptible

pytestmark = pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs POSIX timers")


class Alarm(RuntimeError):
    pass


@pytest.fixture
def rung():
    """The exceptions that the alarm's handler has raised."""
    raised = []

    def handler(*_):
        raised.append(Alarm())
        raise raised[-1]

    previous, stderr = signal.signal(signal.SIGALRM, handler), sys.stderr
    yield raised
    signal.setitimer(signal.ITIMER_REAL, 0)
    signal.signal(signal.SIGALRM, previous)
    assert sys.stderr is stderr
    check_interrupt()


@pytest.mark.parametrize("fate", ["swallowed", "turned into another", "checked for"])
def test_the_handlers_own_exception_leaves_the_guard(rung, fate):
    handler = signal.getsignal(signal.SIGALRM)
    with pytest.raises(Alarm) as caught, interruptible(), interruptible():
        with suppress(Alarm):
            signal.raise_signal(signal.SIGALRM)
        if fate == "turned into another":
            raise SystemError
        if fate == "checked for":
            check_interrupt()
            rung.clear()
    assert rung == [caught.value] and signal.getsignal(signal.SIGALRM) is handler


def test_a_handler_that_is_set_inside_stays(rung):
    with interruptible():
        signal.signal(signal.SIGALRM, signal.SIG_IGN)
    assert signal.getsignal(signal.SIGALRM) is signal.SIG_IGN


@pytest.mark.parametrize("entry", ["r0", "sensitivity_indices", "solve"])
def test_no_signal_is_lost_inside_casadi(rung, entry):
    problem = ep.load("seqirs")
    work = problem.solve if entry == "solve" else lambda: getattr(ep, entry)(problem.model)
    work()
    began = time.perf_counter()
    work()
    seconds, caught = time.perf_counter() - began, []
    for step in range(1, 25):
        try:
            signal.setitimer(signal.ITIMER_REAL, seconds * step / 30)
            work()
            signal.setitimer(signal.ITIMER_REAL, 0)
        except Alarm as error:
            caught.append(error)
    assert caught and caught == rung


def test_a_sweep_does_not_record_an_interrupted_point_as_failed(rung, monkeypatch, tmp_path):
    monkeypatch.setattr(_problem, "solve", lambda *_, **__: signal.raise_signal(signal.SIGALRM))
    with pytest.raises(Alarm):
        ep.sweep(regulator(), {"w": [1, 2]}, checkpoint=tmp_path)
    assert len(rung) == 1 and not list(tmp_path.glob("point-*"))


def test_a_warning_from_a_guarded_call_points_at_the_users_line():
    with pytest.warns(UserWarning, match="change with time") as caught:
        ep.r0(ep.load("seir_unreported").model)
    assert caught[0].filename == __file__

"""What a signal's handler raises reaches the caller as itself, wherever the signal lands."""

import signal
import sys
import time
import traceback
from contextlib import suppress

import pytest
from sweep_cases import regulator

import epiocp as ep
from epiocp import _problem
from epiocp._interrupts import _state, check_interrupt, interruptible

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


def test_no_public_call_reaches_casadi_unguarded(tmp_path):
    bare = set()

    def watch(frame, event, _):
        if event == "call" and not _state.depth and frame.f_globals.get("__name__", "").startswith("casadi"):
            ours = [f for f, _ in traceback.walk_stack(frame) if f.f_globals["__name__"].startswith("epiocp")]
            bare.update(f.f_code.co_qualname for f in ours[-1:])

    def use(result):
        """Print it, read each property, and call each method that needs at most an expression."""
        repr(result)
        for name in dir(type(result)):
            if name == "_repr_html_" or not name.startswith(("_", "plot")):
                member = getattr(result, name)
                if name in ("evaluate", "total", "peak"):
                    member("I")
                elif name in ("_repr_html_", "to_frame", "costates", "latex", "intervals"):
                    member()
        return result

    def tour():
        model = ep.Model()
        S, I = model.compartments(S=0.99, I=0.01)
        (beta,) = model.parameters(beta=0.5)
        u = model.control("u")
        model.flow(S, I, (1 - u) * beta * S * I)
        model.flow(I, S, 0.25 * I)
        model.infected(I)
        problem = use(ep.Problem(model, running_cost=I + u**2, final_time=10).with_values(beta=0.6))
        use(ep.load("seiqrs"))
        assert problem.solve().baseline.cost > 0
        use(problem.solve()).save(tmp_path / "plan")
        use(ep.Solution.load(tmp_path / "plan"))
        ep.Solution.load(tmp_path / "plan").plot("I")
        run = use(problem.simulate(u=0.1))
        draws = ep.sample({"beta": (0.4, 0.6)}, 4)
        use(ep.ensemble(problem, draws)).trajectory(0)
        use(ep.robust(problem, draws))
        for study in (ep.compare, ep.strategies, ep.optimality_system, lambda p: ep.sweep(p, draws)):
            use(study(problem))
        for analysis in (ep.r0, ep.r0_formula, ep.sensitivity_indices, ep.equilibria):
            analysis(model)
        ep.effective_r(run)
        use(ep.r0_map(model, draws))
        use(ep.bifurcation(model, "beta", (0.1, 0.5)))
        fit = use(ep.fit(model, run.to_frame(range(11)), {"I": I}, {"beta": (0.1, 1)}))
        fit.plot()
        use(fit.problem(5))
        use(fit.forecast(5))

    sys.setprofile(watch)
    try:
        tour()
    finally:
        sys.setprofile(None)
    assert bare == set()

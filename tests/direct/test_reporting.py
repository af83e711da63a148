"""What a solve shows while it runs, what it hands over when time is up, and how fit its curves are to publish."""

import io
import math
import re
import sys
import time
from contextlib import suppress
from functools import cache

import numpy as np
import pytest
from hard_cases import CASES, sir
from references import FIXED_TIME

import epiocp as ep
from epiocp.collocation._nlp import Nlp


class Clock:
    """It stands still, but for one leap after so many readings."""

    def __init__(self, leap=0.0, after=math.inf):
        self.readings, self._now, self._leap, self._after = 0, time.perf_counter(), leap, after

    def __call__(self):
        self.readings += 1
        return self._now + self._leap * self.has_leapt

    def leap_now(self, leap):
        self._leap, self._after = leap, 0

    @property
    def has_leapt(self):
        return self.readings > self._after


class Stream(io.StringIO):
    def __init__(self, terminal):
        super().__init__()
        self.isatty = lambda: terminal


def solved_by(clock, problem, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(time, "perf_counter", clock)
        return problem.solve(**options)


@cache
def whole():
    """The capped epidemic's solution, and how often its solve reads the clock."""
    clock = Clock()
    return solved_by(clock, sir(), time_limit=600), clock.readings


def shown(monkeypatch, seconds, terminal, **options):
    clock, stream = Clock(seconds, after=whole()[1] // 10), Stream(terminal)
    monkeypatch.setattr(sys, "stderr", stream)
    solved_by(clock, sir(), **options)
    return stream.getvalue()


def test_a_long_solve_shows_its_pass_cost_and_error_in_a_terminal(monkeypatch):
    text = shown(monkeypatch, 2.1, terminal=True)
    lines = re.findall(r"Solving for 2 s: pass (\d+), cost ([\d,.]+), estimated error (\S+)", text)
    passes, cost, error = (float(word.replace(",", "")) for word in lines[-1])
    assert int(lines[0][0]) < passes <= whole()[0].stats["passes"]
    assert cost == pytest.approx(whole()[0].cost, rel=1e-6)
    assert error <= 1e-6
    assert "\n" not in text
    assert re.search(r"\r +\r$", text)  # the line is wiped at the end


@pytest.mark.parametrize(
    ("seconds", "terminal", "verbose"), [(1.9, True, False), (100, False, False), (100, True, True)]
)
def test_no_progress_line_when_quick_in_a_log_or_beside_verbose(monkeypatch, capsys, seconds, terminal, verbose):
    assert shown(monkeypatch, seconds, terminal, verbose=verbose) == ""
    assert bool(capsys.readouterr().out) == verbose


@pytest.mark.parametrize("share", [0.3, 0.6, 0.9])
def test_the_time_limit_hands_over_the_best_feasible_policy(share):
    (best, readings), problem = whole(), sir()
    with pytest.raises(ep.SolveError, match="time limit of 600 s") as error:
        solved_by(Clock(700, after=share * readings), problem, time_limit=600)
    found = error.value.solution
    replay = problem.simulate(**found.policy)
    assert found.status == "failed"
    assert f"best feasible policy so far, which costs {found.cost:,.8g}." in str(error.value)
    assert replay.cost == pytest.approx(found.cost, rel=1e-6)
    assert replay.peak("I") <= 50_000 * (1 + 5e-5)
    constants = [problem.simulate(u=level) for level in (0.3, 0.45, 0.6)]
    assert best.cost * (1 - 1e-5) <= found.cost <= min(run.cost for run in constants if run.peak("I") <= 50_000)


def test_the_time_limit_keeps_the_last_iterate_if_no_policy_is_feasible_yet(monkeypatch):
    """No simple policy ends at rest on the target. Time runs out during the first descent."""
    problem = CASES["bryson_denham"][0]()
    clock = Clock()
    evaluate = Nlp.hessian

    def then_late(*given):
        clock.leap_now(700)
        return evaluate(*given)

    monkeypatch.setattr(Nlp, "hessian", then_late)
    with pytest.raises(ep.SolveError, match=r"time limit of 600 s.*the last iterate; no policy so far keeps") as error:
        solved_by(clock, problem, time_limit=600)
    last = error.value.solution
    assert (last.status, last.error) == ("failed", np.inf)
    assert problem.simulate(**last.policy).cost == pytest.approx(last.cost, rel=1e-6)


def test_the_time_limit_gives_only_advice_that_applies():
    held = sir(hold=10)
    problem = ep.Problem(held.model, running_cost=held.running_cost, final_time=120)
    clock = Clock()
    solved_by(clock, problem, time_limit=600)
    with pytest.raises(ep.SolveError, match="best policy so far") as error:
        solved_by(Clock(700, after=clock.readings // 2), problem, time_limit=600)
    assert "constraints" not in str(error.value)
    assert "`hold`" not in str(error.value)


def a_mass_treatment():
    model = ep.Model()
    (day,) = model.parameters(day=ep.Free(0, 120))
    S, I = model.compartments(S=0.999, I=0.001)
    u = model.control("u", upper=0.62)
    model.flow(S, I, 0.297 * (1 - u) * S * I)
    model.flow(I, None, 0.177 * I)
    model.impulse({"I": I / 2}, at=[day])
    cost = 6e7 * I + 1.36e6 * (u / 0.62) ** 2
    return ep.Problem(model, running_cost=cost, final_time=150, constraints=[ep.at(96, 6e7 * I <= 2900)])


def test_no_work_on_a_free_date_goes_on_after_the_time_limit(monkeypatch):
    """The cost is that of multiple shooting."""
    whole_clock = Clock()
    assert solved_by(whole_clock, a_mass_treatment(), time_limit=600).cost == pytest.approx(86_359_774.5, rel=2e-6)
    evaluate = Nlp.hessian
    for share in (0.3, 0.6, 0.9):
        clock = Clock(700, after=share * whole_clock.readings)
        late = []

        def counted(*given, clock=clock, late=late):
            late.append(clock.has_leapt)
            return evaluate(*given)

        monkeypatch.setattr(Nlp, "hessian", counted)
        with suppress(ep.SolveError):
            solved_by(clock, a_mass_treatment(), time_limit=600)
        assert clock.has_leapt
        assert sum(late) <= 1


def test_the_time_limit_hands_back_a_feasible_guess():
    """No simple policy both keeps the cap and stays within the budget."""
    best, capped = whole()[0], sir()
    budget = {"money": ep.total(capped.model["u"]) <= 1.001 * best.total("u")}
    problem = ep.Problem(
        capped.model, running_cost=capped.running_cost, final_time=120, constraints=dict(capped.constraints) | budget
    )
    guess, clock = problem.simulate(**best.policy), Clock()
    solved_by(clock, problem, guess=guess, time_limit=600)
    with pytest.raises(ep.SolveError, match="best feasible policy so far") as error:
        solved_by(Clock(700, after=clock.readings // 3), problem, guess=guess, time_limit=600)
    assert error.value.solution.cost <= guess.cost * (1 + 1e-6)


def test_the_time_limit_claims_no_feasible_policy_where_there_is_none():
    problem, clock = sir(beds=5_000).with_values(**{"u.upper": 0.2}), Clock()
    with pytest.raises(ep.InfeasibleError):
        solved_by(clock, problem, time_limit=600)
    with pytest.raises(ep.SolveError, match="no policy so far keeps the constraints"):
        solved_by(Clock(700, after=clock.readings // 2), problem, time_limit=600)


def test_the_summary_names_the_other_optimum_that_a_default_solve_met():
    solution = sir(w=1e5).solve()
    (other,) = re.findall(r"other local optima\s+([\d,.e+]+)", str(solution))
    assert solution.cost == pytest.approx(2_652_785.134, rel=1e-6)
    assert float(other.replace(",", "")) == pytest.approx(2_689_736, rel=2e-3)


def test_the_summary_of_a_problem_with_one_optimum_names_no_other():
    assert "local optima" not in str(ep.load("sqeiar").solve(starts=3))


@pytest.mark.parametrize("name", FIXED_TIME)
def test_curves_are_fit_to_publish(name):
    problem = ep.load(name)
    ours, right = problem.solve(), problem.solve("indirect", tol=1e-10)
    times = (np.arange(3001) + 0.4) / 3001 * ours.final_time  # none is on an impulse
    for control, *bounds in zip(ours.policy, *problem._definition.bounds(ours._data.p), strict=True):
        u, exact = ours.policy[control](times), right.policy[control](times)
        # The sweep is itself unsure below 1e-12: the u of seir_unreported, at most 5e-12, moves by 1% with its `tol`.
        assert np.abs(u - exact).max() <= max(1e-3 * np.abs(exact).max(), 1e-12), control
        for bound in bounds:
            # Within half a percent of the horizon from where it leaves, it may have left.
            resting = np.convolve(exact != bound, np.ones(31), "same") == 0
            assert (u[resting] == bound).all(), f"{control} is {np.abs(u[resting] - bound).max():.1e} off {bound}"

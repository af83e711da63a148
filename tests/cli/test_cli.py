"""The command, in this process where that shows enough, and as a process of its own where it does not."""

import os
import re
import signal
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import epiocp as ep
from epiocp import _problem
from epiocp.cli._main import main
from epiocp.modeling._define import revalued
from epiocp.studies.crosscheck import _compare

# The optimum is u = -x(t) tanh(T - t), at the cost x(0)² tanh T. With no control it is x(0)² T.
LQ = """\
import epiocp as ep
model = ep.Model("=2+3 $ Ébola λ")
x, = model.states(x=1)
w, g = model.parameters(w=1, g=[1, 0])
u = model.control("u", -9, 9)
model.equations(x=u)
problem = ep.Problem(model, running_cost=w * g.sum() * (x**2 + u**2), final_time=1{})
"""
posix = pytest.mark.skipif(os.name != "posix", reason="needs signals, pipes and links")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("lq.py", LQ.format(""))


def write(name, text):
    Path(name).write_text(text, "utf-8")


@pytest.fixture
def run(capfd):
    return lambda line: (main(line.split() if isinstance(line, str) else line), *capfd.readouterr())


def start(line, env=(), **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    return subprocess.Popen([sys.executable, "-m", "epiocp", *line.split()], env=os.environ | dict(env), **options)


def figure(label, out):
    return float(re.search(rf"^\s*{label}:? +(\S+)", out, re.MULTILINE)[1].replace(",", ""))


def assert_one_error(result, status, message):
    assert result[0] == status
    assert re.fullmatch(rf"epiocp: error: .*{message}.*\n", result[2])


def test_list_version_and_help(run):
    status, out, _ = run("list")
    assert (status, [line.split()[0] for line in out.splitlines()[1:]]) == (0, list(ep.catalog().index))
    assert run("--version") == (0, f"epiocp {ep.__version__}\n", "")
    assert "--csv" in run("solve --help")[1]
    status, _, err = run("")
    assert status == 2
    assert "analyze" in err


@pytest.mark.parametrize("options", ["", "--method indirect", "--tol 1e-8 --starts 2 --time-limit 100 --verbose"])
def test_solve_prints_the_optimum(run, options):
    status, out, err = run(f"solve {options} lq.py")
    assert (status, err) == (0, "")
    assert figure("cost", out) == pytest.approx(np.tanh(1), rel=1e-6)
    assert (figure("uncontrolled cost", out), figure("final time", out)) == (1, 1)
    assert figure("error estimate", out) <= (1e-8 if "--tol" in options else 1e-6)
    assert ("indirect" in out) == ("indirect" in options)


@pytest.mark.parametrize(
    ("line", "cost"),
    [
        ("lq.py --set x=2 final_time=3", 4 * np.tanh(3)),
        ("lq.py --set x=2 --set final_time=3", 4 * np.tanh(3)),
        ("--set x=2 final_time=3 lq.py", 4 * np.tanh(3)),
        ("--set x=2 --tol 1e-7 lq.py --set=final_time=3", 4 * np.tanh(3)),
        ("--set x=5 lq.py x=-2 w=1/4", np.tanh(1)),
        ("lq.py --set g=[2,3] g[1]=1", 3 * np.tanh(1)),
        ("lq.py --set u=-1", 4 / 3),
        ("lq.py --set u.lower=0 u.upper=none", 1),
        ("lq.py --set x=Free(2,inf)", 4 * np.tanh(1)),
    ],
)
def test_set(run, line, cost):
    status, out, _ = run(f"solve {line}")
    assert (status, figure("cost", out)) == (0, pytest.approx(cost, rel=2e-6))


def test_the_files_hold_the_solution(run):
    write("plan.csv", "old")
    assert run("solve lq.py --csv plan.csv --plot plan.PNG --save plan.epiocp")[0] == 0
    frame = pd.read_csv("plan.csv")
    assert list(frame) == ["t", "x", "u"]  # nothing of the model's name, which reads as a formula
    np.testing.assert_allclose(frame["x"], np.cosh(1 - frame["t"]) / np.cosh(1), atol=1e-4)
    assert Path("plan.PNG").read_bytes().startswith(b"\x89PNG")
    assert ep.Solution.load("plan.epiocp").cost == pytest.approx(np.tanh(1))
    assert sorted(os.listdir()) == ["lq.py", "plan.PNG", "plan.csv", "plan.epiocp"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("slove sqeiar", "did you mean `solve`"),
        ("solve", "Name a problem"),
        ("solve --set x=1", "Name a problem"),
        ("solve sqeair", "did you mean `sqeiar`"),
        ("analyze sqeair", "did you mean `sqeiar`"),
        ("compare lq", "did you mean `lq.py`"),
        ("solve sqeiar.py", "does not exist.*`sqeiar`"),
        (f"solve {'a' * 5000}.py", "does not exist"),
        ("solve sqeiar seiqrs", "unrecognized arguments: seiqrs"),
        ("solve sqeiar --set betta=1", "did you mean `beta`"),
        ("solve --set beta 1 sqeiar", "needs name=value.*`beta`"),
        ("solve sqeiar --set beta=", "needs name=value"),
        ("solve sqeiar --set beta=high", "beta: `high` is not a number"),
        ("solve sqeiar --set S=8,000", "S: `8,000` is not a number"),
        ("solve sqeiar --set beta=print(1)", "is not a number"),
        ("solve sqeiar --set beta=nan", "`beta` must be finite"),
        ("solve sqeiar --set beta=1/0", "`beta` must be finite"),
        ("solve sqeiar --set S=-1", "`S` cannot start at -1"),
        ("solve sqeiar --set final_time=Free(9,1)", "crossed"),
        ("solve sqeiar_impulsive --set final_time=1e9", "limit"),
        ("solve sqeiar --tol small", "--tol"),
        ("solve sqeiar --tol nan", "`tol` must be finite"),
        ("compare sqeiar --tol 0", "`tol` must be positive"),
        ("solve sqeiar --starts 0", "`starts`"),
        ("solve sqeiar --method indirct", "did you mean `indirect`"),
        ("analyze sqeiar --time nan", "--time must be finite"),
    ],
    ids=lambda text: text[:40],
)
def test_a_mistake_is_one_line(run, line, message):
    result = run(line)
    assert_one_error(result, 2, message)
    assert result[1] == ""


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--plot plan.xyz", "format is unknown.*png"),
        ("--plot plan", "format is unknown"),
        ("--csv plan.xlsx", "format is unknown.*csv"),
        ("--plot absent/plan.png", "absent` does not exist"),
        ("--csv lq.py/plan.csv", "does not exist"),
        ("--csv .", "a folder"),
        ("--save new/", "a folder"),
        (f"--csv {'a' * 300}.csv", "cannot be written"),
        ("--csv=", "must be a path"),
        ("--save ./loud.py", "would overwrite the file of the problem"),
        ("--save lq.py", "Python file"),
        ("--csv a.csv --save a.csv", "would overwrite the file of --csv"),
    ],
    ids=lambda text: text[:40],
)
def test_a_bad_output_is_refused_before_anything_runs(run, options, message):
    write("loud.py", "print('ran')")
    result = run(f"solve loud.py {options}")
    assert_one_error(result, 2, message)
    assert (result[1], sorted(os.listdir())) == ("", ["loud.py", "lq.py"])


@posix
def test_a_link_to_the_input_is_not_written_through(run):
    Path("plan.csv").symlink_to("lq.py")
    assert_one_error(run("solve lq.py --csv plan.csv"), 2, "would overwrite")
    assert Path("lq.py").read_text("utf-8") == LQ.format("")


def test_a_write_that_fails_leaves_the_old_file(run, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    write("plan.csv", "old")
    monkeypatch.setattr(os, "fsync", full)
    assert_one_error(run("solve lq.py --csv plan.csv"), 2, "No space left")
    assert (Path("plan.csv").read_text(), sorted(os.listdir())) == ("old", ["lq.py", "plan.csv"])


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("x = 1\nx = (", "mine.py, line 2: SyntaxError"),
        ("def f():\n    return 1 / 0\nf()", "mine.py, line 2: ZeroDivisionError"),
        ("raise ValueError('two\\nlines')", "line 1: ValueError: two lines"),
        ("import sys\nsys.exit(0)", "line 2: the file exits"),
        ("\0", "mine.py"),
        (LQ.format("") + "import math\nmath.exp(x)", "line 9: `x` is symbolic"),
        (LQ.format("").replace("problem =", "plan ="), "add `problem = plan`"),
        ("", "must define an ep.Problem named `problem`"),
    ],
    ids=range(8),
)
def test_a_fault_in_the_users_file(run, source, message):
    write("mine.py", source)
    assert_one_error(run("solve mine.py"), 2, message)


def test_a_file_imports_its_neighbours_and_skips_its_main_block(run):
    Path("w=2").mkdir()
    write("w=2/neighbouring_model.py", LQ.format(""))
    write("w=2/mine.py", "from neighbouring_model import problem\nif __name__ == '__main__':\n    1 / 0")
    status, out, _ = run("solve --set x=2 w=2/mine.py")
    assert (status, figure("cost", out)) == (0, pytest.approx(4 * np.tanh(1)))


def test_an_infeasible_problem_writes_nothing(run):
    write("far.py", LQ.format(", constraints={'goal': ep.at_end(x >= 50)}"))
    assert_one_error(run("solve far.py --csv plan.csv"), 1, "goal")
    assert not Path("plan.csv").exists()


def test_a_librarys_deprecation_is_not_shown(run):
    kind = "type('Old', (UserWarning, DeprecationWarning), {})"
    write("old.py", f"import warnings\nwarnings.warn('going', {kind})\n{LQ.format('')}")
    assert run("solve old.py")[::2] == (0, "")


def test_a_warning_is_one_plain_line(run):
    status, _, err = run("solve lq.py --set final_time=Free(1,2)")
    assert status == 0
    assert re.fullmatch(r"epiocp: warning: The free final time ended on its lower bound.*\n", err)


@pytest.mark.parametrize("command", ["solve", "compare"])
def test_an_inaccurate_result_shows_in_the_status(run, monkeypatch, command):
    def doubtful(*args, solve=_problem.solve):
        solution = solve(*args)
        vars(solution.evidence).update(status="inaccurate", stats=solution.evidence.stats | {"message": "a doubt."})
        return solution

    monkeypatch.setattr(_problem, "solve", doubtful)
    status, out, err = run(f"{command} lq.py")
    assert (status, err) == (3, "epiocp: warning: The solution is inaccurate: a doubt.\n")
    assert "inaccurate" in out


def test_a_fault_of_ours_has_a_traceback_only_on_request(run, monkeypatch):
    monkeypatch.setattr(ep.Problem, "solve", lambda *_, **__: [][0])
    assert run("solve lq.py") == (1, "", "epiocp: unexpected error: IndexError: list index out of range\n")
    assert "Traceback" in run("solve lq.py --verbose")[2]


def test_compare(run, monkeypatch):
    status, out, err = run("compare --set x=2 lq.py --plot both.svg")
    assert (status, err) == (0, "")
    assert "methods agree" in out
    assert figure("indirect +cost", out) == pytest.approx(4 * np.tanh(1))
    assert "<svg" in Path("both.svg").read_text("utf-8")

    solve = _compare.solve
    monkeypatch.setattr(_compare, "solve", lambda problem, *a, **k: solve(revalued(problem, {"x": 1.01}), *a, **k))
    status, out, _ = run("compare lq.py")
    assert status == 3
    assert "DISAGREE" in out


def test_compare_where_the_sweep_does_not_apply(run):
    write("floor.py", LQ.format(", constraints={'floor': x >= 0.8}"))
    status, out, _ = run("compare floor.py")
    assert status == 0
    assert all(words in out for words in ("no second solution", "floor", "residual"))


def test_analyze(run):
    status, out, err = run("analyze seiqrs --set q=0.02 --plot indices.pdf")
    assert (status, err) == (0, "")
    assert figure("R0", out) == pytest.approx(0.3 / 5.2 / ((1 / 5.2 + 0.1) * 0.17))
    assert (figure("beta", out), figure("q", out)) == (1, pytest.approx(-0.02 / 0.17))
    assert re.search(r"R0 formula: a\*beta", out)
    assert re.search(r"disease-free +endemic\n +unstable +stable\n +S +1 +0.86133333\n", out)
    assert Path("indices.pdf").read_bytes().startswith(b"%PDF")


def test_analyze_gives_the_parts_that_apply(run):
    status, out, _ = run("analyze seqirs --set u1=0.2")
    assert status == 0
    assert re.search(r"R0: not available. The model has no disease-free state.*Equilibria:\s+endemic", out, re.DOTALL)
    assert_one_error(run("analyze seqirs --set u1=0.2 --plot a.png"), 2, "`a.png` was not written")
    assert_one_error(run("analyze lq.py"), 2, "No part.*infected")


def test_analyze_says_once_that_rates_change_and_takes_a_time(run):
    _, out, err = run("analyze seir_unreported")
    assert re.findall("rates change with time; (.*)", err) == [
        "the analysis holds them as they are at t = 0. Choose the time with --time."
    ]
    _, later, err = run("analyze seir_unreported --time 20")
    assert figure("R0", later) == pytest.approx(figure("R0", out) * np.exp(-0.42 * 6))
    assert "rates change" not in err


def test_an_ascii_terminal_with_no_display():
    process = start("solve lq.py --plot plan.png", {"PYTHONIOENCODING": "ascii", "MPLBACKEND": "TkAgg", "DISPLAY": ""})
    out, err = process.communicate(timeout=120)
    assert (process.returncode, err) == (0, "")
    assert r"\xc9bola \u03bb" in out
    assert Path("plan.png").exists()


@posix
def test_a_closed_pipe_does_not_stop_the_files():
    reader, writer = os.pipe()
    os.close(reader)
    process = start("solve lq.py --verbose --csv plan.csv", stdout=writer)
    os.close(writer)
    assert (process.communicate(timeout=120)[1], process.returncode) == ("", 0)
    assert Path("plan.csv").exists()


@posix
def test_ctrl_c():
    process = start(
        "solve seir_age_groups --starts 50 --verbose --csv plan.csv",
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a runner in the background ignores it
    )
    try:
        assert process.stdout.readline()
        process.send_signal(signal.SIGINT)
        err = process.communicate(timeout=60)[1]
    finally:
        process.kill()
    assert (process.returncode, err) == (130, "epiocp: interrupted\n")
    assert os.listdir() == ["lq.py"]


@posix
def test_ctrl_c_while_the_libraries_load():
    script = """
import signal, sys
from epiocp.cli._main import main

class Slow:
    def find_spec(self, name, *_):
        if name == "numpy":
            try:
                signal.raise_signal(signal.SIGINT)
            except KeyboardInterrupt:
                raise ImportError("a compiled library failed to start")

signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, Slow())
sys.exit(main(["list"]))
"""
    process = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (process.returncode, process.stderr) == (130, "epiocp: interrupted\n")


@pytest.mark.parametrize("line", ["solve lq.py --show x,max(x,0.8) u", "compare --show x max(x,0.8) u lq.py"])
def test_show_and_log_choose_the_panels(run, monkeypatch, line):
    drawn = []
    monkeypatch.setattr("epiocp.cli._commands.write_figure", lambda figure, _: drawn.extend(figure.axes))
    assert run(f"{line} --log --plot a.png")[0] == 0
    panels = [(axes.get_title().split()[0], axes.get_yscale()) for axes in drawn]
    assert panels == [("x", "log"), ("max(x,0.8)", "log"), ("u", "linear")]


@pytest.mark.parametrize(
    ("line", "message"), [("--show x", "--plot FILE"), ("--log", "--plot FILE"), ("--show xx --plot a.png", "mean `x`")]
)
def test_a_figure_that_cannot_be_drawn_is_refused_before_the_solve(run, line, message):
    result = run(f"solve lq.py {line}")
    assert_one_error(result, 2, message)
    assert not result[1]


def test_a_calendar_and_off_values(run):
    write("dated.py", LQ.format(', calendar="2020-10-10"'))
    status, out, _ = run("solve dated.py --set final_time=2020-10-12 u.off=-1 w=Free(1,2,off=3) --csv a.csv")
    assert status == 0 and figure("cost", out) == pytest.approx(np.tanh(2))
    assert figure("uncontrolled cost", out) == pytest.approx(3 * (2 / 3 + 2))
    assert pd.read_csv("a.csv", parse_dates=["date"]).date.iloc[-1] == pd.Timestamp("2020-10-12")
    assert_one_error(run("solve lq.py --set final_time=2020-10-12"), 2, "calendar")


def test_analyze_takes_a_period(run, tmp_path):
    source = """
        import epiocp as ep
        model = ep.Model()
        S, I = model.compartments(S=0.9, I=0.1)
        (beta,) = model.parameters(beta=0.3)
        model.flow(S, I, beta * S * I)
        model.flow(I, S, 0.1 * I)
        model.impulse({"S": S + I / 2, "I": I / 2}, every=7)
        model.infected(I)
        problem = ep.Problem(model, final_time=70)
    """
    (tmp_path / "pulses.py").write_text(textwrap.dedent(source))
    assert run("analyze pulses.py")[2].count("leaves out the impulses") == 1
    _, out, err = run("analyze pulses.py --period 7")
    assert figure("Periodic R0", out) == pytest.approx(0.3 / (0.1 + np.log(2) / 7))
    assert not err
    assert_one_error(run("analyze pulses.py --period 10"), 2, "not have the period 10")

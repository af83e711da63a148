"""Checkpoints: a killed sweep resumes, and a folder from another sweep is refused."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from sweep_cases import double_well, record_solves, regulator, regulator_cost

import epiocp as ep
from epiocp import _problem
from epiocp.studies.running._checkpoint import Checkpoint

TESTS = Path(__file__).parents[1]
WEIGHTS = np.linspace(1, 3, 60)

# It has no main guard, which spawned workers would need if they imported it.
SCRIPT = """
import multiprocessing, os, pathlib, signal, sys, threading, time
import numpy as np
import epiocp as ep
from sweep_cases import regulator

def stop():
    while len(list(pathlib.Path(sys.argv[1]).glob("point-*"))) < 12:
        time.sleep(0.002)
    os.kill(os.getpid(), int(sys.argv[3]))

multiprocessing.set_start_method("spawn")
signal.signal(signal.SIGINT, signal.default_int_handler)
threading.Thread(target=stop, daemon=True).start()
ep.sweep(regulator(), {"w": np.linspace(1, 3, 60)}, workers=int(sys.argv[2]), checkpoint=sys.argv[1])
"""


def saved(folder):
    """By point, what would show that its file had been written again."""
    return {int(path.stem[6:]): (path.stat().st_ino, path.stat().st_mtime_ns) for path in folder.glob("point-*")}


@pytest.mark.parametrize(("workers", "stop"), [(1, signal.SIGKILL), (2, signal.SIGKILL), (1, signal.SIGINT)])
def test_a_killed_sweep_resumes_with_nothing_lost_or_redone(monkeypatch, tmp_path, workers, stop):
    script, folder = tmp_path / "script.py", tmp_path / "runs" / "w"
    script.write_text(SCRIPT)
    command = [sys.executable, script, folder, str(workers), str(int(stop))]
    # The pipes close only when the workers have gone too, so one that outlived the sweep would time out.
    run = subprocess.run(command, env=os.environ | {"PYTHONPATH": str(TESTS)}, capture_output=True, timeout=120)
    assert run.returncode == -stop, run.stderr
    before = saved(folder)
    assert 12 <= len(before) < 60

    solves = record_solves(monkeypatch)
    frame = ep.sweep(regulator(), {"w": WEIGHTS}, checkpoint=folder).to_frame()
    assert frame.cost.tolist() == pytest.approx(regulator_cost(WEIGHTS), rel=1e-6)
    assert before.items() <= saved(folder).items()
    # A chain that was cut off still has to be checked, by a warm solve at its far end.
    again = [guess for values, guess in solves if values["w"] in WEIGHTS[list(before)]]
    assert len(again) <= workers and None not in again


def test_it_resumes_from_any_moment_of_a_sweep_that_changes_branch(monkeypatch, tmp_path):
    problem = double_well()
    tilts, solve, allowed = np.linspace(-0.25, 0.35, 7), _problem.solve, [0]

    def interrupted(*args, **options):
        allowed[0] -= 1
        if allowed[0] < 0:
            raise KeyboardInterrupt
        return solve(*args, **options)

    monkeypatch.setattr(_problem, "solve", interrupted)
    for count in (1, 4, 8, 11):
        allowed[0] = count
        with pytest.raises(KeyboardInterrupt):
            ep.sweep(problem, {"tilt": tilts}, checkpoint=tmp_path / str(count))
        allowed[0] = 99
        study = ep.sweep(problem, {"tilt": tilts}, checkpoint=tmp_path / str(count))
        assert [np.sign(solution.total("u")) for solution in study.solutions] == list(-np.sign(tilts))


def test_a_finished_sweep_solves_only_what_is_damaged(monkeypatch, tmp_path):
    grid = {"w": WEIGHTS[:8]}
    first = ep.sweep(regulator(), grid, checkpoint=tmp_path).to_frame()
    solves = record_solves(monkeypatch)
    assert ep.sweep(regulator(), grid, checkpoint=tmp_path, workers=2, verbose=True).to_frame().equals(first)
    assert not solves
    file = tmp_path / "point-000003.epiocp"
    assert ep.Solution.load(file).cost == first.cost[3]
    file.write_bytes(file.read_bytes()[:100])
    assert ep.sweep(regulator(), grid, checkpoint=tmp_path).to_frame().cost.tolist() == pytest.approx(first.cost)
    assert [values["w"] for values, _ in solves] == [WEIGHTS[3]]


def test_a_folder_from_another_sweep_is_refused_and_left_alone(tmp_path):
    problem, grid = regulator(), {"w": [1, 2]}
    guess = ep.sweep(problem, grid, checkpoint=tmp_path).solutions[0]
    contents = {path: path.read_bytes() for path in tmp_path.iterdir()}
    dearer = ep.Problem(problem.model, running_cost=2 * problem.running_cost, final_time=1)
    for other, points, options, message in [
        (problem.with_values(x=2), grid, {}, "a different problem .*states"),
        (problem.with_values(final_time=2), grid, {}, "a different problem .*final time"),
        (problem.with_values(**{"u.upper": 2}), grid, {}, "a different problem .*controls"),
        (dearer, grid, {}, "a different problem .*running cost"),
        (problem, {"w": [1, 3]}, {}, "another grid"),
        (problem, {"x": [1, 2]}, {}, "another grid"),
        (problem, grid, {"tol": 1e-4}, r"other options \(tol=1e-06\)"),
        (problem, grid, {"method": "indirect"}, "other options .*method"),
        (problem, grid, {"guess": guess}, "other options .*guess"),
    ]:
        with pytest.raises(ep.DataError, match=message):
            ep.sweep(other, points, checkpoint=tmp_path, **options)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == contents


def test_a_manifest_that_is_newer_damaged_or_missing_is_refused(tmp_path):
    def refused(message, folder=tmp_path):
        with pytest.raises(ep.DataError, match=message):
            ep.sweep(regulator(), {"w": [1]}, checkpoint=folder)

    ep.sweep(regulator(), {"w": [1]}, checkpoint=tmp_path)
    manifest = tmp_path / "sweep.json"
    refused("cannot be a checkpoint folder", manifest)
    refused("must be a path", True)
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"version": 99}))
    refused("version 99 .* newer epiocp")
    manifest.write_text(manifest.read_text()[:50])
    refused("damaged")
    manifest.unlink()
    refused("has results but no `sweep.json`")


def reach():
    """The problem of the version 1 folder. It must stay as it is."""
    model = ep.Model("reach")
    (x,) = model.states(x=0)
    (target,) = model.parameters(target=0.5)
    u = model.control("u")
    model.equations(x=u)
    return ep.Problem(model, running_cost=u**2, final_time=1, constraints={"reach": ep.at_end(x >= target)})


@pytest.mark.parametrize("finished", [True, False])
def test_a_version_1_folder_resumes(monkeypatch, tmp_path, finished):
    folder = shutil.copytree(TESTS / "fixtures" / "checkpoint-v1", tmp_path / "copy")
    if not finished:
        for name in ("complete.json", "point-000001.epiocp"):
            (folder / name).unlink()
    before, solves = saved(folder), record_solves(monkeypatch)
    targets = np.arange(1, 10) / 10
    frame = ep.sweep(reach(), {"target": [*targets, 1.5]}, checkpoint=folder).to_frame()
    assert frame.cost[:9].tolist() == pytest.approx(targets**2, rel=1e-6)
    assert frame.status[9] == "infeasible" and "`reach`" in frame.reason[9]
    assert before.items() <= saved(folder).items() and len(saved(folder)) == 10
    assert bool(solves) != finished


def highest():
    """The problem of the version 2 folder. It must stay as it is."""
    problem = reach()
    x, u = problem.model["x"], problem.model["u"]
    return ep.Problem(
        problem.model, running_cost=-(u**2), terminal_cost=problem.model["target"] * x, final_time=1, maximize=True
    )


def test_a_version_2_folder_resumes_and_is_not_taken_for_the_minimum(monkeypatch, tmp_path):
    folder = shutil.copytree(TESTS / "fixtures" / "checkpoint-v2", tmp_path / "copy")
    problem, grid, solves = highest(), {"target": [0.4, 1]}, record_solves(monkeypatch)
    assert ep.sweep(problem, grid, checkpoint=folder).to_frame().cost.tolist() == pytest.approx([0.04, 0.25])
    assert not solves
    costs = {"running_cost": problem.running_cost, "terminal_cost": problem.terminal_cost}
    with pytest.raises(ep.DataError, match="different problem"):
        ep.sweep(ep.Problem(problem.model, **costs, final_time=1), grid, checkpoint=folder)


def test_late_writes_of_another_sweep_are_not_read(monkeypatch, tmp_path):
    grid, old, new = {"target": [0.1, 0.2, 0.3, 0.4, 0.5, 1.5]}, tmp_path / "old", tmp_path / "new"
    ep.sweep(reach(), grid, checkpoint=old, tol=1e-3)
    longer = reach().with_values(final_time=2)
    ep.sweep(longer, grid, checkpoint=new)
    (new / "point-000005.epiocp").unlink()
    for path in (*old.glob("point-*"), *old.glob("chain-*")):
        shutil.copy(path, new)
    study = ep.sweep(longer, grid, checkpoint=new)
    assert study.to_frame().cost.tolist() == pytest.approx(np.square(grid["target"]) / 2, rel=1e-6)

    # The same problem at a looser tolerance is another sweep too.
    ep.sweep(reach(), grid, checkpoint=tmp_path / "tight")
    shutil.copy(old / "point-000000.epiocp", tmp_path / "tight")
    solves = record_solves(monkeypatch)
    study = ep.sweep(reach(), grid, checkpoint=tmp_path / "tight")
    assert solves[0][0]["target"] == 0.1
    assert study.solutions[1].stats.keys() == study.solutions[0].stats.keys()


def test_a_file_without_a_stamp_is_read_only_for_its_own_problem(tmp_path):
    dearer = ep.Problem(regulator().model, running_cost=7, final_time=1)
    right = ep.sweep(regulator(), {"w": [1]}, checkpoint=tmp_path).solutions[0].cost
    dearer.with_values(w=1).solve().save(tmp_path / "point-000000.epiocp")
    assert ep.sweep(regulator(), {"w": [1]}, checkpoint=tmp_path).solutions[0].cost == pytest.approx(right)


def test_a_sweep_stops_writing_once_its_folder_is_another_sweeps(monkeypatch, tmp_path):
    write = Checkpoint.write

    def taken_over(checkpoint, event):
        monkeypatch.undo()
        (tmp_path / "sweep.json").unlink()
        ep.sweep(regulator(), {"w": [5]}, checkpoint=tmp_path)
        write(checkpoint, event)

    monkeypatch.setattr(Checkpoint, "write", taken_over)
    with pytest.raises(ep.DataError, match="given to another sweep"):
        ep.sweep(regulator(), {"w": [1, 2]}, checkpoint=tmp_path)
    assert ep.Solution.load(tmp_path / "point-000000.epiocp").values["w"] == 5

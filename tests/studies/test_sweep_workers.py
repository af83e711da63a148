"""The same sweep serially, on local processes and on a Dask cluster."""

import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from multiprocessing import active_children

import numpy as np
import pytest
from sweep_cases import record_solves, regulator, regulator_cost

import epiocp as ep
from epiocp.studies.running._checkpoint import Checkpoint
from epiocp.studies.running._workers import CASADI_LOCK

BETAS = np.linspace(0.5e-4, 2e-4, 50)


@pytest.fixture(scope="module")
def separate():
    problem = ep.load("sqeiar")
    return [problem.with_values(beta=beta).solve().cost for beta in BETAS]


def cluster(**options):
    distributed = pytest.importorskip("distributed")
    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    return distributed.Client(**addresses, **options, protocol="tcp://", set_as_default=False, silence_logs=50)


def check(study, separate):
    frame = study.to_frame()
    assert (frame.status == "optimal").all() and frame.beta.tolist() == BETAS.tolist()
    assert frame.cost.tolist() == pytest.approx(separate, rel=1e-6)
    solution = study.solutions[17]
    replay = ep.load("sqeiar").with_values(beta=BETAS[17]).simulate(**solution.policy)
    assert replay.cost == pytest.approx(solution.cost, rel=1e-6)
    assert solution.total(ep.load("sqeiar").model["I"]) == pytest.approx(replay.total("I"), rel=1e-6)


def first_points(folder, running, count):
    """Wait until a sweep has finished `count` points."""
    while len(list(folder.glob("point-*"))) < count and not running.done():
        time.sleep(0.005)
    assert not running.done(), running.result()


def test_serially(separate):
    check(ep.sweep(ep.load("sqeiar"), {"beta": BETAS}), separate)


def test_on_two_workers_of_which_one_is_killed(separate, monkeypatch, tmp_path):
    here = record_solves(monkeypatch)
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(ep.sweep, ep.load("sqeiar"), {"beta": BETAS}, workers=2, checkpoint=tmp_path)
        first_points(tmp_path, running, 4)
        os.kill(next(child.pid for child in active_children() if "Loky" in child.name), signal.SIGKILL)
        check(running.result(), separate)
    assert not here


def test_on_dask_when_a_worker_is_killed(separate, monkeypatch, tmp_path):
    here = record_solves(monkeypatch)
    with cluster(n_workers=2, threads_per_worker=1) as client, ThreadPoolExecutor(1) as thread:
        pids = client.run(os.getpid)
        running = thread.submit(ep.sweep, ep.load("sqeiar"), {"beta": BETAS}, client=client, checkpoint=tmp_path)
        first_points(tmp_path, running, 4)
        victim = next(address for address, tasks in client.processing().items() if tasks)
        os.kill(pids[victim], signal.SIGKILL)
        check(running.result(), separate)
        assert victim not in client.nthreads()
    assert not here
    check(ep.sweep(ep.load("sqeiar"), {"beta": BETAS}, checkpoint=tmp_path), separate)
    assert not here


def test_on_threaded_dask_workers_that_cannot_see_the_checkpoint(monkeypatch, tmp_path):
    monkeypatch.setattr(Checkpoint, "visible", False)
    grid = {"w": np.linspace(1, 2, 10), "final_time": [1, -1, 2]}
    with cluster(n_workers=1, threads_per_worker=3, processes=False) as client:
        frame = ep.sweep(regulator(), grid, client=client, checkpoint=tmp_path).to_frame().query("final_time > 0")
        assert ep.strategies(regulator(), infections="x", client=client).solutions["u"].status == "optimal"
        with pytest.raises(ep.ModelError, match="not both"):
            ep.sweep(regulator(), grid, client=client, workers=2)
    assert frame.cost.tolist() == pytest.approx(regulator_cost(frame.w, 1, frame.final_time), rel=1e-6)
    assert len(list(tmp_path.glob("point-*.epiocp"))) == 20


@pytest.mark.parametrize("closing", ["client", "cluster"])
def test_a_client_or_cluster_that_closes_is_named_and_the_sweep_resumes(closing, tmp_path):
    grid = {"w": np.linspace(1, 2, 60)}
    with cluster(n_workers=1, threads_per_worker=1, processes=False) as client, ThreadPoolExecutor(1) as thread:
        running = thread.submit(ep.sweep, regulator(), grid, client=client, checkpoint=tmp_path)
        first_points(tmp_path, running, 2)
        (client if closing == "client" else client.cluster).close()
        with pytest.raises(ep.SolveError, match="closed or restarted"):
            running.result(timeout=60)
    with pytest.raises(ep.ModelError, match="`client` is closed"):
        ep.sweep(regulator(), grid, client=client)
    with CASADI_LOCK:  # the worker's thread may be finishing its chain
        frame = ep.sweep(regulator(), grid, checkpoint=tmp_path).to_frame()
    assert frame.cost.tolist() == pytest.approx(regulator_cost(frame.w), rel=1e-6)

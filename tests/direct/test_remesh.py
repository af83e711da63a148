"""The retry "aim below `tol`", on made-up passes. The problems that stall without it are slow and chaotic."""

from dataclasses import replace

import numpy as np
import pytest

import epiocp as ep
from epiocp._options import Options
from epiocp._progress import Ticker
from epiocp.direct._job import Job, Log
from epiocp.direct.refinement._refine import refine
from epiocp.direct.refinement._remesh import next_layout
from epiocp.results._solution import solution_data

TOL = 1e-6


@pytest.fixture(scope="module")
def verified():
    """A job, and a verified pass of it whose controls leave next to no error."""
    model = ep.Model()
    (x,) = model.states(x=1)
    u = model.control("u", -np.inf, np.inf)
    model.equations(x=u)
    start = solution_data(ep.Problem(model, running_cost=x**2 + u**2, final_time=2).solve(tol=TOL)).restart
    job = Job(start.definition, Options(tol=TOL), Log(Ticker(hidden=True)))
    return job, refine(job, start.layout, start.guess, start.sizes)


def made_up(outcome, error, target):
    """`outcome` with this error and this target, both in units of `tol`."""
    iterate = replace(outcome.iterate, layout=replace(outcome.iterate.layout, target=target * TOL))
    return replace(outcome, iterate=iterate, verdict=replace(outcome.verdict, error=error * TOL))


@pytest.mark.parametrize(
    ("error_before", "error", "target", "next_target"),
    [
        pytest.param(10, 9, 1, 1 / 3, id="a stall lowers it"),
        pytest.param(10, 9, 1 / 3, 1 / 9, id="and so does each further stall"),
        pytest.param(100, 2, 1, 1 / 3, id="a narrow miss lowers it"),
        pytest.param(100, 2, 1 / 3, 1 / 3, id="but only once"),
        pytest.param(100, 9, 1, 1, id="progress leaves it"),
        pytest.param(0.5, 0.5, 1, 1, id="a verified pass leaves it"),
    ],
)
def test_the_target_falls_below_tol_only_where_tol_has_not_been_enough(
    verified, error_before, error, target, next_target
):
    job, outcome = verified
    previous = made_up(outcome, error_before, target)
    layout, _ = next_layout(job, made_up(outcome, error, target), previous, outcome.sizes)
    assert layout.target / TOL == pytest.approx(next_target)

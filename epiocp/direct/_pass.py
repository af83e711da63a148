"""One pass: a guess goes through the optimiser on one mesh."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..modeling._structure import structure
from . import _condensed, _ipopt, _newton
from ._job import Job
from .collocation._mesh import Iterate, Mesh
from .collocation._packing import pack, unpack
from .collocation._scaling import Sizes, scales
from .collocation._transcription import Transcription
from .collocation._unknowns import Unknowns

_STALE_SCALES = 2.5  # e-folds by which a scale may be out before the program is built again
_OF_EXPECTED = 0.3  # of the mesh's error: what the optimiser is asked for


@dataclass(frozen=True)
class Setting:
    """What stays the same during one descent."""

    sizes: Sizes
    window: tuple[float, float]  # for the final time
    careful: bool = False  # keep compartments non-negative, and lower the barrier slowly
    patience: int | None = None  # the iterations allowed for a cold pass, if fewer than usual
    steady: bool = False  # begin with a high barrier
    expected: float = 0.0  # the error that the next pass will still have, for all that the optimiser can do


def _transcribe(job: Job, mesh: Mesh, guess: Iterate, setting: Setting) -> Transcription:
    """The program for `mesh`: the last one built, if only the numbers have changed and its scales still suit."""
    definition = job.definition
    units = scales(definition, mesh, guess, setting.sizes, max(job.tol, setting.expected))
    last = definition.compiled.pop("program", None)
    if last is not None and last.mesh.identity is mesh.identity and not mesh.switches:
        pairs: Iterable[Any] = zip(units[:-1], last.scales, strict=False)
        same = np.array_equal(last.dormant, job.dormant) and np.array_equal(last.max_changes, definition.max_changes)
        same &= not last.unknowns.turns.size or units.variation == last.scales.variation
        if same and all(np.all(np.abs(np.log(np.divide(new, old))) < _STALE_SCALES) for new, old in pairs):
            return last
    return Transcription(definition, mesh, units, job.dormant)


def _shape(job: Job, mesh: Mesh, places: Unknowns, guess: Iterate, setting: Setting) -> _ipopt.Shape:
    definition, form = job.definition, structure(job.definition)
    switching = (mesh.stepwise & ~np.equal(*definition.control_bounds(guess.p))).any()
    smooth = not switching and job.dormant[form.kinds["path"]].all()
    warm = guess.multipliers is not None
    return _ipopt.Shape(
        warm,
        setting.careful,
        bool(smooth),
        setting.steady,
        bool(mesh.switches),
        bool(definition.free),
        len(form.needed),
        None if warm else setting.patience,
        not smooth and not mesh.switches and _OF_EXPECTED * setting.expected > job.tol,
        places.coefficients.start + np.flatnonzero(mesh.stepwise[places.control_of]),
    )


def solve_on(job: Job, mesh: Mesh, guess: Iterate, setting: Setting) -> tuple[str, Iterate]:
    """The optimiser's status and its answer. It starts warm if `guess` has multipliers."""
    job.check_time()
    definition, program = job.definition, _transcribe(job, mesh, guess, setting)
    shape = _shape(job, mesh, program.unknowns, guess, setting)
    start, numbers = pack(program, guess), program.numbers(guess.p)
    bounds = program.bounds(definition, guess.p, setting.window, setting.careful)
    answer, near, states = None, shape.warm and not shape.careful, program.unknowns.x.size
    if near and shape.smooth:
        answer = _newton.correct(program.nlp, start, numbers, bounds, job.tol)
    if answer is None and near and not shape.switches and _condensed.suits(program.nlp, states):
        answer = _condensed.correct(job, program.nlp, start, numbers, bounds, states)
    if answer is None:
        tol = _OF_EXPECTED * setting.expected if shape.rough else job.tol
        answer = _ipopt.solve(program.nlp, start, numbers, bounds, shape, tol, job.deadline)
    with np.errstate(all="ignore"):
        iterate = unpack(program, answer, guess.p, definition.control_bounds(guess.p))
    definition.compiled["program"] = program
    job.passed(iterate, answer.iterations, answer.status)
    return answer.status, iterate

"""The record of which sweep a checkpoint belongs to. docs/file-format.md is the specification."""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np

from ...results._trajectory_data import TrajectoryData
from ...results.storage._files import field
from ...results.storage._problem_record import NodeWriter, problem_record
from ._solver import PointSolver, Values

FORMAT = "epiocp sweep"
VERSION = 2


def manifest_of(solver: PointSolver, points: list[Values]) -> dict[str, Any]:
    problem = problem_record(solver.definition)
    graph = NodeWriter()
    rows = [[_entry(value, graph) for value in values.values()] for values in points]
    arguments = solver.arguments
    # The version is the oldest that can describe this sweep, for the sake of older readers.
    needs_newest = "uses" in problem or graph.uses
    return {
        "format": FORMAT,
        "version": VERSION if needs_newest else 1,
        "problem": problem,
        "options": {
            "method": arguments.method,
            "tol": arguments.tol,
            "starts": arguments.starts,
            "time_limit": arguments.time_limit,
            "guess": None if arguments.guess is None else _digest(arguments.guess),
        },
        "grid": {"names": list(points[0]), "points": rows, "nodes": graph.rows},
    }


def _entry(value: Any, graph: NodeWriter) -> Any:
    """One value of the grid. An expression goes into `graph`."""
    if isinstance(value, np.ndarray):
        return [_entry(member, graph) for member in value]
    return graph.value(value)


def _digest(guess: TrajectoryData) -> str:
    arrays = [np.array(list(guess.values.values())), guess.controls.edges, guess.controls.values]
    little_endian = b"".join(array.astype("<f8").tobytes() for array in arrays)
    return hashlib.sha256(little_endian).hexdigest()


def difference_between(stored: Any, current: dict[str, Any]) -> str | None:
    """What a stored manifest has that the current one does not, to follow "a sweep with". None if they match."""
    if changed := _changed_keys(stored, current, "problem"):
        return f"a different problem (it differs in its {_in_words(changed)})"
    if changed := _changed_keys(stored, current, "options"):
        settings = ", ".join(f"{key}={stored['options'].get(key)!r}" for key in changed)
        return f"other options ({settings})"
    if changed := _changed_keys(stored, current, "grid"):
        return f"another grid (it differs in its {_in_words(changed)})"
    return None


def _changed_keys(stored: Any, current: dict[str, Any], section: str) -> list[str]:
    before = field(stored, section, dict)
    now = current[section]
    return [key for key in now | before if before.get(key) != now.get(key)]


def _in_words(keys: list[str]) -> str:
    words = ["expressions" if key == "nodes" else key.replace("_", " ") for key in keys]
    return ", ".join(dict.fromkeys(words))

"""A folder that holds a sweep's finished work. docs/file-format.md is the specification."""

from __future__ import annotations

import hashlib
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import DataError
from ...modeling._definition import Definition
from ...results import _storage
from ...results._files import Malformed, as_path, check_version, field, from_json, to_json, write_atomically
from ...results._problem_record import Graph, problem_record
from ...results._solution import Solution, solution_data
from ...results._solution_data import SolutionData
from ...results._trajectory import Trajectory, trajectory_data
from ._chain import Event, Ledger, Verdict
from ._route import Chain
from ._solver import Failure, Result, Solver

FORMAT, VERSION = "epiocp sweep", 2
_MANIFEST, _COMPLETE = "sweep.json", "complete.json"
_STAMP = "sweep"


def _digest(guess: Trajectory | None) -> str | None:
    if guess is None:
        return None
    arrays = (
        np.array(list(guess.values.values())),
        trajectory_data(guess).controls.edges,
        trajectory_data(guess).controls.values,
    )
    return hashlib.sha256(b"".join(array.astype("<f8").tobytes() for array in arrays)).hexdigest()


def _manifest(solver: Solver, points: list[dict[str, Any]]) -> dict[str, Any]:
    graph = Graph()

    def entry(value: Any) -> Any:
        return [entry(item) for item in value] if isinstance(value, np.ndarray) else graph.value(value)

    options = {name: solver.options[name] for name in ("method", "tol", "starts", "time_limit")}
    problem = problem_record(solver.definition)
    values = [[entry(value) for value in point.values()] for point in points]
    return {
        "format": FORMAT,
        "version": VERSION if "uses" in problem or graph.uses else 1,  # the oldest that can say it, for older readers
        "problem": problem,
        "options": options | {"guess": _digest(solver.options["guess"])},
        "grid": {"names": list(points[0]), "points": values, "nodes": graph.rows},
    }


def _difference(old: Any, new: dict[str, Any]) -> str | None:
    for part, what in (("problem", "a different problem"), ("options", "other options"), ("grid", "another grid")):
        before = field(old, part, dict)
        changed = [name for name in new[part] | before if before.get(name) != new[part].get(name)]
        if changed and part == "options":
            return f"{what} ({', '.join(f'{name}={before.get(name)!r}' for name in changed)})"
        if changed:
            names = dict.fromkeys("expressions" if name == "nodes" else name.replace("_", " ") for name in changed)
            return f"{what} (it differs in its {', '.join(names)})"
    return None


def _same(one: Definition, other: Definition) -> bool:
    return from_json(to_json(problem_record(one))) == from_json(to_json(problem_record(other)))


def _with_stats(solution: SolutionData, stats: dict[str, Any]) -> SolutionData:
    return replace(solution, evidence=replace(solution.evidence, stats=stats))


class Checkpoint:
    """Every file is written atomically, and whatever cannot be read back is simply solved again.

    A worker can outlive its sweep, and the folder can pass to another between its look and its write.
    So each result is stamped with the digest of its manifest, and one with another stamp is not read.
    """

    def __init__(self, folder: Any, solver: Solver, points: list[dict[str, Any]]) -> None:
        given = as_path(folder, "`checkpoint`")
        self._folder = given.absolute()  # a worker may have another working directory
        manifest = to_json(_manifest(solver, points))
        path = given / _MANIFEST
        advice = "Give `checkpoint` a new folder, or delete this one to start afresh."
        try:
            given.mkdir(parents=True, exist_ok=True)
            if path.exists():
                old = from_json(path.read_bytes())
                check_version(old, FORMAT, VERSION, path)
                if difference := _difference(old, from_json(manifest)):
                    raise DataError(f"The checkpoint `{given}` is from a sweep with {difference}. {advice}")
            elif any(any(given.glob(pattern)) for pattern in ("point-*", "chain-*", _COMPLETE)):
                raise DataError(f"`{given}` has results but no `{_MANIFEST}` to say what they solve. {advice}")
            else:
                write_atomically(path, manifest)
            self._seen: tuple[tuple[int, ...], str] = ((), "")
            self._stamp = self._owner()
        except Malformed as error:
            raise DataError(f"`{path}` is damaged: {error}. {advice}") from None
        except OSError as error:
            raise DataError(f"`{given}` cannot be a checkpoint folder: {error.strerror}.") from error

    def _owner(self) -> str:
        """The digest of the manifest that is in the folder now. A large one is read only when it has changed."""
        path = self._folder / _MANIFEST
        status = path.stat()
        version = (status.st_ino, status.st_size, status.st_ctime_ns)
        if version != self._seen[0]:
            self._seen = version, hashlib.sha256(path.read_bytes()).hexdigest()
        return self._seen[1]

    def _owned(self) -> bool:
        try:
            return self._owner() == self._stamp
        except OSError:
            return False

    @property
    def visible(self) -> bool:
        """Whether this process sees the folder, which one on another machine may not."""
        return self._owned()

    def _check_owned(self) -> None:
        if not self._owned():
            raise DataError(f"The checkpoint `{self._folder}` was deleted, or given to another sweep, during this one.")

    def _point(self, point: int, suffix: str) -> Path:
        return self._folder / f"point-{point:06d}.{suffix}"

    def _chain(self, points: tuple[int, ...]) -> Path:
        return self._folder / f"chain-{points[0]:06d}-{points[-1]:06d}.json"

    def write(self, event: Event) -> None:
        self._check_owned()
        stamp = {_STAMP: self._stamp}
        if isinstance(event, Verdict):
            record: dict[str, Any] = {"points": event.points, "agreed": event.agreed}
            write_atomically(self._chain(event.points), to_json(record | stamp))
        elif isinstance(event.result, Failure):
            record = {"status": event.result.status, "reason": event.result.reason}
            write_atomically(self._point(event.point, "json"), to_json(record | stamp))
        else:
            _storage.save(solution_data(event.result).with_stats(**stamp), self._point(event.point, "epiocp"))

    def _record(self, path: Path) -> Any:
        record = from_json(path.read_bytes())
        if isinstance(record, dict) and record.get(_STAMP, self._stamp) != self._stamp:
            raise Malformed("it is from another sweep")
        return record

    def _result(self, point: int, definition: Definition) -> Result | None:
        with suppress(DataError):
            path = self._point(point, "epiocp")
            solution = _storage.load(path, definition)
            stats = solution.copy_of_stats()
            stamp = stats.pop(_STAMP, None)
            # A file without a stamp still holds the problem that it solves.
            if stamp == self._stamp or (stamp is None and _same(_storage.load(path).definition, definition)):
                return Solution(_with_stats(solution, stats))
        with suppress(OSError, Malformed):
            record = self._record(self._point(point, "json"))
            if field(record, "status") in ("infeasible", "failed"):
                return Failure(record["status"], field(record, "reason", str))
        return None

    def restore(self, ledger: Ledger, chains: list[Chain], definitions: dict[int, Definition]) -> None:
        for chain in chains:
            for point in chain.points[chain.continues :]:
                if (result := self._result(point, definitions[point])) is not None:
                    ledger.results[point] = result
            with suppress(OSError, Malformed):
                record = self._record(self._chain(chain.points))
                if field(record, "points") == list(chain.points):
                    ledger.verdicts[chain.points] = field(record, "agreed", bool)

    @property
    def complete(self) -> bool:
        return (self._folder / _COMPLETE).exists()

    def mark(self, complete: bool) -> None:
        self._check_owned()
        if complete:
            write_atomically(self._folder / _COMPLETE, b"{}")
        else:
            (self._folder / _COMPLETE).unlink(missing_ok=True)

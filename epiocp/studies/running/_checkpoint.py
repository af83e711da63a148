"""A folder that holds a sweep's finished work. docs/file-format.md is the specification."""

from __future__ import annotations

import hashlib
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..._errors import DataError
from ...modeling._definition import Definition
from ...results._solution_data import SolutionData
from ...results.storage import _storage
from ...results.storage._files import Malformed, as_path, check_version, field, from_json, to_json, write_atomically
from ...results.storage._problem_record import problem_record
from ._manifest import FORMAT, VERSION, difference_between, manifest_of
from ._route import Chain
from ._solver import FailedPoint, PointSolver, Values
from ._state import ChainChecked, StudyEvent, StudyState

_MANIFEST_FILE = "sweep.json"
_COMPLETE_FILE = "complete.json"
_RESULT_FILES = ("point-*", "chain-*", _COMPLETE_FILE)
_STAMP_KEY = "sweep"
_ADVICE = "Give `checkpoint` a new folder, or delete this one to start afresh."


class Checkpoint:
    """Every file is written atomically, and whatever cannot be read back is simply solved again.

    A worker can outlive its sweep, and the folder can pass to another between its look and its write.
    So each result is stamped with the digest of its manifest, and one with another stamp is not read.
    """

    def __init__(self, folder: Any, solver: PointSolver, points: list[Values]) -> None:
        given = as_path(folder, "`checkpoint`")
        manifest = to_json(manifest_of(solver, points))
        self._folder = given.absolute()  # a worker may have another working directory
        self._digested_file: tuple[int, ...] = ()  # the inode, size and time of the manifest that was last read
        self._digest = ""
        try:
            _claim_folder(given, manifest)
            self._stamp = self._current_digest()
        except Malformed as error:
            raise DataError(f"`{given / _MANIFEST_FILE}` is damaged: {error}. {_ADVICE}") from None
        except OSError as error:
            raise DataError(f"`{given}` cannot be a checkpoint folder: {error.strerror}.") from error

    @property
    def visible(self) -> bool:
        """Whether this process sees the folder, which one on another machine may not."""
        return self._is_ours()

    @property
    def is_complete(self) -> bool:
        return (self._folder / _COMPLETE_FILE).exists()

    def mark_complete(self) -> None:
        self._check_ours()
        write_atomically(self._folder / _COMPLETE_FILE, b"{}")

    def mark_incomplete(self) -> None:
        self._check_ours()
        (self._folder / _COMPLETE_FILE).unlink(missing_ok=True)

    def write(self, event: StudyEvent) -> None:
        self._check_ours()
        if isinstance(event, ChainChecked):
            self._write_record(self._chain_path(event.points), {"points": event.points, "agreed": event.agreed})
        elif isinstance(event.result, FailedPoint):
            record = {"status": event.result.status, "reason": event.result.reason}
            self._write_record(self._failure_path(event.point), record)
        else:
            stamped = event.result.with_stats(**{_STAMP_KEY: self._stamp})
            _storage.save(stamped, self._solution_path(event.point))

    def restore(self, state: StudyState, chains: list[Chain], definitions: dict[int, Definition]) -> None:
        """Add to `state` all that can be read back."""
        for chain in chains:
            for point in chain.reported_points:
                result = self._read_solution(point, definitions[point]) or self._read_failure(point)
                if result is not None:
                    state.results[point] = result
            agreed = self._read_check(chain)
            if agreed is not None:
                state.checks[chain.points] = agreed

    def _read_solution(self, point: int, definition: Definition) -> SolutionData | None:
        path = self._solution_path(point)
        try:
            solution = _storage.load(path, definition)
            stats = solution.copy_of_stats()
            stamp = stats.pop(_STAMP_KEY, None)
            if stamp is None:  # such a file still holds the problem that it solves
                is_ours = _is_same_problem(_storage.load(path).definition, definition)
            else:
                is_ours = stamp == self._stamp
        except DataError:
            return None
        if not is_ours:
            return None
        return replace(solution, evidence=replace(solution.evidence, stats=stats))

    def _read_failure(self, point: int) -> FailedPoint | None:
        try:
            record = self._read_record(self._failure_path(point))
            if field(record, "status") not in ("infeasible", "failed"):
                return None
            return FailedPoint(record["status"], field(record, "reason", str))
        except (OSError, Malformed):
            return None

    def _read_check(self, chain: Chain) -> bool | None:
        try:
            record = self._read_record(self._chain_path(chain.points))
            if field(record, "points") != list(chain.points):
                return None
            return field(record, "agreed", bool)
        except (OSError, Malformed):
            return None

    def _read_record(self, path: Path) -> Any:
        record = from_json(path.read_bytes())
        if isinstance(record, dict) and record.get(_STAMP_KEY, self._stamp) != self._stamp:
            raise Malformed("it is from another sweep")
        return record

    def _write_record(self, path: Path, record: dict[str, Any]) -> None:
        write_atomically(path, to_json(record | {_STAMP_KEY: self._stamp}))

    def _solution_path(self, point: int) -> Path:
        return self._folder / f"point-{point:06d}.epiocp"

    def _failure_path(self, point: int) -> Path:
        return self._folder / f"point-{point:06d}.json"

    def _chain_path(self, points: tuple[int, ...]) -> Path:
        return self._folder / f"chain-{points[0]:06d}-{points[-1]:06d}.json"

    def _current_digest(self) -> str:
        """Of the manifest that is in the folder now. It may be large, so it is read only when it has changed."""
        path = self._folder / _MANIFEST_FILE
        status = path.stat()
        file = (status.st_ino, status.st_size, status.st_ctime_ns)
        if file != self._digested_file:
            self._digest = hashlib.sha256(path.read_bytes()).hexdigest()
            self._digested_file = file
        return self._digest

    def _is_ours(self) -> bool:
        try:
            return self._current_digest() == self._stamp
        except OSError:
            return False

    def _check_ours(self) -> None:
        if not self._is_ours():
            raise DataError(f"The checkpoint `{self._folder}` was deleted, or given to another sweep, during this one.")


def _claim_folder(folder: Path, manifest: bytes) -> None:
    """Write the manifest into a new folder, or check that an old folder has the same one."""
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / _MANIFEST_FILE
    if path.exists():
        stored = from_json(path.read_bytes())
        check_version(stored, FORMAT, VERSION, path)
        if difference := difference_between(stored, from_json(manifest)):
            raise DataError(f"The checkpoint `{folder}` is from a sweep with {difference}. {_ADVICE}")
    elif any(any(folder.glob(pattern)) for pattern in _RESULT_FILES):
        raise DataError(f"`{folder}` has results but no `{_MANIFEST_FILE}` to say what they solve. {_ADVICE}")
    else:
        write_atomically(path, manifest)


def _is_same_problem(definition: Definition, other: Definition) -> bool:
    """As a file would hold them."""
    return from_json(to_json(problem_record(definition))) == from_json(to_json(problem_record(other)))

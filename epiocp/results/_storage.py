"""SolutionData files: a ZIP archive of one JSON document and raw arrays. docs/file-format.md is the specification."""

from __future__ import annotations

import io
import math
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import DataError, ModelError
from ..modeling._define import validated
from ..modeling._definition import Definition
from ..simulation._piecewise import Piecewise
from ._files import (
    Malformed,
    as_path,
    check_version,
    checked,
    field,
    from_json,
    listed,
    optional,
    to_json,
    write_atomically,
)
from ._problem_record import problem_record, read_problem, remarks_record
from ._solution_data import Evidence, SolutionData

FORMAT, VERSION = "epiocp solution", 2
_DOCUMENT = "solution.json"
_LARGEST_DOCUMENT, _LARGEST_ARRAY = 2**28, 2**31
# So that a small file cannot fill the memory, a member may need this many bytes, and so many more for each that it
# takes in the file. The document of a very large model needs under 100 for each.
_MEMORY, _MEMORY_PER_BYTE = 2**28, 200
# Roughly what Python makes of each mark in JSON: a dict, a list, or a number or text with its place in one.
_PARSED = {b"{": 200, b"[": 80, b",": 40, b":": 60}
_MOST_POINTS = 64


def save(solution: SolutionData, path: Any) -> None:
    path = as_path(path, "The file to save")
    evidence = solution.evidence
    curves = {"states": solution.states, "controls": solution.controls, "costates": evidence.costates}
    problem = problem_record(solution.definition)
    document: dict[str, Any] = {
        "format": FORMAT,
        "version": VERSION if "uses" in problem else 1,  # the oldest that can say it, for older readers
        "status": solution.evidence.status,
        "cost": solution.cost,
        "error": solution.evidence.error,
        "final_time": solution.final_time,
        "values": solution.values,
        "shadow_prices": evidence.shadow_prices,
        "sensitivities": evidence.sensitivities,
        "stats": evidence.stats,
        "curves": {name: {"shape": curve.values.shape, "clip": curve.bounds} for name, curve in curves.items()},
        "problem": problem,
        "remarks": remarks_record(solution.definition),
    }
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(_member(_DOCUMENT), to_json(document), zipfile.ZIP_DEFLATED)
        for name, curve in curves.items():
            for part, array in (("edges", curve.edges), ("values", curve.values)):
                archive.writestr(_member(f"{name}.{part}"), array.astype("<f8").tobytes())
    write_atomically(path, buffer.getvalue())


def _member(name: str) -> zipfile.ZipInfo:
    """With no date, so that one solution always gives the same bytes."""
    info = zipfile.ZipInfo(name)
    info.external_attr = 0o644 << 16
    return info


def load(path: Any, definition: Definition | None = None) -> SolutionData:
    """The solution in a file. A caller that knows its problem gives `definition`, to share symbols and code."""
    path = as_path(path, "The file to load")
    try:
        if not path.is_file():
            raise DataError(f"`{path}` is not a file." if path.exists() else f"The file `{path}` does not exist.")
        with open(path, "rb") as file:
            if not b"PK\x03\x04".startswith(file.read(4)):
                raise DataError(f"`{path}` is not an {FORMAT} file. `Solution.save` writes one.")
            return _unpack(file, path, definition)
    except OSError as error:
        raise DataError(f"`{path}` cannot be read: {error.strerror or error}.") from error


def _unpack(file: Any, path: Path, definition: Definition | None) -> SolutionData:
    advice = "Copy it again from its source, or solve and save again."
    try:
        with zipfile.ZipFile(file) as archive:
            known = _DOCUMENT in archive.namelist()
            document = from_json(_content(archive, _DOCUMENT, _LARGEST_DOCUMENT)) if known else None
            check_version(document, FORMAT, VERSION, path)
            stated = definition or read_problem(field(document, "problem", dict), optional(document, "remarks", dict))
            solution = _solution(archive, document, stated)
    except (Malformed, ModelError) as error:
        raise DataError(f"`{path}` is damaged: {str(error).rstrip('.')}. {advice}") from None
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, ValueError):
        raise DataError(f"`{path}` is truncated or damaged. {advice}") from None
    return replace(solution, by_name=definition is None)


def _content(archive: zipfile.ZipFile, name: str, largest: int) -> bytes:
    if name not in archive.namelist():
        raise Malformed(f"`{name}` is missing")
    info = archive.getinfo(name)
    if info.flag_bits & 1 or info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise Malformed(f"`{name}` is encrypted, or compressed in an unknown way")
    if info.file_size > largest:
        raise Malformed(f"`{name}` is too large")
    chunks = []
    room = _MEMORY + _MEMORY_PER_BYTE * min(info.compress_size, archive.start_dir)
    with archive.open(info) as member:
        while chunk := member.read(2**20):
            chunks.append(chunk)
            room -= 2 * len(chunk) + (name == _DOCUMENT) * sum(chunk.count(c) * size for c, size in _PARSED.items())
            if room < 0:
                raise Malformed(f"`{name}` is too large for a file of this size")
    return b"".join(chunks)


def _array(archive: zipfile.ZipFile, name: str, shape: list[int]) -> np.ndarray:
    size = 8 * math.prod(shape)
    content = _content(archive, name, min(size, _LARGEST_ARRAY))
    if len(content) != size:
        raise Malformed(f"`{name}` does not have the shape {shape}")
    return np.frombuffer(content, "<f8").astype(float).reshape(shape)


def _curve(archive: zipfile.ZipFile, document: Any, name: str, columns: int, start: float) -> Piecewise:
    record = field(field(document, "curves", dict), name, dict)
    shape = listed(record, "shape", int)
    if len(shape) != 3 or shape[0] < 1 or not 1 <= shape[1] <= _MOST_POINTS or shape[2] != columns:
        raise Malformed(f"the shape of the {name} does not fit the problem")
    edges = _array(archive, f"{name}.edges", [shape[0] + 1])
    values = _array(archive, f"{name}.values", shape)
    if not np.isfinite(edges).all() or (edges[1:] < edges[:-1]).any():
        raise Malformed(f"the times of the {name} are out of order")
    if document["status"] != "failed":
        end = document["final_time"]
        if not np.allclose(edges[[0, -1]] - start, [0, end - start], rtol=0, atol=1e-6 * abs(end - start)):
            raise Malformed(f"the {name} do not cover the horizon")
        if name != "costates" and not np.isfinite(values).all():
            raise Malformed(f"the {name} are not finite")
    if field(record, "clip") is None:
        return Piecewise(edges, values)
    sides = [np.array([checked(item, float, "clip") for item in side]) for side in listed(record, "clip", list)]
    if [len(side) for side in sides] != [columns, columns] or np.isnan(sides).any():
        raise Malformed(f"the bounds of the {name} do not fit the problem")
    return Piecewise(edges, values, (sides[0], sides[1]))


def _numbers(document: Any, name: str, known: Any) -> dict[str, float]:
    numbers = {key: checked(value, float, f"{name}.{key}") for key, value in field(document, name, dict).items()}
    for key in numbers:
        if key not in known:
            raise Malformed(f"`{key}` in `{name}` is not in the problem")
    return numbers


def _vector(document: Any, definition: Definition) -> np.ndarray:
    values = _numbers(document, "values", definition.slots) | {"final_time": field(document, "final_time", float)}
    p = np.array([field(values, name) for name in definition.slots])
    for (name, stated), value in zip(definition.slots.items(), p.tolist(), strict=True):
        changed = isinstance(stated, float) and not math.isclose(value, stated)
        if changed or (document["status"] != "failed" and not math.isfinite(value)):
            raise Malformed(f"the value of `{name}` is not that of the problem")
    return p


def _solution(archive: zipfile.ZipFile, document: Any, definition: Definition) -> SolutionData:
    status = field(document, "status", str)
    stats = field(document, "stats", dict)
    if status not in ("optimal", "inaccurate", "failed"):
        raise Malformed(f"`{status:.40}` is not a status")
    for name, kind in (("method", str), ("iterations", int), ("seconds", float)):
        field(stats, name, kind)
    if "optima" in stats:
        listed(stats, "optima", float)
    p = _vector(document, definition)
    if status != "failed":
        validated(definition.dated_at(p))
    columns = {"states": definition.states, "controls": definition.controls, "costates": definition.states}
    states, controls, costates = (
        _curve(archive, document, name, len(names), definition.start_time) for name, names in columns.items()
    )
    prices = _numbers(document, "shadow_prices", definition.constraints)
    sensitivities = _numbers(document, "sensitivities", definition.slots)
    evidence = Evidence(status, field(document, "error", float), costates, prices, sensitivities, stats)
    return SolutionData(definition, p, states, controls, field(document, "cost", float), evidence)

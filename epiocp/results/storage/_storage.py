"""A solution's file: a ZIP archive of one JSON document and raw arrays. docs/file-format.md is the specification."""

from __future__ import annotations

import io
import math
import zipfile
import zlib
from collections.abc import Container
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..._errors import DataError, ModelError
from ...modeling._define import validated
from ...modeling._definition import Definition
from ...simulation._piecewise import Piecewise
from .._solution_data import Evidence, SolutionData
from ._archive import SIGNATURE, read_array, read_json, write_array, write_json
from ._files import Malformed, as_path, check_version, checked, field, listed, optional, write_atomically
from ._problem_reader import read_problem
from ._problem_record import problem_record, remarks_record

FORMAT = "epiocp solution"
VERSION = 2
_DOCUMENT = "solution.json"
_MOST_POINTS = 64  # in one segment of a curve
_HORIZON_TOLERANCE = 1e-6  # of the horizon's length: how near to its ends those of a curve must be


def save(solution: SolutionData, path: Any) -> None:
    path = as_path(path, "The file to save")
    curves = {"states": solution.states, "controls": solution.controls, "costates": solution.evidence.costates}
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        write_json(archive, _DOCUMENT, _document(solution, curves))
        for name, curve in curves.items():
            write_array(archive, f"{name}.edges", curve.edges)
            write_array(archive, f"{name}.values", curve.values)
    write_atomically(path, buffer.getvalue())


def _document(solution: SolutionData, curves: dict[str, Piecewise]) -> dict[str, Any]:
    evidence = solution.evidence
    problem = problem_record(solution.definition)
    return {
        "format": FORMAT,
        "version": VERSION if "uses" in problem else 1,  # the oldest that can say it, for older readers
        "status": evidence.status,
        "cost": solution.cost,
        "error": evidence.error,
        "final_time": solution.final_time,
        "values": solution.values,
        "shadow_prices": evidence.shadow_prices,
        "sensitivities": evidence.sensitivities,
        "stats": evidence.stats,
        "curves": {name: {"shape": curve.values.shape, "clip": curve.bounds} for name, curve in curves.items()},
        "problem": problem,
        "remarks": remarks_record(solution.definition),
    }


def load(path: Any, definition: Definition | None = None) -> SolutionData:
    """The solution in a file. A caller that knows its problem gives `definition`, to share symbols and code."""
    path = as_path(path, "The file to load")
    try:
        if not path.exists():
            raise DataError(f"The file `{path}` does not exist.")
        if not path.is_file():
            raise DataError(f"`{path}` is not a file.")
        with open(path, "rb") as file:
            beginning = file.read(len(SIGNATURE))
            if not SIGNATURE.startswith(beginning):  # one that is cut short even here counts as truncated
                raise DataError(f"`{path}` is not an {FORMAT} file. `Solution.save` writes one.")
            return _read_or_explain(file, path, definition)
    except OSError as error:
        raise DataError(f"`{path}` cannot be read: {error.strerror or error}.") from error


def _read_or_explain(file: BinaryIO, path: Path, definition: Definition | None) -> SolutionData:
    """Whatever is wrong with the file's content becomes a `DataError`."""
    advice = "Copy it again from its source, or solve and save again."
    try:
        with zipfile.ZipFile(file) as archive:
            return _read_archive(archive, path, definition)
    except (Malformed, ModelError) as error:
        raise DataError(f"`{path}` is damaged: {str(error).rstrip('.')}. {advice}") from None
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, ValueError):
        raise DataError(f"`{path}` is truncated or damaged. {advice}") from None


def _read_archive(archive: zipfile.ZipFile, path: Path, definition: Definition | None) -> SolutionData:
    document = read_json(archive, _DOCUMENT) if _DOCUMENT in archive.namelist() else None
    check_version(document, FORMAT, VERSION, path)
    if definition is not None:
        return _read_solution(archive, document, definition)
    stored = read_problem(field(document, "problem", dict), optional(document, "remarks", dict))
    return replace(_read_solution(archive, document, stored), by_name=True)


def _read_solution(archive: zipfile.ZipFile, document: Any, definition: Definition) -> SolutionData:
    """The last iterate of a solve that failed may hold any numbers, so it is checked less."""
    status = field(document, "status", str)
    stats = field(document, "stats", dict)
    if status not in ("optimal", "inaccurate", "failed"):
        raise Malformed(f"`{status:.40}` is not a status")
    _check_stats(stats)
    p = _read_p(document, definition)
    if status != "failed":
        validated(definition.dated_at(p))

    start = definition.start_time
    states = _read_curve(archive, document, "states", len(definition.states), start)
    controls = _read_curve(archive, document, "controls", len(definition.controls), start)
    costates = _read_curve(archive, document, "costates", len(definition.states), start)
    shadow_prices = _read_numbers(document, "shadow_prices", definition.constraints)
    sensitivities = _read_numbers(document, "sensitivities", definition.slots)
    evidence = Evidence(status, field(document, "error", float), costates, shadow_prices, sensitivities, stats)
    return SolutionData(definition, p, states, controls, field(document, "cost", float), evidence)


def _check_stats(stats: dict[str, Any]) -> None:
    """Those that a summary prints."""
    field(stats, "method", str)
    field(stats, "iterations", int)
    field(stats, "seconds", float)
    if "optima" in stats:
        listed(stats, "optima", float)


def _read_p(document: Any, definition: Definition) -> np.ndarray:
    """The solution's numbers, of which those that the problem fixes must be as it states them."""
    values = _read_numbers(document, "values", definition.slots)
    values["final_time"] = field(document, "final_time", float)
    p = [field(values, name) for name in definition.slots]
    must_be_finite = document["status"] != "failed"
    for (name, stated), value in zip(definition.slots.items(), p, strict=True):
        changed = isinstance(stated, float) and not math.isclose(value, stated)
        if changed or (must_be_finite and not math.isfinite(value)):
            raise Malformed(f"the value of `{name}` is not that of the problem")
    return np.array(p)


def _read_numbers(document: Any, name: str, allowed_keys: Container[str]) -> dict[str, float]:
    numbers = {key: checked(value, float, f"{name}.{key}") for key, value in field(document, name, dict).items()}
    for key in numbers:
        if key not in allowed_keys:
            raise Malformed(f"`{key}` in `{name}` is not in the problem")
    return numbers


def _read_curve(archive: zipfile.ZipFile, document: Any, name: str, columns: int, start: float) -> Piecewise:
    record = field(field(document, "curves", dict), name, dict)
    shape = listed(record, "shape", int)
    if not _is_shape_of_curve(shape, columns):
        raise Malformed(f"the shape of the {name} does not fit the problem")
    edges = read_array(archive, f"{name}.edges", [shape[0] + 1])
    values = read_array(archive, f"{name}.values", shape)
    if not np.isfinite(edges).all() or (edges[1:] < edges[:-1]).any():
        raise Malformed(f"the times of the {name} are out of order")
    if document["status"] != "failed":
        length = document["final_time"] - start
        tolerance = _HORIZON_TOLERANCE * abs(length)
        if not np.allclose(edges[[0, -1]] - start, [0, length], rtol=0, atol=tolerance):
            raise Malformed(f"the {name} do not cover the horizon")
        if name != "costates" and not np.isfinite(values).all():
            raise Malformed(f"the {name} are not finite")
    return Piecewise(edges, values, _read_bounds(record, name, columns))


def _is_shape_of_curve(shape: list[int], columns: int) -> bool:
    match shape:
        case [segments, points, stored_columns]:
            return segments >= 1 and 1 <= points <= _MOST_POINTS and stored_columns == columns
    return False


def _read_bounds(record: Any, name: str, columns: int) -> tuple[np.ndarray, np.ndarray] | None:
    """The lower and the upper values to which a curve is clipped, if it is."""
    if field(record, "clip") is None:
        return None
    sides = []
    for side in listed(record, "clip", list):
        sides.append(np.array([checked(bound, float, "clip") for bound in side]))
    if [len(side) for side in sides] != [columns, columns] or np.isnan(sides).any():
        raise Malformed(f"the bounds of the {name} do not fit the problem")
    lower, upper = sides
    return lower, upper

"""The built-in problems, and problems in users' files."""

from __future__ import annotations

import os
import runpy
import sys
import traceback
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import pandas as pd

from ._errors import EpiocpError, ModelError, suggestion
from ._problem import Problem, as_problem, problem_definition
from .modeling._definition import Definition
from .modeling._restating import with_fields

# By name, the file in `problems/` that states the problem, in a function of that same name.
_FILES = {
    "seiqrs": "seiqrs",
    "seir_unreported": "seir_unreported",
    "seqirs": "seqirs",
    "seir_saturated": "seir_saturated",
    "sqeiar": "sqeiar",
    "sqeiar_free_time": "sqeiar",
    "sqeiar_impulsive": "sqeiar",
    "sqeiar_impulsive_free_time": "sqeiar",
    "sqeiar_ebola": "sqeiar",
    "sqeiar_influenza": "sqeiar",
    "seir_age_groups": "seir_age_groups",
    "dose_sharing": "dose_sharing",
    "late_vaccine": "late_vaccine",
}


@cache
def _builders_in(stem: str) -> dict[str, Callable[[], Problem]]:
    # A wheel has the folder inside the package; a checkout has it beside.
    package = Path(__file__).parent
    folder = package / "problems" if (package / "problems").is_dir() else package.parent / "problems"
    return runpy.run_path(str(folder / f"{stem}.py"))


def is_built_in(name: str) -> bool:
    return name in _FILES


def builder(name: str) -> Callable[[], Problem]:
    """The function that states a built-in problem afresh."""
    return _builders_in(_FILES[name])[name]


@cache
def _definition_of(name: str) -> Definition:
    return problem_definition(builder(name)())


def catalog() -> pd.DataFrame:
    """The built-in problems, which `ep.load` gives by name.

    Returns:
        A frame indexed by name, with each one's description, numbers of states and controls, and final time.

    Example:
        for name in ep.catalog().index:
            print(name, ep.load(name).solve().cost)
    """
    rows = {}
    for name in _FILES:
        definition = _definition_of(name)
        earliest, latest = definition.horizon
        rows[name] = {
            "description": (builder(name).__doc__ or "").splitlines()[0],
            "states": len(definition.states),
            "controls": len(definition.controls),
            "final_time": f"{latest:g}" if earliest == latest else f"{earliest:g} to {latest:g}",
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("name")


def load(name_or_path: str | os.PathLike[str]) -> Problem:
    """A built-in problem, or one that a Python file defines.

    Args:
        name_or_path: A name from `ep.catalog()`, or a .py file that defines an `ep.Problem` named `problem`.
            The file is run, so load only one that you trust.

    Returns:
        The problem.

    Raises:
        ModelError: There is no such problem or file, or the file fails or defines no `problem`.

    Example:
        ep.load("dose_sharing").with_values(supply=80_000).solve()
    """
    if not isinstance(name_or_path, str | os.PathLike):
        raise ModelError(f"`load` needs a problem's name or a file's path, not a {type(name_or_path).__name__}.")
    if isinstance(name_or_path, str) and is_built_in(name_or_path):
        # Every load has the same symbols, but compiles for itself.
        return as_problem(with_fields(_definition_of(name_or_path)))
    path = _python_file(os.fspath(name_or_path))
    return _problem_in(_run_file(path), path)


def _python_file(given: str) -> Path:
    path = Path(os.path.expanduser(given))
    if path.suffix.lower() != ".py":
        ending = f"; did you mean `{given}.py`?" if os.path.isfile(f"{path}.py") else suggestion(given, _FILES)
        raise ModelError(f"`{given}` is neither a .py file nor a built-in problem{ending}")
    if not os.path.isfile(path):
        advice = f" For the built-in problem, leave out the ending: `{path.stem}`." if is_built_in(path.stem) else ""
        raise ModelError(f"The file `{given}` does not exist.{advice}")
    return path


def _problem_in(namespace: dict[str, Any], path: Path) -> Problem:
    problem = namespace.get("problem")
    if isinstance(problem, Problem):
        return problem
    other_names = [name for name, value in namespace.items() if isinstance(value, Problem)]
    if other_names:
        likely = other_names[0]
    elif callable(problem):
        likely = "problem()"
    else:
        likely = "ep.Problem(...)"
    raise ModelError(f"`{path}` must define an ep.Problem named `problem`: add `problem = {likely}`.")


def _run_file(path: Path) -> dict[str, Any]:
    """Run a user's file as Python would, and return what it defines."""
    folder = str(path.resolve().parent)
    sys.path.insert(0, folder)
    try:
        return runpy.run_path(str(path))
    except (Exception, SystemExit) as error:
        raise ModelError(_describe_mistake(error, path)) from error
    finally:
        with suppress(ValueError):  # the file may have changed the path itself
            sys.path.remove(folder)


def _describe_mistake(error: BaseException, path: Path) -> str:
    """One message, with the last line of the user's file that was reached."""
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
    line = lines[-1] if lines else None
    if isinstance(error, SyntaxError) and error.filename == str(path):
        line = error.lineno
        message = f"{type(error).__name__}: {error.msg}"
    elif isinstance(error, SystemExit):
        message = f"the file exits ({error.code}). Put a script's own work under `if __name__ == '__main__':`."
    elif isinstance(error, EpiocpError):
        message = str(error)
    else:
        message = f"{type(error).__name__}: {error}"
    place = f"{path}, line {line}" if line else str(path)
    return f"{place}: {message}"

"""What each subcommand of `epiocp` does, and how its failures become exit statuses."""

from __future__ import annotations

import argparse
import os
import sys
import traceback
from enum import IntEnum
from pathlib import Path
from typing import Any, NamedTuple

from .._catalog import catalog, load
from .._errors import DataError, EpiocpError, ModelError, suggestion
from .._interrupts import check_interrupt
from .._problem import Problem, check_options, problem_definition
from ..modeling.expressions._values import number
from ..studies.crosscheck._compare import passes_checks
from ._analysis import print_analysis
from ._output import check_outputs, complain, table, terminal, write_csv, write_figure
from ._parser import build_parser
from ._settings import read_settings, separate_problem, split_show


class _Exit(IntEnum):
    DONE = 0
    FAILED = 1
    MISTAKE = 2
    UNVERIFIED = 3


class _SolveRequest(NamedTuple):
    problem: Problem
    files: dict[str, Path]  # by option, such as "--plot"
    show: list[str] | None


def _read_request(args: argparse.Namespace) -> _SolveRequest:
    """Whatever can be refused is refused before the user's file is run."""
    source, pairs, show_words = separate_problem(args.problem, args.set, getattr(args, "show", []))
    if args.plot is None and (show_words or getattr(args, "log", False)):
        option = "--show" if show_words else "--log"
        raise ModelError(f"{option} is for the figure. Name its file too: --plot FILE.")
    show = split_show(show_words) or None
    values = read_settings(pairs)
    files = check_outputs({f"--{name}": getattr(args, name, None) for name in ("plot", "csv", "save")}, source)

    problem = load(source)
    if values:
        problem = problem.with_values(**values)
    if show:
        from ..results.figures._panels import check_show

        check_show(show, problem_definition(problem))  # a misspelt name must not cost a solve
    return _SolveRequest(problem, files, show)


def _solve_options(args: argparse.Namespace) -> dict[str, Any]:
    options = {name: getattr(args, name) for name in ("method", "tol", "starts", "time_limit") if name in args}
    check_options(**options)
    return options


def _list(args: argparse.Namespace) -> _Exit:
    columns = ["name", "states", "controls", "final_time", "description"]
    problems = catalog().reset_index()[columns]
    print(table([columns, *problems.to_numpy()]))
    return _Exit.DONE


def _solve(args: argparse.Namespace) -> _Exit:
    options = _solve_options(args)
    problem, files, show = _read_request(args)
    solution = problem.solve(**options, verbose=args.verbose)
    print(solution)
    if "--save" in files:
        solution.save(files["--save"])
    if "--csv" in files:
        frame = solution.to_frame()
        if problem.calendar is not None and "date" not in frame:
            frame.insert(0, "date", solution.to_frame(dates=True).index)
        write_csv(frame, files["--csv"])
    if "--plot" in files:
        write_figure(solution.plot(show, log=args.log), files["--plot"])
    return _Exit.DONE if solution.status == "optimal" else _Exit.UNVERIFIED


def _compare(args: argparse.Namespace) -> _Exit:
    from ..studies.crosscheck._compare import compare

    options = _solve_options(args)
    problem, files, show = _read_request(args)
    result = compare(problem, **options)
    print(result)
    if "--plot" in files:
        write_figure(result.plot(show, log=args.log), files["--plot"])
    solutions = [solution for solution in (result.direct, result.indirect) if solution is not None]
    accurate = all(solution.status == "optimal" for solution in solutions)
    # With no second solution, the direct one can still fail Pontryagin's conditions.
    return _Exit.DONE if accurate and passes_checks(result) else _Exit.UNVERIFIED


def _analyze(args: argparse.Namespace) -> _Exit:
    problem, files, _ = _read_request(args)
    # A start at 0 is passed as no time at all, so that the analysis takes 0 and warns if that matters.
    default_time = problem.start_time or None
    time = default_time if args.time is None else number(args.time, "--time")
    indices = print_analysis(problem.model, time, args.period)
    if "--plot" in files:
        if indices is None:
            raise ModelError(f"`{args.plot}` was not written: there are no sensitivity indices to draw.")
        write_figure(indices.plot(), files["--plot"])
    return _Exit.DONE


_COMMANDS = {"list": _list, "solve": _solve, "compare": _compare, "analyze": _analyze}


def _run(words: list[str]) -> _Exit:
    parser = build_parser()
    if not words:
        parser.print_help(sys.stderr)
        return _Exit.MISTAKE
    if not words[0].startswith("-") and words[0] not in _COMMANDS:
        raise ModelError(f"`{words[0]}` is not a command{suggestion(words[0], _COMMANDS)}")
    try:
        args = parser.parse_args(words)
    except SystemExit:  # after --help or --version
        return _Exit.DONE
    return _COMMANDS[args.command](args)


def execute(words: list[str]) -> int:
    """Run the command, report what goes wrong in one line, and return the exit status."""
    os.environ["MPLBACKEND"] = "agg"  # no display is needed, and a `plt.show()` in the user's file does not block
    with terminal() as out:
        try:
            check_interrupt()
            status = _run(words)
        except EpiocpError as error:
            complain("error", error)
            status = _Exit.MISTAKE if isinstance(error, ModelError | DataError) else _Exit.FAILED
        except Exception as error:
            if "--verbose" in words:
                traceback.print_exc()
            complain("unexpected error", f"{type(error).__name__}: {error}")
            status = _Exit.FAILED
        if out.fault:
            complain("error", f"The output could not be written: {out.fault.strerror}.")
            if status == _Exit.DONE:
                status = _Exit.FAILED
    return int(status)

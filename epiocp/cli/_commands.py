"""What the command `epiocp` takes, and what each of its subcommands does."""

from __future__ import annotations

import argparse
import os
import re
import sys
import textwrap
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import IntEnum
from pathlib import Path
from typing import Any, NoReturn

import pandas as pd

from .. import __version__
from .._catalog import _NAMES, catalog, load
from .._errors import DataError, EpiocpError, ModelError, suggestion, warn
from .._interrupts import check_interrupt
from .._problem import METHODS, Problem, check_options, problem_definition
from ..modeling._values import number
from ..results import _summary
from ._output import check_outputs, complain, terminal, write_csv, write_figure
from ._settings import read_settings, separate, split_show

_COMMANDS = ("list", "solve", "compare", "analyze")


class _Exit(IntEnum):
    DONE = 0
    FAILED = 1
    MISTAKE = 2
    UNVERIFIED = 3


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ModelError(f"{message}. See `{self.prog} --help`.")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="epiocp",
        description="Find verified optimal interventions for epidemic models.",
        epilog="Exit status: 0 done; 1 no solution; 2 a mistake in the input; "
        "3 an inaccurate result, or the methods disagree; 130 interrupted.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"epiocp {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)

    def command(name: str, run: Callable[..., _Exit], purpose: str, plot: str | None = None) -> Any:
        usage = "%(prog)s NAME_OR_FILE [options]" if plot else None
        sub = commands.add_parser(name, help=purpose, description=purpose, usage=usage, allow_abbrev=False)
        sub.set_defaults(run=run)
        if plot:
            what = "a name from `epiocp list`, or a .py file that defines `problem` (the file is run)"
            sub.add_argument("problem", nargs="?", metavar="NAME_OR_FILE", help=what)
            what = "change parameters, initial values or final_time; a control's name holds it at a constant"
            sub.add_argument("--set", nargs="+", action="extend", default=[], metavar="NAME=VALUE", help=what)
            sub.add_argument("--plot", metavar="FILE", help=f"draw {plot} (.png, .pdf, .svg, ...)")
        return sub

    command("list", _list, "List the built-in problems.")
    solve = command("solve", _solve, "Find the optimal policy.", "the states and controls")
    compare = command("compare", _compare, "Solve by both methods, and compare the answers.", "both solutions")
    analyze = command("analyze", _analyze, "Give R0, its sensitivity indices and the equilibria.", "the indices")
    solve.add_argument("--csv", metavar="FILE", help="write the states and controls over time")
    solve.add_argument("--save", metavar="FILE", help="write the solution, for epiocp.Solution.load")
    solve.add_argument("--method", default="direct", metavar="|".join(METHODS), help="default: direct")
    for sub in (solve, compare):
        sub.add_argument("--tol", type=float, default=1e-6, metavar="X", help="relative error of the cost (1e-6)")
        sub.add_argument("--starts", type=int, default=1, metavar="N", help="try N initial policies; keep the best")
        sub.add_argument("--time-limit", type=float, metavar="SECONDS", help="stop a solve after this long")
        what = "plot only these names or expressions, a panel each"
        sub.add_argument("--show", nargs="+", action="extend", default=[], metavar="NAME", help=what)
        sub.add_argument("--log", action="store_true", help="plot on a logarithmic scale")
    solve.add_argument("--verbose", action="store_true", help="show the solver's progress")
    analyze.add_argument("--time", type=float, metavar="T", help="when to read rates that change (the start)")
    return parser


def _prepare(args: argparse.Namespace) -> tuple[Problem, dict[str, Path]]:
    """The problem and the output files. Whatever can be refused is refused before the user's file is run."""
    show = getattr(args, "show", [])
    if args.problem is None and show[1:] and (show[-1] in _NAMES or show[-1].lower().endswith(".py")):
        args.problem = show.pop()  # argparse hands a problem that follows `--show` to that option
    source, pairs = separate(args.problem, args.set)
    if (show or getattr(args, "log", False)) and args.plot is None:
        raise ModelError(f"{'--show' if show else '--log'} is for the figure. Name its file too: --plot FILE.")
    args.show = split_show(show) or None
    values = read_settings(pairs)
    files = check_outputs({f"--{name}": getattr(args, name, None) for name in ("plot", "csv", "save")}, source)
    problem = load(source)
    problem = problem.with_values(**values) if values else problem
    if args.show:
        from ..results._panels import read_show

        read_show(args.show, problem_definition(problem), ())  # a misspelt name must not cost a solve
    return problem, files


def _options(args: argparse.Namespace) -> dict[str, Any]:
    options = {name: getattr(args, name) for name in ("method", "tol", "starts", "time_limit") if name in args}
    check_options(**options)
    return options


def _table(frame: pd.DataFrame) -> str:
    """Columns aligned on the left, which pandas does not offer."""
    rows = [list(map(str, row)) for row in (frame.columns, *frame.to_numpy())]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _list(args: argparse.Namespace) -> _Exit:
    print(_table(catalog().reset_index()[["name", "states", "controls", "final_time", "description"]]))
    return _Exit.DONE


def _solve(args: argparse.Namespace) -> _Exit:
    options = _options(args)
    problem, files = _prepare(args)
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
        write_figure(solution.plot(args.show, log=args.log), files["--plot"])
    return _Exit.DONE if solution.status == "optimal" else _Exit.UNVERIFIED


def _compare(args: argparse.Namespace) -> _Exit:
    from ..studies.crosscheck._compare import compare

    options = _options(args)
    problem, files = _prepare(args)
    result = compare(problem, **options)
    print(result)
    if "--plot" in files:
        write_figure(result.plot(args.show, log=args.log), files["--plot"])
    accurate = all(s.status == "optimal" for s in (result.direct, result.indirect) if s is not None)
    # With no second solution, the direct one can still fail Pontryagin's conditions.
    return _Exit.DONE if accurate and not result._beyond else _Exit.UNVERIFIED


def _show_indices(indices: pd.Series) -> str:
    acting = indices[indices != 0].sort_values(key=lambda s: s.abs().round(9), ascending=False, kind="stable")
    rows = [(name, f"{value:+.7g}") for name, value in acting.items()]
    idle = textwrap.wrap(", ".join(indices.index[indices == 0]), 100, initial_indent="0 for ")
    return "\n  ".join([_summary.text("", rows), *idle])


def _show_equilibria(frame: pd.DataFrame) -> str:
    if frame.empty:
        return " none found"
    columns = [["", "", *frame.columns.drop(["kind", "stable"])]]
    for _, row in frame.iterrows():
        levels = ("keeps changing" if pd.isna(x) else f"{x:,.8g}" for x in row.drop(["kind", "stable"]))
        columns.append([row["kind"], "stable" if row["stable"] else "unstable", *levels])
    table = pd.DataFrame([column[1:] for column in columns], [column[0] for column in columns]).T
    return "\n" + textwrap.indent(_table(table), "  ")


@contextmanager
def _in_our_words() -> Iterator[None]:
    """Each part warns of the same omissions under its own name. Reworded alike, they print once."""
    with warnings.catch_warnings(record=True) as caught:
        yield
    for item in caught:
        text = re.sub(r"ep\.\w+(?= (holds|leaves) )", "the analysis", str(item.message))
        warn(re.sub(r"with at=\{.*", "with --time.", text).replace("the analysis leaves", "The analysis leaves"))


def _analyze(args: argparse.Namespace) -> _Exit:
    from ..analysis.equilibria._equilibria import equilibria
    from ..analysis.reproduction._reproduction import r0, r0_formula, sensitivity_indices

    problem, files = _prepare(args)
    # Where no time is given, the analysis takes 0 and warns if that matters.
    time = problem.start_time or None if args.time is None else number(args.time, "--time")
    model = problem.model
    at = None if time is None else {"t": time}
    parts: dict[str, tuple[Callable[..., Any], Callable[[Any], str]]] = {
        "R0": (r0, " {:.8g}".format),
        "R0 formula": (r0_formula, " {}".format),
        "Sensitivity indices": (sensitivity_indices, _show_indices),
        "Equilibria": (equilibria, _show_equilibria),
    }
    print(f"Analysis of {model.name}" + ("" if time is None else f", at t = {time:.10g}"))
    found: dict[str, Any] = {}
    reasons: dict[str, str] = {}
    for title, (compute, show) in parts.items():
        try:
            with _in_our_words():
                found[title] = compute(model, at=at)
        except EpiocpError as error:
            reason = "The reason is the same." if str(error) in [*reasons.values()][-1:] else error
            print(f"{title}: not available. {reason}")
            reasons[title] = str(error)
        else:
            print(f"{title}:{show(found[title])}")
    if not found:
        raise ModelError(f"No part of the analysis applies. {reasons['R0']}")
    if "--plot" in files:
        if "Sensitivity indices" not in found:
            raise ModelError(f"`{args.plot}` was not written: there are no sensitivity indices to draw.")
        write_figure(found["Sensitivity indices"].plot(), files["--plot"])
    return _Exit.DONE


def _run(words: list[str]) -> int:
    parser = _parser()
    if not words:
        parser.print_help(sys.stderr)
        return _Exit.MISTAKE
    if not words[0].startswith("-") and words[0] not in _COMMANDS:
        raise ModelError(f"`{words[0]}` is not a command{suggestion(words[0], _COMMANDS)}")
    try:
        args = parser.parse_args(words)
    except SystemExit:  # after --help or --version
        return _Exit.DONE
    return args.run(args)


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
            status = status or _Exit.FAILED
    return int(status)

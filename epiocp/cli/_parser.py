"""The subcommands and their options."""

from __future__ import annotations

import argparse
from typing import Any, NoReturn

from .. import __version__
from .._errors import ModelError
from .._options import Options
from .._problem import METHODS


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ModelError(f"{message}. See `{self.prog} --help`.")


def build_parser() -> argparse.ArgumentParser:
    """Its results have the name of the subcommand as `command`."""
    parser = _Parser(
        prog="epiocp",
        description="Find verified optimal interventions for epidemic models.",
        epilog="Exit status: 0 done; 1 no solution; 2 a mistake in the input; "
        "3 an inaccurate result, or the methods disagree; 130 interrupted.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"epiocp {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)

    _add_command(commands, "list", "List the built-in problems.")

    solve = _add_problem_command(commands, "solve", "Find the optimal policy.", draws="the states and controls")
    solve.add_argument("--csv", metavar="FILE", help="write the states and controls over time")
    solve.add_argument("--save", metavar="FILE", help="write the solution, for epiocp.Solution.load")
    solve.add_argument("--method", default="direct", metavar="|".join(METHODS), help="default: direct")
    _add_solving_options(solve)
    solve.add_argument("--verbose", action="store_true", help="show the solver's progress")

    compare = _add_problem_command(
        commands, "compare", "Solve by both methods, and compare the answers.", draws="both solutions"
    )
    _add_solving_options(compare)

    analyze = _add_problem_command(
        commands, "analyze", "Give R0, its sensitivity indices and the equilibria.", draws="the indices"
    )
    analyze.add_argument("--time", type=float, metavar="T", help="when to read rates that change (the start)")
    analyze.add_argument("--period", type=float, metavar="P", help="give R0 over this period of seasons or impulses")
    return parser


def _add_command(commands: Any, name: str, purpose: str, usage: str | None = None) -> argparse.ArgumentParser:
    command = commands.add_parser(name, help=purpose, description=purpose, usage=usage, allow_abbrev=False)
    command.set_defaults(command=name)
    return command


def _add_problem_command(commands: Any, name: str, purpose: str, draws: str) -> argparse.ArgumentParser:
    """A subcommand that takes a problem, changes to its values, and a file for what it `draws`."""
    command = _add_command(commands, name, purpose, usage="%(prog)s NAME_OR_FILE [options]")
    command.add_argument(
        "problem",
        nargs="?",
        metavar="NAME_OR_FILE",
        help="a name from `epiocp list`, or a .py file that defines `problem` (the file is run)",
    )
    command.add_argument(
        "--set",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME=VALUE",
        help="change parameters, initial values or final_time; a control's name holds it at a constant",
    )
    command.add_argument("--plot", metavar="FILE", help=f"draw {draws} (.png, .pdf, .svg, ...)")
    return command


def _add_solving_options(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--tol", type=float, default=Options.tol, metavar="X", help="relative error of the cost (1e-6)"
    )
    command.add_argument("--starts", type=int, default=1, metavar="N", help="try N initial policies; keep the best")
    command.add_argument("--time-limit", type=float, metavar="SECONDS", help="stop a solve after this long")
    command.add_argument(
        "--show",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME",
        help="plot only these names or expressions, a panel each",
    )
    command.add_argument("--log", action="store_true", help="plot on a logarithmic scale")

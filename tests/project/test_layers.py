"""Imports point one way, among layers and among the rooms within them, and the two methods stay apart."""

import ast
import subprocess
import sys
import tomllib
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
# From the top down. Parts on one line may not import each other.
LAYERS = [
    ["__main__", "_cli"],
    ["cli"],
    ["_catalog"],
    ["studies"],
    ["data", "analysis"],
    ["_problem"],
    ["rewriting"],
    ["direct", "indirect"],
    ["verification"],
    ["sensitivity"],
    ["collocation"],
    ["results"],
    ["simulation"],
    ["modeling"],
    ["search", "_errors", "_interrupts", "_options", "_progress"],
    ["_message"],
]
# The same for the rooms of each folder that has several.
ROOMS = {
    "analysis": [["invasion"], ["equilibria"], ["reproduction"], ["autonomous", "optimality"]],
    "analysis.reproduction": [["formula", "periodic"], ["disease_free"]],
    "data": [["fitting", "reading"]],
    "data.reading": [["counts"], ["dates"], ["source", "table"], ["layout"], ["cells"]],
    "direct": [["global_search"], ["refinement"], ["programs"]],
    "direct.global_search": [["multistart"], ["descent"], ["screening"]],
    "indirect": [["descent"], ["passes"], ["hamiltonian"]],
    "modeling": [["models"], ["expressions"]],
    "results": [["ensemble"], ["figures", "storage"]],
    "simulation": [["batch"], ["single"]],
    "studies": [["decisions", "sweep", "uncertainty"], ["crosscheck", "running"]],
}
DEPTH = {part: depth for depth, parts in enumerate(LAYERS) for part in parts}


def imported(source, package):
    """Every name that `source` imports, in full, inside functions too."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def layer(name):
    return name.partition(".")[2].partition(".")[0]


def upward(source, module):
    own = layer(module)
    names = [name for name in imported(source, module.rpartition(".")[0]) if name.partition(".")[0] == "epiocp"]
    names = [name for name in names if layer(name) not in (own, "__version__")]
    return [name for name in names if DEPTH.get(layer(name), -1) <= DEPTH[own]]


def sources():
    """By module, but for the package's own front."""
    files = [path for path in (ROOT / "epiocp").rglob("*.py") if path != ROOT / "epiocp" / "__init__.py"]
    return {".".join(path.relative_to(ROOT).with_suffix("").parts): path.read_text("utf-8") for path in files}


def sibling_imports(modules):
    """Each import, as one between two entries of one folder: (the folder, the importer, the imported).

    An entry is a module, or a room with all that is in it.
    """
    found = set()
    for module, source in modules.items():
        for name in imported(source, module.rpartition(".")[0]):
            ours, theirs = module.split("."), name.split(".")
            shared = next((k for k, pair in enumerate(zip(ours, theirs, strict=False)) if pair[0] != pair[1]), 0)
            if shared:
                found.add((".".join(ours[1:shared]), ours[shared], theirs[shared]))
    return found


def circle(modules):
    graph = TopologicalSorter()
    for folder, importer, other in sibling_imports(modules):
        graph.add((folder, importer), (folder, other))
    try:
        graph.prepare()
    except CycleError as error:
        return error.args[1]
    return None


def test_imports_point_down():
    modules = sources()
    assert {layer(module) for module in modules} == set(DEPTH)
    assert [(module, name) for module, source in modules.items() for name in upward(source, module)] == []


def test_imports_among_rooms_point_down():
    depth = {(folder, room): k for folder, rows in ROOMS.items() for k, row in enumerate(rows) for room in row}
    for folder, importer, other in sibling_imports(sources()):
        if (folder, importer) in depth and (folder, other) in depth:
            assert depth[folder, importer] < depth[folder, other], f"{folder}.{importer} imports {folder}.{other}"


def test_every_room_with_a_neighbour_has_its_place():
    found = {}
    for path in (ROOT / "epiocp").glob("*/**/*/__init__.py"):
        *folder, room = path.parent.relative_to(ROOT / "epiocp").parts
        found.setdefault(".".join(folder), set()).add(room)
    listed = {folder: {room for row in rows for room in row} for folder, rows in ROOMS.items()}
    assert {folder: rooms for folder, rooms in found.items() if len(rooms) > 1} == listed


def test_no_imports_go_round_in_a_circle():
    assert circle(sources()) is None


@pytest.mark.parametrize(
    "modules",
    [
        {"epiocp.a._x": "from ._y import f", "epiocp.a._y": "if TYPE_CHECKING:\n    from ._x import X"},
        {"epiocp.a._x": "from . import _y", "epiocp.a._y": "from ._z import g", "epiocp.a._z": "import epiocp.a._x"},
        {"epiocp.a._x": "from .room._y import f", "epiocp.a.room._z": "def late():\n    from .._x import g"},
    ],
    ids=["for types alone", "of three", "through a room"],
)
def test_the_check_sees_every_kind_of_circle(modules):
    assert circle(modules)


@pytest.mark.parametrize(
    "source",
    [
        "from ..direct._ipopt import nodes",
        "from .. import direct",
        "def late():\n    import epiocp.direct._pass",
        "from .._problem import Problem",
        "import epiocp",
        "from epiocp import Problem",
    ],
)
def test_the_check_sees_every_way_to_import(source):
    assert upward(source, "epiocp.indirect._solve")


def test_the_papers_use_only_the_public_interface():
    for path in (ROOT / "problems").glob("*.py"):
        source = path.read_text("utf-8")
        assert not [name for name in imported(source, "epiocp.problems") if name.startswith("epiocp.")], path
        attributes = [node.attr for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Attribute)]
        assert not [name for name in attributes if name.startswith("_")], path


def loaded_by(code):
    script = f"import sys\n{code}\nprint(*sys.modules)"
    return subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()


def libraries(code):
    return {name.partition(".")[0] for name in loaded_by(code)}


def test_no_library_loads_before_the_command_can_catch_ctrl_c():
    assert not libraries("import epiocp, epiocp.cli._main") & {"numpy", "pandas", "casadi"}


def test_stating_a_problem_loads_nothing_heavy():
    loaded = libraries("import epiocp, epiocp.cli._commands\nepiocp.load('seiqrs')")
    assert "numpy" in loaded
    assert not loaded & {"scipy", "sympy", "matplotlib", "joblib", "dask", "tqdm"}


def test_any_public_name_can_be_the_first_that_is_used():
    """A cycle of imports shows only from some of its ends."""
    code = """
import epiocp
for name in {module: name for name, module in epiocp._LAZY.items()}.values():
    for module in [module for module in sys.modules if module.partition(".")[0] == "epiocp"]:
        del sys.modules[module]
    assert getattr(__import__("epiocp"), name).__name__ == name
"""
    assert "epiocp" in loaded_by(code)


def test_every_package_goes_into_the_wheel():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["setuptools"]["packages"]
    found = {".".join(path.parent.relative_to(ROOT).parts) for path in (ROOT / "epiocp").rglob("*.py")}
    assert set(listed) == found | {"epiocp.problems"}


@pytest.mark.parametrize(("method", "other"), [("direct", "indirect"), ("indirect", "direct")])
def test_a_method_solves_without_loading_the_other(method, other):
    loaded = loaded_by(f"import epiocp\nepiocp.load('seiqrs').solve({method!r})")
    assert f"epiocp.{method}" in loaded
    assert f"epiocp.{other}" not in loaded

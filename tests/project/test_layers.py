"""Imports point one way, and the two methods stay apart."""

import ast
import subprocess
import sys
import tomllib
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
    ["data"],
    ["_problem"],
    ["rewriting"],
    ["direct", "indirect", "analysis"],
    ["verification"],
    ["sensitivity"],
    ["collocation"],
    ["results"],
    ["simulation"],
    ["modeling"],
    ["search", "_errors", "_interrupts", "_options", "_progress"],
    ["_message"],
]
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


def test_imports_point_down():
    files = [path for path in (ROOT / "epiocp").rglob("*.py") if path != ROOT / "epiocp" / "__init__.py"]
    modules = {".".join(path.relative_to(ROOT).with_suffix("").parts): path.read_text("utf-8") for path in files}
    assert {layer(module) for module in modules} == set(DEPTH)
    assert [(module, name) for module, source in modules.items() for name in upward(source, module)] == []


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

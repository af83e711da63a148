"""Imports point one way, and the two methods stay apart."""

import ast
import subprocess
import sys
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
    ["_problem"],
    ["rewriting"],
    ["direct", "indirect", "analysis", "data"],
    ["verification"],
    ["results"],
    ["simulation"],
    ["modeling"],
    ["_errors", "_interrupts", "_progress"],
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
        "from ..direct._radau import nodes",
        "from .. import direct",
        "def late():\n    import epiocp.direct._nlp",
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


def test_importing_loads_nothing_heavy():
    loaded = {name.partition(".")[0] for name in loaded_by("import epiocp, epiocp.cli._main")}
    assert "casadi" in loaded
    assert not loaded & {"scipy", "sympy", "matplotlib", "joblib", "dask", "tqdm"}


@pytest.mark.parametrize(("method", "other"), [("direct", "indirect"), ("indirect", "direct")])
def test_a_method_solves_without_loading_the_other(method, other):
    loaded = loaded_by(f"import epiocp\nepiocp.load('seiqrs').solve({method!r})")
    assert f"epiocp.{method}" in loaded
    assert f"epiocp.{other}" not in loaded

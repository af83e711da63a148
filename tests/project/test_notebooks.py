"""Every notebook runs from top to bottom, without a warning, and is kept with its results."""

import re
from pathlib import Path

import pytest

nbclient = pytest.importorskip("nbclient")
nbformat = pytest.importorskip("nbformat")

pytestmark = pytest.mark.notebooks
NOTEBOOKS = sorted((Path(__file__).parents[2] / "notebooks").glob("*.ipynb"))


@pytest.fixture
def execute(monkeypatch, tmp_path):
    monkeypatch.delenv("MPLBACKEND", raising=False)  # the kernel then draws inline, as it does for a user

    def run(notebook):
        nbclient.NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
        return [cell for cell in notebook.cells if cell.cell_type == "code"]

    return run


def figures(cell):
    return sum("image/png" in output.get("data", {}) for output in cell.outputs)


def check_outputs(cells):
    assert [output.text for cell in cells for output in cell.outputs if output.get("name") == "stderr"] == []
    assert [figures(cell) for cell in cells] == [int("plot(" in c.source or "plt.show" in c.source) for c in cells]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_it_is_kept_with_the_outputs_of_one_run(path):
    """`python notebooks/refresh.py` mends it."""
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    check_outputs(cells)
    assert path.stat().st_size < 350_000
    outputs = [output.get("data", output) for cell in cells for output in cell.outputs]
    texts = [text for output in outputs for kind, text in output.items() if kind.startswith("text")]
    assert (
        re.findall(r"(?<![\w<)}])/(?:home|Users|root|tmp|var|usr|opt|mnt)/\S*|site-packages|\r", "\n".join(texts)) == []
    )
    assert f"]({path.name})" in path.with_name("README.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_it_runs(path, execute, request, monkeypatch):
    if "EPIOCP_CASES" in path.read_text(encoding="utf-8"):
        source = request.getfixturevalue("real_data").resolve() / "countries-aggregated.csv"
        monkeypatch.setenv("EPIOCP_CASES", str(source))
    check_outputs(execute(nbformat.read(path, 4)))


def test_a_figure_shows_once_wherever_it_is_made_and_a_sweep_shows_progress(execute):
    sources = [
        "import epiocp as ep\nproblem = ep.load('seiqrs')\nrun = problem.simulate()\nrun.plot()",
        "for _ in range(2):\n    run.plot()",
        "from epiocp.studies.running import _run\n_run._QUIET_SECONDS = 0\n"
        "study = ep.sweep(problem, {'beta': [0.2, 0.3]})",
    ]
    last, loop, sweep = execute(nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(text) for text in sources]))
    assert (figures(last), figures(loop)) == (1, 2)
    assert "0/2" in str(sweep.outputs)

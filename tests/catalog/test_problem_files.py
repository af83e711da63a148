"""The files in problems/, as a user who copies one meets them."""

import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest

import epiocp as ep
from epiocp.cli._main import main
from epiocp.problems import sqeiar_china_spain as study

FILES = sorted(path for path in (Path(__file__).parents[2] / "problems").glob("*.py") if path.stem != "__init__")


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_a_copy_solves_and_says_whose_values_it_has(path, tmp_path, capsys):
    copy = shutil.copy(path, tmp_path / "copy.py")
    assert main(["solve", str(copy)]) == 0
    assert ": optimal" in capsys.readouterr().out
    if path.stem in ep.catalog().index:
        assert ep.load(copy).simulate().cost == ep.load(path.stem).simulate().cost
    text = path.read_text("utf-8")
    assert ("The paper's:" in text and "\nOurs" in text) or "every value is ours" in text


def test_the_rates_in_the_china_file_are_those_of_the_reports(real_data):
    china = ep.read_cases(real_data / "countries-aggregated.csv", {"Country": "China"})
    identified = study.at_rates(study.identify(china))
    assert study.problem.simulate().cost == pytest.approx(identified.simulate().cost, rel=2e-4)


def test_the_figure_of_spain_leaves_pyplot_once_a_notebook_has_shown_it(monkeypatch):
    monkeypatch.setattr(plt, "get_backend", lambda: "module://matplotlib_inline.backend_inline")
    figure = study.plot(pd.DataFrame({"reported": 1.0, "modelled": 2.0}, pd.date_range("2020-03-01", periods=3)))
    assert plt.fignum_exists(figure.number)
    figure._repr_mimebundle_()
    assert not plt.fignum_exists(figure.number)

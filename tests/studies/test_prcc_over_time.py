"""PRCC over time, against its definition at each time."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.dates import date2num
from matplotlib.figure import Figure
from scipy import stats

import epiocp as ep

COUNT = 30
DRAWS = ep.sample({"beta": (0, 1), "k": [(0, 1), stats.poisson(3)]}, COUNT)


def course(times):
    """The same in every draw at t = 0. Its axes have no names."""
    noise = np.random.default_rng(0).normal(0, 0.2, (len(times), COUNT))
    values = np.outer(np.sin(times), DRAWS.beta) + np.outer(np.sqrt(times), DRAWS["k[0]"]) + noise
    return pd.DataFrame(5 + values * np.sign(times)[:, None], times)


def by_definition(draws, output):
    """The correlation of residual ranks, and its p-value, for each column."""
    freedom = len(draws) - draws.shape[1] - 1
    for name in draws:
        others = np.column_stack([np.ones(len(draws)), stats.rankdata(draws.drop(columns=name), axis=0)])
        ranks = stats.rankdata(np.column_stack([draws[name], output]), axis=0)
        r = np.corrcoef((ranks - others @ np.linalg.lstsq(others, ranks, rcond=None)[0]).T)[0, 1]
        yield r, 2 * stats.t.sf(abs(r) * np.sqrt(freedom / (1 - r**2)), freedom)


@pytest.mark.parametrize("time_count", [2, 7, COUNT, 45])
def test_each_row_is_the_prcc_at_that_time(time_count):
    frame = course(np.arange(time_count)).round(1)  # which makes ties
    result = ep.prcc(DRAWS, frame.sample(frac=1, axis=1, random_state=0))
    coefficients = result.to_frame()
    assert coefficients.index.equals(frame.index) and coefficients.columns.equals(DRAWS.columns)
    assert coefficients.loc[0].isna().all() and result.p_values.loc[0].isna().all()
    for t in frame.index[1:]:
        r, p = zip(*by_definition(DRAWS, frame.loc[t]), strict=True)
        assert coefficients.loc[t].tolist() == pytest.approx(r)
        assert result.p_values.loc[t].tolist() == pytest.approx(p)
    assert ep.prcc(DRAWS, frame.loc[1]).p_values.tolist() == pytest.approx(result.p_values.loc[1].tolist())


@pytest.mark.parametrize(
    "labels", [[f"run {k}" for k in range(COUNT)], pd.MultiIndex.from_product([[0, 1], range(15)])]
)
def test_draws_may_have_any_labels(labels):
    frame = course(np.arange(4))
    result = ep.prcc(DRAWS.set_axis(labels), frame.set_axis(labels, axis=1).iloc[:, ::-1])
    pd.testing.assert_frame_equal(result.to_frame(), ep.prcc(DRAWS, frame).to_frame())


@pytest.fixture(scope="module")
def runs():
    """`late` acts only from day 5, and draw 0 fails."""
    model = ep.Model()
    early, late, _ = model.parameters(early=0.1, late=0.1, unused=1)
    I, R = model.compartments(I=100, R=0)
    model.flow(I, R, model.piecewise({0: early, 5: late}) * I)
    draws = ep.sample({"late": (0.1, 0.5), "unused": (0, 1), "R": (0, 1)}, COUNT)
    draws.loc[0, "R"] = -1
    return ep.ensemble(ep.Problem(model, final_time=10, calendar="2020-03-01"), draws)


def test_an_ensembles_frame_with_a_failed_draw_and_dates(runs):
    frame = runs.evaluate("I", dates=True)
    with pytest.raises(ep.ModelError, match=r'no value in draw 0.*dropna\(axis=1, how="all"\)'):
        ep.prcc(runs.draws, frame)
    result = ep.prcc(runs.draws, frame.dropna(axis=1, how="all"))
    late = result.to_frame()["late"]
    assert late[late.index <= "2020-03-06"].isna().all()
    assert late[late.index > "2020-03-06"].tolist() == pytest.approx([-1] * (late.index > "2020-03-06").sum())
    assert "29 draws" in repr(result) and "2020-03-" in repr(result)
    ax = result.plot().axes[0]
    assert ax.get_xlabel() == "date"
    assert ax.get_xlim() == tuple(date2num(frame.index[[0, -1]]))


def test_rounding_errors_are_not_ranked(runs):
    conserved = (runs.evaluate("I + R") - runs.draws.R).dropna(axis=1)
    for output in (conserved, conserved.iloc[-1]):
        with pytest.raises(ep.ModelError, match="in every draw, so nothing correlates"):
            ep.prcc(runs.draws, output)


def test_the_figure_has_a_curve_for_each_value_and_the_band_that_is_not_significant():
    result = ep.prcc(DRAWS, course(np.arange(20.0))[::-1])
    figure = result.plot()
    (ax,) = figure.axes
    assert [text.get_text() for text in figure.legends[0].texts] == ["β", "k[0]", "k[1]", "n.s. (p ≥ 0.05)"]
    for line, (_, column) in zip(ax.lines, result.to_frame().items(), strict=True):
        np.testing.assert_array_equal(line.get_ydata(), column.sort_index())
    assert ax.get_xlim() == (0, 19) and ax.get_xlabel() == "time"
    figure.draw_without_rendering()
    _, edge = ax.transData.inverted().transform(ax.patches[0].get_window_extent().max)
    assert 2 * stats.t.sf(edge * np.sqrt(26 / (1 - edge**2)), 26) == pytest.approx(0.05)


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_show_and_axes(layout):
    result = ep.prcc(DRAWS, course(np.arange(5)).rename_axis("week"))
    ax = Figure(layout=layout).subplots()
    assert result.plot("k", axes=ax) is ax.figure
    assert [text.get_text() for text in ax.get_legend().texts][:-1] == ["k[0]", "k[1]"]
    assert ax.get_xlabel() == "week"
    with pytest.raises(ep.ModelError, match=r"`bta` is not a column.*beta"):
        result.plot("bta")


def test_a_lone_time_is_a_point():
    assert ep.prcc(DRAWS, course(np.arange(2))).plot().axes[0].lines[0].get_marker() == "o"


@pytest.mark.parametrize(
    "dates",
    [
        pd.period_range("2020-03", periods=3, freq="M"),
        pd.date_range("2020-03-01", periods=3, tz="Asia/Tokyo"),
        pd.date_range("2020-03-01", periods=3).date,
    ],
)
def test_other_kinds_of_date(dates):
    ax = ep.prcc(DRAWS, course(np.arange(3)).set_axis(dates)).plot().axes[0]
    assert ax.get_xlim()[0] == date2num(np.datetime64("2020-03-01"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f[:7].T, "a row per draw"),
        (lambda f: f.rename_axis("t").T, "a row per draw"),
        (lambda f: f.set_axis(f.index.astype(float)).T, "a row per draw"),
        (lambda f: pd.concat({"I[0]": f, "I[1]": f}, axis=1), r"a group.*output\['I\[0\]'\]"),
        (lambda f: f.rename_axis("t").rename(columns={3: 99}), "`99` is not that of a draw"),
        (lambda f: f.rename_axis("t").rename(columns=str), "It is text"),
        (lambda f: f.rename(columns={3: 4}), "two for draw 4"),
        (lambda f: f.rename(index=str), "numbers or dates"),
        (lambda f: f.astype(str), "but it holds"),
        (lambda f: f[:0], "0 rows"),
        (lambda f: f[:1], "is 5 in every draw"),
        (lambda f: f.rename_axis("t").iloc[:, :4], "at least 5 draws"),
        (lambda f: f.mask(f.index.to_numpy()[:, None] > f.columns.to_numpy() + 20), "nan at t = 21 in draw 0"),
        (lambda f: f.to_numpy(), "or a frame with a row per time"),
    ],
)
def test_a_frame_that_will_not_do(change, message):
    with pytest.raises(ep.ModelError, match=message):
        ep.prcc(DRAWS, change(course(np.arange(COUNT))))

import numpy as np
import pandas as pd
import pytest

import epiocp as ep
from epiocp.problems import sqeiar_china_spain as study

RATES = pd.Series({"lam": 0.6, "f*alpha + U": 0.045})


def reports(removal=0.05):
    """Made up so that the recovered follow the paper's equation for R exactly."""
    days = pd.date_range("2020-01-22", "2020-05-31")
    active = 5e4 * np.exp(-(((np.arange(len(days)) - 40) / 20) ** 2))
    recovered = np.cumsum((0.006 * 0.2 + removal * 0.8) * active)
    return pd.DataFrame({"Confirmed": active + recovered + 7, "Recovered": recovered, "Deaths": 7}, days)


def test_the_printed_regression_is_singular_but_the_removal_rate_is_identified():
    rates = study.identify(reports(0.07))
    assert rates["rank"] == 2
    assert rates["f*alpha + U"] == pytest.approx(0.07, rel=1e-12)


def test_the_rates_are_those_that_the_model_then_has():
    run = study.at_rates(RATES).simulate()
    end = run.to_frame(35).iloc[0]
    assert end["Q"] == pytest.approx(0.6 * run.total("S"))
    assert end["R"] == pytest.approx(0.006 * run.total("A") + 0.045 * run.total("I"))
    assert 10_000 - end[list("SQEIAR")].sum() == pytest.approx(0.035 * 0.3 * run.total("I"))


def test_the_model_starts_from_the_reports():
    table = study.compare(reports(), RATES, start="2020-03-02")
    assert table.dropna().iloc[0].tolist() == pytest.approx([5e4, 5e4])
    assert (str(table.index[0].date()), str(table.index[-1].date())) == ("2020-02-24", "2020-05-29")
    np.testing.assert_array_equal(study.plot(table).axes[0].lines[1].get_ydata(), table["modelled"])


def test_reports_that_will_not_do():
    with pytest.raises(ep.DataError, match="no full report for 2020-02-01"):
        study.identify(reports().drop(pd.Timestamp("2020-02-01")))
    with pytest.raises(ep.DataError, match="Confirmed, Recovered, Deaths"):
        study.identify(reports().drop(columns="Deaths"))
    with pytest.raises(ep.DataError, match="negative"):
        study.identify(reports(), population=1e5)


def test_china_and_spain(real_data):
    china, spain = (ep.read_cases(real_data / "countries-aggregated.csv", {"Country": c}) for c in ("China", "Spain"))
    rates = study.identify(china)
    assert rates["rank"] == 2
    assert rates["joint f*alpha + U"] == pytest.approx(-38.6, abs=0.05)
    assert rates["f*alpha + U"] == pytest.approx(0.04496, abs=5e-6)
    assert rates["lam"] == pytest.approx(0.5945, abs=5e-5)
    peaks = study.compare(spain, rates).max()
    assert peaks["reported"] == pytest.approx(101_617)
    assert peaks["modelled"] == pytest.approx(25_690, abs=1)
    with pytest.raises(ep.DataError, match="no active case on 2020-02-24"):
        study.compare(spain, rates, start="2020-02-24")

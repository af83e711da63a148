"""Abbasi, Zamani, Amiri Mehra, Shafieirad and Ibeas (2020), section 6.D: the rates of quarantine and
treatment identified from China's reports, and applied to Spain's outbreak.

doi:10.1016/j.chaos.2020.110054. States are people and time is in days.

Every function takes one country's cumulative reports, with the columns Confirmed, Recovered and Deaths:

    china = ep.read_cases("countries-aggregated.csv", where={"Country": "China"})
    spain = ep.read_cases("countries-aggregated.csv", where={"Country": "Spain"})
    table = compare(spain, identify(china))

The paper's regression, (31) to (35), has no unique solution. It takes A and I as fixed shares of the same
cases, so two of its three regressors are proportional and ΦᵀΦ is singular. Fixing zη does not help: Q is
a thousand times R, and its misfit swamps the joint regression. What can be identified is λ from Q alone,
and fα + U from R alone, given zη. Even so λ says little about China: it is the rate that best fills a Q
which the paper assumes, not one that was reported.

The paper's: the dates, China's 80 million, and the way that states are built from reports.
Ours: taking the cases to be the active ones; Q(0) = 0; and all of Spain's initial state, which it does not
give, so that its peak of 62,500 cannot be checked.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import epiocp as ep

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ASYMPTOMATIC, EXPOSED_PER_CASE, QUARANTINED = 0.2, 2, 0.98
CHINA, SPAIN = 80e6, 47e6
FIRST, END = "2020-02-24", "2020-05-29"
# Spain has no active case on the paper's first day, so we start on the day that it declared its lockdown.
SPAIN_START = "2020-03-14"


def states(reports: pd.DataFrame, population: float, start: Any, end: Any, quarantined: float = 0) -> pd.DataFrame:
    """The six states on each day, built from reports as the paper does. Quarantine begins after the first day."""
    columns = ["Confirmed", "Recovered", "Deaths"]
    if not isinstance(reports, pd.DataFrame) or not set(columns) <= set(reports.columns):
        raise ep.DataError(f"The reports must be a frame from ep.read_cases with the columns {', '.join(columns)}.")
    days = pd.date_range(start, end, name="date")
    if days.empty:
        raise ep.DataError(f"There is no day from {start} to {end}.")
    reports = reports[columns].reindex(days).astype(float)
    if (missing := reports.isna().any(axis=1)).any():
        raise ep.DataError(
            f"There is no full report for {missing.idxmax():%Y-%m-%d}. Fill it, or set `start` and `end`."
        )
    active = reports["Confirmed"] - reports["Recovered"] - reports["Deaths"]
    frame = pd.DataFrame(
        {
            "Q": quarantined * population * (days > days[0]),
            "E": EXPOSED_PER_CASE * active,
            "I": (1 - ASYMPTOMATIC) * active,
            "A": ASYMPTOMATIC * active,
            "R": reports["Recovered"],
        }
    )
    frame.insert(0, "S", population - frame.sum(axis=1))
    if (negative := (frame < 0).any(axis=1)).any():
        raise ep.DataError(f"A state is negative on {negative.idxmax():%Y-%m-%d}. Check the reports and `population`.")
    return frame


def identify(
    china: pd.DataFrame, population: float = CHINA, start: str = "2020-01-22", end: str = "2020-03-22"
) -> pd.Series:
    """The controls `lam` and `U` that China's reports imply, and what becomes of the paper's own regression.

    `rank` is that of its three regressors. The `joint` entries are its solution once zη is fixed.
    """
    x = states(china, population, start, end, QUARANTINED)
    if len(x) < 3 or not x["I"].any():
        raise ep.DataError(f"From {start} to {end} there are too few days with cases to identify anything.")
    values = ep.load("sqeiar").simulate().values
    z_eta, f_alpha = values["z"] * values["eta"], values["f"] * values["alpha"]
    Phi = x[["A", "I", "S"]].cumsum()
    recovered = x["R"] - z_eta * Phi["A"]

    def regress(y: pd.Series, *names: str) -> np.ndarray:
        return np.linalg.lstsq(Phi[list(names)], y)[0]

    (lam,), (removal,), joint = regress(x["Q"], "S"), regress(recovered, "I"), regress(x["Q"] + recovered, "I", "S")
    return pd.Series(
        {
            "lam": lam,
            "f*alpha + U": removal,
            "U": removal - f_alpha,
            "z*eta": z_eta,
            "rank": np.linalg.matrix_rank(Phi / np.linalg.norm(Phi, axis=0), rtol=1e-10),
            "joint f*alpha + U": joint[0],
            "joint lam": joint[1],
        }
    )


def at_rates(rates: pd.Series) -> ep.Problem:
    """The paper's problem on 10,000 people with its controls held at the identified `rates` (its figure 25).

    China's fα + U is below the paper's fα, so U is negative, which no treatment is. The same equations
    follow from no treatment and a slower recovery, with the death rate (1 - f)α left as it was.
    """
    problem = ep.load("sqeiar")
    values = problem.simulate().values
    recovery = rates["f*alpha + U"]
    if recovery < 0 or rates["lam"] < 0:
        raise ep.DataError("The identified rates are negative, so they cannot be applied. Check the reports.")
    alpha = (1 - values["f"]) * values["alpha"] + recovery
    return problem.with_values(lam=rates["lam"], U=0, alpha=alpha, f=recovery / alpha)


def apply(
    spain: pd.DataFrame, rates: pd.Series, population: float = SPAIN, start: str = SPAIN_START, end: str = END
) -> ep.Problem:
    """Spain from its reports on `start`, which is t = 0, under `rates`. As on 10,000 people, β is 1/N."""
    initial = states(spain, population, start, start).iloc[0]
    if initial["I"] == 0:
        raise ep.DataError(f"There is no active case on {start}, so nothing would spread. Choose another `start`.")
    days = (pd.Timestamp(end) - pd.Timestamp(start)).days
    return at_rates(rates).with_values(**initial, beta=1 / population, final_time=days)


def compare(
    spain: pd.DataFrame, rates: pd.Series, population: float = SPAIN, start: str = SPAIN_START, end: str = END
) -> pd.DataFrame:
    """Spain's active cases by date: as `reported`, and as `modelled` (I + A) under `rates` from `start` on."""
    reported = states(spain, population, min(pd.Timestamp(FIRST), pd.Timestamp(start)), end)
    days = pd.date_range(start, end)
    modelled = apply(spain, rates, population, start, end).simulate().evaluate("I + A", range(len(days)))
    table = pd.DataFrame({"reported": reported["I"] + reported["A"]})
    return table.assign(modelled=modelled.set_axis(days))


def plot(table: pd.DataFrame) -> "Figure":
    """The result of `compare` (the paper's figure 26)."""
    import matplotlib.pyplot as plt
    from matplotlib.dates import DateFormatter
    from matplotlib.figure import Figure

    class ShownOnce(Figure):
        def _repr_mimebundle_(self, **_: Any) -> None:
            plt.close(self)  # a notebook is showing it as a cell's value, so pyplot must not show it again

    inline = "inline" in plt.get_backend().lower()
    figure = plt.figure(figsize=(6.5, 3.6), layout="constrained", FigureClass=ShownOnce if inline else Figure)
    axes = figure.add_subplot(title="Active cases in Spain")
    start = table["modelled"].first_valid_index()
    axes.plot(table["reported"], "o", color="black", markersize=2.5, label="reported")
    axes.plot(table["modelled"], color="#0072B2", label=f"modelled, at China's rates from {start:%d %B}")
    axes.xaxis.set_major_formatter(DateFormatter("%d %b"))
    axes.yaxis.set_major_formatter("{x:,.0f}")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


# The paper's figure 25, at the rates that `identify` finds in China's reports, rounded. Both controls are held.
problem = at_rates(pd.Series({"lam": 0.5945, "f*alpha + U": 0.04496}))

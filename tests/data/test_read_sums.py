"""Several rows for a date: totals, and sums that would mislead. All the counts are made up."""

import warnings

import numpy as np
import pytest
from case_files import read

pytestmark = pytest.mark.filterwarnings("error")


def table(series, as_columns):
    days = [f"2022-05-{13 + k}" for k in range(len(next(iter(series.values()))))]
    if as_columns:
        rows = [f"{k:02},{name},{','.join(map(str, counts))}\n" for k, (name, counts) in enumerate(series.items())]
        return f"code,area,{','.join(days)}\n" + "".join(rows)
    rows = [f"{day},{name},{counts[k]},{k + 0.5}\n" for k, day in enumerate(days) for name, counts in series.items()]
    return "date,area,cases,rate\n" + "".join(rows)


@pytest.mark.parametrize("as_columns", [False, True])
@pytest.mark.parametrize("places", [4, 30])
@pytest.mark.parametrize(
    "totals", ["Total", "Land", "Land North South", "North South", "North", "Total North South", ""]
)
def test_totals_are_found_by_arithmetic(totals, places, as_columns):
    counts = np.random.default_rng(places).integers(5, 300, (places, 5))
    half = places // 2
    sums = {"Total": counts, "Land": counts, "North": counts[:half], "South": counts[half:]}
    series = {name: sums[name].sum(axis=0) for name in totals.split()} | {f"P{k}": row for k, row in enumerate(counts)}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        frame = read(table(series, as_columns))
    assert frame["cases"].tolist() == counts.sum(axis=0).tolist()
    assert not totals or f"`{totals.split()[0]}`" in " ".join(frame.attrs["notes"])
    assert totals.startswith("Total") or any("fractions" not in str(each.message) for each in caught) == bool(totals)


def test_a_total_stands_in_for_withheld_parts():
    with pytest.warns(UserWarning, match="read as missing"):
        assert read(table({"Total": [57, 90], "A": [20, 88], "B": ["*", "<5"]}, False))["cases"].tolist() == [57, 90]


def test_a_total_whose_name_changes():
    text = table({"A": [14, 330, 72], "B": [4, 3, 7], "Total": [18, 333, 79]}, False).replace("Total", "T0tal", 1)
    assert read(text)["cases"].tolist() == [18, 333, 79]


def test_a_sum_by_coincidence_is_kept():
    assert read(table({"A": [1, 2], "B": [2, 4], "C": [3, 6]}, False), columns="cases")["cases"].tolist() == [6, 12]


def test_totals_in_two_columns_at_once():
    cells = {("f", "young"): 3, ("f", "old"): 5, ("m", "young"): 7, ("m", "old"): 11}
    rows = [
        f"2022-05-13,{sex},{age},{sum(n for (s, a), n in cells.items() if sex in (s, 'Both') and age in (a, 'All'))}\n"
        for sex in ("f", "m", "Both")
        for age in ("All", "young", "old")
    ]
    assert read("date,sex,age,n\n" + "".join(rows))["n"].tolist() == [26]


@pytest.mark.parametrize(
    ("header", "first", "second"),
    [
        ("kind,n", "ConfirmedCases", "Deaths"),
        ("kind,n", "new_confirmed", "cum_confirmed"),
        ("Indicator,n", "Beds", "Calls"),
        ("what,Value", "Beds", "Calls"),
    ],
)
def test_rows_that_count_different_things_are_named(header, first, second):
    with pytest.warns(UserWarning, match=f"`{first}` and `{second}`.*different things"):
        read(f"date,{header}\n2022-05-13,{first},40\n2022-05-13,{second},2\n")


def test_a_running_sum_is_named_in_any_language():
    with pytest.warns(UserWarning, match="`nye` and `alt` count different things"):
        read(table({"nye": [4, 6, 9, 5], "alt": [40, 46, 55, 60]}, True))


@pytest.mark.parametrize("order", [[0, 1, 2, 3, 4], [0, 2, 3, 1, 4]])
def test_two_breakdowns_of_the_same_people_are_named(order):
    groups, days = (
        ["F", "M", "young", "adult", "old"],
        [[35, 57, 22, 40, 30], [72, 114, 46, 81, 59], [99, 171, 72, 120, 78]],
    )
    rows = [f"2020-03-0{day},{groups[k]},{counts[k]}\n" for day, counts in enumerate(days, 1) for k in order]
    with pytest.warns(UserWarning, match=r"more than once.*\['F', 'M'\]"):
        read("date,group,cases\n" + "".join(rows))


def test_a_sum_of_rates_and_a_code_for_missing_are_named():
    with pytest.warns(UserWarning, match="fractions under `rate`"):
        read("date,area,cases,rate\n2020-03-01,A,14,1.5\n2020-03-01,B,3,2.5\n")
    with pytest.warns(UserWarning, match="-99 on line 3"):
        read("date,cases\n2020-03-01,14\n2020-03-02,-99\n2020-03-03,33\n")

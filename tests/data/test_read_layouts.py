"""Tables from R, line lists, withheld counts, notes and refusals. All the counts are made up."""

import numpy as np
import pandas as pd
import pytest
from case_files import ISO, NEW_YEAR, check, long, read, wide

import epiocp as ep

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (long("date", "30 January|31 January|1 February"), {}, "no year.*year="),
        (long("date", "28 Feb|29 Feb|1 Mar"), {"year": 2021}, "29 Feb 2021`, which is not a date"),
        (long("day", "0|1|2"), {}, r"`day` holds day numbers \(0, 1, 2\).*pandas.read_csv"),
        (long("week", "2014-52|2014-53|2015-01"), {}, '2014 has no ISO week 53.*weeks="mmwr"'),
        (long("YEAR,WEEK", "2024,40|2024,41|2024,42"), {}, "`YEAR` and `WEEK`.*weeks="),
        (long("YEAR,WEEK", "2024,40|2024,54|2024,42"), ISO, "Line 3 has `2024 54`"),
        (long("week", "202040|202041|202042"), {}, "weeks="),
        (long("period", "2021-11|2021-12|2021-13"), {}, "weeks="),
        (long("season", "2009-10|2010-11|2011-12"), {}, "No dates"),
        (wide("Area and week", "2021-01|2021-02|2021-03"), {}, "weeks or months.*weeks="),
        (long("sent,year,week", "2021-03-01,2021,1|2021-03-01,2021,2|2021-03-09,2021,2"), {}, "`sent` and `year` and"),
        ("date,cases,deaths\n2020-03-13,5,0\n2020-03-14,9,0#\n", {}, "`0#` on line 3.*columns="),
        ("date,cases\n2020-03-13,5\n", {"columns": ["case"]}, "did you mean `cases`"),
        ("date,cases\n2020-03-13,1,234\n2020-03-14,1,500\n", {}, "Line 2 has 3 cells"),
        (long("As of,week", "2023-09-27,1|2023-09-27,2|2023-09-27,3"), {}, "`week`.*no year"),
        ("year,Jan,Feb\n2020,4,5\n2021,1,2\n", {"year": 2020}, "a row for each `year`"),
        ("onset,sex\n2020-03-13,f\n2020-03-14,m\n", {}, "count=True"),
        ("date,cases\n2020-03-13,5\n", {"sheet": "A"}, "no sheets"),
        ("date,cases\n2020-03-13,5\n", {"weeks": "us"}, '"iso" or "mmwr"'),
        ("date,cases\n2020-03-13,5\n", {"year": 20}, "a year such as"),
    ],
)
def test_what_cannot_be_settled_is_refused_with_its_cause(text, options, message):
    with pytest.raises(ep.DataError, match=message):
        read(text, **options)


@pytest.mark.parametrize(
    "text",
    [
        '"cases" "day"\n"2020-12-30" 14 1\n"2020-12-31" 33 2\n"2021-01-01" 72 3\n',
        '"date" "cases"\n"1" 2020-12-30 14\n"2" 2020-12-31 33\n"3" 2021-01-01 72\n',
        "        date cases\n1 2020-12-30    14\n2 2020-12-31    33\n3 2021-01-01    72\n",
        '"cases"\n"2020-12-30" 14\n"2020-12-31" 33\n"2021-01-01" 72\n',
        '"X2020.12.30"\t"X2020.12.31"\t"X2021.01.01"\n"A"\t14\t33\t72\n',
    ],
)
def test_tables_from_r(text):
    check(read(text), NEW_YEAR)


def test_withheld_counts_are_missing_and_named():
    text = "date,cases,deaths\n2020-03-13,5,*\n2020-03-14,9,<5\n2020-03-15,40,6\n2020-03-16,55,X\n"
    with pytest.warns(UserWarning, match=r"`deaths` has `\*`, `<5` and `X`"):
        np.testing.assert_array_equal(read(text)["deaths"], [np.nan, np.nan, 6, np.nan])
    assert read(text, columns=["Cases"]).to_dict("list") == {"cases": [5, 9, 40, 55]}
    with pytest.warns(UserWarning, match="`deaths` was left out as text, though it has `6`"):
        read(text.replace("*", "not yet").replace("X", "pending").replace("<5", "late"))


def test_line_lists():
    text = (
        "id,age,onset,outcome\na,30,14/04/2014,well\nb,41,15/04/2014,dead\nc,7,15/04/2014,well\nd,9,17/04/2014,well\n"
    )
    assert read(text, count=True)["cases"].tolist() == [1, 2, 0, 1]
    assert read(text, {"outcome": "well"}, count=True)["cases"].tolist() == [1, 1, 0, 1]
    assert read("onset\n2014-04-14\n2014-04-14\n2014-04-15\n", count=True)["cases"].tolist() == [2, 1]
    assert read("year,week,sex\n2021,1,f\n2021,3,m\n2021,3,f\n", count=True, **ISO)["cases"].tolist() == [1, 0, 2]
    with pytest.warns(UserWarning, match="1 of the 5 rows have no `onset`"):
        assert read(text + "e,,NA,well\n", count=True)["cases"].sum() == 4
    for plain in (
        text,
        text.replace("7,15", "7,19"),
        "onset,sex,age\n2020-03-13,f,40\n2020-03-13,m,9\n2020-03-16,f,51\n",
    ):
        with pytest.warns(UserWarning, match="count=True"):
            read(plain)


def test_the_notes_say_what_was_done():
    notes = " ".join(
        read("Title\ndate,area,lat,n\n2020-03-13,A,1.5,2\n2020-03-13,B,2.5,3\nSource: us\n").attrs["notes"]
    )
    for part in ("1: Title", "5: Source: us", "`lat`", "summed, over the 2 values of `area`"):
        assert part in notes


def test_cases_on_one_weekday_are_counted_by_week():
    mondays = pd.date_range("2021-01-04", periods=7, freq="7D")
    text = "onset\n" + "".join(f"{day:%Y-%m-%d}\n" for day in mondays.delete(2))
    assert read(text, count=True)["cases"].to_dict() == dict(zip(mondays, [1, 1, 0, 1, 1, 1, 1], strict=True))

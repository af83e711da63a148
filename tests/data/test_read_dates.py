"""Weeks, months, dates in parts and dates without years. All the counts are made up."""

import pandas as pd
import pytest
from case_files import ISO, MMWR, MONDAYS, MONTHS, NEW_YEAR, SUNDAYS, check, long, read, wide

pytestmark = pytest.mark.filterwarnings("error")


ONE_CELL = [
    ("period", "2021-W01|2021-W02|2021-W03", {}, MONDAYS),
    ("period", "2021-W01|2021-W02|2021-W03", MMWR, SUNDAYS),
    ("period", "2021-01|2021-02|2021-03", ISO, MONDAYS),
    ("Jahr-KW", "2021-01|2021-02|2021-03", {}, MONDAYS),
    ("MMWRweek", "202101|202102|202103", {}, SUNDAYS),
    ("epiweek", "2021/1|2021/2|2021/3", MMWR, SUNDAYS),
    ("tydzień", "202101|202102|202103", ISO, MONDAYS),
    ("semana", "1/2021|2/2021|3/2021", MMWR, SUNDAYS),
    ("when", "Week 1 2021|Week 2 2021|Week 3 2021", ISO, MONDAYS),
    ("week", "W1|W2|W3", {**ISO, "year": 2021}, MONDAYS),
    ("week", "52|53|1", {**MMWR, "year": 2014}, "2014-12-21 2014-12-28 2015-01-04"),
    ("week", "2014-52|2014-53|2015-01", MMWR, "2014-12-21 2014-12-28 2015-01-04"),
    ("week", "2021-01-03 - 2021-01-09|2021-01-10 - 2021-01-16|2021-01-17 to 2021-01-23", {}, SUNDAYS),
    ("week", "04/01/2021-10/01/2021|11/01/2021-17/01/2021|18/01/2021-24/01/2021", {}, MONDAYS),
    ("week", "4-10 Jan 2021|11–17 Jan 2021|18 Jan - 24 Jan 2021", {}, MONDAYS),
    ("month", "Nov-21|Dec-21|Jan-22", {}, MONTHS),
    ("month", "202111|202112|202201", {}, MONTHS),
    ("Monat", "11.2021|12.2021|01.2022", {}, MONTHS),
    ("period", "2021-11|2021-12|2022-01", {}, MONTHS),
    ("month", "November|December|January", {"year": 2021}, MONTHS),
    ("date", "30 December|31 December|1 January", {"year": 2020}, NEW_YEAR),
    ("date", "Dec-30|Dec-31|Jan-01", {"year": 2020}, NEW_YEAR),
    ("date", "12/30|12/31|1/1", {"year": 2020}, NEW_YEAR),
    ("Datum", "30.12.|31.12.|01.01.", {"year": 2020}, NEW_YEAR),
    ("date", "12/30/61|12/31/61|1/1/62", {}, "1961-12-30 1961-12-31 1962-01-01"),
    ("date", "12/30/20|12/31/44|1/1/70", {}, "1920-12-30 1944-12-31 1970-01-01"),
    ("date", "12/30/99|12/31/99|1/1/00", {}, "1999-12-30 1999-12-31 2000-01-01"),
]


@pytest.mark.parametrize("layout", [long, wide])
@pytest.mark.parametrize(("heading", "stamps", "options", "dates"), ONE_CELL)
def test_dates_down_a_column_or_across_the_header(layout, heading, stamps, options, dates):
    check(read(layout(heading, stamps), **options), dates)


@pytest.mark.parametrize("title", ["", "Weekly report\nUpdated:,2022-04-01\n\n"])
@pytest.mark.parametrize(
    ("header", "stamps", "options", "dates"),
    [
        ("YEAR,WEEK", "2021,1|2021,2|2021,3", MMWR, SUNDAYS),
        ("iso_week,place,iso_year", "W01,A,2021|W02,A,2021|W03,A,2021", {}, MONDAYS),
        ("YEAR,MMWR-YEAR,MMWR-WEEK", "2020-21,2021,1|2020-21,2021,2|2020-21,2021,3", {}, SUNDAYS),
        (
            "winter,year,week",
            "2009-10,2009,40|2009-10,2009,41|2009-10,2009,42",
            ISO,
            "2009-09-28 2009-10-05 2009-10-12",
        ),
        ("As Of,MMWR Year,MMWR Week", "03/20/2021,2021,1|03/20/2021,2021,2|03/20/2021,2021,3", {}, SUNDAYS),
        ("sent,year,week", "2021-01-20,2021,1|2021-01-27,2021,2|2021-02-03,2021,3", ISO, MONDAYS),
        ("year_week,sent", "2021-01,2021-02-20|2021-02,2021-02-20|2021-03,2021-02-20", ISO, MONDAYS),
        ("date,year,week", "2021-01-04,2021,1|2021-01-11,2021,2|2021-01-18,2021,3", {}, MONDAYS),
        ("As of,date", "2023-09-27,30 Dec|2023-09-27,31 Dec|2023-09-27,1 Jan", {"year": 2020}, NEW_YEAR),
        ("Year,Month", "2021,11|2021,12|2022,1", {}, MONTHS),
        ("año,mes", "2021,noviembre|2021,diciembre|2022,enero", {}, MONTHS),
        ("day,month,year", "30,12,2020|31,12,2020|1,1,2021", {}, NEW_YEAR),
        ("year,month,date", "2020,Dec,30|2020,Dec,31|2021,Jan,1", {}, NEW_YEAR),
        ("year,date", "2020,30 Dec|2020,31 Dec|2021,1 Jan", {}, NEW_YEAR),
        ("month,day", "12,30|12,31|1,1", {"year": 2020}, NEW_YEAR),
    ],
)
def test_dates_over_several_columns(title, header, stamps, options, dates):
    check(read(title + long(header, stamps), **options), dates)


def test_counts_of_a_week_are_not_its_number():
    text = "date,place,cases this week\n2020-03-13,A,4\n2020-03-13,B,9\n"
    assert read(text).to_dict("list") == {"cases this week": [13]}


def test_months_that_could_be_weeks_are_named():
    with pytest.warns(UserWarning, match="read as months.*weeks="):
        check(read(long("period", "2021-01|2021-02|2021-03")), "2021-01-01 2021-02-01 2021-03-01")


def test_week_numbers_against_the_calendar():
    days = pd.date_range("1999-12-26", "2027-01-10", freq="W-SUN")
    # An MMWR week belongs to the year of its Wednesday, and is numbered by that year's Wednesdays.
    rows = [(day.year, (day.day_of_year + 6) // 7) for day in days + pd.Timedelta(days=3)]
    assert read("year,week,n\n" + "".join(f"{y},{w},1\n" for y, w in rows), **MMWR).index.equals(days)
    mondays = days + pd.Timedelta(days=1)
    assert read("week,n\n" + "".join(f"{day:%G%V},1\n" for day in mondays), **ISO).index.equals(mondays)


@pytest.mark.parametrize("order", ["by date", "by place", "newest first"])
def test_missing_years_follow_the_rows(order):
    days = pd.date_range("2019-07-01", periods=330)
    rows = [(day, place) for day in days for place in "AB"]
    rows = sorted(rows, key=lambda row: row[1]) if order == "by place" else rows[:: 1 if order == "by date" else -1]
    text = "date,place,n\n" + "".join(f"{day:%d %b},{place},1\n" for day, place in rows)
    assert read(text, year=2019)["n"].to_dict() == dict.fromkeys(days, 2)


def test_missing_years_over_several_years():
    days = pd.date_range("2019-07-01", periods=800)
    with pytest.warns(UserWarning, match="come round again"):
        assert read("date,n\n" + "".join(f"{day:%d %b},1\n" for day in days), year=2019).index.equals(days)


@pytest.mark.parametrize(
    ("heading", "dates", "options", "period"),
    [
        ("week", MONDAYS, {}, "7D"),
        ("week", SUNDAYS, {}, None),
        ("date", SUNDAYS, MMWR, "7D"),
        ("week ending", SUNDAYS, MMWR, None),
        ("date", MONDAYS, {}, None),
        ("month", MONTHS, {}, "1MS"),
    ],
)
def test_plain_dates_begin_periods_only_if_the_file_says_so(heading, dates, options, period):
    assert read(long(heading, dates.replace(" ", "|")), **options).attrs.get("period") == period


def test_cases_out_of_order_across_new_year_stay_together():
    data = read("id,onset\n1,2 Jan\n2,30 Dec\n3,3 Jan\n4,29 Dec\n", year=2020, count=True)
    assert data["cases"].to_dict() == dict(zip(pd.date_range("2020-12-29", periods=6), [1, 1, 0, 0, 1, 1], strict=True))
    with pytest.warns(UserWarning, match="nearly a year apart"):
        read("id,onset\n1,2 Jan\n2,3 Jan\n3,5 Jan\n4,29 Dec\n", year=2020, count=True)


def test_a_day_of_publication_beside_dates_in_parts_is_ignored():
    data = read("as_of,year,month,day,cases\n2021-04-12,2021,1,1,14\n2021-04-12,2021,1,2,33\n")
    assert data.loc["2021-01-02", "cases"] == 33

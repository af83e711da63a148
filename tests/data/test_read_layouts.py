"""Weeks, dates in parts, line lists, totals, workbooks and large files. All the counts are made up."""

import datetime as dt
import io
import tracemalloc
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import epiocp as ep
from epiocp.data.reading.source import _text

pytestmark = pytest.mark.filterwarnings("error")

ISO, MMWR = {"weeks": "iso"}, {"weeks": "mmwr"}
MONDAYS, SUNDAYS = "2021-01-04 2021-01-11 2021-01-18", "2021-01-03 2021-01-10 2021-01-17"
MONTHS, NEW_YEAR = "2021-11-01 2021-12-01 2022-01-01", "2020-12-30 2020-12-31 2021-01-01"


def read(text, *args, **options):
    return ep.read_cases(io.StringIO(text), *args, **options)


def long(header, stamps):
    return f"{header},cases\n" + "".join(f"{s},{n}\n" for s, n in zip(stamps.split("|"), (14, 33, 72), strict=True))


def wide(corner, stamps):
    return f"{corner},{stamps.replace('|', ',')}\nA,4,3,2\nB,10,30,70\n"


def check(frame, dates):
    assert frame["cases"].to_dict() == dict(zip(pd.to_datetime(dates.split()), (14, 33, 72), strict=True))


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


def test_the_notes_say_what_was_done():
    notes = " ".join(
        read("Title\ndate,area,lat,n\n2020-03-13,A,1.5,2\n2020-03-13,B,2.5,3\nSource: us\n").attrs["notes"]
    )
    for part in ("1: Title", "5: Source: us", "`lat`", "summed, over the 2 values of `area`"):
        assert part in notes


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        if name == "Merged":
            sheet.merge_cells("A2:A3")
    book.save(file)
    return io.BytesIO(file.getvalue())


def test_workbooks():
    first, second = dt.datetime(2022, 5, 3), dt.date(2022, 5, 4)
    cases = [["Cases, by day"], [], [None, "date", "n", "rate"], [None, first, 4, 1.234], [None, second, 9, 2]]
    merged = [["place", "date", "n"], ["A", first, 1], [None, second, 2], ["B", first, 50]]
    frame = ep.read_cases(workbook(About=[["Read me", 2022]], Cases=cases))
    assert frame.to_dict("list") == {"n": [4, 9], "rate": [1.234, 2]}
    assert frame.index[0] == first
    assert ep.read_cases(workbook(Cases=cases, Merged=merged), {"place": "A"}, sheet="merged")["n"].tolist() == [1, 2]
    for sheet, message in [(None, "`Cases` and `Merged`.*sheet="), ("Case", "did you mean `Cases`"), (2, "no sheet 2")]:
        with pytest.raises(ep.DataError, match=message):
            ep.read_cases(workbook(Cases=cases, Merged=merged), sheet=sheet)


def test_an_opendocument_sheet():
    def row(*cells):
        tags = (f'<table:table-cell office:value-type="string" office:string-value="{cell}"/>' for cell in cells)
        return f"<table:table-row>{''.join(tags)}</table:table-row>"

    rows = row("date", "n") + row("2022-05-03", 4) + row("2022-05-04", 9)
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f'<table:table table:name="Cases">{rows}</table:table>')
    assert ep.read_cases(io.BytesIO(file.getvalue()))["n"].tolist() == [4, 9]


def county_rows(days, places):
    counts = np.random.default_rng(0).integers(0, 10**5, (days, places))
    dates = pd.date_range("2020-03-01", periods=days).strftime("%d/%m/%Y")
    return counts, [f'{day},"P, {k}",{n}\n' for day, row in zip(dates, counts, strict=True) for k, n in enumerate(row)]


def test_blocks_give_what_one_pass_would(monkeypatch):
    monkeypatch.setattr(_text, "BLOCK_SIZE", 500)
    counts, rows = county_rows(14, 9)
    rows[60:60] = ["date,place,n\n", "\n"]
    rows[-1] = rows[-1].rpartition(",")[0] + ",\n"
    text = "date,place,n\n" + "".join(rows)
    # Only the last rows show that the day comes first.
    assert read(text + "Source: us\n", {"place": "p, 3"})["n"].tolist() == counts[:, 3].tolist()
    with pytest.warns(UserWarning, match="missing in some"):
        assert read(text)["n"].tolist()[:-1] == counts.sum(axis=1).tolist()[:-1]
    for bad, message in [("13/03/2020,Q\n", "has 2 cells"), ("13/03/2020,Q,1,2\n", "has 4 cells")]:
        with pytest.raises(ep.DataError, match=f"Line 102 {message}"):
            read("date,place,n\n" + "".join([*rows[:100], bad, *rows[100:]]), {"place": "P, 3"})


def test_memory_follows_the_rows_picked(tmp_path, monkeypatch):
    monkeypatch.setattr(_text, "BLOCK_SIZE", 100_000)
    peaks = []
    for days in (15, 15, 100):
        (tmp_path / "big.csv").write_text("date,place,n\n" + "".join(county_rows(days, 1000)[1]))
        tracemalloc.start()
        assert len(ep.read_cases(tmp_path / "big.csv", {"place": "P, 3"})) == days
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]


def test_cases_out_of_order_across_new_year_stay_together():
    data = read("id,onset\n1,2 Jan\n2,30 Dec\n3,3 Jan\n4,29 Dec\n", year=2020, count=True)
    assert data["cases"].to_dict() == dict(zip(pd.date_range("2020-12-29", periods=6), [1, 1, 0, 0, 1, 1], strict=True))
    with pytest.warns(UserWarning, match="nearly a year apart"):
        read("id,onset\n1,2 Jan\n2,3 Jan\n3,5 Jan\n4,29 Dec\n", year=2020, count=True)


def test_a_day_of_publication_beside_dates_in_parts_is_ignored():
    data = read("as_of,year,month,day,cases\n2021-04-12,2021,1,1,14\n2021-04-12,2021,1,2,33\n")
    assert data.loc["2021-01-02", "cases"] == 33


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

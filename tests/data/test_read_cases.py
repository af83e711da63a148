import gzip
import http.server
import io
import threading

import numpy as np
import pandas as pd
import pytest

import epiocp as ep
from epiocp.data.reading.source import _files

pytestmark = pytest.mark.filterwarnings("error")

DATES = pd.to_datetime(["2020-03-11", "2020-03-12", "2020-03-13"]).rename("date")
EXPECTED = pd.DataFrame({"cases": [987, 1234, 1234567], "rate": [0.5, 1.25, 1300.5]}, DATES)
CLEAN = "date,place,cases,rate\n2020-03-11,Île,987,0.5\n2020-03-12,Île,1234,1.25\n2020-03-13,Île,1234567,1300.5\n"
WIDE = 'Province,Country,Lat,3/11/20,3/12/20,3/13/20\nA,X,30.9756,1,2,3\nB,X,,10,20,30\n,"Y, South",-2.5,5,6,7\n'


def read(content, *args, **options):
    return ep.read_cases(io.BytesIO(content.encode() if isinstance(content, str) else content), *args, **options)


def dated(pattern):
    text = CLEAN
    for day in DATES:
        text = text.replace(f"{day:%Y-%m-%d}", day.strftime(pattern))
    return text


EUROPEAN = (
    "date;place;cases;rate\n11.03.2020;Île;987;0,5\n12.03.2020;Île;1.234;1,25\n13.03.2020;Île;1.234.567;1.300,5\n"
)
SAME = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "decomposed accents": CLEAN.replace("Î", "I\u0302"),
    **{f"line end {end!r}": CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", ",\n", "\n,,,\n")},
    **{f"separator {mark!r}": CLEAN.replace(",", mark) for mark in (";", "\t", "|", " , ", "  ")},
    "separator named": "sep=;\n" + EUROPEAN,
    "decimal commas": EUROPEAN,
    "spaces in numbers": EUROPEAN.replace("1.234.567", "1\u202f234 567").replace("1.234", "1\xa0234"),
    "commas in numbers": CLEAN.replace("1234567", '"1,234,567"').replace("1234", '"1,234"'),
    "lakhs": CLEAN.replace("1234567", '"12,34,567"'),
    "exponent": CLEAN.replace("1234567", "1.234567E+06"),
    "title": "Cases, by day\nUpdated:,2020-04-01\nFrom,2020-03-11,to,2020-03-13\n\n" + CLEAN,
    "padded title": "Cases by day,,,\n,,,\n" + CLEAN,
    "units": CLEAN.replace("rate\n", "rate\n,,people,per day\n"),
    "footnotes": CLEAN + "\nSource: the ministry, 2020\n* provisional,,,\nTotal,,1236788,1302.25\n",
    "header again": CLEAN.replace("2020-03-13", "date,place,cases,rate\n2020-03-13"),
    "row numbers": "".join(f"{k or ''},{line}\n" for k, line in enumerate(CLEAN.splitlines())),
    "newest first": "\n".join([CLEAN.splitlines()[0], *CLEAN.splitlines()[:0:-1]]),
    **{
        pattern: dated(pattern)
        for pattern in (
            *("%d/%m/%Y", "%m/%d/%y", "%Y%m%d", "%Y/%m/%d", "%d-%b-%y", '"%B %d, %Y"', "%a %d %b %Y", "%d mars %Y"),
            *("%Y-%m-%dT23:30:00-05:00", "%m/%d/%Y 6:00 PM"),
        )
    },
}


@pytest.mark.parametrize("name", SAME)
def test_variants_give_the_same_frame(name):
    pd.testing.assert_frame_equal(read(SAME[name], {"place": "Île"}), EXPECTED)
    pd.testing.assert_frame_equal(read(SAME[name]), EXPECTED)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("date,n\n01/02/2020,1\n02/02/2020,2\n", "`01/02/2020` on line 2.*dayfirst=True"),
        ("place,1/2/20,1/3/20\nA,1,2\n", "dayfirst=True"),
        ("date,n\n13/02/2020,1\n02/14/2020,2\n", "two orders"),
        ("date,n\n20/03/11,1\n20/03/12,2\n20/03/13,2\n", "year of two digits"),
        ("date;n\n2020-03-01;1.234\n2020-03-02;2.500\n", "`1.234` on line 2.*decimal="),
        ("date,n,x\n2020-03-01,987,0.5\n2020-03-02,1.234,0.5\n", "decimal="),
        ("date;n\n2020-03-01;1.5\n2020-03-02;2,5\n", "disagree on the decimal mark"),
        ("onset,report,n\n2020-03-01,2020-03-04,1\n", 'date="onset"'),
        (CLEAN.replace("987", "98²"), "on line 2, which is not a number"),
        (CLEAN.replace("987", "inf"), "`inf` on line 2"),
        (CLEAN.replace("2020-03-11", "2020-02-31"), "Line 2 has `2020-02-31`"),
        (CLEAN.replace("2020-03-13", "Marhc 13 2020"), "Line 4 has `Marhc"),
        (CLEAN.replace("2020-03-12", ""), "Line 3 has nothing"),
        (CLEAN.replace("1234567", "1,234,567"), "Line 4 has 6 cells"),
        (CLEAN[:-12], "Line 4 has 3 cells"),
        (CLEAN.replace("Île,987", '"Île,987'), "quotation mark on line 2"),
        (CLEAN.replace("rate", "cases"), "`cases` 2 times"),
        (CLEAN.partition("\n")[2], "no row of column names"),
        (WIDE.replace("3/12/20", "3/32/20"), "`3/32/20` stands among the dates"),
        (WIDE.replace("3/12/20", "03/11/2020"), "more than one column for 2020-03-11"),
        (WIDE.replace(",20,", ",2O,"), "`2O` on line 3"),
        ("date,n\n43901,1\n43902,2\n", "serial numbers"),
        ("date,n\n", "no rows"),
        ("", "no rows"),
        ("<!DOCTYPE html><html>", "web page"),
        (b"PK\x03\x04...", "spreadsheet"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "damaged"),
    ],
)
def test_doubtful_files_are_refused_with_the_cause(content, message):
    with pytest.raises(ep.DataError, match=message):
        read(content)


def test_arguments_settle_what_is_ambiguous():
    text = "date;n\n01/02/2020;1.234\n"
    assert read(text, dayfirst=True, decimal=",")["n"].to_dict() == {pd.Timestamp("2020-02-01"): 1234}
    assert read(text, dayfirst=False, decimal=".")["n"].to_dict() == {pd.Timestamp("2020-01-02"): 1.234}
    assert read("onset,report,n\n2020-03-01,2020-03-04,1\n", date="report").index[0].day == 4
    with pytest.raises(ep.DataError, match="dayfirst=False, `13/03/2020` on line 4"):
        read(dated("%d/%m/%Y"), dayfirst=False)


def test_the_rest_of_the_file_settles_the_order_of_dates():
    assert read("date,c,n\n01/02/2020,A,1\n13/02/2020,B,2\n", {"c": "A"}).index[0].month == 2
    assert read("date,ymd,n\n01/02/2020,20200102,1\n").index[0].month == 1


def test_weeks_and_months_are_dated_by_their_first_day():
    assert read("week,n\n2020-W10,1\n2020-W11,2\n").index[0] == pd.Timestamp("2020-03-02")
    assert read("month,n\n2020-03,1\n2020-04,2\n").index[1] == pd.Timestamp("2020-04-01")


def test_legacy_encodings():
    content = "date,случаи\n2020-03-01,4\n".encode("cp1251")
    assert list(read(content, encoding="cp1251")) == ["случаи"]
    with pytest.warns(UserWarning, match="encoding="):
        assert read(content).iloc[0, 0] == 4


def test_dates_as_columns():
    assert read(WIDE, {"Country": "X"})["cases"].to_dict() == dict(zip(DATES, [11, 22, 33], strict=True))
    assert read(WIDE, {"Country": "Y, South"})["cases"].tolist() == [5, 6, 7]
    assert read(WIDE, {"Province": None})["cases"].tolist() == [5, 6, 7]
    dressed = (
        "Cases\n" + WIDE.replace("20\nA", "20\n,,(degrees),,,\n,,-,-,-,-\nA") + "Total,,,16,28,40\nSource: us, 2020\n"
    )
    assert read(dressed)["cases"].tolist() == [16, 28, 40]


def test_where_picks_and_rows_are_summed():
    text = "dep,iso,date,n\n01,NA,2020-03-01,1\n2A,FR,2020-03-01,20\n75,FR,2020-03-01,300\n"
    picks = [({"dep": 1}, 1), ({"dep": "01"}, 1), ({"iso": "NA"}, 1), ({"ISO": "fr"}, 320), ({"dep": [1, 75]}, 301)]
    for where, total in [*picks, (None, 321)]:
        assert read(text, where).to_dict("list") == {"n": [total]}
    for where, message in [
        ({"depp": 1}, "did you mean `dep`"),
        ({"iso": "FRA"}, "did you mean `FR`"),
        ({"dep": 1, "iso": "FR"}, "at once"),
        ("FR", "must be a dict"),
    ]:
        with pytest.raises(ep.DataError, match=message):
            read(text, where)


def test_missing_is_not_zero():
    assert read("date,n\n2020-03-01,\n2020-03-02,n/a\n2020-03-03,0\n")["n"].isna().tolist() == [True, True, False]
    with pytest.warns(UserWarning, match="missing in some of the rows summed for 2020-03-01"):
        frame = read("date,c,n\n2020-03-01,A,\n2020-03-01,B,2\n2020-03-02,A,1\n2020-03-02,B,2\n")
    np.testing.assert_array_equal(frame["n"], [np.nan, 3])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("2020-03-01,A,1\n2020-03-01,A,1\n", "Line 3 repeats"),
        ("2020-03-01 09:00,A,1\n2020-03-01 18:00,A,2\n", "second report"),
        ("2020-03-01,A,1\n2020-03-02,A,2\n2020-03-02,A,3\n", "Line 4 is a second report"),
        ("2020-03-01,A,1\nDeaths\ndate,group,n\n2020-03-01,A,2\n", "Line 5 is a second report"),
        ("2020-03-01,confirmed,9\n2020-03-01,new_deaths,1\n", "`confirmed` and `new_deaths` count different things"),
        ("2020-03-01,A,1\n2020-03-01,World,5\n", "`World` look like totals"),
        ("".join(f"2020-03-0{d},{k},{n * d}\n" for d in (1, 2, 3) for k, n in enumerate([9, 4, 5])), "`0` look like"),
    ],
)
def test_double_counting_is_named(rows, message):
    with pytest.warns(UserWarning, match=message):
        read("date,group,n\n" + rows)


@pytest.mark.parametrize(
    ("rows", "message"), [("Cases,10,20\nDeaths,1,2\n", "different things"), ("A,10,20\nA,1,2\n", "second report")]
)
def test_misleading_sums_are_named_with_dates_as_columns(rows, message):
    with pytest.warns(UserWarning, match=message):
        assert read("what,3/13/20,3/14/20\n" + rows)["cases"].tolist() == [11, 22]


@pytest.mark.parametrize("whole", ["All ages", "Both sexes", "Todos", "National"])
def test_a_row_for_everybody_is_counted_once(whole):
    assert read(f"date,who,n\n2020-03-01,{whole},10\n2020-03-01,A,7\n2020-03-01,B,3\n")["n"].tolist() == [10]


def test_a_place_without_a_row_is_named_if_its_counts_are_cumulative():
    rows = "date,place,n\n2020-03-01,A,{}\n2020-03-01,B,7\n2020-03-02,A,12\n2020-03-03,A,15\n2020-03-03,B,9\n"
    with pytest.warns(UserWarning, match="`B` has no row for 2020-03-02"):
        read(rows.format(10))
    assert read(rows.format(20))["n"].tolist() == [27, 12, 24]


@pytest.mark.parametrize(
    "text",
    [
        "date,cases\n2020-03-01,10\ndate,deaths\n2020-03-01,1\n",
        "Cases,3/13/20,3/14/20\nA,10,20\nDeaths,3/13/20,3/14/20\nA,1,2\n",
        "place,3/13/20,3/14/20\nA,10,20\nplace,3/15/20,3/16/20\nA,1,2\n",
        "place,20200313,20200314\nA,10,20\nplace,20200315,20200316\nA,1,2\n",
    ],
)
def test_a_second_table_is_not_added_to_the_first(text):
    with pytest.raises(ep.DataError, match="second table begins on line 3"):
        read(text)


@pytest.mark.parametrize(("week", "monday"), [("03", "2021-01-18"), ("14", "2021-04-05")])
def test_a_heading_tells_weeks_from_months(week, monday):
    with pytest.warns(UserWarning, match='read as ISO weeks.*weeks="mmwr"'):
        assert read(f"year_week,n\n2021-{week},1\n2021-{int(week) + 1:02},2\n").index[0] == pd.Timestamp(monday)


def test_days_and_months_that_a_spreadsheet_swapped():
    rows = "date,n\n{},1\n{},2\n13/03/2020,3\n14/03/2020,4\n"
    with pytest.raises(ep.DataError, match="`2020-11-03` on line 2 seems to stand for 2020-03-11"):
        read(rows.format("2020-11-03", "2020-12-03"))
    assert read(rows.format("2020-03-11", "2020-03-12")).index.day.tolist() == [11, 12, 13, 14]


def test_paths_and_the_size_limit(tmp_path, monkeypatch):
    path = tmp_path / "cases.csv"
    with pytest.raises(ep.DataError, match=r"cases\.csv.*cannot be opened"):
        ep.read_cases(path)
    path.write_text(CLEAN, encoding="utf-8")
    pd.testing.assert_frame_equal(ep.read_cases(str(path)), EXPECTED)
    monkeypatch.setattr(_files, "MAX_BYTES", 1000)
    for content in (CLEAN.encode() * 20, gzip.compress(CLEAN.encode() * 20)):
        path.write_bytes(content)
        with pytest.raises(ep.DataError, match="larger than the limit"):
            ep.read_cases(path)


def test_urls(monkeypatch):
    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            body = CLEAN.replace("Île", "Тверь").encode("cp1251") if self.path == "/declared" else CLEAN.encode()
            known = ("/Espa%C3%B1a%20.csv?a=%2F", "/cases.csv", "/declared", "/huge", "/cut")
            self.send_response(206 if self.path == "/part" else 200 if self.path in known else 404)
            self.send_header("Content-Type", "text/csv; charset=windows-1251")
            self.send_header("Content-Range", f"bytes 0-{len(body) - 1}/{len(body) + 3}")
            self.send_header("Content-Length", str({"/huge": 10**10, "/cut": 500}.get(self.path, len(body))))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *args):
            pass

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        base = f"http://127.0.0.1:{server.server_port}"
        try:
            for path, place in [("cases.csv", "Île"), ("España .csv?a=%2F", "Île"), ("declared", "Тверь")]:
                pd.testing.assert_frame_equal(ep.read_cases(f"{base}/{path}", {"place": place}), EXPECTED)
            faults = [("absent", "404"), ("huge", "limit of 500 MB"), ("cut", "broke off"), ("part", "broke off")]
            for path, message in faults:
                with pytest.raises(ep.DataError, match=message):
                    ep.read_cases(f"{base}/{path}")
            with pytest.raises(ep.DataError, match="must begin with http"):
                ep.read_cases(base.replace("http", "ftp"))
        finally:
            server.shutdown()


@pytest.mark.parametrize(
    ("file", "where", "day", "column", "value"),
    [
        ("countries-aggregated.csv", {"Country": "China"}, "2020-03-22", "Confirmed", 81_435),
        ("countries-aggregated.csv", {"Country": "China"}, "2020-03-22", "Recovered", 72_362),
        ("countries-aggregated.csv", {"Country": "China"}, "2020-03-22", "Deaths", 3_274),
        ("wild/jhu_wide_confirmed_global.csv", {"Province/State": "Hubei"}, "2020-02-13", "cases", 48_206),
        ("wild/jhu_wide_confirmed_global.csv", {"Country/Region": "Korea, South"}, "2020-03-01", "cases", 3_736),
        ("wild/italy_dpc_national_2020.csv", None, "2020-03-21", "totale_casi", 53_578),
        ("wild/france_spf_hospital_semicolon.csv", {"sexe": 0, "dep": 75}, "2020-04-06", "hosp", 3_119),
        ("wild/south_africa_dsfsi_dayfirst.csv", None, "2020-04-01", "GP", 645),
    ],
)
def test_published_files(real_data, file, where, day, column, value):
    assert ep.read_cases(real_data / file, where).loc[day, column] == value


def test_published_corrections_are_kept(real_data):
    def change(country, day):
        return ep.read_cases(real_data / "countries-aggregated.csv", {"Country": country})["Confirmed"].diff()[day]

    assert (change("China", "2020-02-13"), change("Spain", "2020-04-24")) == (15_136, -10_034)

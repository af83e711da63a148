"""Small made-up files of counts, and the dates that they should be read with."""

import io

import pandas as pd

import epiocp as ep

ISO = {"weeks": "iso"}
MMWR = {"weeks": "mmwr"}
MONDAYS = "2021-01-04 2021-01-11 2021-01-18"
SUNDAYS = "2021-01-03 2021-01-10 2021-01-17"
MONTHS = "2021-11-01 2021-12-01 2022-01-01"
NEW_YEAR = "2020-12-30 2020-12-31 2021-01-01"


def read(text, *args, **options):
    return ep.read_cases(io.StringIO(text), *args, **options)


def long(header, stamps):
    """A row for each of three dates, which `stamps` has with `|` between them."""
    return f"{header},cases\n" + "".join(f"{s},{n}\n" for s, n in zip(stamps.split("|"), (14, 33, 72), strict=True))


def wide(corner, stamps):
    """The same counts with the dates as headings, divided between two places."""
    return f"{corner},{stamps.replace('|', ',')}\nA,4,3,2\nB,10,30,70\n"


def check(frame, dates):
    """That a frame has the counts of `long` and `wide`, on these dates."""
    assert frame["cases"].to_dict() == dict(zip(pd.to_datetime(dates.split()), (14, 33, 72), strict=True))

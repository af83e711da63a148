"""Files that are read in several blocks. All the counts are made up."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from case_files import read

import epiocp as ep
from epiocp.data.reading.source import _text

pytestmark = pytest.mark.filterwarnings("error")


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

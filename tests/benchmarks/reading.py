"""CPU time and peak memory of `read_cases` on a made-up national file, beside `pandas.read_csv`.

python tests/benchmarks/reading.py [megabytes] [reader ...]
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import epiocp as ep

DAYS, ROW_BYTES = 1100, 37.7
READERS = {
    "pandas": pd.read_csv,
    "one place": lambda path: ep.read_cases(path, where={"place": "P5"}),
    "all places": ep.read_cases,
}


def write(path, megabytes):
    random, places = np.random.default_rng(0), round(megabytes * 1e6 / DAYS / ROW_BYTES)
    with path.open("w") as file:
        file.write("date,place,state,cases,deaths\n")
        for day in pd.date_range("2020-01-01", periods=DAYS).strftime("%Y-%m-%d"):
            counts = zip(
                random.integers(0, 10**6, places).tolist(), random.integers(0, 5000, places).tolist(), strict=True
            )
            file.writelines(f"{day},P{k},Somewhere,{cases},{deaths}\n" for k, (cases, deaths) in enumerate(counts))


def measure(reader, path):
    start = time.process_time()
    READERS[reader](path)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    print(f"{reader:>12}: {time.process_time() - start:6.2f} s, {peak:5.0f} MB")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        measure(*sys.argv[2:])
    else:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "cases.csv"
            write(path, float(sys.argv[1]) if sys.argv[1:] else 49)
            print(f"{path.stat().st_size / 1e6:.0f} MB", flush=True)
            for reader in sys.argv[2:] or READERS:  # each in a process of its own, whose peak is then the reader's
                subprocess.run([sys.executable, __file__, "--measure", reader, path], check=True)

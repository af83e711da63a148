"""How often 95% intervals hold the truth, on simulated outbreaks under each noise.

python tests/benchmarks/coverage_of_intervals.py [outbreaks] [days between reports] [name to estimate ...]
"""

import sys
import warnings
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))
from outbreaks import NOISES, coverage

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    outbreaks, step = (int(text) for text in [*sys.argv[1:3], *["200", "7"][len(sys.argv[1:3]) :]])
    for noise in NOISES:
        hits = coverage(noise, np.arange(0, 92, step), sys.argv[3:] or ["beta", "gamma"], outbreaks)
        print(f"{noise:>18}: {hits.to_dict()} of {outbreaks}", flush=True)

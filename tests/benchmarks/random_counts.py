"""Solve seeded random problems, check each answer with SciPy, and print the counts by outcome as Markdown.

"infeasible" means that the solver said so and no constant policy contradicts it.
"""

import argparse
import multiprocessing
import os
import statistics
import sys
import time
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from worker import ENVIRONMENT

sys.path.append(str(Path(__file__).resolve().parents[1]))

from parts import table
from random_problems import SOUND, draw, outcome


def run(seed, time_limit):
    began = time.process_time()
    try:
        kind, detail = outcome(seed, time_limit)
    except Exception as error:  # one crash must not lose the other counts
        place = traceback.extract_tb(error.__traceback__)[-1]
        kind, detail = "crashed", f"{error!r} at {Path(place.filename).name}:{place.lineno}"
    seconds, drawn = time.process_time() - began, draw(seed)
    print(f"{seed}: {kind} in {seconds:.1f} s; {drawn}; {detail}", file=sys.stderr, flush=True)
    return seed, kind, drawn.name, str(drawn), " ".join(detail.split())[:160], seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=500, help="default: 500")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--seeds", type=int, nargs="+", help="only these")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--time-limit", type=float, default=60, help="seconds for each solve; default: 60")
    options = parser.parse_args()
    if options.count < 1 or options.workers < 1:
        parser.error("the count and --workers must be at least 1")
    seeds = options.seeds or range(options.first, options.first + options.count)
    os.environ.update(ENVIRONMENT)
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        results = list(pool.map(partial(run, time_limit=options.time_limit), seeds))

    counts = Counter((kind, family) for _, kind, family, *_ in results)
    kinds, families = Counter(result[1] for result in results), list(dict.fromkeys(result[2] for result in results))
    rows = [[kind, total, *(counts[kind, family] for family in families)] for kind, total in kinds.most_common()]
    seconds = [result[-1] for result in results]
    note = f"With its checks, the median takes {statistics.median(seconds):.1f} CPU s, and the most {max(seconds):.0f}."
    table(f"{len(results)} random problems", ["Outcome", "All", *families], rows, note)
    if faults := [[seed, kind, text, detail] for seed, kind, _, text, detail, _ in results if kind not in SOUND]:
        table("Not verified", ["Seed", "Outcome", "Problem", "Particulars"], faults)


if __name__ == "__main__":
    main()

"""Each contender in a warm process of its own, on one thread. Requests and answers are lines of JSON."""

import importlib
import json
import os
import resource
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
_THREADS = ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMEXPR")
ENVIRONMENT = os.environ | {f"{library}_NUM_THREADS": "1" for library in _THREADS}
ENVIRONMENT |= {"VECLIB_MAXIMUM_THREADS": "1", "MPLBACKEND": "Agg", "TQDM_DISABLE": "1"}
_MODULES = {"epiocp": "ours", "Opti": "peer_opti", "yapss": "peer_yapss"}


class Worker:
    """`worker(function, **arguments)` returns the `result`, its `wall` and `cpu` seconds and the `peak` MB so far."""

    def __init__(self, side, python=sys.executable):
        self.side = side
        self._process = subprocess.Popen(
            [python, __file__, side], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=ENVIRONMENT
        )

    def __call__(self, function, **arguments):
        print(json.dumps([function, arguments]), file=self._process.stdin, flush=True)
        line = self._process.stdout.readline()
        if not line:
            raise SystemExit(f"The process of {self.side} ended during {function}({arguments}); see its error above.")
        return json.loads(line)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._process.kill()
        self._process.communicate()


def peak_megabytes():
    # On Linux, getrusage also counts what the parent held when it forked.
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def _prepare(side, module, function, arguments):
    """The call to be timed. A peer's guess and scales are made here, off the clock."""
    if function == "versions":
        return lambda: {name: importlib.import_module(name).__version__ for name in arguments["packages"]}
    if side == "epiocp":
        return partial(getattr(module, function), **arguments)
    from equations import SPECS, start

    name = arguments.pop("name")
    return partial(
        getattr(module, function), SPECS[name], start(name, arguments["settings"].get("effort")), **arguments
    )


def _serve(side):
    # Whatever a solver prints must stay out of the answers.
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    module = importlib.import_module(_MODULES[side])
    for line in sys.stdin:
        call = _prepare(side, module, *json.loads(line))
        wall, cpu = time.perf_counter(), time.process_time()
        result = call()
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        print(
            json.dumps({"result": result, "wall": wall, "cpu": cpu, "peak": peak_megabytes()}), file=answers, flush=True
        )


if __name__ == "__main__":
    _serve(sys.argv[1])

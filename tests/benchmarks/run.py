"""Time epiocp against yapss and hand-written collocation on casadi.Opti, and print Markdown tables.

A time runs from stating the problem to its cost, in a warm process on one thread. epiocp has its default options
and verifies its answer. A tuned peer is given its guess, scales and mesh for nothing, and verifies nothing.
"""

import argparse
import os
import platform
import subprocess
import sys
import venv
from contextlib import ExitStack
from pathlib import Path

# The reference optima are in the folder above.
sys.path.append(str(Path(__file__).resolve().parents[1]))

import parts
import tuning
from worker import ROOT, Worker

PARTS = ("problems", "groups", "untuned", "sweep", "infeasible", "linearity", "import")
YAPSS = "yapss==0.2.3"


def yapss_python():
    """The interpreter of yapss's own environment, made on first use: it pins an older CasADi than ours."""
    folder = ROOT / ".peers" / YAPSS.replace("==", "-")
    python, ready = folder / "bin" / "python", folder / "ready"
    if not ready.exists():
        print(f"Installing {YAPSS} in {folder}", file=sys.stderr)
        venv.create(folder, with_pip=True, clear=True, symlinks=True)
        if subprocess.run([python, "-m", "pip", "install", "--quiet", YAPSS], stdout=sys.stderr).returncode:
            raise SystemExit(f"{YAPSS} could not be installed. Name an interpreter that has it with --yapss-python.")
        ready.touch()
    return python


def describe(workers, clock):
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    processor = next((line.split(":")[1].strip() for line in lines if "model name" in line), platform.processor())
    gigabytes = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e9
    rows = [
        ["Hardware", f"{processor}, {os.cpu_count()} cores, {gigabytes:.0f} GB"],
        ["System", f"{platform.system()} {platform.machine()}, Python {platform.python_version()}"],
        ["Clock", f"{clock}, one thread; load average {os.getloadavg()[0]:.1f} at the start"],
    ]
    for side, worker in workers.items():
        packages = [*([] if side == "Opti" else [side]), "casadi", "numpy", "scipy"]
        versions = worker("versions", packages=packages)["result"]
        rows.append([side, ", ".join(f"{package} {version}" for package, version in versions.items())])
    parts.table("Hardware and versions", ["", ""], rows)


def arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, help="default: all")
    parser.add_argument("--problems", nargs="+", choices=parts.SEVEN, help="alone, it implies --parts problems")
    parser.add_argument("--repeats", type=int, default=7, help="default: 7; the slow parts take at most 3")
    parser.add_argument("--clock", choices=("wall", "cpu"), default="wall", help="cpu is steadier on a busy machine")
    parser.add_argument("--yapss-python", type=Path, help="an interpreter with yapss; default: one made in .peers/")
    parser.add_argument("--tune", action="store_true", help="first search for the peers' settings and save them")
    options = parser.parse_args()
    if options.repeats < 1:
        parser.error("--repeats must be at least 1")
    if options.yapss_python and not options.yapss_python.is_file():
        parser.error(f"there is no interpreter at {options.yapss_python}")
    options.parts = options.parts or (["problems"] if options.problems else PARTS)
    return options


def main():
    options = arguments()
    chosen, clock, few = set(options.parts), options.clock, min(options.repeats, 3)
    names = options.problems or parts.SEVEN
    pythons = {"epiocp": sys.executable, "Opti": sys.executable}
    if chosen & {"problems", "groups", "untuned"}:
        pythons["yapss"] = options.yapss_python or yapss_python()

    with ExitStack() as stack:
        workers = {side: stack.enter_context(Worker(side, python)) for side, python in pythons.items()}
        if options.tune:
            for name in names * ("problems" in chosen) + [parts.GROUPS] * ("groups" in chosen):
                for side in parts.PEERS:
                    tuning.tune(workers[side], name, parts.REFERENCES[name])
            if "sweep" in chosen:
                tuning.tune_sweep(workers["Opti"], "sqeiar", parts.BETAS, parts.sweep_references(workers))

        describe(workers, clock)
        if "problems" in chosen:
            parts.problems(workers, names, options.repeats, clock)
        if "groups" in chosen:
            parts.problems(workers, [parts.GROUPS], few, clock)
            parts.memory(pythons)
        if "untuned" in chosen:
            parts.untuned(workers, options.problems or [*names, parts.GROUPS], clock)
        if "sweep" in chosen:
            parts.sweep(workers, few, clock)
    if "infeasible" in chosen:
        parts.infeasible(few, clock)
    if "linearity" in chosen:
        parts.linearity(few, clock)
    if "import" in chosen:
        parts.imports(options.repeats, clock)


if __name__ == "__main__":
    main()

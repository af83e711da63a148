"""Progress on long work, where somebody is watching: in a terminal or a notebook, but not in a log."""

from __future__ import annotations

import sys
import threading
import time
from importlib.util import find_spec
from typing import Any, Self

QUIET_SECONDS = 2.0


def progress_bar(hidden: bool, **options: Any) -> Any:
    """A tqdm bar that clears itself away."""
    from tqdm import tqdm

    notebook = hasattr(sys.modules["IPython"].get_ipython(), "kernel") if "IPython" in sys.modules else False
    watched = notebook or (sys.stderr is not None and sys.stderr.isatty())
    if notebook and find_spec("ipywidgets"):
        from tqdm.notebook import tqdm
    stream = sys.stdout if notebook else sys.stderr  # a notebook shows stderr as an error
    return tqdm(leave=False, disable=hidden or not watched, file=stream, **options)


def _in_a_worker() -> bool:
    processes = sys.modules.get("multiprocessing")
    child = processes is not None and processes.parent_process() is not None
    return child or threading.current_thread() is not threading.main_thread()


class Ticker:
    """One line that is rewritten as work of unknown length goes on. Quick work loads and shows nothing."""

    def __init__(self, hidden: bool) -> None:
        self._hidden = hidden
        self._began = time.perf_counter()
        self._bar: Any = None

    def show(self, text: str) -> None:
        seconds = time.perf_counter() - self._began
        if seconds >= QUIET_SECONDS:
            if self._bar is None:
                self._bar = progress_bar(self._hidden or _in_a_worker(), bar_format="{desc}")
            self._bar.set_description_str(f"Solving for {seconds:.0f} s: {text}")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

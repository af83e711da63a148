"""Progress on long work, where somebody is watching: in a terminal or a notebook, but not in a log."""

from __future__ import annotations

import sys
import threading
import time
from importlib.util import find_spec
from typing import Any, Self

QUIET_SECONDS = 2.0  # work that is quicker than this shows no progress


def progress_bar(hidden: bool, **options: Any) -> Any:
    """A tqdm bar that clears itself away."""
    from tqdm import tqdm

    in_notebook = _in_a_notebook()
    in_terminal = sys.stderr is not None and sys.stderr.isatty()
    if in_notebook and find_spec("ipywidgets"):
        from tqdm.notebook import tqdm
    stream = sys.stdout if in_notebook else sys.stderr  # a notebook shows stderr as an error
    is_watched = in_notebook or in_terminal
    return tqdm(leave=False, disable=hidden or not is_watched, file=stream, **options)


def _in_a_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _in_a_worker() -> bool:
    multiprocessing = sys.modules.get("multiprocessing")
    in_child_process = multiprocessing is not None and multiprocessing.parent_process() is not None
    return in_child_process or threading.current_thread() is not threading.main_thread()


class Ticker:
    """One line that is rewritten as work of unknown length goes on. Quick work loads and shows nothing."""

    def __init__(self, hidden: bool) -> None:
        self._hidden = hidden
        self._began = time.perf_counter()
        self._bar: Any = None

    def show(self, text: str) -> None:
        seconds = time.perf_counter() - self._began
        if seconds < QUIET_SECONDS:
            return
        if self._bar is None:
            self._bar = progress_bar(hidden=self._hidden or _in_a_worker(), bar_format="{desc}")
        self._bar.set_description_str(f"Solving for {seconds:.0f} s: {text}")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

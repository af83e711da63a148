"""Where the command's results go: a terminal, which may be closed or lack some characters, and files."""

from __future__ import annotations

import io
import os
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from .._errors import DataError
from ..results.storage._files import as_path, write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DPI = 150
_SUFFIXES = {
    "--plot": (".png", ".pdf", ".svg", ".eps", ".ps", ".jpg", ".jpeg", ".tif", ".tiff", ".webp"),
    "--csv": (".csv", ".txt"),
}


class _SafeStream:
    """A text stream that escapes what it cannot encode, and falls silent when it cannot be written."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream or io.StringIO()
        self.fault: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        encoding = self._stream.encoding or "utf-8"
        escaped = text.encode(encoding, "backslashreplace").decode(encoding)
        self._attempt(self._stream.write, escaped)
        self.flush()  # keeps results and warnings in order
        return len(text)

    def flush(self) -> None:
        self._attempt(self._stream.flush)

    def _attempt(self, action: Callable[..., Any], *args: Any) -> None:
        try:
            action(*args)
        except OSError as error:
            # A reader that has left, as `head` does, is no fault, and the files are still wanted.
            self.fault = None if isinstance(error, BrokenPipeError) else error
            with suppress(OSError), open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())  # or Python's last flush fails too


def complain(kind: str, message: object) -> None:
    one_line = " ".join(str(message).split())
    print(f"epiocp: {kind}: {one_line}", file=sys.stderr)


def table(rows: Iterable[Iterable[Any]]) -> str:
    """Columns aligned on the left, which pandas does not offer."""
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
    return "\n".join(lines)


@contextmanager
def terminal() -> Iterator[_SafeStream]:
    """Make printing safe, and show each distinct warning as one line. Yields the standard output."""
    seen: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            complain("warning", message)

    out = _SafeStream(sys.stdout)
    with redirect_stdout(out), redirect_stderr(_SafeStream(sys.stderr)), warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        # Some libraries' deprecations are UserWarnings too. They concern other libraries, not the user.
        warnings.filterwarnings("ignore", category=DeprecationWarning)
        warnings.showwarning = show
        yield out


def check_outputs(given: Mapping[str, str | None], source: str) -> dict[str, Path]:
    """The path for each option that has one, once it is known that it can be written and harms nothing."""
    paths: dict[str, Path] = {}
    users: dict[str, str] = {}  # by real path, what the file is for
    if source.lower().endswith(".py"):
        users[os.path.realpath(os.path.expanduser(source))] = "the problem"
    for option, text in given.items():
        if text is None:
            continue
        paths[option] = as_path(os.path.expanduser(text), f"The file for {option}")
        target = os.path.realpath(paths[option])
        if target in users:
            raise DataError(f"{option} `{text}` would overwrite the file of {users[target]}. Give another name.")
        users[target] = option
        if reason := _why_unwritable(option, text, Path(target)):
            raise DataError(f"{option} `{text}` cannot be written: {reason}.")
    return paths


def _why_unwritable(option: str, text: str, target: Path) -> str | None:
    """`text` is the name as it was typed, and `target` the file that it leads to."""
    try:
        if text.endswith(("/", os.sep)) or (target.exists() and not target.is_file()):
            return "it is a folder or a device. Give the name of a file"
        if option in _SUFFIXES and Path(text).suffix.lower() not in _SUFFIXES[option]:
            return f"its format is unknown. End the name with one of {', '.join(_SUFFIXES[option])}"
        if target.suffix.lower() == ".py":
            return "it is the name of a Python file"
        if not target.parent.is_dir():
            return f"the folder `{target.parent}` does not exist"
        if target.exists() and not os.access(target, os.W_OK):
            return "it is read-only"
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        return error.strerror or str(error)
    return None


def write_figure(figure: Figure, path: Path) -> None:
    content = io.BytesIO()
    figure.savefig(content, format=path.suffix[1:].lower(), dpi=_DPI)
    write_atomically(path, content.getvalue())


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    # The only text is the header. A symbol's name is an identifier, so no spreadsheet reads it as a formula.
    write_atomically(path, frame.to_csv(lineterminator="\n").encode())

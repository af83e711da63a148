"""The comments, sources and footnotes that stand round a table."""

from __future__ import annotations

import re
from collections.abc import Sequence

# The start of "* provisional", "Source: the ministry, 2020" or "Stand: 11.03.2020".
NOTE_START = re.compile(r"[#*†(\[]|(sources?|notes?|data|updated|last|copyright)\b|©|[^\d]*:", re.IGNORECASE)


def is_note(cells: Sequence[str], table_width: int) -> bool:
    """Whether a row is a comment or a source, which may well have a year or a date in it."""
    text = next(cell for cell in cells if cell)
    if not NOTE_START.match(text):
        return False
    # A row of the table's own width may be data with a label such as "(unknown)", so it needs a surer sign.
    return len(cells) != table_width or text.startswith("#") or ":" in text

"""The quick way to parse a block, with pandas. It serves only where every line is a row of the same width."""

from __future__ import annotations

import io
import warnings
from collections.abc import Collection

import numpy as np
import pandas as pd


def parse_tidy_block(text: str, separator: str, width: int, integer_positions: Collection[int]) -> pd.DataFrame | None:
    """A block in which every line is a row of `width` cells, or None for any other.

    The columns at `integer_positions` are integers if all their cells are. The rest are raw text.
    """
    if not separator.isascii():
        return None
    content = text.encode()
    frame = _read_csv(content, separator, width, integer_positions)
    if frame is None:
        return None
    types = frame.dtypes.tolist()
    confirmed_positions = [j for j in integer_positions if types[j] == np.int64]
    if len(confirmed_positions) < len(integer_positions):
        # pandas has made floats or booleans of some cells, whose spelling is needed.
        return parse_tidy_block(text, separator, width, confirmed_positions)
    return frame if _has_full_rows(content, separator, len(frame), width) else None


def _read_csv(content: bytes, separator: str, width: int, integer_positions: Collection[int]) -> pd.DataFrame | None:
    text_types = {j: object for j in range(width) if j not in integer_positions}
    try:
        with warnings.catch_warnings():
            # pandas only warns when it cuts a long row short.
            warnings.simplefilter("error", pd.errors.ParserWarning)
            return pd.read_csv(
                io.BytesIO(content),
                sep=separator,
                header=None,
                names=range(width),
                index_col=False,
                na_filter=False,
                dtype=text_types,
                skipinitialspace=True,
                skip_blank_lines=False,
                low_memory=False,
            )
    except (ValueError, pd.errors.ParserWarning):
        return None


def _has_full_rows(content: bytes, separator: str, rows: int, width: int) -> bool:
    """pandas pads a short row in silence, so the lines and the separators outside quotation marks are counted."""
    characters = np.frombuffer(content, dtype=np.uint8)
    is_separator = characters == ord(separator)
    if b'"' in content:
        is_quoted = np.logical_xor.accumulate(characters == ord('"'))
        is_separator &= ~is_quoted
    lines = int(np.count_nonzero(characters == ord("\n")))
    if not content.endswith(b"\n"):
        lines += 1
    return rows == lines and int(np.count_nonzero(is_separator)) == lines * (width - 1)

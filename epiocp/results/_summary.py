"""A summary, which is a title and rows of a label and a value, for terminals and for notebooks."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape


def text(title: str, rows: Sequence[tuple[str, str]]) -> str:
    width = max((len(label) for label, _ in rows), default=0)
    lines = [f"  {label:<{width}}  {value}" for label, value in rows]
    return "\n".join([title, *lines])


def html(title: str, rows: Sequence[tuple[str, str]]) -> str:
    caption = f'<caption style="text-align:left;font-weight:bold">{escape(title)}</caption>'
    body = "".join(_html_row(label, value) for label, value in rows)
    # The classes stop a notebook from typesetting a user's `$...$` as mathematics.
    return f'<table class="tex2jax_ignore mathjax_ignore">{caption}{body}</table>'


def _html_row(label: str, value: str) -> str:
    header = f'<th style="text-align:left">{escape(label)}</th>'
    cell = f'<td style="text-align:left">{escape(value)}</td>'
    return f"<tr>{header}{cell}</tr>"


class Summarised:
    """What prints as a titled table: as text, and in a notebook as HTML."""

    def _title(self) -> str:
        raise NotImplementedError

    def _rows(self) -> list[tuple[str, str]]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return text(self._title(), self._rows())

    def _repr_html_(self) -> str:
        return html(self._title(), self._rows())

"""Short summaries, for terminals and for notebooks."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape


def text(title: str, rows: Sequence[tuple[str, str]]) -> str:
    width = max((len(label) for label, _ in rows), default=0)
    return "\n".join([title, *(f"  {label:<{width}}  {value}" for label, value in rows)])


def html(title: str, rows: Sequence[tuple[str, str]]) -> str:
    # The classes stop a notebook from typesetting a user's `$...$` as mathematics.
    body = "".join(
        f'<tr><th style="text-align:left">{escape(label)}</th><td style="text-align:left">{escape(value)}</td></tr>'
        for label, value in rows
    )
    caption = f'<caption style="text-align:left;font-weight:bold">{escape(title)}</caption>'
    return f'<table class="tex2jax_ignore mathjax_ignore">{caption}{body}</table>'

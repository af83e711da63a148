"""The `name=value` pairs after `--set`, and the list after `--show`. They are parsed, never run."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import accumulate
from typing import Any

from .._errors import ModelError
from ..modeling._evaluate import evaluate
from ..modeling._parse import parse
from ..modeling._values import Free


def separate(source: str | None, words: Sequence[str]) -> tuple[str, list[str]]:
    """The problem and the pairs. argparse hands a problem that follows `--set` to that option."""
    pairs = list(words)
    if source is None:
        # In `--set beta 0.1 sqeiar`, the last is the likeliest.
        names = [word for word in pairs if "=" not in word or word.lower().endswith(".py")]
        if not names:
            raise ModelError("Name a problem: a .py file, or one of those that `epiocp list` shows.")
        source = names[-1]
        pairs.remove(source)
    return source, pairs


def split_show(words: Sequence[str]) -> list[str]:
    """The items of `--show`, which spaces separate, or commas outside brackets."""
    items = []
    for word in words:
        depths = accumulate((character in "([") - (character in ")]") for character in word)
        marked = ("\n" if c == "," and not depth else c for c, depth in zip(word, depths, strict=True))
        items += [item.strip() for item in "".join(marked).split("\n") if item.strip()]
    return items


def read_settings(pairs: Sequence[str]) -> dict[str, Any]:
    """Arguments for `with_values`. Where a name is given twice, the last value counts."""
    values: dict[str, Any] = {}
    for pair in pairs:
        name, _, text = (part.strip() for part in pair.partition("="))
        if not name or not text:
            raise ModelError(f"--set needs name=value, with no space around the =, not `{pair}`.")
        values.pop(name, None)
        try:
            values[name] = _value(text)
        except ModelError as error:
            raise ModelError(f"--set {name}: {error}") from None
    return values


def _value(text: str) -> Any:
    if free := re.fullmatch(r"(?:ep\.)?free\(([^,]*),([^,]*)(?:,\s*(?:off\s*=)?([^,]*))?\)", text, re.IGNORECASE):
        return Free(_number(free[1]), _number(free[2]), _number(free[3] or "none"))
    if re.fullmatch(r"\d{4}-\d\d-\d\d", text):  # a date, and not two subtractions
        return text
    if text.startswith("[") and text.endswith("]"):
        return [_number(item) for item in text[1:-1].split(",")]
    return _number(text)


def _number(text: str) -> float | None:
    if text.strip().lower() == "none":
        return None
    with suppress(ValueError):
        return float(text)
    with suppress(ModelError):
        return float(evaluate([parse(text, {})], {})[0])
    raise ModelError(f"`{text}` is not a number. Write values like 0.25, 1e-4, 1/14, [1,2,3] or Free(0,1).")

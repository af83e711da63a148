"""The `name=value` pairs after `--set`, and the list after `--show`. They are parsed, never run."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from .._catalog import is_built_in
from .._errors import ModelError
from ..modeling.expressions._evaluate import evaluate
from ..modeling.expressions._parse import parse
from ..modeling.expressions._values import Free

_FREE = re.compile(r"(?:ep\.)?free\((?P<lower>[^,]*),(?P<upper>[^,]*)(?:,\s*(?:off\s*=)?(?P<off>[^,]*))?\)", re.I)
_DATE = re.compile(r"\d{4}-\d\d-\d\d")


class Words(NamedTuple):
    problem: str
    pairs: list[str]
    show: list[str]


def separate_problem(problem: str | None, pairs: list[str], show: list[str]) -> Words:
    """argparse hands a problem that follows `--set` or `--show` to that option. This takes it back."""
    if problem is not None:
        return Words(problem, pairs, show)
    if len(show) > 1 and (is_built_in(show[-1]) or _is_python_file(show[-1])):
        return Words(show[-1], pairs, show[:-1])

    candidates = [word for word in pairs if "=" not in word or _is_python_file(word)]
    if not candidates:
        raise ModelError("Name a problem: a .py file, or one of those that `epiocp list` shows.")
    problem = candidates[-1]  # in `--set beta 0.1 sqeiar`, the last is the likeliest
    other_words = list(pairs)
    other_words.remove(problem)
    return Words(problem, other_words, show)


def _is_python_file(word: str) -> bool:
    return word.lower().endswith(".py")


def split_show(words: Sequence[str]) -> list[str]:
    """The items of `--show`, which spaces separate, or commas outside brackets."""
    items = []
    for word in words:
        items.append("")
        depth = 0
        for character in word:
            if character in "([":
                depth += 1
            elif character in ")]":
                depth -= 1
            if character == "\n" or (character == "," and depth == 0):
                items.append("")
            else:
                items[-1] += character
    return [item.strip() for item in items if item.strip()]


def read_settings(pairs: Sequence[str]) -> dict[str, Any]:
    """Arguments for `with_values`. Where a name is given twice, the last value counts."""
    values: dict[str, Any] = {}
    for pair in pairs:
        left, _, right = pair.partition("=")
        name = left.strip()
        text = right.strip()
        if not name or not text:
            raise ModelError(f"--set needs name=value, with no space around the =, not `{pair}`.")
        values.pop(name, None)  # so that it also comes last in the order
        try:
            values[name] = _value(text)
        except ModelError as error:
            raise ModelError(f"--set {name}: {error}") from None
    return values


def _value(text: str) -> Any:
    if free := _FREE.fullmatch(text):
        return Free(_number(free["lower"]), _number(free["upper"]), _number(free["off"] or "none"))
    if _DATE.fullmatch(text):  # a date, and not two subtractions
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

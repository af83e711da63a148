"""Sentences and equations as a LaTeX document or as one formula, in lines that fit the page."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import NamedTuple

LatexEquation = tuple[str, str]  # its left side and its right; with no left side, a row that stands as it is

# Widths are in visible characters.
_LINE = 58  # about that of the text in LaTeX's article class
_OVERFULL = 1.25 * _LINE  # a fraction is counted as both its parts side by side, so only a wide excess is sure to show
_LONG_NUMERATOR = _LINE / 2
_NARROWER = 0.35  # a character in a subscript or superscript, a bracket or a point is narrower by this
_OPERATOR_SPACE = 1.2  # round a +, - or =
_QUAD = 2

_DOLLAR = re.compile(r"(?<!\\)\$")  # that opens or closes a formula
_COMMAND = re.compile(r"\\[a-zA-Z]+")
_INVISIBLE_COMMAND = re.compile(r"\\(left|right|bigg[lr]|mathrm|frac|quad|text)")
_SPACED_COMMAND = re.compile(r"\\(le|ge|cdot|[cl]dots|text)\b")  # is wider than a letter, or has spaces round it
_SCRIPT = re.compile(r"[_^]\{([^{}]*)\}")
# Large brackets and escaped characters are tokens only so that they are not taken for plain brackets or braces.
_SUM_TOKEN = re.compile(r"\\bigg[lr][()]|\\left|\\right|\\begin|\\end|\\.|[{}()]| [-+] ")
_UNBREAKABLE_TOKEN = re.compile(r"\\frac\{|\\left(?=\(|\\\{)|\\right(?=\)|\\\})|\\.|\{")
_GROUP_DEPTH = {"{": 1, r"\left": 1, r"\begin": 1, "}": -1, r"\right": -1, r"\end": -1}
_BRACKET_DEPTH = {"(": 1, ")": -1}
_BRACE_DEPTH = {"{": 1, "}": -1}
_FIXED_SIZE = {r"\left": r"\biggl", r"\right": r"\biggr"}


class LatexSection(NamedTuple):
    sentence: str  # with any formulas between dollar signs
    equations: list[LatexEquation]


def as_document(sections: list[LatexSection]) -> str:
    """Sentences, each followed by its displayed equations."""
    blocks = []
    for sentence, equations in sections:
        if sentence:
            blocks.append(sentence)
        if equations:
            rows = " \\\\\n  ".join(map(_aligned, equations))
            blocks.append(f"\\begin{{align*}}\n  {rows}\n\\end{{align*}}")
    return "\n".join(blocks) + "\n"


def as_one_formula(sections: list[LatexSection]) -> str:
    """The same as one formula, which is what a notebook typesets."""
    rows = []
    for sentence, equations in sections:
        if sentence:
            rows.append("&" + _in_math_mode(sentence))
        rows += map(_aligned, equations)
    return "$$\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}$$"


def side_by_side(items: Iterable[str]) -> list[LatexEquation]:
    """Short items, such as β = 0.5, with as many in each row as fit."""
    rows: list[str] = []
    for item in items:
        if not rows:
            rows.append(item)
            continue
        rows[-1] += ","
        longer = rf"{rows[-1]} \quad {item}"
        if _width(longer) + _QUAD * longer.count(r"\quad") > _LINE:
            rows.append(item)
        else:
            rows[-1] = longer
    return [("", row) for row in rows]


def _in_math_mode(sentence: str) -> str:
    pieces = []
    for index, piece in enumerate(_DOLLAR.split(sentence)):
        is_formula = index % 2 == 1
        if piece:
            pieces.append(piece if is_formula else rf"\text{{{piece}}}")
    return " ".join(pieces)


def _aligned(equation: LatexEquation) -> str:
    left, right = equation
    lines = _lines(right)
    if max(map(_width, lines)) > _OVERFULL:
        lines = _lines(_breakable(right))
    start = f"{left} &= " if left else r"&\quad "
    return start + " \\\\\n    &\\quad {}".join(lines)


def _width(text: str) -> float:
    """An estimate, in which each command that prints something is one character."""
    printed = _COMMAND.sub("x", _INVISIBLE_COMMAND.sub("", text))
    in_scripts = sum(len(script) for script in _SCRIPT.findall(printed))
    visible = re.sub(r"[{}_^ ]", "", printed)
    operators = len(re.findall(r"[-+=]", visible)) + len(_SPACED_COMMAND.findall(text))
    narrow = len(re.findall(r"[().]", visible))
    return len(visible) - _NARROWER * in_scripts + _OPERATOR_SPACE * operators - _NARROWER * narrow


def _lines(text: str) -> list[str]:
    """Break a sum between its terms, and inside a term's plain brackets only if that term is too long."""
    lines = [""]
    for pieces in _terms(text):
        whole_term = "".join(pieces)
        unbroken = pieces if _width(whole_term) > _LINE else [whole_term]
        for piece in unbroken:
            if lines[-1] and _width(lines[-1] + piece) > _LINE:
                lines.append("")
            lines[-1] += piece
    return lines


def _terms(text: str) -> list[list[str]]:
    """The terms of a sum, each cut into pieces before every + or - inside its plain brackets."""
    terms: list[list[str]] = [[]]
    open_groups = 0  # inside which LaTeX allows no break
    open_brackets = 0
    piece_start = 0
    for token in _SUM_TOKEN.finditer(text):
        open_groups += _GROUP_DEPTH.get(token[0], 0)
        open_brackets += _BRACKET_DEPTH.get(token[0], 0)
        if token[0] not in (" + ", " - ") or open_groups:
            continue
        piece = text[piece_start : token.start()]
        if re.search(r"\(\w+$", piece):  # keep the likes of (1 - u) and (t + τ) together
            continue
        terms[-1].append(piece)
        piece_start = token.start()
        if not open_brackets:
            terms.append([])
    terms[-1].append(text[piece_start:])
    return terms


def _breakable(text: str) -> str:
    """With brackets of a fixed size, and long numerators out of their fractions: a line can break in neither."""
    done = ""
    rest = text
    while token := _UNBREAKABLE_TOKEN.search(rest):
        done += rest[: token.start()]
        rewritten, rest = _rewrite_start(rest[token.start() :], token[0])
        done += rewritten
    return done + rest


def _rewrite_start(text: str, token: str) -> tuple[str, str]:
    """What the start of `text`, which is `token`, becomes; and the text that is still to be looked at."""
    if token == "{":
        return _split_group(text)
    if token != r"\frac{":
        return _FIXED_SIZE.get(token, token), text.removeprefix(token)
    braced_numerator, after_numerator = _split_group(text.removeprefix(r"\frac"))
    braced_denominator, rest = _split_group(after_numerator)
    numerator = braced_numerator[1:-1]
    if _width(numerator) > _LONG_NUMERATOR and re.search(" [-+] ", numerator):
        return rf"\frac{{1}}{braced_denominator} ", rf"\left({numerator}\right){rest}"
    return rf"\frac{braced_numerator}{braced_denominator}", rest


def _split_group(text: str) -> tuple[str, str]:
    """The group in braces with which `text` begins, and what follows it."""
    depth = 0
    for token in re.finditer(r"\\.|[{}]", text):
        depth += _BRACE_DEPTH.get(token[0], 0)
        if depth == 0:
            return text[: token.end()], text[token.end() :]
    return text, ""

"""Reads typeset equations as a person would, and gives their values. It shares no code with the printer."""

import math
import re

FUNCTIONS = {
    r"\exp": math.exp, r"\log": math.log, r"\sin": math.sin, r"\cos": math.cos, r"\tan": math.tan,
    r"\sinh": math.sinh, r"\cosh": math.cosh, r"\tanh": math.tanh,
    r"\arcsin": math.asin, r"\arccos": math.acos, r"\arctan": math.atan,
}  # fmt: skip
GROUP = r"\{(?:[^{}]|\{[^{}]*\})*\}"
TOKEN = re.compile(
    rf"\\(?:begin|end)\{{cases\}}|\\right\||\\\\|\\[{{}}]|[\d.]+"
    rf"|(?:\\mathrm{GROUP}|\\[a-zA-Z]+|[a-zA-Z])(?:_{GROUP})?|\S"
)
ENDS = {"+", "-", ")", "}", r"\}", ",", "&", "<", "=", r"\le", r"\ge", r"\right|", "\\\\", r"\end{cases}", None}


def equations(latex):
    """Each right side by its left, with its lines joined."""
    rows = {}
    for block in re.findall(r"\\begin\{align\*\}\n(.*?)\n\\end\{align\*\}", latex, re.S):
        for row in block.replace(" \\\\\n    &\\quad {}", "").split(" \\\\\n"):
            left, sign, right = row.strip().partition(" &= ")
            if sign:
                assert left not in rows
                rows[left] = right
    return rows


def value(formula, rows, known, t=0.0):
    """`known` has a number or a function of time by symbol. Any other symbol must be defined in `rows`."""
    reader = Reader(formula, rows, known, t)
    result = reader.sum()
    assert reader.next is None, formula
    return result


class Reader:
    def __init__(self, formula, rows, known, t):
        # A bracket that touches a symbol holds its time. A product has a space.
        formula = re.sub(r"(\\left|\\right|\\bigg[lr])(?!\|)|\\,", " ", formula).replace(r"\left|", "|")
        self.tokens = [(match[0], formula[match.end() :].startswith("(")) for match in TOKEN.finditer(formula)]
        self.rows = rows
        self.known = known
        self.t = t

    @property
    def next(self):
        return self.tokens[0][0] if self.tokens else None

    def take(self, *choices):
        return self.tokens.pop(0)[0] if self.next in choices else None

    def between(self, opening, closing):
        assert not opening or self.take(opening)
        result = self.sum()
        assert self.take(closing)
        return result

    def sum(self):
        total = -self.product() if self.take("-") else self.product()
        while sign := self.take("+", "-"):
            total += self.product() if sign == "+" else -self.product()
        return total

    def product(self):
        result = self.power()
        while self.next not in ENDS:
            assert self.take(r"\cdot") or not self.next[0].isdigit(), "a number runs into the factor before it"
            result *= self.power()
        return result

    def power(self):
        base = self.atom()
        return base ** self.between("{", "}") if self.take("^") else base

    def atom(self):
        token, has_time = self.tokens.pop(0)
        if token[0].isdigit():
            return float(token)
        if token in ("(", "|"):
            return self.between("", ")") if token == "(" else abs(self.between("", r"\right|"))
        if token == r"\frac":
            return self.between("{", "}") / self.between("{", "}")
        if token == r"\sqrt":
            return math.sqrt(self.between("{", "}"))
        if token in FUNCTIONS:
            return FUNCTIONS[token](self.between("(", ")"))
        if token in (r"\min", r"\max"):
            pair = self.between(r"\{", ","), self.between("", r"\}")
            return min(pair) if token == r"\min" else max(pair)
        if token == r"\begin{cases}":
            return self.cases()
        return self.symbol(token, self.between("(", ")") if has_time else self.t)

    def symbol(self, token, t):
        known = {"t": t, "e": math.e, r"\pi": math.pi} | self.known
        if token in known:
            assert token not in self.rows, f"{token} means two things"
            return known[token](t) if callable(known[token]) else known[token]
        return value(self.rows.get(token) or self.rows[f"{token}(t)"], self.rows, self.known, t)

    def cases(self):
        applying = []
        while not self.take(r"\end{cases}"):
            piece = self.between("", "&")
            first = self.sum()
            if self.take(r"\ge"):
                applies = first >= self.sum()
            else:
                t = self.between(r"\le", "<")
                end = self.sum()
                applies = first <= t < end
            if applies:
                applying.append(piece)
            self.take("\\\\")
        (piece,) = applying
        return piece

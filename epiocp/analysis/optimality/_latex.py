"""LaTeX as a paper prints it: rates before states before costates, in lines that fit the page."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import sympy
from sympy.printing.latex import LatexPrinter, greek_letters_set, tex_greek_dictionary

from ...modeling._expression import Constraint
from ...modeling._model_data import Impulse
from ._terms import Symbolic

# A sentence, and the equations (left, right) that follow it, if any.
Section = tuple[str, list[tuple[str, str]] | None]

_LINE = 58  # visible characters: about the width of the text in LaTeX's article class
_GREEK = {*greek_letters_set, "varepsilon", "varphi", "vartheta"} - {"omicron", "lamda"}
_GREEK |= {name for name, command in tex_greek_dictionary.items() if command == "\\" + name}


def _word(word: str) -> str:
    """Letters as one symbol. Those of another script stay text. Nothing else is kept, so a name is never a command."""
    if len(word) == 1 and unicodedata.name(word, "").startswith("GREEK"):
        *_, case, _, letter = ["", "", *unicodedata.name(word).replace("LAMDA", "LAMBDA").split()]
        word = letter.capitalize() if case == "CAPITAL" else letter.lower()
    if word in _GREEK:
        return "\\" + word
    bare = "".join(c for c in unicodedata.normalize("NFKD", word) if c.isalnum())
    if len(bare) > 1 and all(c.isascii() or unicodedata.name(c, "").startswith("GREEK") for c in bare) > bare.isascii():
        return rf"\mathrm{{{' '.join(map(_word, bare))}}}"
    if not bare.isascii():
        return rf"\text{{{''.join(filter(str.isalnum, word))}}}"
    word = bare
    return word if len(word) == 1 or word.isdigit() else rf"\mathrm{{{word}}}"


def name_in_latex(name: str) -> str:
    """`beta1` as β₁, and `I_r[2]` as I with the subscript r,2."""
    first, *rest = re.findall(r"[^\W\d_]+|\d+", name) or ["x"]
    return _word(first) + (f"_{{{','.join(map(_word, rest))}}}" if rest else "")


class Printer(LatexPrinter):
    def __init__(self, parts: Symbolic) -> None:
        super().__init__()
        self._parts = parts
        self._named = parts.inputs
        definition = parts.definition
        costates = {symbol: rf"\lambda_{{{name_in_latex(name)}}}" for name, symbol in parts.costates.items()}
        self._names = costates | {parts.after[k]: costates[symbol] + "^{+}" for k, symbol in parts.costates.items()}
        self._names |= {symbol: name_in_latex(symbol.name) + "(t)" for symbol in parts.inputs.values()}
        for name, symbol in parts.multipliers.items():
            self._names[symbol] = name_in_latex(symbol.name) + "(t)" * (definition.constraints[name].kind == "path")
        kinds = [
            [*parts.multipliers.values()],
            [*map(sympy.Symbol, definition.model.parameters), parts.t, parts.end],
            [*map(sympy.Symbol, definition.controls)],
            [*parts.states.values()],
            [*parts.costates.values(), *parts.after.values()],
        ]
        self._ranks = {symbol: (kind, i) for kind, group in enumerate(kinds) for i, symbol in enumerate(group)}
        for symbol, (base, offset) in parts.offsets.items():
            if offset != 0:
                when = self.join([parts.t, *sympy.Add.make_args(offset)])
                self._names[symbol] = f"{self._print(base).removesuffix('(t)')}({when})"
                self._ranks[symbol] = self._ranks[base]
        for lag, symbol in parts.indicators.items():
            last = self.join([parts.end, *sympy.Add.make_args(-lag)])
            self._names[symbol] = rf"\chi_{{[{definition.start_time:.12g}, {last}]}}"
            self._ranks[symbol] = (-1, 0)

    def _rank(self, expr: Any) -> tuple[int, int]:
        if expr in self._named:
            return 1, len(self._ranks)
        return max((self._ranks.get(symbol, (1, 0)) for symbol in expr.free_symbols), default=(-1, 0))

    def in_full(self, piecewise: Any) -> str:
        rows = []
        start = None
        for value, condition in piecewise.args:
            last = condition == sympy.true
            when = rf"t \ge {self._print(start)}" if last else f"t < {self._print(condition.gts)}"
            rows.append(f"{self._print(value)} & {when}")
            start = None if last else condition.gts
        return r"\begin{cases} " + r" \\ ".join(rows) + r" \end{cases}"

    def join(self, terms: Sequence[Any]) -> str:
        """A sum in the order given. A pair is a product to be left unexpanded."""
        texts = []
        for term in terms:
            if isinstance(term, tuple) and term[1] != 0:
                texts.append(f"{self._print(term[0])} {self._bracketed(self._print(term[1]))}")
            elif not isinstance(term, tuple) and term != 0:
                texts.append(self._print(term))
        return " + ".join(texts).replace("+ -", "- ") or "0"

    def times(self, impulse: Impulse, start: float) -> str:
        times = impulse.at if impulse.every is None else [start + k * impulse.every for k in (1, 2, 3)]
        more = impulse.every is not None or len(times) > 6
        shown = (
            map(self._print, self._parts.convert(impulse.at[:6])) if impulse.dated else (f"{t:.12g}" for t in times[:6])
        )
        return "t = " + ", ".join(shown) + r", \ldots" * more

    def excess(self, name: str, constraint: Constraint) -> str:
        left, right = self._parts.sides[name]
        start = self._parts.definition.start_time
        end = self._print(self._parts.end)
        if constraint.kind == "total":
            integral = rf"\int_{{{start:.12g}}}^{{{end}}} {self._factor(left)} \, dt"
            return integral + (" + " + self._print(-right)).replace("+ -", "- ") * (right != 0)
        excess = self.join(sorted(sympy.Add.make_args(left - right), key=lambda term: term.could_extract_minus_sign()))
        if constraint.kind == "path":
            return excess
        when = end if constraint.time is None else f"{constraint.time:.12g}"
        return rf"\left[ {excess} \right]_{{t = {when}}}"

    @staticmethod
    def _bracketed(text: str) -> str:
        # A line can break inside plain brackets, but not between \left and \right.
        return rf"\left({text}\right)" if re.search(r"\\(frac|int|begin)", text) else f"({text})"

    def _factor(self, expr: Any) -> str:
        text = self._print(expr)
        return self._bracketed(text) if expr.is_Add or text.startswith("-") else text

    def _product(self, factors: list[Any]) -> str:
        # A thin space keeps a name of several letters apart from its neighbours.
        texts = [self._factor(factor) for factor in factors]
        return (r" \, " if any(text.startswith(r"\mathrm") for text in texts) else " ").join(texts) or "1"

    def _print_Symbol(self, expr: Any, style: str = "plain") -> str:
        return self._names.get(expr) or name_in_latex(expr.name)

    def _print_Piecewise(self, expr: Any) -> str:
        return self._print(self._named[expr]) if expr in self._named else self.in_full(expr)

    def _print_Function(self, expr: Any, exp: str | None = None) -> str:
        if not isinstance(expr, sympy.core.function.AppliedUndef):
            return super()._print_Function(expr, exp)
        return f"{name_in_latex(expr.name)}({self._print(expr.args[0])})" + (f"^{{{exp}}}" if exp else "")

    def _print_Heaviside(self, expr: Any, exp: str | None = None) -> str:
        return rf"\mathbf{{1}}_{{{self._print(expr.args[0])} > 0}}"

    def _print_Min(self, expr: Any, exp: str | None = None) -> str:
        inside = r",\, ".join(map(self._print, sorted(expr.args, key=self._rank)))
        return rf"\{type(expr).__name__.lower()}\left\{{{inside}\right\}}" + (f"^{{{exp}}}" if exp else "")

    _print_Max = _print_Min

    def _print_Rational(self, expr: Any) -> str:
        if expr.q == 1 and not re.fullmatch(r"-?\d{1,3}0{5,}", str(expr.p)):
            return str(expr.p)
        if 1 < expr.q <= 1000 and 1000 % expr.q:
            return super()._print_Rational(expr)
        digits, _, power = f"{float(expr):.{4 if expr.q == 1 else 7}g}".partition("e")
        return (digits + (rf" \cdot 10^{{{int(power)}}}" if power else "")).removeprefix(r"1 \cdot ")

    def _print_Add(self, expr: Any, order: Any = None) -> str:
        terms = sorted(expr.args, key=lambda term: (self._rank(term), sympy.default_sort_key(term)))
        if len(terms) == 2 and terms[0].could_extract_minus_sign():
            terms.sort(key=lambda term: term.could_extract_minus_sign())
        return self.join(terms)

    def _print_Mul(self, expr: Any) -> str:
        factors = list(expr.args)
        while any(factor.is_Mul for factor in factors):
            factors = [part for factor in factors for part in sympy.Mul.make_args(factor)]
        number = sympy.Mul(*(factor for factor in factors if factor.is_Number))
        above = []
        below = []
        for factor in sorted((factor for factor in factors if not factor.is_Number), key=self._rank):
            if factor.is_Pow and factor.exp.is_number and factor.exp < 0:
                below.append(factor.base if factor.exp == -1 else 1 / factor)
            else:
                above.append(factor)
        size = abs(number)
        if size.is_Rational and size.p == 1 and size.q > 1 and (not 10 <= size.q <= 100 or below):
            below.insert(0, 1 / size)
        elif size != 1:
            above.insert(0, size)
        top, bottom = (self._product(side) for side in (above, below))
        if below:
            top, bottom = (self._print(s[0]) if len(s) == 1 else text for s, text in ((above, top), (below, bottom)))
            top = rf"\frac{{{top}}}{{{bottom}}}"
        return "-" * bool(number < 0) + top


def _width(text: str) -> float:
    text = re.sub(r"\\(left|right|bigg[lr]|mathrm|frac|quad|text)", "", text)
    small = sum(len(re.sub(r"\\[a-zA-Z]+", "x", part)) for part in re.findall(r"[_^]\{([^{}]*)\}", text))
    text = re.sub(r"[{}_^ ]", "", re.sub(r"\\[a-zA-Z]+", "x", text))
    return len(text) - 0.35 * small + 1.2 * len(re.findall(r"[-+=]", text)) - 0.35 * len(re.findall(r"[().]", text))


def _lines(text: str) -> list[str]:
    """Break a sum between its terms, and inside a term's plain brackets only if that term is too long."""
    terms: list[list[str]] = [[]]
    closed = brackets = last = 0
    for token in re.finditer(r"\\bigg[lr][()]|\\left|\\right|\\begin|\\end|\\.|[{}()]| [-+] ", text):
        closed += (token[0] in ("{", r"\left", r"\begin")) - (token[0] in ("}", r"\right", r"\end"))
        brackets += (token[0] == "(") - (token[0] == ")")
        if token[0][0] == " " and not closed and not re.search(r"\(\w+$", text[last : token.start()]):
            terms[-1].append(text[last : token.start()])
            last = token.start()
            terms += [[]] if not brackets else []
    terms[-1].append(text[last:])
    lines = [""]
    for pieces in terms:
        for piece in pieces if _width("".join(pieces)) > _LINE else ["".join(pieces)]:
            if lines[-1] and _width(lines[-1] + piece) > _LINE:
                lines.append("")
            lines[-1] += piece
    return lines


def _group(text: str, start: int) -> int:
    """Just past the braces that open at `start`."""
    depth = 0
    for token in re.finditer(r"\\.|[{}]", text[start:]):
        depth += (token[0] == "{") - (token[0] == "}")
        if not depth:
            return start + token.end()
    return len(text)


def _breakable(text: str) -> str:
    """With brackets of a fixed size, and long numerators out of their fractions: a line can break in neither."""
    done = ""
    while token := re.search(r"\\frac\{|\\left(?=\(|\\\{)|\\right(?=\)|\\\})|\\.|\{", text):
        done = done + text[: token.start()]
        text = text[token.start() :]
        end = len(token[0])
        if token[0] == r"\frac{":
            middle = _group(text, end - 1)
            above = text[end : middle - 1]
            end = _group(text, middle)
            if _width(above) > _LINE / 2 and re.search(" [-+] ", above):
                done = done + rf"\frac{{1}}{text[middle:end]} "
                text = rf"\left({above}\right){text[end:]}"
                continue
        elif token[0] == "{":
            end = _group(text, 0)
        done = done + {r"\left": r"\biggl", r"\right": r"\biggr"}.get(token[0], text[:end])
        text = text[end:]
    return done + text


def _fitted(text: str) -> list[str]:
    lines = _lines(text)
    # A fraction is counted as both its parts side by side, so only a wide excess is sure to show.
    return lines if max(map(_width, lines)) <= 1.25 * _LINE else _lines(_breakable(text))


def _rows(rows: list[tuple[str, str]]) -> list[str]:
    return [f"{left} &= " + " \\\\\n    &\\quad {}".join(_fitted(right)) for left, right in rows]


def document(sections: list[Section]) -> str:
    """Sentences, each followed by its displayed equations."""
    blocks = []
    for sentence, rows in sections:
        blocks.append(sentence)
        if rows:
            blocks.append("\\begin{align*}\n  " + " \\\\\n  ".join(_rows(rows)) + "\n\\end{align*}")
    return "\n".join(blocks) + "\n"


def display(sections: list[Section]) -> str:
    """The same as one formula, which is what a notebook typesets."""
    lines = []
    for sentence, rows in sections:
        pieces = (piece if k % 2 else rf"\text{{{piece}}}" for k, piece in enumerate(sentence.split("$")) if piece)
        lines += ["&" + " ".join(pieces), *_rows(rows or [])]
    return "$$\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}$$"

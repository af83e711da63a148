"""A user's names and text in LaTeX, where neither can ever be a command."""

from __future__ import annotations

import re
import unicodedata

# The Greek letters that LaTeX has a command for.
_GREEK = {
    "alpha", "beta", "gamma", "delta", "epsilon", "zeta", "eta", "theta", "iota", "kappa", "lambda", "mu", "nu", "xi",
    "pi", "rho", "sigma", "tau", "upsilon", "phi", "chi", "psi", "omega",
    "varepsilon", "vartheta", "varkappa", "varpi", "varrho", "varsigma", "varphi",
    "Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Upsilon", "Phi", "Psi", "Omega",
}  # fmt: skip
_SHORT_FOR = {"eps": "varepsilon"}

# LaTeX, MathJax and KaTeX escape these alike in a formula, but not inside \text.
_SPECIAL = {
    "\\": r"\backslash", "{": r"\{", "}": r"\}", "$": r"\$", "%": r"\%", "&": r"\&", "#": r"\#", "_": r"\_",
    "^": r"\wedge", "~": r"\sim", "<": "<", ">": ">", "|": "|",
}  # fmt: skip
_SPECIAL_CHARACTER = re.compile(f"([{re.escape(''.join(_SPECIAL))}])")
_LOOSE_ACCENT = re.compile("[\u0300-\u036f]")  # KaTeX refuses most of them


class LatexNames:
    """The names in one text, in which no two may look alike. Of `beta1` and `beta_1`, the later is set as typed."""

    def __init__(self) -> None:
        self._owners: dict[str, str] = {}  # the first name that was given each symbol

    def __getitem__(self, name: str) -> str:
        symbol = name_in_latex(name)
        if self._owners.setdefault(symbol, name) == name:
            return symbol
        return text_in_latex(name, command="texttt")

    def has_given(self, symbol: str) -> bool:
        return symbol in self._owners

    def reserve(self, symbol: str) -> None:
        """For something that is not a user's name."""
        self._owners.setdefault(symbol, "")


def text_in_latex(text: str, command: str = "text") -> str:
    """Any text, on one line, for use inside a formula."""
    composed = _LOOSE_ACCENT.sub("", unicodedata.normalize("NFC", text))
    printable = "".join(character if character.isprintable() else " " for character in composed)
    pieces = []
    for piece in _SPECIAL_CHARACTER.split(printable):
        if piece in _SPECIAL:
            pieces.append(f"{{{_SPECIAL[piece]}}}")
        elif piece:
            pieces.append(rf"\{command}{{{piece}}}")
    return "".join(pieces) or r"\text{}"


def name_in_latex(name: str) -> str:
    """`beta1` as β₁, and `I_r[2]` as I with the subscript r,2. Only letters and digits are kept."""
    first, *subscripts = map(_word, name_parts(name))
    if not subscripts:
        return first
    return f"{first}_{{{','.join(subscripts)}}}"


def name_parts(name: str) -> list[str]:
    """Its letter or word, and then its subscripts. `Sh` has one, as `S_h` does."""
    first, *subscripts = re.findall(r"[^\W\d_]+|\d+", name) or ["x"]
    if re.fullmatch("[A-Z][a-z]", first) and first not in _GREEK:
        return [*first, *subscripts]
    return [first, *subscripts]


def _word(word: str) -> str:
    """Letters as one symbol. Those of a script other than Latin and Greek stay text."""
    if len(word) == 1 and _is_greek(word):
        word = _spelled_out(word)
    word = _SHORT_FOR.get(word, word)
    if word in _GREEK:
        return "\\" + word
    unaccented = "".join(letter for letter in unicodedata.normalize("NFKD", word) if letter.isalnum())
    if unaccented.isascii():
        is_italic = len(unaccented) == 1 or unaccented.isdigit()
        return unaccented if is_italic else rf"\mathrm{{{unaccented}}}"
    if len(unaccented) > 1 and all(letter.isascii() or _is_greek(letter) for letter in unaccented):
        return rf"\mathrm{{{' '.join(map(_word, unaccented))}}}"
    return rf"\text{{{''.join(filter(str.isalnum, word))}}}"


def _is_greek(letter: str) -> bool:
    return unicodedata.name(letter, "").startswith("GREEK")


def _spelled_out(letter: str) -> str:
    """`Λ` as "Lambda", from its name in Unicode, which is GREEK CAPITAL LETTER LAMDA."""
    *description, name = unicodedata.name(letter).replace("LAMDA", "LAMBDA").split()
    is_capital = description[-2:-1] == ["CAPITAL"]
    return name.capitalize() if is_capital else name.lower()

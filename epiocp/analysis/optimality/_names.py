"""A user's names in LaTeX. Only letters and digits are kept, so a name can never be a command."""

from __future__ import annotations

import re
import unicodedata

from sympy.printing.latex import greek_letters_set, tex_greek_dictionary

# The Greek letters that LaTeX has a command for.
_GREEK = {*greek_letters_set, "varepsilon", "varphi", "vartheta"} - {"omicron", "lamda"}
_GREEK |= {name for name, command in tex_greek_dictionary.items() if command == "\\" + name}


def name_in_latex(name: str) -> str:
    """`beta1` as β₁, and `I_r[2]` as I with the subscript r,2."""
    words_and_numbers = re.findall(r"[^\W\d_]+|\d+", name) or ["x"]
    first, *subscripts = map(_word, words_and_numbers)
    if not subscripts:
        return first
    return f"{first}_{{{','.join(subscripts)}}}"


def _word(word: str) -> str:
    """Letters as one symbol. Those of a script other than Latin and Greek stay text."""
    if len(word) == 1 and _is_greek(word):
        word = _spelled_out(word)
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

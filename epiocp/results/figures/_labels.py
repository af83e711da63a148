"""What figures call things: the user's labels as plain text, and names with their Greek letters and subscripts."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

from ...modeling.expressions._latex_names import name_in_latex
from ._style import plain

# By their commands in LaTeX, whose reading of a word decides which letter it is.
_GREEK = {
    "alpha": "α", "beta": "β", "gamma": "γ", "delta": "δ", "epsilon": "ε", "zeta": "ζ", "eta": "η", "theta": "θ",
    "iota": "ι", "kappa": "κ", "lambda": "λ", "mu": "μ", "nu": "ν", "xi": "ξ", "pi": "π", "rho": "ρ",
    "sigma": "σ", "tau": "τ", "upsilon": "υ", "phi": "φ", "chi": "χ", "psi": "ψ", "omega": "ω",
    "varepsilon": "ε", "vartheta": "ϑ", "varkappa": "ϰ", "varpi": "ϖ", "varrho": "ϱ", "varsigma": "ς", "varphi": "φ",
    "Gamma": "Γ", "Delta": "Δ", "Theta": "Θ", "Lambda": "Λ", "Xi": "Ξ",
    "Pi": "Π", "Sigma": "Σ", "Upsilon": "Υ", "Phi": "Φ", "Psi": "Ψ", "Omega": "Ω",
}  # fmt: skip
_SUBSCRIPTS = dict(zip("0123456789aehijklmnoprstuvx", "₀₁₂₃₄₅₆₇₈₉ₐₑₕᵢⱼₖₗₘₙₒₚᵣₛₜᵤᵥₓ", strict=True))
# Letters, and then perhaps a subscript: digits, as in `beta1`, or a few characters after an underscore, as in `I_h`.
_NAME = re.compile(r"(?P<stem>[^\W\d_]+)(?:(?P<digits>[0-9]+)|_(?P<letters>[A-Za-z0-9]{0,3}))?")


def typeset(text: str) -> str:
    """A name or an expression for a figure: `beta1*I_h` is β₁*Iₕ. Any other word stays as it is."""
    return re.sub(r"\w+", lambda word: _typeset_name(word[0]), plain(text))


def _typeset_name(name: str) -> str:
    match = _NAME.fullmatch(name)
    if match is None:
        return name
    letter = _letter(match["stem"])
    if len(letter) > 1:  # it is an ordinary word
        return name
    subscript = match["digits"] or match["letters"] or ""
    if all(character in _SUBSCRIPTS for character in subscript):
        return letter + "".join(_SUBSCRIPTS[character] for character in subscript)
    return rf"{letter}$_\mathregular{{{subscript}}}$"  # Unicode lacks one of these subscripts


def _letter(word: str) -> str:
    """The Greek letter that the equations show for a word; or else the word."""
    if len(word) == 1:
        return word
    return _GREEK.get(name_in_latex(word).removeprefix("\\"), word)


def label(name: str, labels: Mapping[str, str]) -> str:
    """What a figure calls a symbol, a whole group, or a setting such as `u.upper`. `labels` is `ModelData.labels`."""
    if name in labels:
        return plain(labels[name])
    control, dot, setting = name.partition(".")
    if dot:
        return f"{label(control, labels)} ({plain(setting)})"
    group_texts = {_group_text(member, text) for member, text in labels.items() if member.startswith(f"{name}[")}
    shared_text = group_texts.pop() if len(group_texts) == 1 else None
    return plain(shared_text) if shared_text else typeset(name)


def member_labels(members: Sequence[str], labels: Mapping[str, str]) -> list[str]:
    """What a legend calls the members of one group: each one's own label, or else its number."""
    texts = []
    for member in members:
        if member in labels and _group_text(member, labels[member]) is None:
            texts.append(plain(labels[member]))
        else:
            texts.append(f"group {_index(member)}")
    return texts


def _group_text(member: str, text: str) -> str | None:
    """If a member's label is a text that its whole group was given, followed by its index: that text."""
    suffix = f" [{_index(member)}]"
    return text.removesuffix(suffix) if text.endswith(suffix) else None


def _index(member: str) -> str:
    """What is between the brackets of a name such as `S[0]`."""
    return member.partition("[")[2].removesuffix("]")

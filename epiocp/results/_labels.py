"""What figures call things: the user's labels as plain text, and names with their Greek letters and subscripts."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

from ._style import plain

# No omicron, which is a variant far more often than a letter, and no capitals that look Latin.
_LOWER = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi psi"
_UPPER = "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
_GREEK = dict(zip(f"{_LOWER} omega {_UPPER}".split(), "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ", strict=True))
_SUBSCRIPTS = dict(zip("0123456789aehijklmnoprstuvx", "₀₁₂₃₄₅₆₇₈₉ₐₑₕᵢⱼₖₗₘₙₒₚᵣₛₜᵤᵥₓ", strict=True))
_NAME = re.compile(r"(?P<stem>[^\W\d_]+)(?:(?P<digits>[0-9]+)|_(?P<letters>[A-Za-z0-9]{0,3}))?")


def _typeset(name: str) -> str:
    match = _NAME.fullmatch(name)
    if match is None or (len(match["stem"]) > 1 and match["stem"] not in _GREEK):
        return name
    stem = _GREEK.get(match["stem"], match["stem"])
    index = match["digits"] or match["letters"] or ""
    if all(character in _SUBSCRIPTS for character in index):
        return stem + "".join(_SUBSCRIPTS[character] for character in index)
    return rf"{stem}$_\mathregular{{{index}}}$"  # Unicode has no subscript for this letter


def typeset(text: str) -> str:
    """A name or an expression for a figure: `beta1*I_h` is β₁*Iₕ. Any other word stays as it is."""
    return re.sub(r"\w+", lambda match: _typeset(match[0]), plain(text))


def label(name: str, labels: Mapping[str, str]) -> str:
    """What a figure calls a symbol, a whole group, or a setting such as `u.upper`. `labels` is `Definition.labels`."""
    if name in labels:
        return plain(labels[name])
    owner, dot, setting = name.partition(".")
    if dot:
        return f"{label(owner, labels)} ({plain(setting)})"
    stems = {_stem(member, text) for member, text in labels.items() if member.startswith(f"{name}[")}
    return plain(stem) if len(stems) == 1 and (stem := stems.pop()) else typeset(name)


def _stem(member: str, text: str) -> str | None:
    """The text that a whole group was given, to which each member's label adds its index."""
    index = " " + member[member.index("[") :]
    return text.removesuffix(index) if text.endswith(index) else None


def member_labels(members: Sequence[str], labels: Mapping[str, str]) -> list[str]:
    """What a legend calls the members of one group."""
    return [
        plain(labels[name])
        if name in labels and _stem(name, labels[name]) is None
        else f"group {name.partition('[')[2][:-1]}"
        for name in members
    ]

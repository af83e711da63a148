"""The slopes of rates by the infected, at the disease-free state."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import sympy

from ._algebra import no_formula
from ._brackets import Brackets


def jacobian(
    rates: Sequence[Any], infected: list[Any], disease_free_state: dict[Any, Any], brackets: Brackets
) -> np.ndarray:
    """A matrix of products, with the axes (rate, infected compartment).

    Sums and products are taken apart here, for all compartments at once. SymPy would go through a whole force of
    infection for each of them, which takes a minute for a large matrix of contacts.
    """
    nobody_infected = dict.fromkeys(infected, sympy.S.Zero)

    @cache
    def value(node: Any) -> Any:
        return node.xreplace(nobody_infected).xreplace(disease_free_state)

    @cache
    def slopes(node: Any) -> dict[Any, Any]:
        if not (node.is_Add or node.is_Mul):
            return {compartment: value(node.diff(compartment)) for compartment in node.free_symbols & {*infected}}
        terms = defaultdict(list)
        for k, part in enumerate(node.args):
            if not slopes(part):
                continue
            others = (*node.args[:k], *node.args[k + 1 :]) if node.is_Mul else ()
            for compartment, slope in slopes(part).items():
                terms[compartment].append(sympy.Mul(slope, *map(value, others)))
        return {compartment: sympy.Add(*found) for compartment, found in terms.items()}

    matrix = np.full((len(rates), len(infected)), sympy.S.Zero)
    for i, j in np.ndindex(matrix.shape):
        slope = slopes(rates[i]).get(infected[j], sympy.S.Zero)
        if slope.has(sympy.nan, sympy.zoo):
            raise no_formula("a rate has no symbolic slope where nobody is infected")
        matrix[i, j] = brackets.product(slope)
    return matrix

"""A nonlinear program made of pointwise functions and constant matrices.

The unknowns z give the inputs at every point, v = A z + v₀. Kernels give outputs y(v), and the rows are

    r(z) = B z + C y(v).

The last row is the objective. So the Jacobian is B + C J A and the Hessian of the Lagrangian is Aᵀ H A, where J and
H are block diagonal: nothing larger than one point is ever differentiated. See Betts, Practical Methods for Optimal
Control.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ._kernels import Kernel
from ._sparse import Pattern, Product, Terms, product_terms


class Block(NamedTuple):
    """A kernel at some of the points, once at each. Its outputs come in `y` from `first` on."""

    kernel: Kernel
    points: np.ndarray
    data: np.ndarray
    first: int

    @property
    def outputs(self) -> np.ndarray:
        """Their places in `y`: (points, outputs)."""
        shape = (len(self.points), self.kernel.height)
        return self.first + np.arange(shape[0] * shape[1]).reshape(shape)


class Gradient(NamedTuple):
    """Of the Lagrangian."""

    by_number: np.ndarray  # in the shape of `p`
    by_input: np.ndarray  # (points, inputs)
    by_unknown: np.ndarray


@dataclass(frozen=True, eq=False)
class Nlp:
    """The first `states` unknowns are the states, and as many first rows are the equations that determine them.

    `multipliers` has a weight for each row, the objective included.
    """

    p: np.ndarray  # the same at every point, or else (points, numbers)
    blocks: list[Block]
    inputs: Any  # A
    offsets: np.ndarray  # v₀, as (points, inputs)
    linear: Any  # B
    outputs: Any  # C
    states: int
    stage: int  # states in each interval

    @property
    def shape(self) -> tuple[int, int]:
        return self.linear.shape

    def transformed(self, mixing: Any, basis: Any) -> Nlp:
        """With the rows `mixing` @ r, in unknowns ζ for which z = `basis` @ ζ."""
        linear = mixing @ self.linear @ basis
        return replace(self, inputs=self.inputs @ basis, linear=linear, outputs=mixing @ self.outputs)

    def _numbers(self, block: Block) -> np.ndarray:
        return self.p if self.p.ndim == 1 else self.p[block.points]

    def point_inputs(self, z: np.ndarray) -> np.ndarray:
        """v, as (points, inputs)."""
        return self.offsets + (self.inputs @ z).reshape(self.offsets.shape)

    def point_outputs(self, z: np.ndarray) -> np.ndarray:
        """y."""
        inputs = self.point_inputs(z)
        return np.concatenate(
            [b.kernel.value(self._numbers(b), inputs[b.points], b.data)[0].ravel() for b in self.blocks]
        )

    def rows(self, z: np.ndarray) -> np.ndarray:
        return self.linear @ z + self.outputs @ self.point_outputs(z)

    @cached_property
    def _by_output(self) -> Any:
        return self.outputs.T.tocsr()

    def weights(self, multipliers: np.ndarray) -> np.ndarray:
        """Of each output in the Lagrangian."""
        return self._by_output @ multipliers

    def _weighted(self, z: np.ndarray, multipliers: np.ndarray) -> Iterator[tuple[Block, tuple[np.ndarray, ...]]]:
        """Each block, with the arguments for the derivatives of its weighted sum."""
        inputs = self.point_inputs(z)
        weights = self.weights(multipliers)
        for block in self.blocks:
            yield block, (self._numbers(block), inputs[block.points], block.data, weights[block.outputs])

    def gradient(self, z: np.ndarray, multipliers: np.ndarray) -> Gradient:
        by_number = np.zeros(self.p.shape)
        by_input = np.zeros(self.offsets.shape)
        for block, arguments in self._weighted(z, multipliers):
            numbers, inputs = block.kernel.gradient(*arguments)
            by_input[block.points] += inputs
            if self.p.ndim == 1:
                by_number += numbers.sum(axis=0)
            else:
                by_number[block.points] += numbers
        return Gradient(by_number, by_input, by_input.ravel() @ self.inputs + multipliers @ self.linear)

    def curvatures(self, z: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """The diagonal of the Hessian, but for what two inputs of one point owe to the same unknown."""
        by_input = np.zeros(self.offsets.shape)
        for block, arguments in self._weighted(z, multipliers):
            hessian = block.kernel.hessian
            diagonal = hessian.rows == hessian.columns
            by_input[block.points[:, None], hessian.rows[diagonal]] += hessian(*arguments)[:, diagonal]
        return by_input.ravel() @ self.inputs.power(2)

    def _of_inputs(self, block: Block, own: np.ndarray) -> np.ndarray:
        """The places in `v` of some of a block's inputs, point after point."""
        return (block.points[:, None] * self.offsets.shape[1] + own).ravel().astype(np.int32)

    @cached_property
    def _first_places(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the columns of the entries of J."""
        rows = [block.outputs[:, block.kernel.jacobian.rows].ravel() for block in self.blocks]
        columns = [self._of_inputs(block, block.kernel.jacobian.columns) for block in self.blocks]
        return np.concatenate(rows, dtype=np.int32), np.concatenate(columns)

    @cached_property
    def _second_places(self) -> tuple[np.ndarray, np.ndarray]:
        """Those of H."""
        rows = [self._of_inputs(block, block.kernel.hessian.rows) for block in self.blocks]
        columns = [self._of_inputs(block, block.kernel.hessian.columns) for block in self.blocks]
        return np.concatenate(rows), np.concatenate(columns)

    def _first(self, z: np.ndarray) -> np.ndarray:
        """The entries of J."""
        inputs = self.point_inputs(z)
        return np.concatenate(
            [b.kernel.jacobian(self._numbers(b), inputs[b.points], b.data).ravel() for b in self.blocks]
        )

    def _second(self, z: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """Those of H."""
        return np.concatenate([b.kernel.hessian(*arguments).ravel() for b, arguments in self._weighted(z, multipliers)])

    def jacobian_matrix(self, z: np.ndarray) -> Any:
        """Multiplied out afresh. To work out its pattern would take many times as long."""
        pointwise = sparse.csr_array((self._first(z), self._first_places), (self.outputs.shape[1], self.offsets.size))
        return self.outputs @ pointwise @ self.inputs + self.linear

    def hessian_matrix(self, z: np.ndarray, multipliers: np.ndarray) -> Any:
        """Likewise, of the Lagrangian."""
        pointwise = sparse.csr_array((self._second(z, multipliers), self._second_places), (self.offsets.size,) * 2)
        return self._by_unknown @ (pointwise @ self.inputs)

    @cached_property
    def _by_unknown(self) -> Any:
        return self.inputs.T.tocsr()

    @cached_property
    def _jacobian(self) -> Product:
        return Product(product_terms(self._by_output, *self._first_places, self.inputs), self.linear)

    @cached_property
    def _hessian(self) -> Product:
        terms = product_terms(self.inputs, *self._second_places, self.inputs)
        upper = Terms(*(part[terms.rows <= terms.columns] for part in terms))
        return Product(upper, sparse.coo_array((self.shape[1], self.shape[1])))

    @property
    def jacobian_pattern(self) -> Pattern:
        return self._jacobian.pattern

    @property
    def hessian_pattern(self) -> Pattern:
        """The upper triangle."""
        return self._hessian.pattern

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        """Its entries, in that pattern."""
        return self._jacobian.entries(self._first(z))

    def hessian(self, z: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """The entries of the Lagrangian's."""
        return self._hessian.entries(self._second(z, multipliers))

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
from ._sparse import Pattern, Product, product_terms


class Block(NamedTuple):
    """A kernel that is applied at some of the points, once at each."""

    kernel: Kernel
    points: np.ndarray
    data: np.ndarray  # a row for each of its points
    first_output: int  # where its outputs begin in y

    @property
    def outputs(self) -> np.ndarray:
        """Their places in y: (points, outputs)."""
        count = len(self.points)
        height = self.kernel.height
        return self.first_output + np.arange(count * height).reshape(count, height)


class Gradient(NamedTuple):
    """The gradient of the Lagrangian."""

    by_number: np.ndarray  # in the shape of `p`
    by_input: np.ndarray  # (points, inputs)
    by_unknown: np.ndarray


@dataclass(frozen=True, eq=False)
class Nlp:
    """The first `states` unknowns are the states, and as many first rows are the equations that determine them.

    Everywhere, `multipliers` has one for each row, the objective included.
    """

    p: np.ndarray  # the same at every point, or else (points, numbers)
    blocks: list[Block]  # the first is that of the nodes
    inputs: Any  # A
    offsets: np.ndarray  # v₀, as (points, inputs)
    linear: Any  # B
    outputs: Any  # C
    states: int
    states_per_interval: int

    @property
    def shape(self) -> tuple[int, int]:
        """(rows, unknowns)."""
        return self.linear.shape

    @property
    def node_block(self) -> Block:
        return self.blocks[0]

    def transformed(self, mixing: Any, basis: Any) -> Nlp:
        """The program with the rows `mixing` @ r, in unknowns ζ for which z = `basis` @ ζ."""
        linear = mixing @ self.linear @ basis
        return replace(self, inputs=self.inputs @ basis, linear=linear, outputs=mixing @ self.outputs)

    # Values

    def point_inputs(self, z: np.ndarray) -> np.ndarray:
        """v, as (points, inputs)."""
        return self.offsets + (self.inputs @ z).reshape(self.offsets.shape)

    def point_outputs(self, z: np.ndarray) -> np.ndarray:
        """y."""
        return np.concatenate([block.kernel.value(*arguments).ravel() for block, arguments in self._calls(z)])

    def rows(self, z: np.ndarray) -> np.ndarray:
        """r."""
        return self.linear @ z + self.outputs @ self.point_outputs(z)

    def weights(self, multipliers: np.ndarray) -> np.ndarray:
        """The weight of each output in the Lagrangian."""
        return self._outputs_transposed @ multipliers

    # Derivatives as arrays and matrices, for one use

    def gradient(self, z: np.ndarray, multipliers: np.ndarray) -> Gradient:
        by_number = np.zeros(self.p.shape)
        by_input = np.zeros(self.offsets.shape)
        for block, arguments in self._weighted_calls(z, multipliers):
            block_by_number, block_by_input = block.kernel.gradient(*arguments)
            by_input[block.points] += block_by_input
            if self.p.ndim == 1:
                by_number += block_by_number.sum(axis=0)
            else:
                by_number[block.points] += block_by_number
        by_unknown = by_input.ravel() @ self.inputs + multipliers @ self.linear
        return Gradient(by_number, by_input, by_unknown)

    def curvatures(self, z: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """The diagonal of the Hessian, without the cross terms of two inputs of one point that share an unknown."""
        by_input = np.zeros(self.offsets.shape)
        for block, arguments in self._weighted_calls(z, multipliers):
            hessian = block.kernel.hessian
            diagonal = hessian.rows == hessian.columns
            by_input[block.points[:, None], hessian.rows[diagonal]] += hessian(*arguments)[:, diagonal]
        return by_input.ravel() @ self.inputs.power(2)

    def jacobian_matrix(self, z: np.ndarray) -> Any:
        """B + C J A, multiplied out afresh. To work out its pattern would take many times as long."""
        shape = (self.outputs.shape[1], self.offsets.size)
        J = sparse.csr_array((self._pointwise_jacobian(z), self._pointwise_jacobian_places), shape)
        return self.outputs @ J @ self.inputs + self.linear

    def hessian_matrix(self, z: np.ndarray, multipliers: np.ndarray) -> Any:
        """Aᵀ H A, multiplied out afresh."""
        shape = (self.offsets.size, self.offsets.size)
        H = sparse.csr_array((self._pointwise_hessian(z, multipliers), self._pointwise_hessian_places), shape)
        return self._inputs_transposed @ (H @ self.inputs)

    # Derivatives in a fixed pattern, for an optimiser that asks many times

    @property
    def jacobian_pattern(self) -> Pattern:
        return self._jacobian_product.pattern

    @property
    def hessian_pattern(self) -> Pattern:
        """The upper triangle."""
        return self._hessian_product.pattern

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        """The entries in `jacobian_pattern`."""
        return self._jacobian_product.entries(self._pointwise_jacobian(z))

    def hessian(self, z: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """The entries of the Lagrangian's Hessian in `hessian_pattern`."""
        return self._hessian_product.entries(self._pointwise_hessian(z, multipliers))

    @cached_property
    def _jacobian_product(self) -> Product:
        rows, columns = self._pointwise_jacobian_places
        terms = product_terms(self._outputs_transposed, rows, columns, self.inputs)
        return Product(terms, constant=self.linear)

    @cached_property
    def _hessian_product(self) -> Product:
        rows, columns = self._pointwise_hessian_places
        terms = product_terms(self.inputs, rows, columns, self.inputs)
        upper_triangle = terms.only(terms.rows <= terms.columns)
        unknown_count = self.shape[1]
        return Product(upper_triangle, constant=sparse.coo_array((unknown_count, unknown_count)))

    # The block diagonal matrices J and H

    def _pointwise_jacobian(self, z: np.ndarray) -> np.ndarray:
        """The entries of J."""
        return np.concatenate([block.kernel.jacobian(*arguments).ravel() for block, arguments in self._calls(z)])

    def _pointwise_hessian(self, z: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """The entries of H."""
        calls = self._weighted_calls(z, multipliers)
        return np.concatenate([block.kernel.hessian(*arguments).ravel() for block, arguments in calls])

    @cached_property
    def _pointwise_jacobian_places(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the columns of the entries of J."""
        rows = [block.outputs[:, block.kernel.jacobian.rows].ravel() for block in self.blocks]
        columns = [self._input_places(block, block.kernel.jacobian.columns) for block in self.blocks]
        return np.concatenate(rows, dtype=np.int32), np.concatenate(columns)

    @cached_property
    def _pointwise_hessian_places(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the columns of the entries of H."""
        rows = [self._input_places(block, block.kernel.hessian.rows) for block in self.blocks]
        columns = [self._input_places(block, block.kernel.hessian.columns) for block in self.blocks]
        return np.concatenate(rows), np.concatenate(columns)

    def _input_places(self, block: Block, inputs: np.ndarray) -> np.ndarray:
        """The places in v of some of a block's `inputs`, point after point."""
        places = block.points[:, None] * self.offsets.shape[1] + inputs
        return places.ravel().astype(np.int32)

    def _calls(self, z: np.ndarray) -> Iterator[tuple[Block, list[np.ndarray]]]:
        """Each block, with the arguments (p, v, q) of its kernel."""
        inputs = self.point_inputs(z)
        for block in self.blocks:
            p = self.p if self.p.ndim == 1 else self.p[block.points]
            yield block, [p, inputs[block.points], block.data]

    def _weighted_calls(self, z: np.ndarray, multipliers: np.ndarray) -> Iterator[tuple[Block, list[np.ndarray]]]:
        """Each block, with those arguments and then the weights of its outputs."""
        weights = self.weights(multipliers)
        for block, arguments in self._calls(z):
            yield block, [*arguments, weights[block.outputs]]

    @cached_property
    def _outputs_transposed(self) -> Any:
        return self.outputs.T.tocsr()

    @cached_property
    def _inputs_transposed(self) -> Any:
        return self.inputs.T.tocsr()

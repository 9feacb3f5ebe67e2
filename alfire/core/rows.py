"""Quantities as rows of an affine map, `q = C y + E a + F |a| + offset`, where `a` is the control's amounts.

`y` is the state, and an amount is a control entry times its quadrature weight. `K` is the state equation's Jacobian.

The linear algebra distinguishes three structures of `C`: selection rows, sparse rows and dense rows. Only dense rows
have `E` and `F`. Each rank owns some rows, and the rows of a vector quantity are stored component by component.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from alfire.linalg.products import Products
from alfire.linalg.sparse import Map, Stencil, entry_rows, from_rows
from alfire.support import vectors
from alfire.support.parallel import Array, anywhere, gathered, largest, owned_by_root

Index = Array | slice
Linearisation = Callable[[Array], tuple[sp.csr_matrix, Array]]


@dataclass
class ConstraintGradients:
    """An accumulator for the gradient of `duals @ q`.

    Attributes:
        state: `C^T duals`, the derivative in the state.
        control: `E^T duals`, the derivative in the control's amounts.
        effort: `F^T duals`, the derivative in the moduli of those amounts.
    """

    state: Array
    control: Array | float = 0.0
    effort: Array | float = 0.0


@dataclass
class Curvature:
    """An accumulator for a Hessian `diag(W) + H` in the state. `H` holds values on the sparsity pattern of `K`."""

    W: Array
    H: Array | float = 0.0


class Rows(ABC):
    """The map from the state and the control to a quantity's values. Its methods are in general collective.

    Attributes:
        size: the number of local rows.
        offset: the constant part of each local row.
        is_dense: whether each row couples many vertices, so that the rows enter through a Schur complement.
        linear: whether `C` and `offset` are independent of the state.
        on_control: the entry of `E`, if that is the same for every control. Else 0.
        on_effort: the smallest positive entry of `F`, or 0. Raising the duals of all rows by 1 raises the price of each
            control's modulus by at least this much.
    """

    comm: MPI.Comm
    size: int
    offset: Array | float = 0.0
    is_dense, linear = False, True
    on_control = 0.0
    on_effort = 0.0

    def values(self, y: Array, amounts: Array, efforts: Array) -> Array:
        """Linearise at `y` and return `q`, for a control with these `amounts`, whose moduli are `efforts`."""
        self.linearise(y)
        return self.change(y, amounts, efforts) + self.offset

    def linearise(self, y: Array) -> None:
        """Update `C` and `offset` to the linearisation at the state `y`."""
        return

    @abstractmethod
    def change(self, y: Array, amounts: Array | float, efforts: Array | float) -> Array:
        """Return `C y + E amounts + F efforts`, without the offset."""

    @abstractmethod
    def add_gradients(self, gradients: ConstraintGradients, duals: Array, at: Index = slice(None)) -> None:
        """Add the derivatives of `duals @ q[at]` to `gradients`."""

    @abstractmethod
    def add_curvature(self, curvature: Curvature, weights: Array) -> None:
        """Add `C^T weights C` to `curvature`.

        `weights` has one entry for each row, or the shape (components, components, points) for a vector quantity.
        """

    @abstractmethod
    def matrix(self) -> sp.csr_matrix:
        """Return the local rows of `C`, with global column indices."""

    def squared_norms(self) -> Array | None:
        """Return `|C_i|^2` for each row if `add_curvature` assembles the rows into `H`, and else None."""
        return None

    def combined(self, weights: sp.csr_matrix) -> sp.csr_matrix:
        """Return `weights @ matrix()`: linear combinations of the local rows."""
        return weights @ self.matrix()

    def on_devices(self, count: int) -> tuple[Any, Any]:
        """Return the local rows of `E` and of `F` for `count` devices. They are zero unless the rows are dense."""
        return np.zeros((self.size, count)), np.zeros((self.size, count))

    def scattered(self, duals: Array, at: Index) -> Array:
        """Return a vector over the local rows that holds `duals` at the indices `at`, and 0 elsewhere."""
        return vectors.put(np.zeros(self.size), at, duals)


class SelectionRows(Rows):
    """Rows that each select one unknown of the state: `q[moving] = factors y[at] + offset[moving]`.

    Args:
        at: the distinct local unknowns that are selected.
        moving: the rows that depend on the state. The others lie at Dirichlet nodes, and equal their offset.
        factors: the coefficient of each row in `moving`.
    """

    def __init__(self, stencil: Stencil, at: Array, moving: Array, factors: Array, offset: Array) -> None:
        self.stencil, self.comm, self.size = stencil, stencil.comm, len(offset)
        self.at, self.moving, self.factors, self.offset = at, moving, factors, offset

    def change(self, y: Array, amounts: Array | float, efforts: Array | float) -> Array:
        return self.scattered(self.factors * y[self.at], self.moving)

    def add_gradients(self, gradients: ConstraintGradients, duals: Array, at: Index = slice(None)) -> None:
        gradients.state = vectors.add_at(
            gradients.state, self.at, self.factors * self.scattered(duals, at)[self.moving]
        )

    def add_curvature(self, curvature: Curvature, weights: Array) -> None:
        curvature.W[self.at] += self.factors**2 * weights[self.moving]

    def matrix(self) -> sp.csr_matrix:
        entries = np.array(self.factors), (self.moving, self.stencil.offset + self.at)
        return sp.csr_matrix(entries, (self.size, self.stencil.columns))


class IdentityRows(Rows):
    """The rows `q = y` of the pointwise state bounds. The state is returned without a copy."""

    def __init__(self, stencil: Stencil) -> None:
        self.stencil, self.comm, self.size = stencil, stencil.comm, stencil.size

    def values(self, y: Array, amounts: Array, efforts: Array) -> Array:
        return y

    def change(self, y: Array, amounts: Array | float, efforts: Array | float) -> Array:
        return y

    def add_gradients(self, gradients: ConstraintGradients, duals: Array, at: Index = slice(None)) -> None:
        gradients.state = vectors.add_at(gradients.state, at, duals)

    def add_curvature(self, curvature: Curvature, weights: Array) -> None:
        curvature.W += weights

    def matrix(self) -> sp.csr_matrix:
        return sp.eye(self.size, self.stencil.columns, self.stencil.offset, format="csr")

    def combined(self, weights: sp.csr_matrix) -> sp.csr_matrix:
        entries = weights.data, weights.indices.astype(np.int64) + self.stencil.offset, weights.indptr
        return sp.csr_matrix(entries, (weights.shape[0], self.stencil.columns))


class LinearisedRows(Rows):
    """Rows that are given by their linearisation at a state.

    Args:
        tangent: returns the local rows of `C` and the values `q` at a state.
        linear: whether one call of `tangent` serves all states.
        y: the state of the first linearisation.
    """

    def __init__(self, stencil: Stencil, tangent: Linearisation, linear: bool, y: Array) -> None:
        self.stencil, self.comm, self.tangent, self.linear = stencil, stencil.comm, tangent, linear
        self._relinearise(y)

    def linearise(self, y: Array) -> None:
        if not self.linear and anywhere(self.comm, y != self.state):
            self._relinearise(y)

    def _relinearise(self, y: Array) -> None:
        """Recompute `C` and `offset` at the state `y`."""
        self.state, (self.rows, values) = vectors.copy_of(y), self.tangent(y)
        self.size = len(values)
        self._prepare()
        self.offset = values - self.change(y, 0.0, 0.0)

    @abstractmethod
    def _prepare(self) -> None:
        """Rebuild the data that depend on `C`, after `C` has changed."""

    def matrix(self) -> sp.csr_matrix:
        return self.rows


class SparseRows(LinearisedRows):
    """Rows that each couple the vertices of one cell, so that `C^T weights C` has the sparsity pattern of `K`."""

    def _prepare(self) -> None:
        matrix = from_rows(self.comm, self.rows, self.stencil.size)
        self.times, self.transposed = Map(matrix.mult, matrix), Map(matrix.multTranspose, matrix, transpose=True)
        self.products: Products | None = None

    def change(self, y: Array, amounts: Array | float, efforts: Array | float) -> Array:
        return self.times(y)

    def add_gradients(self, gradients: ConstraintGradients, duals: Array, at: Index = slice(None)) -> None:
        gradients.state += self.transposed(self.scattered(duals, at))

    def add_curvature(self, curvature: Curvature, weights: Array) -> None:
        weights = weights[None, None] if weights.ndim == 1 else weights
        self.products = self.products or Products(self.stencil, self.rows, len(weights))
        curvature.H = curvature.H + self.products(weights)

    def squared_norms(self) -> Array:
        return np.bincount(entry_rows(self.rows), self.rows.data**2, self.size)


class DenseRows(LinearisedRows):
    """A few rows that each depend on many unknowns. Rank 0 owns them, and they enter through a Schur complement.

    Args:
        E: the derivative of all the rows in the amounts of the local controls.
        F: the same for the moduli of those amounts.
        uniform: the value of `E`, if that is one row with the same entry for every control. Else 0.
    """

    is_dense = True

    def __init__(
        self,
        stencil: Stencil,
        tangent: Linearisation,
        linear: bool,
        y: Array,
        E: sp.csr_matrix,
        F: sp.csr_matrix,
        uniform: float = 0.0,
    ) -> None:
        self.E, self.F, self.on_control = E, F, uniform
        least = -largest(stencil.comm, -F.data[F.data > 0], -np.inf)
        self.on_effort = least if least < np.inf else 0.0
        super().__init__(stencil, tangent, linear, y)

    def _prepare(self) -> None:
        columns = slice(self.stencil.offset, self.stencil.offset + self.stencil.size)
        self.local_columns = self.comm.bcast(self.rows)[:, columns]

    def change(self, y: Array, amounts: Array | float, efforts: Array | float) -> Array:
        amounts, efforts = (np.broadcast_to(values, self.E.shape[1]) for values in (amounts, efforts))
        local = vectors.product(self.local_columns, y) + self.E @ amounts + self.F @ efforts
        return owned_by_root(self.comm, self.comm.allreduce(local))

    def add_gradients(self, gradients: ConstraintGradients, duals: Array, at: Index = slice(None)) -> None:
        duals = gathered(self.comm, self.scattered(duals, at))
        if self.local_columns.nnz:
            gradients.state += duals @ self.local_columns
        gradients.control, gradients.effort = gradients.control + duals @ self.E, gradients.effort + duals @ self.F

    def add_curvature(self, curvature: Curvature, weights: Array) -> None:
        """Add nothing: dense rows enter through the Schur complement in `solver/border.py`."""

    def on_devices(self, count: int) -> tuple[Any, Any]:
        return (self.E, self.F) if self.size else super().on_devices(count)

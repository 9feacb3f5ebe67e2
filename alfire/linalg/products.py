"""Computes `C^T W C` on a stencil's sparsity pattern, for a fixed `C` and changing block diagonal `W`.

`C` maps the state to a term's rows, and `W` weights those rows. It is not the `W` of the condensed system.
"""

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from alfire.linalg.sparse import Stencil, entry_rows, from_rows, local_rows
from alfire.support.parallel import Array


class Products:
    """The triple product `C^T W C`, whose symbolic phase is done once. All calls are collective.

    Args:
        stencil: the stencil whose pattern contains the pattern of the product.
        rows: the local rows of `C`, ordered by vector component and then by evaluation point.
        width: the number of components. `W` has a `width` by `width` block for each evaluation point.
    """

    def __init__(self, stencil: Stencil, rows: sp.csr_matrix, width: int) -> None:
        self.stencil, comm, point_count = stencil, stencil.comm, rows.shape[0] // width
        first, count = comm.exscan(rows.shape[0]) or 0, comm.allreduce(rows.shape[0])
        columns = first + np.tile(np.arange(point_count)[:, None] + point_count * np.arange(width), (width, 1))
        self.starts = (width * np.arange(rows.shape[0] + 1)).astype(PETSc.IntType)
        self.columns = columns.ravel().astype(PETSc.IntType)
        ones = sp.csr_matrix((np.ones(columns.size), self.columns, self.starts), (rows.shape[0], count))
        self.weights, self.matrix = from_rows(comm, ones), from_rows(comm, rows, stencil.size)
        self.product = self.weights.ptap(self.matrix)
        product_rows, size = local_rows(self.product), stencil.pattern.shape[1]
        product_keys, pattern_keys = (
            entry_rows(part).astype(np.int64) * size + part.indices for part in (product_rows, stencil.pattern)
        )
        self.positions = np.searchsorted(pattern_keys, product_keys)

    def __call__(self, weights: Array) -> Array:
        """Return the values of `C^T W C` on the pattern, for `W` given as an array of shape (width, width, points)."""
        self.weights.setValuesCSR(self.starts, self.columns, weights.transpose(0, 2, 1).ravel())
        self.weights.assemble()
        self.weights.ptap(self.matrix, result=self.product)
        return np.bincount(self.positions, self.product.getValuesCSR()[2], self.stencil.pattern.nnz)

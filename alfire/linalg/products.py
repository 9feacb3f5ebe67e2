"""`C^T W C` on a stencil's pattern, for many `W`."""

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from alfire.linalg.sparse import Stencil, entry_rows, from_rows, local_rows
from alfire.support.parallel import Array


class Products:
    """`rows` are those of `C`, for vectors of `width` components. `W` ties the components at one place."""

    def __init__(self, stencil: Stencil, rows: sp.csr_matrix, width: int) -> None:
        self.stencil, comm, places = stencil, stencil.comm, rows.shape[0] // width
        first, count = comm.exscan(rows.shape[0]) or 0, comm.allreduce(rows.shape[0])
        columns = first + np.tile(np.arange(places)[:, None] + places * np.arange(width), (width, 1))
        self.starts = (width * np.arange(rows.shape[0] + 1)).astype(PETSc.IntType)
        self.columns = columns.ravel().astype(PETSc.IntType)
        ones = sp.csr_matrix((np.ones(columns.size), self.columns, self.starts), (rows.shape[0], count))
        self.weights, self.matrix = from_rows(comm, ones), from_rows(comm, rows, stencil.size)
        self.product = self.weights.ptap(self.matrix)
        found, size = local_rows(self.product), stencil.pattern.shape[1]
        mine, theirs = (entry_rows(part).astype(np.int64) * size + part.indices for part in (found, stencil.pattern))
        self.places = np.searchsorted(theirs, mine)

    def __call__(self, weights: Array) -> Array:
        """For weights by component, component and place."""
        self.weights.setValuesCSR(self.starts, self.columns, weights.transpose(0, 2, 1).ravel())
        self.weights.assemble()
        self.weights.ptap(self.matrix, result=self.product)
        return np.bincount(self.places, self.product.getValuesCSR()[2], self.stencil.pattern.nnz)

"""The multigrid smoother: symmetric block Gauss-Seidel within each rank, and block Jacobi between the ranks."""

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from alfire.linalg.native import KernelArguments, doubles, library
from alfire.linalg.sparse import Map, Stencil, from_rows
from alfire.support.parallel import Array


class Smoother:
    """The smoother on one level. It must be rebuilt when the values of `stencil` change."""

    def __init__(self, stencil: Stencil) -> None:
        self.stencil, self.kernels = stencil, library(stencil.comm, "linalg/smoother.c")
        pattern = stencil.pattern
        columns = (pattern.indices - stencil.offset).astype(np.int32)
        is_local = (columns >= 0) & (columns < stencil.size)
        local_indptr = np.append(0, np.cumsum(is_local))[pattern.indptr]
        local_values: dict[str, Array] = {}
        self.off_rank: dict[str, Map] = {}  # the products with the columns that other ranks own
        for name, values in stencil.values.items():
            shared = name == "KT" and stencil.symmetric
            local_values[name] = local_values["K"] if shared else values if stencil.comm.size == 1 else values[is_local]
            if stencil.comm.size > 1:
                rows = sp.csr_matrix(
                    (values[~is_local], pattern.indices[~is_local], pattern.indptr - local_indptr), pattern.shape
                )
                matrix = from_rows(stencil.comm, rows)
                self.off_rank[name] = Map(matrix.mult, matrix)
        self.local_block = (
            local_indptr.astype(np.int32),
            columns[is_local],
            local_values["K"],
            local_values["KT"],
            local_values.get("H"),
        )

    def prepare(self, W: Array, D: Array, frozen: Array) -> None:
        """Invert the 2 by 2 diagonal blocks for these `W` and `D`. Sweeps leave the `frozen` vertices unchanged."""
        values, diagonal = self.stencil.values, self.stencil.on_diagonal
        k, w = values["K"][diagonal], W + values["H"][diagonal] if "H" in values else W
        scale = np.divide(1, w * D + k**2, out=np.zeros(len(k)), where=~frozen)
        self.rows = KernelArguments(*self.local_block, W, D, np.column_stack([scale * D, -scale * k, -scale * w]))

    def sweep(self, rhs: Array, x: Array | None = None) -> Array:
        """Apply one symmetric sweep to `x` in place, or to 0 if `x` is None, and return the result."""
        rhs, x = (rhs, np.zeros(rhs.shape)) if x is None else (self._local_rhs(rhs, x), x)
        self.kernels.sweep(self.rows, self.stencil.size, doubles(rhs), x.ctypes)
        PETSc.Log.logFlops(8 * len(self.local_block[1]))
        return x

    def residual(self, rhs: Array, x: Array) -> Array:
        """Return `rhs` minus the product of the condensed matrix and `x`."""
        result = np.empty(rhs.shape)
        self.kernels.residual(self.rows, self.stencil.size, doubles(self._local_rhs(rhs, x)), x.ctypes, result.ctypes)
        PETSc.Log.logFlops(4 * len(self.local_block[1]))
        return result

    def _local_rhs(self, rhs: Array, x: Array) -> Array:
        """Return `rhs` minus the contribution of the entries of `x` on other ranks."""
        if not self.off_rank:
            return rhs
        first = rhs[0] + self.off_rank["KT"](x[1])
        if "H" in self.off_rank:
            first -= self.off_rank["H"](x[0])
        return np.stack([first, rhs[1] + self.off_rank["K"](x[0])])

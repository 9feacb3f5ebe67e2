"""Multigrid's smoother on one level: Gauss-Seidel within each rank, and Jacobi between the ranks."""

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from alfire.linalg.native import KernelArguments, doubles, library
from alfire.linalg.sparse import Map, Stencil, from_rows
from alfire.support.parallel import Array


class Smoother:
    """It holds for the values that `stencil` has now."""

    def __init__(self, stencil: Stencil) -> None:
        self.stencil, self.kernels = stencil, library(stencil.comm, "linalg/smoother.c")
        pattern = stencil.pattern
        columns = (pattern.indices - stencil.offset).astype(np.int32)
        own = (columns >= 0) & (columns < stencil.size)
        before = np.append(0, np.cumsum(own))[pattern.indptr]
        inner: dict[str, Array] = {}
        self.outer: dict[str, Map] = {}  # the products with the other ranks' vertices
        for name, values in stencil.values.items():
            shared = name == "KT" and stencil.symmetric
            inner[name] = inner["K"] if shared else values if stencil.comm.size == 1 else values[own]
            if stencil.comm.size > 1:
                rows = sp.csr_matrix((values[~own], pattern.indices[~own], pattern.indptr - before), pattern.shape)
                matrix = from_rows(stencil.comm, rows)
                self.outer[name] = Map(matrix.mult, matrix)
        self.inner = (before.astype(np.int32), columns[own], inner["K"], inner["KT"], inner.get("H"))

    def prepare(self, W: Array, D: Array, frozen: Array) -> None:
        """A sweep leaves the `frozen` vertices alone."""
        values, diagonal = self.stencil.values, self.stencil.on_diagonal
        k, w = values["K"][diagonal], W + values["H"][diagonal] if "H" in values else W
        scale = np.divide(1, w * D + k**2, out=np.zeros(len(k)), where=~frozen)
        self.rows = KernelArguments(*self.inner, W, D, np.column_stack([scale * D, -scale * k, -scale * w]))

    def sweep(self, right: Array, x: Array | None = None) -> Array:
        """Improve `x` in place, or start from 0."""
        right, x = (right, np.zeros(right.shape)) if x is None else (self._without_outer(right, x), x)
        self.kernels.sweep(self.rows, self.stencil.size, doubles(right), x.ctypes)
        PETSc.Log.logFlops(8 * len(self.inner[1]))
        return x

    def residual(self, right: Array, x: Array) -> Array:
        result = np.empty(right.shape)
        self.kernels.residual(
            self.rows, self.stencil.size, doubles(self._without_outer(right, x)), x.ctypes, result.ctypes
        )
        PETSc.Log.logFlops(4 * len(self.inner[1]))
        return result

    def _without_outer(self, right: Array, x: Array) -> Array:
        if not self.outer:
            return right
        first = right[0] + self.outer["KT"](x[1])
        if "H" in self.outer:
            first -= self.outer["H"](x[0])
        return np.stack([first, right[1] + self.outer["K"](x[0])])

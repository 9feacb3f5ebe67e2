"""The condensed system in 1D, where it is block tridiagonal.

Each rank factorises the inside of its own pieces of the line. The vertices next to another rank's form a
system of a few unknowns a rank, which every rank solves.
"""

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse.csgraph import reverse_cuthill_mckee

from alfire.errors import Breakdown
from alfire.linalg.direct import Factorisation
from alfire.linalg.sparse import Stencil, entry_rows
from alfire.parallel import Array, anywhere


class Chain:
    name = "chain"
    iterations = 0

    def __init__(self, stencil: Stencil, prefix: str) -> None:
        self.comm, self.stencil = stencil.comm, stencil
        pattern, n = stencil.pattern, stencil.size
        columns = pattern.indices - stencil.offset
        joint = np.zeros(n, bool)
        joint[entry_rows(pattern)[(columns < 0) | (columns >= n)]] = True
        self.joints, inside = np.flatnonzero(joint), np.flatnonzero(~joint)
        own = slice(stencil.offset, stencil.offset + n)
        K, KT = stencil.rows("K"), stencil.rows("KT")
        if len(inside):
            inside = inside[reverse_cuthill_mckee(K[:, own][inside][:, inside], symmetric_mode=True)]
        self.inside = inside

        def part(rows: Array, columns: Array) -> sp.csr_matrix:
            upper, lower = KT[rows][:, columns], K[rows][:, columns]
            return (sp.kron(upper, [[0, -1], [0, 0]]) + sp.kron(lower, [[0, 0], [-1, 0]])).tocsr()

        counts = self.comm.allgather(2 * len(self.joints))
        self.mine = slice(sum(counts[: self.comm.rank]), sum(counts[: self.comm.rank + 1]))
        all_joints = np.concatenate(self.comm.allgather(self.joints + stencil.offset))
        self.joint_rows = part(self.joints, all_joints).toarray()
        self.from_inside = part(self.joints, inside + stencil.offset)
        self.to_inside = part(inside, self.joints + stencil.offset).tocsc()

        # The entries of the inside block, by their place in the stencil.
        places = sp.csr_matrix((np.arange(1, pattern.nnz + 1), pattern.indices, pattern.indptr), shape=pattern.shape)
        self.block = places[inside][:, inside + stencil.offset]
        self.block.sort_indices()
        self.values = stencil.blocks()[self.block.data - 1]
        self.diagonal = np.flatnonzero(self.block.indices == entry_rows(self.block))
        self.matrix = PETSc.Mat().createBAIJ(2 * len(inside), 2, nnz=3, comm=PETSc.COMM_SELF)
        self.matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        self._fill()
        self.factors = Factorisation(self.matrix, "lu", "petsc", prefix + "chain_")
        self.factors.options["pc_factor_zeropivot"] = "0"

    def _fill(self) -> None:
        self.matrix.setValuesBlockedCSR(self.block.indptr, self.block.indices, self.values.ravel())
        self.matrix.assemble()

    def prepare(self, W: Array, D: Array) -> None:
        self.values[self.diagonal, 0, 0] = W[self.inside]
        self.values[self.diagonal, 1, 1] = -D[self.inside]
        self._fill()
        failed = False
        try:
            if len(self.inside):
                self.factors.update()
        except Breakdown:
            failed = True
        if anywhere(self.comm, failed):
            raise Breakdown("a tridiagonal factorisation failed")
        self.spikes = np.zeros(self.to_inside.shape[::-1])
        for j, spike in enumerate(self.spikes):
            spike[:] = self._solve_inside(self.to_inside[:, j].toarray().ravel())
        rows = self.joint_rows.copy()
        rows[:, self.mine] += np.diag(np.column_stack([W[self.joints], -D[self.joints]]).ravel())
        rows[:, self.mine] -= np.array([self.from_inside @ spike for spike in self.spikes]).T
        reduced = np.concatenate(self.comm.allgather(rows))
        self.reduced = lu_factor(reduced, check_finite=False) if len(reduced) else None

    def _solve_inside(self, values: Array) -> Array:
        return self.factors.solve(values) if len(self.inside) else values

    def apply(self, residual: Array) -> Array:
        result = np.empty_like(residual)
        inner = self._solve_inside(residual.T[self.inside].ravel())
        if self.reduced is not None:
            right = np.concatenate(self.comm.allgather(residual.T[self.joints].ravel() - self.from_inside @ inner))
            joints = lu_solve(self.reduced, right, check_finite=False)[self.mine]
            inner -= joints @ self.spikes
            result[:, self.joints] = joints.reshape(-1, 2).T
        result[0, self.inside], result[1, self.inside] = inner[0::2], inner[1::2]
        return result

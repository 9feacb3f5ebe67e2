"""A V-cycle on the two-field system: Galerkin coarse operators, and Gauss-Seidel on each vertex's 2 by 2 block."""

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc
from mpi4py import MPI

from alfire.linalg import coarsening
from alfire.linalg.direct import Factorisation
from alfire.linalg.sparse import Stencil, aligned, diagonal_rows, from_rows, local_rows, two_field_rows
from alfire.parallel import Array

SWEEP = PETSc.Mat.SORType.LOCAL_SYMMETRIC_SWEEP | PETSc.Mat.SORType.ZERO_INITIAL_GUESS
# A coarse function that lies within the hard vertices vanishes. This share of its diagonal keeps it regular.
REGULARISATION = 1e-8


class Multigrid:
    """`prolongations` lead up to the mesh from coarser ones, finest first."""

    name = "multigrid"
    iterations = 120
    correctors = 3

    def __init__(self, stencil: Stencil, prolongations: list[PETSc.Mat], prefix: str) -> None:
        self.stencil, self.comm, self.prefix = stencil, stencil.comm, prefix + "coarse_"
        self.levels = coarsening.levels(stencil, prolongations, prefix)
        self.owned: list[PETSc.Object] = []

    def prepare(self, W: Array, D: Array) -> None:
        stencil, comm = self.stencil, self.comm
        for old in self.owned:
            old.destroy()
        names = ["K", "W", "D"] + ["KT"] * (not stencil.symmetric)
        parts = {
            "K": stencil.rows("K"),
            "KT": stencil.rows("KT"),
            "W": diagonal_rows(comm, W),
            "D": diagonal_rows(comm, D),
        }
        if not stencil.constant:
            parts["W"] += stencil.rows("H")
        self.matrices, self.smoothers, self.transfers, self.carried, W = [], [], [], 0, np.abs(W)
        for level in self.levels:
            hard = level.hard(W, D)
            pattern, blocks = _blocks(parts)
            self.matrices.append(_block_matrix(comm, pattern, blocks))
            self.smoothers.append(
                _freeze(_block_matrix(comm, pattern, blocks), np.pad(hard, (0, self.carried), constant_values=True))
            )
            transfer = level.prolongation(hard, self.carried)
            self.transfers.append(transfer)
            self.carried += int(hard.sum())
            W, D = (level.restrict(np.where(hard, 0, part)) for part in (W, D))
            parts = {name: _galerkin(comm, parts[name], transfer) for name in names}
            floor = diagonal_rows(comm, np.pad(REGULARISATION * level.coarse_diagonal, (0, self.carried)))
            parts["K"] = parts["K"] + floor
            parts["KT"] = parts["K"] if stencil.symmetric else parts["KT"] + floor
        pattern, blocks = _blocks(parts)
        bottom = from_rows(comm, two_field_rows(pattern, blocks))
        bottom.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self.bottom = Factorisation(bottom, self.prefix)
        self.vectors = [(*matrix.createVecs(), matrix.createVecLeft()) for matrix in self.matrices]
        self.halves = [transfer.createVecs() for transfer in self.transfers]
        self.owned = [*self.matrices, *self.smoothers, *self.transfers, bottom, self.bottom.pc]
        self.owned += [vector for group in self.vectors + self.halves for vector in group]
        self.bottom.update()

    def apply(self, residual: Array) -> Array:
        return self._cycle(0, residual)

    def _cycle(self, depth: int, right: Array) -> Array:
        if depth == len(self.matrices):
            return self.bottom.solve(right.T.ravel()).reshape(-1, 2).T
        matrix, smoother, transfer = self.matrices[depth], self.smoothers[depth], self.transfers[depth]
        (x, b, product), (coarse, fine) = self.vectors[depth], self.halves[depth]
        b.array_w[0::2], b.array_w[1::2] = right
        smoother.SOR(b, x, sortype=SWEEP)
        matrix.mult(x, product)
        restricted = np.empty((2, coarse.getLocalSize()))
        for field in (0, 1):
            np.subtract(right[field], product.array_r[field::2], out=fine.array_w)
            transfer.multTranspose(fine, coarse)
            restricted[field] = coarse.array_r
        for field, correction in enumerate(self._cycle(depth + 1, restricted)):
            coarse.array_w[:] = correction
            transfer.mult(coarse, fine)
            x.array_w[field::2] += fine.array_r
        matrix.mult(x, product)
        b.axpy(-1, product)
        smoother.SOR(b, product, sortype=SWEEP)
        x.axpy(1, product)
        return x.array_r.reshape(-1, 2).T


def _freeze(matrix: PETSc.Mat, hard: Array) -> PETSc.Mat:
    """Make the diagonal so large at the hard vertices that a sweep, which would diverge there, leaves them alone."""
    diagonal = matrix.getDiagonal()
    diagonal.array_w.reshape(-1, 2)[hard] = (1e60, -1e60)
    matrix.setDiagonal(diagonal)
    diagonal.destroy()
    return matrix


def _galerkin(comm: MPI.Comm, rows: sp.csr_matrix, transfer: PETSc.Mat) -> sp.csr_matrix:
    fine = from_rows(comm, rows)
    coarse = fine.ptap(transfer)
    result = local_rows(coarse)
    fine.destroy()
    coarse.destroy()
    return result


def _blocks(parts: dict[str, sp.csr_matrix]) -> tuple[sp.csr_matrix, Array]:
    """The common pattern of the parts, and the blocks of `[W, -K^T; -K, -D]` on it."""
    pattern = sp.csr_matrix(sum(abs(part) for part in parts.values()))
    pattern.sort_indices()
    blocks = np.empty((pattern.nnz, 4))
    for column, (name, sign) in enumerate([("W", 1), ("KT", -1), ("K", -1), ("D", -1)]):
        blocks[:, column] = sign * aligned(parts[name], pattern)
    return pattern, blocks.reshape(-1, 2, 2)


def _block_matrix(comm: MPI.Comm, pattern: sp.csr_matrix, blocks: Array) -> PETSc.Mat:
    size = (2 * pattern.shape[0], 2 * pattern.shape[1])
    csr = (pattern.indptr.astype(PETSc.IntType), pattern.indices.astype(PETSc.IntType), blocks.ravel())
    return PETSc.Mat().createBAIJ((size, size), 2, csr=csr, comm=comm)

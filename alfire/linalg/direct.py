"""Sparse direct solvers of the condensed system. Each analyses its pattern once."""

from typing import Protocol

import numpy as np
from firedrake.petsc import PETSc

from alfire.errors import Breakdown
from alfire.linalg.sparse import Defaults, Map, Stencil, configure, from_rows, two_field_rows
from alfire.parallel import Array, anywhere


class Backend(Protocol):
    """An approximate inverse of `[W + H, -K^T; -K, -D]`, on arrays of shape (2, n)."""

    name: str
    iterations: int  # the Krylov iterations that it may need; 0 if it is used as it is

    def prepare(self, W: Array, D: Array) -> None: ...

    def apply(self, residual: Array) -> Array: ...


class Factorisation:
    """A PETSc factorisation of a matrix whose values change and whose pattern does not."""

    def __init__(self, matrix: PETSc.Mat, kind: str, package: str, prefix: str) -> None:
        self.prefix = prefix
        self.options = {
            "pc_type": kind,
            "pc_factor_mat_solver_type": package,
            "pc_factor_mat_ordering_type": "natural" if package == "petsc" else "external",
        }
        if package == "mumps":
            self.options |= {"mat_mumps_icntl_14": "100"}  # room for delayed pivots
        self.pc = PETSc.PC().create(matrix.comm)
        self.pc.setOperators(matrix)
        configure(self.pc, prefix, self.options)
        self.solve = Map(self.pc.apply, matrix)

    def update(self) -> None:
        with Defaults(self.prefix, self.options):
            self.pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
            self.pc.setUp()
        if anywhere(self.pc.comm.tompi4py(), self.pc.getFailedReason()):
            raise Breakdown("a sparse factorisation failed")


def cholesky(matrix: PETSc.Mat, prefix: str) -> Factorisation:
    """The fastest factorisation at hand for a positive definite matrix."""
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    serial = matrix.comm.size == 1 and PETSc.Sys.hasExternalPackage("suitesparse")
    return Factorisation(matrix, "cholesky", "cholmod" if serial else "mumps", prefix)


class Schur:
    """Cholesky factors of `K W^-1 K^T + D`: the fastest in 2D, at the price of a squared condition number."""

    name = "schur"
    iterations = 12

    def __init__(self, stencil: Stencil, prefix: str) -> None:
        self.stencil = stencil
        self.right = stencil.matrices["KT"].copy()
        self.matrix = stencil.matrices["K"].matMult(self.right)
        self.vector = self.matrix.createVecLeft()
        self.factors = cholesky(self.matrix, prefix + "schur_")

    def prepare(self, W: Array, D: Array) -> None:
        self.inverse = 1 / W
        self.stencil.matrices["KT"].copy(self.right, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self.vector.array_w[:] = self.inverse
        self.right.diagonalScale(L=self.vector)
        self.stencil.matrices["K"].matMult(self.right, result=self.matrix)
        self.vector.array_w[:] = D
        self.matrix.setDiagonal(self.vector, PETSc.InsertMode.ADD_VALUES)
        self.matrix.setOption(PETSc.Mat.Option.SPD, True)  # a change of values clears it
        self.factors.update()

    def apply(self, residual: Array) -> Array:
        times = self.stencil.times
        dp = self.factors.solve(-residual[1] - times["K"](self.inverse * residual[0]))
        return np.stack([self.inverse * (residual[0] + times["KT"](dp)), dp])


class TwoField:
    """MUMPS's `L D L^T` of the two-field matrix itself: slower, but sound for any `W`, `D` and `H`."""

    name = "ldlt"
    iterations = 4

    def __init__(self, stencil: Stencil, prefix: str) -> None:
        self.stencil, self.version = stencil, stencil.version
        self.matrix = from_rows(stencil.comm, two_field_rows(stencil.pattern, stencil.blocks()))
        self.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self.matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        self.vector = self.matrix.createVecLeft()
        self.factors = Factorisation(self.matrix, "cholesky", "mumps", prefix + "ldlt_")
        self.factors.options["mat_mumps_icntl_13"] = "1"  # makes the inertia exact in parallel

    def prepare(self, W: Array, D: Array) -> None:
        stencil = self.stencil
        if self.version != stencil.version:
            rows, self.version = two_field_rows(stencil.pattern, stencil.blocks()), stencil.version
            self.matrix.setValuesCSR(rows.indptr, rows.indices, rows.data)
            self.matrix.assemble()
        curvature = 0.0 if stencil.constant else stencil.values["H"][stencil.on_diagonal]
        self.vector.array_w[:] = np.column_stack([W + curvature, -D]).ravel()
        self.matrix.setDiagonal(self.vector)
        self.factors.update()

    def convex(self) -> bool:
        """Whether the model is convex where the linearised equation holds: half the eigenvalues are negative."""
        return 2 * self.factors.pc.getFactorMatrix().getMumpsInfog(12) == self.matrix.getSize()[0]

    def apply(self, residual: Array) -> Array:
        return self.factors.solve(residual.T.ravel()).reshape(-1, 2).T

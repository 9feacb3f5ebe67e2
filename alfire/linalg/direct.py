"""MUMPS's factorisation of the condensed system, which pivots. It analyses its pattern once."""

import numpy as np
from firedrake.petsc import PETSc

from alfire.errors import Breakdown
from alfire.linalg.sparse import Defaults, Map, Stencil, configure, from_rows, two_field_rows
from alfire.parallel import Array, anywhere


class Factorisation:
    """`L D L^T` of a symmetric matrix whose values change and whose pattern does not."""

    def __init__(self, matrix: PETSc.Mat, prefix: str) -> None:
        self.prefix = prefix
        self.options = {
            "pc_type": "cholesky",
            "pc_factor_mat_solver_type": "mumps",
            "pc_factor_mat_ordering_type": "external",
            "mat_mumps_icntl_14": "100",  # room for delayed pivots
        }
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


class TwoField:
    """The last resort: slow, but sound for any `W`, `D` and `H`."""

    name = "ldlt"
    iterations = 4
    correctors = 3

    def __init__(self, stencil: Stencil, prefix: str) -> None:
        self.stencil, self.version = stencil, stencil.version
        self.matrix = from_rows(stencil.comm, two_field_rows(stencil.pattern, stencil.blocks()))
        self.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self.matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        self.vector = self.matrix.createVecLeft()
        self.factors = Factorisation(self.matrix, prefix + "ldlt_")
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
        return 2 * self.factors.pc.getFactorMatrix().getMumpsInfog(12) == self.matrix.getSize()[0]

    def apply(self, residual: Array) -> Array:
        return self.factors.solve(residual.T.ravel()).reshape(-1, 2).T

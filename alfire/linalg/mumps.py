"""Factorises the condensed system with MUMPS's pivoted `L D L^T`. The symbolic analysis is done once."""

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from alfire.linalg.fronts import FactorisationSize
from alfire.linalg.sparse import Defaults, Map, Stencil, configure, from_rows
from alfire.support.errors import Breakdown
from alfire.support.memory import require_room
from alfire.support.parallel import Array, anywhere

OPTIONS = {
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "pc_factor_mat_ordering_type": "external",
    "mat_mumps_icntl_13": "1",  # makes the inertia exact in parallel
    "mat_mumps_icntl_14": "100",  # percentage of extra workspace, for delayed pivots
}
# MUMPS needs about this multiple of the memory of `Frontal`, including its workspace for delayed pivots.
MEMORY_FACTOR = 2.0


def require_mumps_room(stencil: Stencil, fields: int, triangles: int = 1) -> None:
    """Raise NoRoom if MUMPS's factors would not fit into memory. Collective.

    `fields` is the number of unknowns per vertex. `triangles` is 1 for `L D L^T`, and 2 for LU.
    """
    require_room(
        stencil.comm,
        MEMORY_FACTOR * triangles * FactorisationSize(stencil.fronts, fields).bytes,
        "a factorisation with pivoting",
    )


class MumpsBackend:
    """The back end of last resort: slow, but stable for any `W`, `D` and `H`. See `Backend` for its interface."""

    name = "ldlt"
    iterations = 4
    correctors = 3
    corrector_tolerance = 1e-3

    def __init__(self, stencil: Stencil, prefix: str) -> None:
        self.stencil, self.version, self.memory_checked = stencil, stencil.revision, False
        self.matrix = from_rows(stencil.comm, _block_rows(stencil))
        self.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self.matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        self.vector = self.matrix.createVecLeft()
        self.prefix = prefix + "ldlt_"
        self._create_pc()

    def _create_pc(self) -> None:
        self.pc = PETSc.PC().create(self.stencil.comm)
        self.pc.setOperators(self.matrix)
        configure(self.pc, self.prefix, OPTIONS)
        self.solve = Map(self.pc.apply, self.matrix)

    def prepare(self, W: Array, D: Array) -> None:
        """Factorise the system with these diagonals. Raise Breakdown if MUMPS fails, or NoRoom if memory is short."""
        stencil = self.stencil
        if not self.memory_checked:
            require_mumps_room(stencil, stencil.fields)
            self.memory_checked = True
        if self.version != stencil.revision:
            rows, self.version = _block_rows(stencil), stencil.revision
            self.matrix.setValuesCSR(rows.indptr, rows.indices, rows.data)
            self.matrix.assemble()
        curvature = stencil.values["H"][stencil.on_diagonal] if stencil.curved else 0.0
        self.vector.array_w[:] = 0
        self.vector.array[:: stencil.fields] = W + curvature
        self.vector.array[stencil.fields - 1 :: stencil.fields] = stencil.last_diagonal(D)
        self.matrix.setDiagonal(self.vector)
        with Defaults(self.prefix, OPTIONS):
            self.pc.setUp()
        if anywhere(stencil.comm, self.pc.getFailedReason()):
            self._create_pc()  # PETSc keeps MUMPS's error in the factor, and would never try again
            raise Breakdown("a sparse factorisation failed")

    def convex(self) -> bool:
        """Return whether half the eigenvalues are negative. MUMPS's INFOG(12) counts the negative pivots."""
        return self.pc.getFactorMatrix().getMumpsInfog(12) == self.stencil.pattern.shape[1]

    def apply(self, residual: Array) -> Array:
        return self.solve(self.stencil.padded(residual).T.ravel()).reshape(-1, self.stencil.fields).T[:2]


def _block_rows(stencil: Stencil) -> sp.csr_matrix:
    """Return the local rows of the condensed system without `W` and `D`, with each vertex's fields interleaved."""
    pattern, fields = stencil.pattern, stencil.fields
    blocks = np.zeros((pattern.nnz, fields, fields))
    blocks[:, 0, 0] = stencil.values.get("H", 0.0)
    blocks[:, 0, 1] = -stencil.values["KT"]
    blocks[:, 1, 0] = -stencil.values["K"]
    if stencil.has_supg:
        blocks[:, 1, 2], blocks[:, 2, 1] = stencil.values["T"], stencil.values["TT"]
    shape = (fields * pattern.shape[0], fields * pattern.shape[1])
    return sp.bsr_matrix((blocks, pattern.indices, pattern.indptr), shape=shape).tocsr()

"""Solves with a matrix of higher-order elements, by Gauss-Seidel sweeps around a correction of a lower degree."""

from collections.abc import Callable

from firedrake.petsc import PETSc

from alfire.linalg.sparse import Map, configure
from alfire.linalg.state import LU
from alfire.support.errors import Breakdown
from alfire.support.parallel import Array

# The unknown is a correction, so these digits of it keep its error below the solver's gap.
TOLERANCE = 1e-6
# The absolute tolerance is so small that only the relative one counts, unless the right-hand side is 0.
ABSOLUTE_TOLERANCE = 1e-150
# Stretched cells and strong convection exceed this iteration limit. LU then takes over, up to this many nonzeros.
MAX_ITERATIONS, MAX_LU_ENTRIES = 90, 2e7


class TwoLevel:
    """FGMRES with a two-level preconditioner. `coarse` maps a residual to its correction of the lower degree."""

    def __init__(self, matrix: PETSc.Mat, coarse: Callable[[Array], Array]) -> None:
        self.matrix, self.coarse, self.times = matrix, coarse, Map(matrix.mult, matrix)

    def apply(self, _: PETSc.PC, rhs: PETSc.Vec, out: PETSc.Vec) -> None:
        """Apply the preconditioner for PETSc: a forward sweep, the coarse correction, and a backward sweep."""
        sweeps = PETSc.Mat.SORType
        self.matrix.SOR(rhs, out, sortype=sweeps.LOCAL_FORWARD_SWEEP | sweeps.ZERO_INITIAL_GUESS)
        correction = self.coarse(rhs.array_r - self.times(out.array_r))
        out.array[:] += correction
        self.matrix.SOR(rhs, out, sortype=sweeps.LOCAL_BACKWARD_SWEEP)

    def solve(self, rhs: Array) -> Array:
        """Solve by FGMRES, or by LU if FGMRES fails and the matrix is small enough. Otherwise raise Breakdown."""
        ksp = PETSc.KSP().create(self.matrix.comm)
        ksp.setOperators(self.matrix)
        ksp.setType("fgmres")
        ksp.setTolerances(rtol=TOLERANCE, atol=ABSOLUTE_TOLERANCE, max_it=MAX_ITERATIONS)
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(self)
        result = Map(ksp.solve, self.matrix)(rhs)
        if (
            ksp.getConvergedReason() < 0
            and self.matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"] <= MAX_LU_ENTRIES
        ):
            ksp.destroy()
            ksp = PETSc.KSP().create(self.matrix.comm)
            ksp.setOperators(self.matrix)
            configure(ksp, "estimate_", LU)
            result = Map(ksp.solve, self.matrix)(rhs)
        failed = ksp.getConvergedReason() < 0
        ksp.destroy()
        if failed:
            raise Breakdown("its equation of a higher degree could not be solved")
        return result

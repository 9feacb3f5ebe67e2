"""Solves with a matrix of degree 2, by Gauss-Seidel sweeps around a correction of degree 1."""

from collections.abc import Callable

from firedrake.petsc import PETSc

from alfire.linalg.sparse import Map, configure
from alfire.linalg.state import LU
from alfire.support.errors import Breakdown
from alfire.support.parallel import Array

# The unknown is a correction, so few digits of it are enough.
TOLERANCE = 1e-4
# Stretched cells and fast flow take more iterations than this. Then a matrix of up to so many entries is factorised.
MOST_ITERATIONS, MOST_ENTRIES = 60, 2e7


class TwoLevel:
    """`coarse` maps a residual to its correction of degree 1."""

    def __init__(self, matrix: PETSc.Mat, coarse: Callable[[Array], Array]) -> None:
        self.matrix, self.coarse, self.times = matrix, coarse, Map(matrix.mult, matrix)

    def apply(self, _: PETSc.PC, right: PETSc.Vec, out: PETSc.Vec) -> None:
        sweeps = PETSc.Mat.SORType
        self.matrix.SOR(right, out, sortype=sweeps.LOCAL_FORWARD_SWEEP | sweeps.ZERO_INITIAL_GUESS)
        correction = self.coarse(right.array_r - self.times(out.array_r))
        out.array[:] += correction
        self.matrix.SOR(right, out, sortype=sweeps.LOCAL_BACKWARD_SWEEP)

    def solve(self, right: Array) -> Array:
        ksp = PETSc.KSP().create(self.matrix.comm)
        ksp.setOperators(self.matrix)
        ksp.setType("fgmres")
        ksp.setTolerances(rtol=TOLERANCE, atol=1e-150, max_it=MOST_ITERATIONS)
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(self)
        result = Map(ksp.solve, self.matrix)(right)
        if (
            ksp.getConvergedReason() < 0
            and self.matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"] <= MOST_ENTRIES
        ):
            ksp.destroy()
            ksp = PETSc.KSP().create(self.matrix.comm)
            ksp.setOperators(self.matrix)
            configure(ksp, "estimate_", LU)
            result = Map(ksp.solve, self.matrix)(right)
        failed = ksp.getConvergedReason() < 0
        ksp.destroy()
        if failed:
            raise Breakdown("its equation of degree 2 could not be solved")
        return result

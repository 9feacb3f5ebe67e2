"""Solves with `K` or `K^T` alone."""

import numpy as np
from firedrake.petsc import PETSc

from alfire.errors import Breakdown
from alfire.linalg.sparse import Defaults, Map, Stencil, configure
from alfire.parallel import Array, largest


class StateSolver:
    """The first solver that works, of: multigrid if `iterative`, Cholesky if `K` is symmetric, and LU."""

    def __init__(self, stencil: Stencil, prefix: str, *, iterative: bool, banded: bool) -> None:
        self.stencil, self.prefix = stencil, prefix + "state_"
        serial = stencil.comm.size == 1
        direct = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
        self.spares: list[dict[str, object]] = [{**direct, "mat_mumps_icntl_14": 100}]
        if banded and serial:
            self.spares.insert(
                0, {**direct, "pc_factor_mat_solver_type": "petsc", "pc_factor_mat_ordering_type": "rcm"}
            )
        elif stencil.symmetric:
            package = "cholmod" if serial and PETSc.Sys.hasExternalPackage("suitesparse") else "mumps"
            self.spares.insert(0, {**direct, "pc_type": "cholesky", "pc_factor_mat_solver_type": package})
        if iterative:
            method = "cg" if stencil.symmetric else "gmres"
            self.spares.insert(0, {"ksp_type": method, "ksp_rtol": 1e-10, "ksp_max_it": 200, "pc_type": "gamg"})
        self._next()

    def _next(self) -> None:
        self.options = self.spares.pop(0)
        self.ksp = PETSc.KSP().create(self.stencil.comm)
        self.ksp.setOperators(self.stencil.matrices["K"])
        configure(self.ksp, self.prefix, self.options)

    def solve(self, right: Array, *, transpose: bool = False) -> Array:
        while True:
            operation = self.ksp.solveTranspose if transpose and not self.stencil.symmetric else self.ksp.solve
            with Defaults(self.prefix, self.options):
                result = Map(operation, self.stencil.matrices["K"])(right)
            if largest(self.stencil.comm, np.abs(result), np.inf if self.ksp.getConvergedReason() < 0 else 0) < np.inf:
                return result
            if not self.spares:
                self.spares.append(self.options)
                self._next()
                raise Breakdown("the operator is singular")
            self._next()

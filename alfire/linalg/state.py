"""Solves with `K` or `K^T` alone."""

from collections.abc import Callable
from functools import partial

import numpy as np
from firedrake.petsc import PETSc

from alfire.linalg.chain import Chain
from alfire.linalg.frontal import Factors
from alfire.linalg.mumps import require_mumps_room
from alfire.linalg.sparse import Defaults, Map, Stencil, configure
from alfire.support.errors import Breakdown, NoRoom
from alfire.support.parallel import Array, anywhere, largest

Solve = Callable[[Array, bool], Array]  # of a right-hand side, and whether to transpose
LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}


class StateSolver:
    """The first solver that works, of: multigrid if `iterative`, a factorisation without pivoting, and LU."""

    def __init__(self, stencil: Stencil, prefix: str, *, iterative: bool) -> None:
        self.comm = stencil.comm
        self.makers: list[Callable[[], Solve]] = [partial(_pivoting, stencil, prefix + "state_")]
        if stencil.points.shape[1] == 1:
            self.makers.insert(0, partial(_Tridiagonal, stencil))
        elif stencil.symmetric:
            self.makers.insert(0, partial(_Definite, stencil))
        if iterative:
            method = "cg" if stencil.symmetric else "gmres"
            options = {"ksp_type": method, "ksp_rtol": 1e-10, "ksp_max_it": 200, "pc_type": "gamg"}
            self.makers.insert(0, partial(_Krylov, stencil, prefix + "state_", options))
        self.current: Solve | None = None
        self.has_solved = False

    def forget(self) -> None:
        """Drop factors that no longer fit the matrix. PETSc's solvers keep their analysis, and notice by themselves."""
        if not isinstance(self.current, _Krylov):
            self.current = None

    def approximate(self, right: Array, *, transpose: bool = False) -> Array:
        """As `solve`, but under multigrid only one cycle."""
        if not isinstance(self.current, _Krylov) or self.current.options is LU:
            return self.solve(right, transpose=transpose)
        return self.current.cycle(right, transpose)

    def correction(self, residual: Array, *, transpose: bool = False) -> Array:
        """As `solve`, where the first digits are enough."""
        return self.solve(residual, transpose=transpose)

    def solve(self, right: Array, *, transpose: bool = False) -> Array:
        while True:
            try:
                self.current = self.current or self.makers[0]()
                result = self.current(right, transpose)
                if largest(self.comm, np.abs(result)) < np.inf:
                    self.has_solved = True
                    return result
            except Breakdown:
                pass
            except NoRoom as error:
                if self.has_solved:  # whoever has an iterate by now can do without this solve
                    raise Breakdown(str(error)) from None
                raise
            self.current = None
            if len(self.makers) == 1:
                raise Breakdown("the operator is singular")
            del self.makers[0]


def _pivoting(stencil: Stencil, prefix: str) -> Solve:
    require_mumps_room(stencil, 1, triangles=2)
    return _Krylov(stencil, prefix, LU)


class _Tridiagonal:
    """Without `W` and `D`, the condensed system is `K` and its transpose side by side."""

    def __init__(self, stencil: Stencil) -> None:
        self.stencil, self.chain, self.version = stencil, Chain(stencil), -1

    def __call__(self, right: Array, transpose: bool) -> Array:
        both = np.zeros((2, len(right)))
        if self.version != self.stencil.version:
            self.chain.prepare(*both)
            self.version = self.stencil.version
        both[int(not transpose)] = right
        return -self.chain.apply(both)[int(transpose)]


class _Definite:
    def __init__(self, stencil: Stencil) -> None:
        self.stencil, self.factors, self.version = stencil, Factors(stencil, 1), -1

    def __call__(self, right: Array, transpose: bool) -> Array:
        if self.version != self.stencil.version:
            self.factors.update()
            self.version = self.stencil.version
            if self.stencil.constant:
                self.factors.drop_work()
            if self.factors.negatives():
                raise Breakdown("an indefinite matrix needs pivoting")
        return self.factors.solve(right)


class _Krylov:
    def __init__(self, stencil: Stencil, prefix: str, options: dict[str, object]) -> None:
        self.stencil, self.prefix, self.options = stencil, prefix, options
        self.ksp = PETSc.KSP().create(stencil.comm)
        self.ksp.setOperators(stencil.matrices["K"])
        configure(self.ksp, prefix, options)

    def cycle(self, right: Array, transpose: bool) -> Array:
        operation = self.ksp.pc.applyTranspose if transpose and not self.stencil.symmetric else self.ksp.pc.apply
        with Defaults(self.prefix, self.options):
            return Map(operation, self.stencil.matrices["K"])(right)

    def __call__(self, right: Array, transpose: bool) -> Array:
        operation = self.ksp.solveTranspose if transpose and not self.stencil.symmetric else self.ksp.solve
        with Defaults(self.prefix, self.options):
            result = Map(operation, self.stencil.matrices["K"])(right)
        if anywhere(self.stencil.comm, self.ksp.getConvergedReason() < 0):
            raise Breakdown("the state equation's solver failed")
        return result

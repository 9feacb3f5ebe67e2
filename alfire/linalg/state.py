"""Solves the linearised state equation, with `K`, and the adjoint equation, with `K^T`."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
from firedrake.petsc import PETSc

from alfire.linalg.chain import Chain
from alfire.linalg.frontal import Factors
from alfire.linalg.mumps import require_mumps_room
from alfire.linalg.sparse import Defaults, Map, Stencil, configure
from alfire.support.errors import Breakdown, NoRoom
from alfire.support.parallel import Array, anywhere, largest

Solve = Callable[[Array, bool], Array]  # takes a right-hand side, and whether to solve with the transpose
LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}
# A multigrid-preconditioned Krylov solve has failed unless it reaches this relative residual in this many iterations.
KRYLOV_RTOL, KRYLOV_MAX_ITERATIONS = 1e-10, 200


class StateSolver:
    """Solves with `K` or `K^T`, and falls back to the next method whenever one fails.

    The methods are algebraic multigrid if `iterative` is set, a factorisation without pivoting if `K` is symmetric or
    tridiagonal, and MUMPS's LU.
    """

    def __init__(self, stencil: Stencil, prefix: str, *, iterative: bool) -> None:
        self.comm = stencil.comm
        self.factories: list[Callable[[], Solve]] = [partial(_lu_solver, stencil, prefix + "state_")]
        if stencil.is_tridiagonal:
            self.factories.insert(0, partial(_Tridiagonal, stencil))
        elif stencil.symmetric or not (stencil.constant or stencil.differs_from_transpose()):
            self.factories.insert(0, partial(_Definite, stencil))
        if iterative:
            method = "cg" if stencil.symmetric else "gmres"
            options = {
                "ksp_type": method,
                "ksp_rtol": KRYLOV_RTOL,
                "ksp_max_it": KRYLOV_MAX_ITERATIONS,
                "pc_type": "gamg",
            }
            self.factories.insert(0, partial(_Krylov, stencil, prefix + "state_", options))
        self.current: Solve | None = None
        self.has_solved = False

    def forget(self) -> None:
        """Drop factors that no longer fit the matrix. PETSc's solvers keep their analysis, and detect the change."""
        if not isinstance(self.current, _Krylov):
            self.current = None

    def follow_scaling(self, factor: float) -> None:
        """Keep the factors of a constant `K` that has just been multiplied by `factor`."""
        if isinstance(self.current, _Definite | _Krylov):
            self.current.follow_scaling(factor)

    def approximate(self, rhs: Array, *, transpose: bool = False) -> Array:
        """Return an approximate solution: one cycle if multigrid is already set up, and otherwise `solve`'s."""
        if not isinstance(self.current, _Krylov) or self.current.options is LU:
            return self.solve(rhs, transpose=transpose)
        return self.current.cycle(rhs, transpose)

    def correction(self, residual: Array, *, transpose: bool = False) -> Array:
        """Solve for a correction, of which a few digits suffice. Only `StackedSolver` saves anything over `solve`."""
        return self.solve(residual, transpose=transpose)

    def solve_each(self, loads: Array) -> Array:
        """Return `solve` of each row of `loads`. With symmetric factors, all rows share one pass over those."""
        if self.current is None and len(loads) > 1:  # the first solve shows which method works
            return np.vstack([self.solve(loads[0]), self.solve_each(loads[1:])])
        if isinstance(self.current, _Definite):
            with suppress(Breakdown):
                if largest(self.comm, np.abs(solutions := self.current(loads, False))) < np.inf:
                    return solutions
        return np.array([self.solve(load) for load in loads])

    def solve(self, rhs: Array, *, transpose: bool = False) -> Array:
        """Return `K^-1 rhs`, or `K^-T rhs` if `transpose` is set.

        Raises:
            Breakdown: every method has failed, or memory is short after an earlier solve has succeeded.
            NoRoom: memory is short for the first solve.
        """
        while True:
            try:
                self.current = self.current or self.factories[0]()
                result = self.current(rhs, transpose)
                if largest(self.comm, np.abs(result)) < np.inf:
                    self.has_solved = True
                    return result
            except Breakdown:
                pass
            except NoRoom as error:
                if self.has_solved:  # the caller has an iterate by now, and can do without this solve
                    raise Breakdown(str(error)) from None
                raise
            self.current = None
            if len(self.factories) == 1:
                raise Breakdown("the operator is singular")
            del self.factories[0]


def _lu_solver(stencil: Stencil, prefix: str) -> Solve:
    """Return a solver that uses MUMPS's LU. Raise NoRoom if the factors would not fit into memory."""
    require_mumps_room(stencil, 1, triangles=2)
    return _Krylov(stencil, prefix, LU)


class _Tridiagonal:
    """Solves with `K` in 1D by `Chain`: with `W = D = 0`, the condensed system decouples into `-K^T` and `-K`."""

    def __init__(self, stencil: Stencil) -> None:
        self.stencil, self.chain, self.version = stencil, Chain(stencil), -1

    def __call__(self, rhs: Array, transpose: bool) -> Array:
        both = np.zeros((2, len(rhs)))
        if self.version != self.stencil.version:
            self.chain.prepare(*both)
            self.version = self.stencil.version
        both[int(not transpose)] = rhs
        return -self.chain.apply(both)[int(transpose)]


class _Definite:
    """Solves with a symmetric `K` by the multifrontal factorisation, and raises Breakdown unless `K` is definite."""

    def __init__(self, stencil: Stencil) -> None:
        self.stencil, self.factors, self.version = stencil, Factors(stencil, 1), -1
        self.scale = 1.0  # `K` is this multiple of the matrix that was factorised

    def follow_scaling(self, factor: float) -> None:
        self.scale, self.version = self.scale * factor, self.stencil.version

    def __call__(self, rhs: Array, transpose: bool) -> Array:
        if self.version != self.stencil.version:
            if not self.stencil.constant and self.stencil.differs_from_transpose():
                raise Breakdown("the Jacobian is not symmetric at this state")
            self.factors.update()
            if self.stencil.constant:
                self.factors.drop_work()
            if self.factors.negative_eigenvalues():
                raise Breakdown("an indefinite matrix needs pivoting")
            self.version, self.scale = self.stencil.version, 1.0
        if not anywhere(self.stencil.comm, np.any(rhs)):  # as for the uncontrolled state of a body without sources
            return np.zeros(np.shape(rhs))
        return self.factors.solve(rhs if self.scale == 1 else rhs / self.scale)


class _Krylov:
    """Solves with `K` by a PETSc KSP with the given default `options`, which may also select a direct solver."""

    def __init__(self, stencil: Stencil, prefix: str, options: dict[str, object]) -> None:
        self.stencil, self.prefix, self.options = stencil, prefix, options
        self.ksp = PETSc.KSP().create(stencil.comm)
        self.ksp.setOperators(stencil.matrices["K"])
        configure(self.ksp, prefix, options)
        self.scale = 1.0  # `K` is this multiple of the matrix that a direct solver has factorised

    def follow_scaling(self, factor: float) -> None:
        """Keep a direct solver's factors. Multigrid smooths with the matrix itself, so PETSc must renew it."""
        if self.ksp.getType() == "preonly" and self.ksp.pc.getType() in ("lu", "cholesky"):
            self.scale *= factor
            self.ksp.pc.setReusePreconditioner(True)

    def cycle(self, rhs: Array, transpose: bool) -> Array:
        """Apply the preconditioner, or its transpose, once."""
        operation = self.ksp.pc.applyTranspose if transpose and not self.stencil.symmetric else self.ksp.pc.apply
        with Defaults(self.prefix, self.options):
            return Map(operation, self.stencil.matrices["K"])(rhs)

    def __call__(self, rhs: Array, transpose: bool) -> Array:
        operation = self.ksp.solveTranspose if transpose and not self.stencil.symmetric else self.ksp.solve
        with Defaults(self.prefix, self.options):
            result = Map(operation, self.stencil.matrices["K"])(rhs)
        if anywhere(self.stencil.comm, self.ksp.getConvergedReason() < 0):
            raise Breakdown("the state equation's solver failed")
        return result if self.scale == 1 else result / self.scale

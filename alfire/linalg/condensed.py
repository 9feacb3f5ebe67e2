"""The one linear system behind every Newton and interior step:

[ W + H   -K^T ] [dy]
[  -K     -D   ] [dp]        with W and D diagonal, and H from a nonlinear equation or from local rows.

Where a fast flow tilts the controls' loads by `T`, `D` stands for `T D T^T`.
"""

import weakref
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Protocol, runtime_checkable

import numpy as np
from firedrake.petsc import PETSc

from alfire.linalg.null_space import SLACK
from alfire.linalg.sparse import Map, Stencil, configure, from_rows, hollow
from alfire.support.errors import Breakdown, NoRoom
from alfire.support.monitoring import call_monitor
from alfire.support.parallel import Array, largest

# Factors that have solved one system to the first of these at once are not checked again where the second is enough.
ACCURATE, ROUGH = 1e-7, 1e-3
# A back end has failed if it leaves more than this share of the residual: Newton's method can live with less.
STALLED = 1e-4
# A shift for convexity starts at the first, at unit size. Beyond the second it would swamp the problem itself.
LEAST_SHIFT, GREATEST_SHIFT = 1e-3, 1e12


class Backend(Protocol):
    """An approximate inverse of `[W + H, -K^T; -K, -D]`, on arrays of shape (2, n)."""

    name: str
    iterations: int  # the Krylov iterations that it may need; 0 if it is used as it is
    correctors: int  # the further solves that are worth trying, if they may save a system

    def prepare(self, W: Array, D: Array) -> None: ...

    def apply(self, residual: Array) -> Array: ...


@runtime_checkable
class Factorised(Protocol):
    def convex(self) -> bool:
        """Whether the model is convex where the linearised equation holds: half the eigenvalues are negative."""


class Condensed:
    """FGMRES on the condensed system, preconditioned by the first of `backends` that has not failed.

    `weights` are positive sizes of `W` and of `D` at unit size. `pinned_nodes` has a vertex of each insulated piece.
    """

    def __init__(
        self,
        stencil: Stencil,
        weights: Sequence[Array],
        backends: list[Callable[[], Backend]],
        prefix: str,
        pinned_nodes: Array | None = None,
    ) -> None:
        self.stencil, self.weights, self.spares = stencil, weights, list(backends)
        self.backend, self.pinned_nodes = self.spares.pop(0)(), pinned_nodes
        self.systems = self.iterations = 0
        self.shift, self.trusted = 0.0, False
        size = (2 * stencil.size, None)
        matrix = PETSc.Mat().createPython((size, size), _Context(self), comm=stencil.comm)
        matrix.setUp()
        self.solution, self.right = hollow(stencil.comm, size), hollow(stencil.comm, size)
        self.ksp = PETSc.KSP().create(stencil.comm)
        self.ksp.setOperators(matrix)
        self.ksp.setType("fgmres")
        self.ksp.pc.setType("python")
        self.ksp.pc.setPythonContext(_Context(self))
        configure(self.ksp, prefix + "condensed_")
        self.ksp.addConvergenceTest(_Context(self).interrupt, prepend=True)
        self.error: Exception | None = None

    @PETSc.Log.EventDecorator("alfire factorise")
    def count_system(self) -> None:
        """Count one linear system that was solved without this object."""
        self.systems += 1

    def defer(self, error: Exception) -> None:
        """Keep an exception from inside a PETSc callback, to raise it when the Krylov solve has returned."""
        self.error = error

    def update(self, W: Array, D: Array) -> None:
        """Take new diagonals. Where `H` makes the model nonconvex, `W` is raised until it is convex."""
        if self.pinned_nodes is not None:
            W, D = W + SLACK * self.pinned_nodes, D + SLACK * self.pinned_nodes
        self.W, self.D = W, D
        if self.stencil.constant:
            self._prepare()
        elif isinstance(self.backend, Factorised):
            self._shift_until_convex()
        else:
            self.W = np.maximum(W, -self.stencil.times["H"](np.ones_like(W)))
            self._prepare()

    def _shift_until_convex(self) -> None:
        W, last, self.shift = self.W, self.shift, 0.0
        self._prepare()
        while isinstance(self.backend, Factorised) and not self.backend.convex():
            self.shift = 10 * self.shift if self.shift else max(last / 4, LEAST_SHIFT)
            if self.shift > GREATEST_SHIFT:
                raise Breakdown("the Hessian of the Lagrangian could not be made convex")
            self.W = W + self.shift * self.weights[0]
            self._prepare()

    def _prepare(self) -> None:
        self.systems, self.trusted = self.systems + 1, False
        try:
            self.backend.prepare(self.W, self.D)
        except Breakdown:
            if not self.spares:
                raise
            self._fall_back()

    def _fall_back(self) -> None:
        failed, self.backend = self.backend.name, self.spares.pop(0)()
        PETSc.garbage_cleanup(self.stencil.comm)
        try:
            self._prepare()
        except NoRoom as error:
            raise NoRoom(f"the linear solver `{failed}` has failed, and {error}") from None

    def step(self, right: Array, pushes: Array, rtol: float) -> tuple[Array, Array]:
        """The solution for `right` and the load of the controls' `pushes`, and the adjoint that each control meets.

        It overwrites `right`.
        """
        right[1] += self.stencil.supg_term(pushes)
        x = self.solve(right, rtol)
        return x, self.stencil.at_controls(x[1])

    @PETSc.Log.EventDecorator("alfire linear solve")
    def solve(self, right: Array, rtol: float) -> Array:
        """Solve to the relative residual `rtol`, or as near to it as the last back end comes."""
        result = None if self.trusted and rtol >= ROUGH else self._iterate(right, rtol)
        if result is None:
            result = self.backend.apply(right)
            self.iterations += 1
        if largest(self.stencil.comm, np.abs(result)) == np.inf:
            raise Breakdown("a linear system has no finite solution")
        return result

    def _iterate(self, right: Array, rtol: float) -> Array | None:
        """None if the back ends have come down to one that needs no iteration."""
        while self.backend.iterations:
            # Rows are weighed so that a residual's norm does not follow the few huge entries of W and D.
            W = (
                self.W + np.maximum(self.stencil.values["H"][self.stencil.on_diagonal], 0)
                if self.stencil.curved
                else self.W
            )
            self.equilibration = 1 / np.sqrt(np.stack([W + self.weights[0], self._own_compliance() + self.weights[1]]))
            self.right.array_w[:] = (self.equilibration * right).ravel()
            self.ksp.setTolerances(rtol=rtol, atol=1e-150, max_it=self.backend.iterations)
            self.ksp.solve(self.right, self.solution)
            self.iterations += self.ksp.getIterationNumber()
            if error := self.error:
                self.error = None
                raise error
            self.trusted = (
                isinstance(self.backend, Factorised)
                and self.ksp.getResidualNorm() <= ACCURATE * self.right.norm()
                and self.ksp.getIterationNumber() == 1
            )
            if not self.spares or self.ksp.getResidualNorm() <= max(rtol, STALLED) * self.right.norm():
                return self.equilibration * self.solution.array_r.reshape(2, -1)
            self._fall_back()
        return None

    def _own_compliance(self) -> Array:
        """The diagonal of `T D T^T`."""
        return self._squared_tilt(self.D) if self.stencil.has_supg else self.D

    @cached_property
    def _squared_tilt(self) -> Map:
        matrix = from_rows(self.stencil.comm, self.stencil.rows("T").power(2))
        return Map(matrix.mult, matrix)

    def multiply(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        times = self.stencil.times
        dy, dp = self.equilibration * x.array_r.reshape(2, -1)
        first, second = result = out.array_w.reshape(2, -1)
        np.subtract(self.W * dy, times["KT"](dp), out=first)
        np.subtract(self.stencil.supg_term(-self.D * self.stencil.at_controls(dp)), times["K"](dy), out=second)
        if self.stencil.curved:
            first += times["H"](dy)
        result *= self.equilibration

    def precondition(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        correction = self.backend.apply(x.array_r.reshape(2, -1) / self.equilibration)
        np.divide(correction, self.equilibration, out=out.array_w.reshape(2, -1))


class _Context:
    """What PETSc calls. It does not keep the system, and so its factors, alive."""

    def __init__(self, system: Condensed) -> None:
        self.system = weakref.proxy(system)

    def interrupt(self, _: PETSc.KSP, iteration: int, norm: float) -> int:
        try:
            call_monitor()
        except Exception as error:  # raised again outside PETSc, which would print a trace
            self.system.defer(error)
            return PETSc.KSP.ConvergedReason.DIVERGED_NULL
        return PETSc.KSP.ConvergedReason.ITERATING

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, out: PETSc.Vec) -> None:
        self.system.multiply(x, out)

    def apply(self, _: PETSc.PC, x: PETSc.Vec, out: PETSc.Vec) -> None:
        self.system.precondition(x, out)

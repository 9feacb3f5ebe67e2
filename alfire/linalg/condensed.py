"""Solves the condensed system, which is the linear system of every Newton and interior-point step.

    [ W + H   -K^T ] [dy]
    [  -K     -D   ] [dp]

`K` is the Jacobian of the state equation. `W` and `D` are diagonal, and come from eliminating the multipliers and the
control. `H` comes from a nonlinear equation or from sparse constraint rows. Under SUPG the control's load is `T u`, and
`D` stands for `T D T^T`.

`dy` and `dp` are the steps of the state and of the adjoint. Arrays of shape (2, n) have a row for each, on this rank's
n vertices. The *model* is the quadratic model of the problem, whose optimality conditions the system states.
"""

import weakref
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Protocol, runtime_checkable

import numpy as np
from firedrake.petsc import PETSc

from alfire.linalg.null_space import SLACK
from alfire.linalg.sparse import Map, Stencil, configure, from_rows, uninitialised_vector
from alfire.support.errors import Breakdown, NoRoom
from alfire.support.monitoring import call_monitor
from alfire.support.parallel import Array, largest

# Factors that reach the first relative residual in one iteration count as verified. They are then applied without
# FGMRES whenever the requested tolerance is no tighter than the second number.
VERIFIED_RESIDUAL, LOOSE_RTOL = 1e-7, 1e-3
# A back end has failed if it leaves a larger relative residual. Newton's method tolerates a smaller one.
STALLED_RESIDUAL = 1e-4
# The range of the nondimensional shift of `W` that makes the model convex. A larger one would swamp the problem itself.
LEAST_SHIFT, GREATEST_SHIFT = 1e-3, 1e12
# The search starts from the previous system's shift divided by SHIFT_DECAY, and multiplies it by SHIFT_GROWTH.
SHIFT_DECAY, SHIFT_GROWTH = 4, 10
# FGMRES's absolute tolerance is so small that only the relative one counts, unless the right-hand side is 0.
ABSOLUTE_TOLERANCE = 1e-150


class Backend(Protocol):
    """An approximate inverse of `[W + H, -K^T; -K, -D]`, on arrays of shape (2, n)."""

    name: str
    iterations: int  # the limit on FGMRES iterations; 0 if the back end is applied directly
    correctors: int  # the number of Gondzio correctors, one solve each, that are worth trying per `prepare`
    corrector_tolerance: float  # the relative residual to which a corrector is solved

    def prepare(self, W: Array, D: Array) -> None:
        """Set up for the diagonals `W` and `D` and the current matrices. Raise Breakdown on failure."""

    def apply(self, residual: Array) -> Array:
        """Return the approximate solution `(dy, dp)` for the right-hand side `residual`."""


@runtime_checkable
class Factorised(Protocol):
    """A back end whose factorisation reveals the inertia of the system."""

    def convex(self) -> bool:
        """Return whether half the eigenvalues are negative: the model is then convex on the linearised equation."""


class Condensed:
    """FGMRES on the condensed system, preconditioned by the first of `backends` that has not failed.

    Args:
        stencil: the matrices `K`, `H` and `T`.
        weights: positive reference values for the nondimensional `W` and `D`, which scale the equilibration and the
            shift.
        backends: factories for the back ends, in the order in which to try them.
        prefix: the PETSc options prefix.
        pinned_nodes: a mask with one vertex of each pure Neumann component, at which the system is regularised.

    Attributes:
        systems: the number of matrices that were factorised or preconditioned.
        iterations: the number of applications of a back end.
        shift: the multiple of `weights[0]` that was last added to `W` for convexity.
    """

    def __init__(
        self,
        stencil: Stencil,
        weights: Sequence[Array],
        backends: list[Callable[[], Backend]],
        prefix: str,
        pinned_nodes: Array | None = None,
    ) -> None:
        self.stencil, self.weights, self.fallbacks = stencil, weights, list(backends)
        self.backend, self.pinned_nodes = self.fallbacks.pop(0)(), pinned_nodes
        self.systems = self.iterations = 0
        self.shift, self.factors_verified = 0.0, False
        size = (2 * stencil.size, None)
        matrix = PETSc.Mat().createPython((size, size), _Context(self), comm=stencil.comm)
        matrix.setUp()
        self.solution, self.rhs = uninitialised_vector(stencil.comm, size), uninitialised_vector(stencil.comm, size)
        self.ksp = PETSc.KSP().create(stencil.comm)
        self.ksp.setOperators(matrix)
        self.ksp.setType("fgmres")
        self.ksp.pc.setType("python")
        self.ksp.pc.setPythonContext(_Context(self))
        configure(self.ksp, prefix + "condensed_")
        self.ksp.addConvergenceTest(_Context(self).interrupt, prepend=True)
        self.error: Exception | None = None

    def count_system(self) -> None:
        """Count one linear system that was solved without this object."""
        self.systems += 1

    def defer(self, error: Exception) -> None:
        """Keep an exception from inside a PETSc callback, to raise it when the Krylov solve has returned."""
        self.error = error

    @PETSc.Log.EventDecorator("alfire factorise")
    def update(self, W: Array, D: Array) -> None:
        """Set the diagonals and prepare the back end. For a nonlinear equation, raise `W` until the model is convex.

        A back end without inertia then gets a `W` for which each row sum of `W + H` is nonnegative.
        """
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
        """Factorise with growing shifts of `W` until the inertia shows a convex model."""
        W, previous_shift, self.shift = self.W, self.shift, 0.0
        self._prepare()
        while isinstance(self.backend, Factorised) and not self.backend.convex():
            self.shift = SHIFT_GROWTH * self.shift if self.shift else max(previous_shift / SHIFT_DECAY, LEAST_SHIFT)
            if self.shift > GREATEST_SHIFT:
                raise Breakdown("the Hessian of the Lagrangian could not be made convex")
            self.W = W + self.shift * self.weights[0]
            self._prepare()

    def _prepare(self) -> None:
        """Prepare the back end for the current diagonals, and fall back to the next one if it breaks down."""
        self.systems, self.factors_verified = self.systems + 1, False
        try:
            self.backend.prepare(self.W, self.D)
        except Breakdown:
            if not self.fallbacks:
                raise
            self._fall_back()

    def _fall_back(self) -> None:
        """Replace the failed back end by the next one, and prepare the replacement."""
        failed, self.backend = self.backend.name, self.fallbacks.pop(0)()
        PETSc.garbage_cleanup(self.stencil.comm)
        try:
            self._prepare()
        except NoRoom as error:
            raise NoRoom(f"the linear solver `{failed}` has failed, and {error}") from None

    def step(self, rhs: Array, control_rhs: Array, rtol: float) -> tuple[Array, Array]:
        """Solve the system with `T control_rhs` added to the second row of `rhs`, which is overwritten.

        `control_rhs` is what the elimination of the control leaves: `du = -(D T^T dp + control_rhs)`. Without SUPG, `T`
        is the identity.

        Returns:
            The solution `(dy, dp)`, of shape (2, n), and the change `T^T dp` of the switching function.
        """
        rhs[1] += self.stencil.supg_term(control_rhs)
        x = self.solve(rhs, rtol)
        return x, self.stencil.at_controls(x[1])

    @PETSc.Log.EventDecorator("alfire linear solve")
    def solve(self, rhs: Array, rtol: float) -> Array:
        """Solve to the relative residual `rtol`, or as accurately as the last back end can.

        Raises:
            Breakdown: the solution is not finite, or the last back end cannot be prepared.
        """
        result = None if self.factors_verified and rtol >= LOOSE_RTOL else self._iterate(rhs, rtol)
        if result is None:
            result = self.backend.apply(rhs)
            self.iterations += 1
        if largest(self.stencil.comm, np.abs(result)) == np.inf:
            raise Breakdown("a linear system has no finite solution")
        return result

    def _iterate(self, rhs: Array, rtol: float) -> Array | None:
        """Solve by FGMRES, and fall back at a stall. Return None if the current back end is to be applied directly."""
        while self.backend.iterations:
            # Equilibrate, so that the few huge entries of W and D do not dominate the residual's norm.
            W = (
                self.W + np.maximum(self.stencil.values["H"][self.stencil.on_diagonal], 0)
                if self.stencil.curved
                else self.W
            )
            self.equilibration = 1 / np.sqrt(
                np.stack([W + self.weights[0], self._control_diagonal() + self.weights[1]])
            )
            self.rhs.array_w[:] = (self.equilibration * rhs).ravel()
            self.ksp.setTolerances(rtol=rtol, atol=ABSOLUTE_TOLERANCE, max_it=self.backend.iterations)
            self.ksp.solve(self.rhs, self.solution)
            self.iterations += self.ksp.getIterationNumber()
            if error := self.error:
                self.error = None
                raise error
            self.factors_verified = (
                isinstance(self.backend, Factorised)
                and self.ksp.getResidualNorm() <= VERIFIED_RESIDUAL * self.rhs.norm()
                and self.ksp.getIterationNumber() == 1
            )
            if not self.fallbacks or self.ksp.getResidualNorm() <= max(rtol, STALLED_RESIDUAL) * self.rhs.norm():
                return self.equilibration * self.solution.array_r.reshape(2, -1)
            self._fall_back()
        return None

    def _control_diagonal(self) -> Array:
        """Return the diagonal of `T D T^T`."""
        return self._squared_supg_matrix(self.D) if self.stencil.has_supg else self.D

    @cached_property
    def _squared_supg_matrix(self) -> Map:
        """The product with the entrywise square of `T`."""
        matrix = from_rows(self.stencil.comm, self.stencil.rows("T").power(2))
        return Map(matrix.mult, matrix)

    def multiply(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        """Write the product of the equilibrated matrix and `x` to `out`."""
        times = self.stencil.times
        dy, dp = self.equilibration * x.array_r.reshape(2, -1)
        first, second = result = out.array_w.reshape(2, -1)
        np.subtract(self.W * dy, times["KT"](dp), out=first)
        np.subtract(self.stencil.supg_term(-self.D * self.stencil.at_controls(dp)), times["K"](dy), out=second)
        if self.stencil.curved:
            first += times["H"](dy)
        result *= self.equilibration

    def precondition(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        """Apply the back end to the equilibrated residual `x`, and write the equilibrated correction to `out`."""
        correction = self.backend.apply(x.array_r.reshape(2, -1) / self.equilibration)
        np.divide(correction, self.equilibration, out=out.array_w.reshape(2, -1))


class _Context:
    """The Python context of PETSc's shell matrix and preconditioner.

    Its reference to the system is weak, so that PETSc does not keep the factors alive.
    """

    def __init__(self, system: Condensed) -> None:
        self.system = weakref.proxy(system)

    def interrupt(self, _: PETSc.KSP, iteration: int, norm: float) -> int:
        """Call the monitor as a convergence test, and stop the Krylov solve if the monitor raises an exception."""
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

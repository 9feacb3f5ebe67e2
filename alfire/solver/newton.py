"""Solves a subproblem with PETSc's reduced-space active-set Newton method for variational inequalities."""

from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc

from alfire.discretisation.discrete import Iterate
from alfire.errors import Breakdown
from alfire.linalg.sparse import configure
from alfire.parallel import Array, anywhere, largest, total
from alfire.solver.subproblem import Subproblem

Reason = PETSc.SNES.ConvergedReason
OPTIONS = {
    "snes_type": "vinewtonrsls",
    "snes_linesearch_type": "basic",
    "snes_vi_zero_tolerance": 0.0,
    "snes_max_it": 12,
    "ksp_type": "preonly",
}
LINEAR_TOLERANCE = 1e-8
# A step that moves the state and the adjoint by less than this, in a problem of unit size, is rounding.
NEGLIGIBLE = 1e-9


class Newton:
    """A SNES on the vector `(y, p, z)`. This object is also its matrix-free Jacobian and its preconditioner.

    `pulse` is called before each step, and ends the solve by returning True.
    """

    def __init__(self, subproblem: Subproblem, prefix: str, pulse: Callable[[], bool]) -> None:
        self.subproblem, self.comm, self.pulse = subproblem, subproblem.comm, pulse
        self.steps = 0
        self.split = 2 * subproblem.n
        size = (self.split + subproblem.size, None)
        jacobian = PETSc.Mat().createPython((size, size), self, comm=self.comm)
        jacobian.setUp()
        self.vector, residual = jacobian.createVecs()
        bounds = jacobian.createVecs()
        for vector, bound, far in zip(bounds, (subproblem.lower, subproblem.upper), (PETSc.NINFINITY, PETSc.INFINITY)):
            vector.set(far)
            vector.array_w[self.split :] = np.clip(bound, PETSc.NINFINITY, PETSc.INFINITY)
        self.snes = PETSc.SNES().create(self.comm)
        self.snes.setFunction(self._residual, residual)
        self.snes.setJacobian(lambda *_: None, jacobian)
        self.snes.ksp.pc.setType("python")
        self.snes.ksp.pc.setPythonContext(self)
        configure(self.snes, prefix, OPTIONS)
        self.snes.setVariableBounds(*bounds)
        self.snes.setConvergenceTest(self._settled)
        self.limit = self.snes.getTolerances()[3]

    @PETSc.Log.EventDecorator("alfire newton")
    def solve(self, start: Iterate, limit: int | None = None) -> Iterate | None:
        """The subproblem's solution, or None if the iteration does not settle in `limit` steps."""
        x, z = self.subproblem.unknowns(start)
        self.vector.array_w[:] = np.concatenate([x.ravel(), z])
        self.snes.setTolerances(max_it=min(self.limit, limit or self.limit))
        self.snes.solve(None, self.vector)
        if self.snes.getConvergedReason() <= 0:
            return None
        return self.subproblem.iterate(*self._parts(self.vector))

    def destroy(self) -> None:
        self.snes.destroy()

    def _parts(self, vector: PETSc.Vec) -> tuple[Array, Array]:
        values = vector.array_r
        return values[: self.split].reshape(2, -1), values[self.split :]

    def _residual(self, _: PETSc.SNES, vector: PETSc.Vec, out: PETSc.Vec) -> None:
        sub, (x, z) = self.subproblem, self._parts(vector)
        out.array_w[: self.split] = sub.residual(x, z).ravel()
        out.array_w[self.split :] = sub.weight * sub.slope(x, z)

    def _settled(self, snes: PETSc.SNES, iteration: int, _: object) -> int:
        """Stop on unchanged sets or a negligible step. The residual's norm has a rounding floor, and is not used."""
        sub, (x, z) = self.subproblem, self._parts(self.vector)
        slope = snes.getFunction()[0].array_r[self.split :]
        held = ((z <= sub.lower) & (slope > 0)) | ((z >= sub.upper) & (slope < 0))
        if iteration:
            step, scale = largest(self.comm, np.abs(x - self.x)), largest(self.comm, np.abs(x), 1.0)
            if self.broken:
                return Reason.DIVERGED_LINEAR_SOLVE
            # A step that was cut off at a bound leaves the equations unmet, by this much.
            cut = total(self.comm, sub.weight @ np.abs(self.z + self.dz - z))
            if step <= NEGLIGIBLE * scale and cut <= NEGLIGIBLE * scale:
                return Reason.CONVERGED_SNORM_RELATIVE
            exact = sub.problem.equation.linear or step <= 1e-6 * scale
            if exact and cut <= NEGLIGIBLE * scale and not anywhere(self.comm, held & (self.dz == 0) != self.held):
                return Reason.CONVERGED_FNORM_ABS
        if iteration >= snes.getTolerances()[3] or self.pulse():
            return Reason.DIVERGED_MAX_IT
        self.x, self.z, self.held, self.broken = x.copy(), z.copy(), held, False
        return Reason.CONVERGED_ITERATING

    def mult(self, _: PETSc.Mat, vector: PETSc.Vec, out: PETSc.Vec) -> None:
        """The Jacobian's action, for a Krylov method or a line search that the user asks for."""
        sub, (dx, dz) = self.subproblem, self._parts(vector)
        stencil = sub.problem.equation.stencil
        rows = sub.spread(sub.weight * dz)
        rows[0] += sub.problem.observed * dx[0] - stencil.times["KT"](dx[1])
        rows[1] -= stencil.times["K"](dx[0])
        if not stencil.constant:
            rows[0] += stencil.times["H"](dx[0])
        out.array_w[:] = np.concatenate([rows.ravel(), sub.weight * (sub.curvature() * dz + sub.pull(dx))])

    def setUp(self, target: PETSc.PC | PETSc.Mat) -> None:
        """The SNES calls this for each new inactive set. The condensed system keeps its symbolic factorisation."""
        if isinstance(target, PETSc.PC):
            sub = self.subproblem
            self.inactive = self.snes.getVIInactiveSet().indices - self.vector.getOwnershipRange()[0]
            free = np.zeros(self.split + sub.size, bool)
            free[self.inactive] = True
            self.steps += 1
            try:
                sub.condense(self.x, free[self.split :] / sub.curvature())
            except Breakdown:
                self.broken = True

    def apply(self, _: PETSc.PC, reduced: PETSc.Vec, out: PETSc.Vec) -> None:
        sub = self.subproblem
        right = np.zeros(self.split + sub.size)
        right[self.inactive] = reduced.array_r
        dx, self.dz = np.zeros((2, sub.n)), np.zeros(sub.size)
        try:
            if not self.broken:
                dx, self.dz = sub.step(right[: self.split].reshape(2, -1), right[self.split :] / sub.weight, LINEAR_TOLERANCE)
        except Breakdown:
            self.broken = True
        out.array_w[:] = -np.concatenate([dx.ravel(), self.dz])[self.inactive]

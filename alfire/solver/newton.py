"""Solves a subproblem with PETSc's reduced-space active-set Newton method for variational inequalities."""

from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc

from alfire.core.discrete import Iterate
from alfire.linalg.sparse import configure
from alfire.solver.subproblem import Subproblem
from alfire.support.errors import Breakdown, Halt, InputError
from alfire.support.parallel import Array, anywhere, largest, total

Reason = PETSc.SNES.ConvergedReason
OPTIONS = {
    "snes_type": "vinewtonrsls",
    "snes_linesearch_type": "basic",
    "snes_vi_zero_tolerance": 0.0,
    "snes_max_it": 12,
    "ksp_type": "preonly",
}
# What the method rests on, and what to do instead of changing it.
FIXED = {
    "snes_type": ("vinewtonrsls", "the answer's exact zeros come from vinewtonrsls"),
    "pc_type": ("python", "use --linear-solver to choose between a factorisation and multigrid"),
}
LINEAR_TOLERANCE = 1e-8
# A step that moves the state and the adjoint by less than this, in a problem of unit size, is rounding.
NEGLIGIBLE = 1e-9
# The weights of a control's own slope over its room, as in Coleman and Li's scaling, and of the greatest slope over
# the controls' size, as in Levenberg and Marquardt's. The first is below 1, so that a bound can be reached.
DAMPING = (0.4, 0.3)


def check_options(prefix: str) -> None:
    database = PETSc.Options(prefix or None)
    for name, (own, advice) in FIXED.items():
        if database.getString(name, own) != own:
            raise InputError(f"{prefix}{name} cannot be set to {database.getString(name)}; {advice}")


class Newton:
    """A SNES on the vector `(y, p, z)`. This object is also its matrix-free Jacobian and its preconditioner.

    `report_progress` is called before each step. What it raises ends the solve.
    """

    def __init__(self, subproblem: Subproblem, prefix: str, tol: float, report_progress: Callable[[], None]) -> None:
        self.subproblem, self.comm, self.report_progress = subproblem, subproblem.comm, report_progress
        self.tol, self.steps = tol, 0
        self.error: Exception | None = None
        self.split = 2 * subproblem.n
        size = (self.split + subproblem.size, None)
        jacobian = PETSc.Mat().createPython((size, size), self, comm=self.comm)
        jacobian.setUp()
        self.vector, residual = jacobian.createVecs()
        bounds = [PETSc.Vec().createWithArray(bound, size, comm=self.comm) for bound in subproblem.box]
        self.snes = PETSc.SNES().create(self.comm)
        self.snes.setFunction(self._residual, residual)
        self.snes.setJacobian(lambda *_: None, jacobian)
        self.snes.ksp.pc.setType("python")
        self.snes.ksp.pc.setPythonContext(self)
        configure(self.snes, prefix, OPTIONS)
        self.snes.setVariableBounds(*bounds)
        self.snes.setConvergenceTest(self._settled)
        self.cuts: list[float] = []
        self.damping: Array | float = 0.0
        self._forget()
        self.broken = False

    @PETSc.Log.EventDecorator("alfire newton")
    def set_tolerance(self, tol: float) -> None:
        """Change the tolerance of all later solves."""
        self.tol = tol

    def solve(self, start: Iterate, *, wary: bool = False, enough: float = 0) -> Iterate | None:
        """The subproblem's solution, or None if the iteration does not settle.

        A `wary` solve starts near the solution, so it damps its steps and gives up as soon as they grow. A step
        that is smaller than `enough` ends the solve.
        """
        if self.subproblem.cones:  # its active sets are those of boxes
            return None
        self.wary, self.enough, self.cuts = wary, max(enough, NEGLIGIBLE), []
        np.concatenate(self.subproblem.unknowns(start), axis=None, out=self.vector.array_w)
        self.snes.solve(None, self.vector)
        self._forget()
        if self.error is not None:
            raise self.error
        if self.snes.getConvergedReason() <= 0:
            return None
        return self.subproblem.iterate(*self._parts(self.vector))

    def close(self) -> None:
        self.snes.destroy()

    def _forget(self) -> None:
        # The iterate before the current step, which entries of z it held on a bound, and its equations' residuals.
        self.x = self.z = self.held = np.zeros(0)
        self.rows: Array | None = None

    def _parts(self, vector: PETSc.Vec) -> tuple[Array, Array]:
        values = vector.array_r
        return values[: self.split].reshape(2, -1), values[self.split :]

    def _residual(self, _: PETSc.SNES, vector: PETSc.Vec, out: PETSc.Vec) -> None:
        sub, (x, z) = self.subproblem, self._parts(vector)
        rows = out.array_w[: self.split].reshape(2, -1)
        if self.rows is None or not sub.linear:
            rows[:] = sub.residual(x, z)
        else:
            # On a fine mesh the rounding of K y, times rho, would keep the sets changing. This way it is made once.
            np.add(self.rows, sub.change(x - self.x, z - self.z), out=rows)
        np.multiply(sub.weight, sub.slope(x, z), out=out.array_w[self.split :])

    def _settled(self, snes: PETSc.SNES, iteration: int, _: object) -> int:
        """Stop on unchanged sets or a negligible step. The residual's norm has a rounding floor, and is not used."""
        sub, (x, z) = self.subproblem, self._parts(self.vector)
        rows, slope = self._parts(snes.getFunction()[0])
        held = ((z <= sub.lower) & (slope > 0)) | ((z >= sub.upper) & (slope < 0))
        if iteration:
            step, scale = largest(self.comm, np.abs(x - self.x)), largest(self.comm, np.abs(x), 1.0)
            if self.broken:
                return Reason.DIVERGED_LINEAR_SOLVE
            # A step that was cut off at a bound leaves the equations unmet, by this much.
            cut = total(self.comm, sub.weight @ np.abs(self.z - self._parts(snes.getSolutionUpdate())[1] - z))
            if max(step, cut) <= self.enough * scale:
                return Reason.CONVERGED_SNORM_RELATIVE
            exact = sub.linear or step <= 1e-6 * scale
            if not self.wary:
                if exact and cut <= NEGLIGIBLE * scale and not anywhere(self.comm, self.held & ~held):
                    return Reason.CONVERGED_FNORM_ABS
            # A damped step is not exact. And where the optimum is not unique, the sets can creep on unnoticed.
            elif exact or (iteration > 3 and step <= 1e-4 * scale):
                unmet = largest(self.comm, np.abs(slope / sub.weight)[~held])
                size = max(1.0, total(self.comm, sub.weight[sub.controls] @ np.abs(z[sub.controls])))
                if unmet <= 0.2 * self.tol and cut <= (0.2 * self.tol * size if iteration > 2 else NEGLIGIBLE * scale):
                    return Reason.CONVERGED_FNORM_ABS
            self.cuts.append(cut)
            if self.wary and cut > max(1e-2, 10 * min(self.cuts[:-1], default=1.0)):
                return Reason.DIVERGED_DTOL
        if iteration >= snes.getTolerances()[3]:
            return Reason.DIVERGED_MAX_IT
        try:
            self.report_progress()
        except Exception as error:  # raised again outside PETSc, which would print a trace
            self.error = error
            return Reason.DIVERGED_MAX_IT
        self._forget()
        self.x, self.z, self.rows, self.held, self.broken = x.copy(), z.copy(), rows.copy(), held, False
        return Reason.CONVERGED_ITERATING

    def mult(self, _: PETSc.Mat, vector: PETSc.Vec, out: PETSc.Vec) -> None:
        """The Jacobian's action, for a Krylov method or a line search that the user asks for."""
        out.array_w[:] = self.jacobian_times(vector.array_r)

    def jacobian_times(self, values: Array) -> Array:
        sub, dx, dz = self.subproblem, values[: self.split].reshape(2, -1), values[self.split :]
        return np.concatenate(
            [sub.change(dx, dz).ravel(), sub.weight * (self._curvature() * dz + sub.coupling(dx, dz))]
        )

    def createSubMatrix(self, _: PETSc.Mat, rows: PETSc.IS, columns: PETSc.IS, reuse: PETSc.Mat | None) -> PETSc.Mat:
        """The SNES asks for this at each step, with its inactive set. Nothing is extracted."""
        self.free = np.zeros(self.split + self.subproblem.size, bool)
        self.free[rows.indices - self.vector.getOwnershipRange()[0]] = True
        size = (rows.getLocalSize(), None)
        matrix = PETSc.Mat().createPython((size, size), _Inactive(self), comm=self.comm)
        matrix.setUp()
        return matrix

    def extend(self, reduced: PETSc.Vec) -> Array:
        values = np.zeros(len(self.free))
        values[self.free] = reduced.array_r
        return values

    def setUp(self, target: PETSc.PC | PETSc.Mat) -> None:
        """The SNES calls this for each new inactive set. The condensed system keeps its symbolic factorisation."""
        if isinstance(target, PETSc.PC):
            self.steps += 1
            sub, free = self.subproblem, self.free[self.split :]
            self.damping = self._damping(free[sub.controls]) if self.wary else 0.0
            try:
                sub.condense(self.x, self.z, free / self._curvature())
            except (Breakdown, Halt) as error:
                self._break(error)

    def _break(self, error: Exception) -> None:
        self.broken, self.error = True, error if isinstance(error, Halt) else None

    def _curvature(self) -> Array:
        curvature = self.subproblem.curvature()
        curvature[self.subproblem.controls] += self.damping
        return curvature

    def _damping(self, free: Array) -> Array:
        """Curvature that keeps a free control from leaping by its slope over `alpha_k`. It fades with the slopes."""
        sub, part = self.subproblem, self.subproblem.controls
        z, slope = self.z[part], self.snes.getFunction()[0].array_r[self.split :][part] / sub.weight[part] * free
        size = largest(self.comm, np.abs(z), 1.0)
        room = np.clip(np.where(slope > 0, z - sub.lower[part], sub.upper[part] - z), 1e-12, size)
        return DAMPING[0] * np.abs(slope) / room + DAMPING[1] * largest(self.comm, np.abs(slope)) / size

    def apply(self, _: PETSc.PC, reduced: PETSc.Vec, out: PETSc.Vec) -> None:
        out.zeroEntries()
        try:
            if not self.broken:
                dz = self._step(*self._parts(reduced), out.array_w[: self.split].reshape(2, -1))
                np.compress(self.free[self.split :], dz, out=out.array_w[self.split :])
        except (Breakdown, Halt) as error:
            self._break(error)
        out.scale(-1)

    def _step(self, residual: Array, free_slopes: Array, dx: Array) -> Array:
        """Eliminating `z` multiplies errors by `rho` or `1 / alpha`, so refine once on the equations themselves."""
        sub = self.subproblem
        slope, free = np.zeros(sub.size), self.free[self.split :]
        slope[free] = free_slopes
        slope /= sub.weight
        dx[:], dz = sub.step(residual, slope, LINEAR_TOLERANCE)
        left = sub.change(dx, dz)
        left += residual
        # The elimination meets the rows of `z` exactly, but for the border's.
        unmet = free * (slope + self._curvature() * dz + sub.coupling(dx, dz)) if sub.border.count else 0.0
        if (
            sub.discrete.system.shift == 0
            and total(self.comm, np.abs(left).sum() + np.sum(sub.weight * np.abs(unmet))) > NEGLIGIBLE
        ):
            more_x, more_z = sub.step(left, unmet, 1e-3)
            dx += more_x
            dz += more_z
        return dz


class _Inactive:
    """The Jacobian's rows and columns in the inactive set."""

    def __init__(self, newton: Newton) -> None:
        self.newton = newton

    def mult(self, _: PETSc.Mat, vector: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array_w[:] = self.newton.jacobian_times(self.newton.extend(vector))[self.newton.free]

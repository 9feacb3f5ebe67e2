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
# The PETSc options that the method depends on: each one's required value, and advice for a user who changes it.
REQUIRED_OPTIONS = {
    "snes_type": ("vinewtonrsls", "the answer's exact zeros come from vinewtonrsls"),
    "pc_type": ("python", "use --linear-solver to choose between a factorisation and multigrid"),
}
LINEAR_TOLERANCE = 1e-8
REFINEMENT_TOLERANCE = 1e-3  # the relative tolerance of the linear solve in iterative refinement
# A step that changes the nondimensional state and adjoint by less than this is rounding error.
NEGLIGIBLE = 1e-9
# After a relative step below this, a nonlinear system counts as solved on its current active set.
EXACT_STEP = 1e-6
# A damped solve also tests its residuals after a relative step below SMALL_STEP, once it is past EARLY_ITERATIONS.
SMALL_STEP, EARLY_ITERATIONS = 1e-4, 3
# A damped solve has converged when every inactive row is satisfied to this fraction of `tol`.
TOLERANCE_FRACTION = 0.2
# Up to this iteration, a damped solve converges only if the bounds clipped a negligible part of its step.
STRICT_ITERATIONS = 2
# A damped solve diverges if the clipped part exceeds both DIVERGENCE_FLOOR and DIVERGENCE_FACTOR times its minimum.
DIVERGENCE_FLOOR, DIVERGENCE_FACTOR = 1e-2, 10
# The weight of a control's residual over its distance to the bound, as in Coleman and Li's scaling. It is below 1, so
# that the bound can be reached.
COLEMAN_LI_WEIGHT = 0.4
# The weight of the largest residual over the controls' size, as in the Levenberg-Marquardt method.
MARQUARDT_WEIGHT = 0.3
MIN_DISTANCE = 1e-12  # keeps the damping finite for a control that is on its bound


def check_options(prefix: str) -> None:
    """Raise `InputError` if the PETSc options under `prefix` change one that the method depends on."""
    database = PETSc.Options(prefix or None)
    for name, (required, advice) in REQUIRED_OPTIONS.items():
        if database.getString(name, required) != required:
            raise InputError(f"{prefix}{name} cannot be set to {database.getString(name)}; {advice}")


class Newton:
    """A SNES on the vector `(y, p, z)`. This object is also its matrix-free Jacobian and its preconditioner.

    `x = (y, p)` is the state and the adjoint, and `z` holds the controls, epigraph variables and multipliers. `rho` is
    the penalty parameter and `alpha_k` the Tikhonov parameter; `subproblem.py` has the equations.

    `report_progress` is called before each step, and an exception from it ends the solve. `steps` counts the Newton
    steps of all solves.
    """

    def __init__(self, subproblem: Subproblem, prefix: str, tol: float, report_progress: Callable[[], None]) -> None:
        self.subproblem, self.comm, self.report_progress = subproblem, subproblem.comm, report_progress
        self.tol, self.steps = tol, 0
        self.error: Exception | None = None
        self.z_offset = 2 * subproblem.n
        size = (self.z_offset + subproblem.size, None)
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
        self.snes.setConvergenceTest(self._test_convergence)
        self.clippings: list[float] = []
        self.damping: Array | float = 0.0
        self._clear_previous()
        self.linear_solve_failed = False

    def set_tolerance(self, tol: float) -> None:
        """Change the tolerance of all later solves."""
        self.tol = tol

    @PETSc.Log.EventDecorator("alfire newton")
    def solve(self, start: Iterate, *, damped: bool = False, step_tolerance: float = 0) -> Iterate | None:
        """Return the subproblem's solution, or None if it has second-order cones or Newton's method fails. Collective.

        Args:
            start: the first iterate.
            damped: whether to damp the steps, and to give up if the part that the bounds clip off grows. This suits a
                start near the solution.
            step_tolerance: a relative step below this ends the solve.
        """
        if self.subproblem.cones:  # the active-set method handles only box constraints
            return None
        self.damped, self.step_tolerance, self.clippings = damped, max(step_tolerance, NEGLIGIBLE), []
        np.concatenate(self.subproblem.unknowns(start), axis=None, out=self.vector.array_w)
        self.snes.solve(None, self.vector)
        self._clear_previous()
        if self.error is not None:
            raise self.error
        if self.snes.getConvergedReason() <= 0:
            return None
        return self.subproblem.iterate(*self._parts(self.vector))

    def close(self) -> None:
        self.snes.destroy()

    def _clear_previous(self) -> None:
        # The iterate before the current step, its active set in `z`, and its adjoint and state residuals.
        self.x = self.z = self.active = np.zeros(0)
        self.equation_residuals: Array | None = None

    def _parts(self, vector: PETSc.Vec) -> tuple[Array, Array]:
        """Return read-only views of a vector's parts `x`, with shape `(2, n)`, and `z`."""
        values = vector.array_r
        return values[: self.z_offset].reshape(2, -1), values[self.z_offset :]

    def _residual(self, _: PETSc.SNES, vector: PETSc.Vec, out: PETSc.Vec) -> None:
        """Evaluate the SNES's function: the adjoint and state residuals, followed by the weighted residuals of `z`."""
        sub, (x, z) = self.subproblem, self._parts(vector)
        rows = out.array_w[: self.z_offset].reshape(2, -1)
        if self.equation_residuals is None or not sub.linear:
            rows[:] = sub.residual(x, z)
        else:
            # On a fine mesh the rounding error of `K y`, times `rho`, would keep the active set changing. Updating the
            # last residual commits that error only once.
            np.add(self.equation_residuals, sub.residual_derivative(x - self.x, z - self.z), out=rows)
        np.multiply(sub.weight, sub.bound_residual(x, z), out=out.array_w[self.z_offset :])

    def _test_convergence(self, snes: PETSc.SNES, iteration: int, _: object) -> int:
        """Return the SNES's convergence reason, and remember the iterate if the iteration continues.

        A negligible step ends any solve. An undamped one also ends on an unchanged active set, and a damped one on
        small residuals of the inactive entries of `z`. The whole residual's norm cannot serve: rounding gives it a high
        floor.
        """
        sub, (x, z) = self.subproblem, self._parts(self.vector)
        rows, weighted_z_residual = self._parts(snes.getFunction()[0])
        active = ((z <= sub.lower) & (weighted_z_residual > 0)) | ((z >= sub.upper) & (weighted_z_residual < 0))
        if iteration:
            step, scale = largest(self.comm, np.abs(x - self.x)), largest(self.comm, np.abs(x), 1.0)
            if self.linear_solve_failed:
                return Reason.DIVERGED_LINEAR_SOLVE
            # A step that was clipped at a bound leaves a residual of this size in the equations.
            clipped = total(self.comm, sub.weight @ np.abs(self.z - self._parts(snes.getSolutionUpdate())[1] - z))
            if max(step, clipped) <= self.step_tolerance * scale:
                return Reason.CONVERGED_SNORM_RELATIVE
            exact = sub.linear or step <= EXACT_STEP * scale
            if not self.damped:
                if exact and clipped <= NEGLIGIBLE * scale and not anywhere(self.comm, self.active & ~active):
                    return Reason.CONVERGED_FNORM_ABS
            # A damped step is not exact. And where the optimum is not unique, the active set can drift forever.
            elif exact or (iteration > EARLY_ITERATIONS and step <= SMALL_STEP * scale):
                largest_residual = largest(self.comm, np.abs(weighted_z_residual / sub.weight)[~active])
                size = max(1.0, total(self.comm, sub.weight[sub.controls] @ np.abs(z[sub.controls])))
                allowed = TOLERANCE_FRACTION * self.tol
                allowed_clipping = allowed * size if iteration > STRICT_ITERATIONS else NEGLIGIBLE * scale
                if largest_residual <= allowed and clipped <= allowed_clipping:
                    return Reason.CONVERGED_FNORM_ABS
            self.clippings.append(clipped)
            if self.damped and clipped > max(
                DIVERGENCE_FLOOR, DIVERGENCE_FACTOR * min(self.clippings[:-1], default=1.0)
            ):
                return Reason.DIVERGED_DTOL
        if iteration >= snes.getTolerances()[3]:
            return Reason.DIVERGED_MAX_IT
        try:
            self.report_progress()
        except Exception as error:  # raised again outside PETSc, which would print a trace
            self.error = error
            return Reason.DIVERGED_MAX_IT
        self._clear_previous()
        self.x, self.z, self.equation_residuals, self.active, self.linear_solve_failed = (
            x.copy(),
            z.copy(),
            rows.copy(),
            active,
            False,
        )
        return Reason.CONVERGED_ITERATING

    def mult(self, _: PETSc.Mat, vector: PETSc.Vec, out: PETSc.Vec) -> None:
        """Apply the Jacobian, for a Krylov method or a line search that the user asks for."""
        out.array_w[:] = self.jacobian_times(vector.array_r)

    def jacobian_times(self, values: Array) -> Array:
        sub, dx, dz = self.subproblem, values[: self.z_offset].reshape(2, -1), values[self.z_offset :]
        return np.concatenate(
            [sub.residual_derivative(dx, dz).ravel(), sub.weight * (self._curvature() * dz + sub.coupling(dx, dz))]
        )

    def createSubMatrix(self, _: PETSc.Mat, rows: PETSc.IS, columns: PETSc.IS, reuse: PETSc.Mat | None) -> PETSc.Mat:
        """Record the inactive set, and return a matrix-free reduced Jacobian. The SNES calls this at each step."""
        self.free = np.zeros(self.z_offset + self.subproblem.size, bool)
        self.free[rows.indices - self.vector.getOwnershipRange()[0]] = True
        size = (rows.getLocalSize(), None)
        matrix = PETSc.Mat().createPython((size, size), _ReducedJacobian(self), comm=self.comm)
        matrix.setUp()
        return matrix

    def extend(self, reduced: PETSc.Vec) -> Array:
        """Return a vector on the inactive set, extended by zeros to all unknowns."""
        values = np.zeros(len(self.free))
        values[self.free] = reduced.array_r
        return values

    def setUp(self, target: PETSc.PC | PETSc.Mat) -> None:
        """Condense the Newton system for a new inactive set, reusing the symbolic factorisation. PETSc calls this."""
        if isinstance(target, PETSc.PC):
            self.steps += 1
            sub, free = self.subproblem, self.free[self.z_offset :]
            self.damping = self._damping(free[sub.controls]) if self.damped else 0.0
            try:
                sub.condense(self.x, self.z, free / self._curvature())
            except (Breakdown, Halt) as error:
                self._record_failure(error)

    def _record_failure(self, error: Exception) -> None:
        """Mark the linear solve as failed. A `Halt` is kept, to be raised outside PETSc."""
        self.linear_solve_failed, self.error = True, error if isinstance(error, Halt) else None

    def _curvature(self) -> Array:
        """Return the Jacobian's diagonal in `z` per unit weight, including the damping."""
        curvature = self.subproblem.curvature()
        curvature[self.subproblem.controls] += self.damping
        return curvature

    def _damping(self, free: Array) -> Array:
        """Return extra curvature that keeps an inactive control from jumping by its residual over `alpha_k`.

        The damping vanishes with the residuals.
        """
        sub, part = self.subproblem, self.subproblem.controls
        z, z_residual = (
            self.z[part],
            self.snes.getFunction()[0].array_r[self.z_offset :][part] / sub.weight[part] * free,
        )
        size = largest(self.comm, np.abs(z), 1.0)
        distance = np.clip(np.where(z_residual > 0, z - sub.lower[part], sub.upper[part] - z), MIN_DISTANCE, size)
        return (
            COLEMAN_LI_WEIGHT * np.abs(z_residual) / distance
            + MARQUARDT_WEIGHT * largest(self.comm, np.abs(z_residual)) / size
        )

    def apply(self, _: PETSc.PC, reduced: PETSc.Vec, out: PETSc.Vec) -> None:
        """Apply the preconditioner, which solves the reduced Newton system."""
        out.zeroEntries()
        try:
            if not self.linear_solve_failed:
                dz = self._step(*self._parts(reduced), out.array_w[: self.z_offset].reshape(2, -1))
                np.compress(self.free[self.z_offset :], dz, out=out.array_w[self.z_offset :])
        except (Breakdown, Halt) as error:
            self._record_failure(error)
        out.scale(-1)

    def _step(self, residual: Array, free_z_residual: Array, dx: Array) -> Array:
        """Solve for the Newton step. Write its `x` part into `dx`, and return its `z` part.

        Eliminating `z` multiplies errors by `rho` or `1 / alpha`, so the step is refined once on the uncondensed
        equations, unless their residual is negligible or the matrix was shifted for convexity.
        """
        sub = self.subproblem
        z_residual, free = np.zeros(sub.size), self.free[self.z_offset :]
        z_residual[free] = free_z_residual
        z_residual /= sub.weight
        dx[:], dz = sub.step(residual, z_residual, LINEAR_TOLERANCE)
        remainder = sub.residual_derivative(dx, dz)
        remainder += residual
        # The elimination satisfies the rows of `z` exactly, except for the dense ones (see `border.py`).
        z_remainder = free * (z_residual + self._curvature() * dz + sub.coupling(dx, dz)) if sub.border.count else 0.0
        if (
            sub.discrete.system.shift == 0
            and total(self.comm, np.abs(remainder).sum() + np.sum(sub.weight * np.abs(z_remainder))) > NEGLIGIBLE
        ):
            correction_x, correction_z = sub.step(remainder, z_remainder, REFINEMENT_TOLERANCE)
            dx += correction_x
            dz += correction_z
        return dz


class _ReducedJacobian:
    """The Jacobian's rows and columns in the inactive set."""

    def __init__(self, newton: Newton) -> None:
        self.newton = newton

    def mult(self, _: PETSc.Mat, vector: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array_w[:] = self.newton.jacobian_times(self.newton.extend(vector))[self.newton.free]

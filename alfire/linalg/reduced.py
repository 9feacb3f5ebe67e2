"""Solves the condensed system of a problem with devices by a reduced-space method.

    [ W + H     -K^T   ] [dy]
    [  -K     -B D B^T ] [dp]

Each column of `B` is one device's load. No control acts at a single vertex, so solves with `K` eliminate all nodal
unknowns. What remains is a dense system with the reduced Hessian `A = Z^T (W + H) Z`, where `Z = K^-1 B`.
"""

import numpy as np
import scipy.linalg
from firedrake.petsc import PETSc

from alfire.linalg.null_space import SLACK
from alfire.linalg.responses import Responses
from alfire.support.errors import Breakdown
from alfire.support.parallel import Array, anywhere, gathered, owned_by_root

# A negative eigenvalue below this fraction of the reduced Hessian's largest entry counts as rounding error.
EIGENVALUE_TOLERANCE = 1e-12


class Reduced:
    """A replacement for `Condensed` with the same interface, which acts as its own back end.

    Args:
        responses: the response matrix `Z`.
        base_W: the values that `W` has at most vertices. Their part of the reduced Hessian is computed once.
    """

    name = "reduced"
    correctors = 2
    corrector_tolerance = 1e-3

    def __init__(self, responses: Responses, base_W: Array) -> None:
        self.responses, self.stencil, self.base_W = responses, responses.stencil, base_W
        self.comm, self.backend = responses.comm, self
        self.systems = self.iterations = 0
        self.shift, self.version, self.revision = 0.0, -1, -1

    def count_system(self) -> None:
        """Count one linear system that was solved without this object."""
        self.systems += 1

    @PETSc.Log.EventDecorator("alfire factorise")
    def update(self, W: Array, D: Array) -> None:
        """Set the diagonals, and factorise `I + D A`, bordered by the constraints `responses.balances`.

        Raises:
            Breakdown: the matrix is not finite.
        """
        responses, self.systems = self.responses, self.systems + 1
        responses.refresh()
        if self.version != responses.version:
            self.base_gram, self.version = responses.weighted_gram(self.base_W), responses.version
        if self.revision != self.stencil.revision:
            self.curvature, self.revision = responses.curvature(), self.stencil.revision
        self.W, self.D = W, gathered(self.comm, D)
        self.A = self.base_gram + responses.weighted_gram(self.W - self.base_W) + self.curvature
        if not np.isfinite(self.A).all():
            raise Breakdown("a linear system has no finite solution")
        self.shift = 0.0 if self.stencil.constant else self._convexifying_shift()
        self.A += self.shift * np.eye(len(self.A))
        # The unknowns are the strengths, the coefficients of the extra columns of Z, and the multipliers of their
        # constraints. For a pure Neumann component, those are its constant and its compatibility condition.
        count, extra_count = len(self.D), len(responses.balances)
        border, slack = responses.balances, SLACK * (responses.null_space is not None)
        self.rows = np.block([[self.A, border.T], [border, np.zeros((extra_count, extra_count))]])
        self.equilibration = 1 / (1 + self.D * np.abs(np.diag(self.A)[:count]))
        matrix = self.rows + np.diag(np.repeat([0, slack, -slack], [count, extra_count, extra_count]))
        matrix[:count] = self.equilibration[:, None] * (np.eye(count, len(matrix)) + self.D[:, None] * matrix[:count])
        if not np.isfinite(matrix).all():
            raise Breakdown("a linear system has no finite solution")
        *self.factors, zero_pivot = scipy.linalg.lapack.dgetrf(matrix)
        if zero_pivot:
            raise Breakdown("a linear system has no finite solution")

    def _convexifying_shift(self) -> float:
        """Return twice the least shift of `A` that makes a nonlinear equation's model convex, or 0 if it is convex.

        Devices with `D = 0` are fixed, and are left out.
        """
        padded_D = np.pad(self.D, (0, len(self.A) - len(self.D)), constant_values=np.inf)
        free = padded_D > 0
        model = self.A[np.ix_(free, free)] + np.diag(np.minimum(1 / padded_D[free], np.abs(self.A).max()))
        least_eigenvalue = np.linalg.eigvalsh(model).min(initial=0)
        return float(-2 * least_eigenvalue * (least_eigenvalue < -EIGENVALUE_TOLERANCE * np.abs(self.A).max()))

    @PETSc.Log.EventDecorator("alfire linear solve")
    def step(self, rhs: Array, control_rhs: Array, rtol: float) -> tuple[Array, Array]:
        """Return `(dy, dp)` and `B^T dp`, like `Condensed.step` with `B` in place of `T`.

        The solve is direct, so `rtol` is not used. Rank 0 holds all entries of `B^T dp`.
        """
        (first, second), control_rhs, comm = rhs, gathered(self.comm, control_rhs), self.comm
        solver, count, weights = self.responses.solver, len(self.D), self.responses.weights
        offset_state = solver.solve(second) if anywhere(comm, second) else second
        switching = self.responses.transposed(self._times_hessian(offset_state) + first)
        reduced_rhs = [
            self.equilibration * (self.D * switching[:count] - control_rhs),
            switching[count:],
            comm.allreduce(second @ weights),
        ]
        unknowns = scipy.linalg.lu_solve(self.factors, np.concatenate(reduced_rhs), check_finite=False)
        if not np.isfinite(unknowns).all():
            raise Breakdown("a linear system has no finite solution")
        # Two equations give B^T dp. Use the one with the larger coefficient, which has the smaller rounding error.
        from_strengths = -(unknowns[:count] + control_rhs) / np.maximum(self.D, 1e-300)
        q = np.where(self.equilibration < 0.5, from_strengths, self.rows[:count] @ unknowns - switching[:count])
        y = self.responses.times(unknowns[: len(switching)]) - offset_state
        p = solver.solve(self._times_hessian(y) - first, transpose=True) + weights @ unknowns[len(switching) :]
        self.iterations += 1
        return np.stack([y, p]), owned_by_root(comm, q)

    def _times_hessian(self, y: Array) -> Array:
        """Return `(W + H) y`."""
        return self.W * y + (self.stencil.times["H"](y) if self.stencil.curved else 0.0)

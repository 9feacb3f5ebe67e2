"""The condensed system of devices. No control acts at a vertex, so `K` alone eliminates the mesh:

    [ W + H     -K^T   ]
    [  -K     -B D B^T ]   with each device's load in `B`.

What remains is dense, with a row for each device.
"""

import numpy as np
import scipy.linalg
from firedrake.petsc import PETSc

from alfire.linalg.null_space import SLACK
from alfire.linalg.responses import Responses
from alfire.support.errors import Breakdown
from alfire.support.parallel import Array, anywhere, gathered, owned_by_root


class Reduced:
    """It stands where `Condensed` does, and is its own back end.

    `W` is mostly `usual`, whose part is computed once.
    """

    name = "reduced"
    correctors = 2

    def __init__(self, responses: Responses, usual: Array) -> None:
        self.responses, self.stencil, self.usual = responses, responses.stencil, usual
        self.comm, self.backend = responses.comm, self
        self.systems = self.iterations = 0
        self.shift, self.version, self.revision = 0.0, -1, -1

    @PETSc.Log.EventDecorator("alfire factorise")
    def count_system(self) -> None:
        """Count one linear system that was solved without this object."""
        self.systems += 1

    def update(self, W: Array, D: Array) -> None:
        responses, self.systems = self.responses, self.systems + 1
        responses.refresh()
        if self.version != responses.version:
            self.fixed, self.version = responses.weighed(self.usual), responses.version
        if self.revision != self.stencil.revision:
            self.curvature, self.revision = responses.curvature(), self.stencil.revision
        self.W, self.D = W, gathered(self.comm, D)
        self.A = self.fixed + responses.weighed(self.W - self.usual) + self.curvature
        if not np.isfinite(self.A).all():
            raise Breakdown("a linear system has no finite solution")
        self.shift = 0.0 if self.stencil.constant else self._least_shift()
        self.A += self.shift * np.eye(len(self.A))
        # The unknowns are the strengths, and each insulated piece's constant and the price of its balance.
        count, pieces = len(self.D), len(responses.balances)
        border, slack = responses.balances, SLACK * (responses.null_space is not None)
        self.rows = np.block([[self.A, border.T], [border, np.zeros((pieces, pieces))]])
        self.equilibration = 1 / (1 + self.D * np.abs(np.diag(self.A)[:count]))
        matrix = self.rows + np.diag(np.repeat([0, slack, -slack], [count, pieces, pieces]))
        matrix[:count] = self.equilibration[:, None] * (np.eye(count, len(matrix)) + self.D[:, None] * matrix[:count])
        if not np.isfinite(matrix).all():
            raise Breakdown("a linear system has no finite solution")
        self.factors = scipy.linalg.lu_factor(matrix)

    def _least_shift(self) -> float:
        """Twice what makes the model of a nonlinear equation convex in the devices that may move."""
        compliance = np.pad(self.D, (0, len(self.A) - len(self.D)), constant_values=np.inf)
        free = compliance > 0
        model = self.A[np.ix_(free, free)] + np.diag(np.minimum(1 / compliance[free], np.abs(self.A).max()))
        least = np.linalg.eigvalsh(model).min(initial=0)
        return float(-2 * least * (least < -1e-12 * np.abs(self.A).max()))

    @PETSc.Log.EventDecorator("alfire linear solve")
    def step(self, right: Array, pushes: Array, rtol: float) -> tuple[Array, Array]:
        """As `Condensed.step`."""
        (first, second), pushes, comm = right, gathered(self.comm, pushes), self.comm
        solver, count, weights = self.responses.solver, len(self.D), self.responses.weights
        unloaded = solver.solve(second) if anywhere(comm, second) else second
        switching = self.responses.transposed(self._weigh(unloaded) + first)
        wanted = [
            self.equilibration * (self.D * switching[:count] - pushes),
            switching[count:],
            comm.allreduce(second @ weights),
        ]
        found = scipy.linalg.lu_solve(self.factors, np.concatenate(wanted), check_finite=False)
        if not np.isfinite(found).all():
            raise Breakdown("a linear system has no finite solution")
        # Two rows give the devices' adjoint. The one with the larger coefficient rounds less.
        by_amounts = -(found[:count] + pushes) / np.maximum(self.D, 1e-300)
        q = np.where(self.equilibration < 0.5, by_amounts, self.rows[:count] @ found - switching[:count])
        y = self.responses.times(found[: len(switching)]) - unloaded
        p = solver.solve(self._weigh(y) - first, transpose=True) + weights @ found[len(switching) :]
        self.iterations += 1
        return np.stack([y, p]), owned_by_root(comm, q)

    def _weigh(self, y: Array) -> Array:
        return self.W * y + (self.stencil.times["H"](y) if self.stencil.curved else 0.0)

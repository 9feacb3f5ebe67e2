"""The condensed system of devices. No control acts at a vertex, so `K` alone eliminates the mesh:

    [ W + H    -K^T ]
    [  -K        0  ]   bordered by each device's load B, its own state k y = s, and its entry of D.

What remains is dense, with a row for each device.
"""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from firedrake.petsc import PETSc
from mpi4py import MPI

from alfire.linalg.floating import SLACK, Floating
from alfire.linalg.sparse import Stencil
from alfire.linalg.state import StateSolver
from alfire.linalg.tail import Tail
from alfire.support.errors import Breakdown
from alfire.support.memory import require_room
from alfire.support.parallel import Array, anywhere

ROWS, COLUMNS = 1024, 16  # of the responses at a time, which then stay in the cache
PARALLEL = 1e-4  # two states are nearly one if the square of their angle is below this
MANY = 80  # devices; in 1D and 2D, a pass over more responses costs more than a solve with the factors of K
SQUARES = 6  # dense matrices with a row and a column for each device are held at once


def require_response_room(comm: MPI.Comm, vertices: int, devices: int) -> None:
    """For a rank with so many `vertices`. The responses are held twice while they are mixed."""
    require_room(comm, 8.0 * devices * (2 * vertices + SQUARES * devices), f"a problem with {devices} devices")


class Responses:
    """`Z` has a column for each device: the state of its load. It is kept while `K` stays the same.

    An insulated piece adds a column, its constant. In a nearly insulated body all the states are nearly one, and that
    gets a column instead, since products of such states would lose what tells them apart. Each added column has a
    row of `balances`, which ties it to the devices. `mixing` makes strengths of the `loads` from the columns' weights.
    """

    def __init__(self, stencil: Stencil, solver: StateSolver, loads: sp.csc_matrix, floating: Floating | None) -> None:
        self.stencil, self.solver, self.devices, self.version = stencil, solver, loads, -1
        self.floating = floating

    def refresh(self) -> None:
        if self.version == self.stencil.version:
            return
        self.loads, self.weights = self.devices, np.zeros((self.stencil.size, 0))
        if self.floating is not None:
            springs = sp.csc_matrix(self.floating.members.multiply(self.floating.springs[:, None]))
            self.loads = sp.hstack([self.devices, springs], "csc")
            self.weights = np.transpose(
                [self.solver.solve(spring, transpose=True) for spring in springs.T.toarray(order="C")]
            )
        balances = self.stencil.comm.allreduce((self.devices.T @ self.weights).T)
        self.balances, self.mixing = np.pad(balances, ((0, 0), (0, len(balances)))), sp.identity(self.loads.shape[1])
        self.Z, self.version = np.empty(self.loads.shape), self.stencil.version
        for start in range(0, self.loads.shape[1], COLUMNS):
            loads = self.loads[:, start : start + COLUMNS].T.toarray(order="C")
            self.Z[:, start : start + COLUMNS] = np.transpose([self.solver.solve(load) for load in loads])
        if self.floating is None and self.stencil.constant and self.Z.shape[1] > 1:
            self._set_apart()

    def _set_apart(self) -> None:
        comm, count = self.stencil.comm, self.Z.shape[1]
        squares = comm.allreduce(np.einsum("vd,vd->d", self.Z, self.Z))
        lead = np.eye(count)[squares.argmax()]
        shares = comm.allreduce((self.Z @ lead) @ self.Z) / (squares.max() or 1.0)
        if ((shares**2 * squares.max() > (1 - PARALLEL) * squares).sum()) > 1:
            self.mixing = np.column_stack([np.eye(count) - np.outer(lead, shares), lead * (squares.max() ** -0.5)])
            self.Z, self.balances = self.Z @ self.mixing, np.append(shares, -(squares.max() ** -0.5))[None]
            self.weights = np.zeros((self.stencil.size, 1))

    def times(self, strengths: Array) -> Array:
        return self.solver.solve(self.loads @ (self.mixing @ strengths)) if self._solves else self.Z @ strengths

    def transposed(self, force: Array) -> Array:
        if not self._solves:
            return self.stencil.comm.allreduce(force @ self.Z)
        return self.mixing.T @ self.stencil.comm.allreduce(self.loads.T @ self.solver.solve(force, transpose=True))

    @property
    def _solves(self) -> bool:
        return self.loads.shape[1] > MANY and self.stencil.points.shape[1] < 3

    def weighed(self, weights: Array) -> Array:
        """`Z^T diag(weights) Z`."""
        result = np.zeros((self.Z.shape[1],) * 2)
        for sign in (1, -1):
            chosen = np.flatnonzero(sign * weights > 0)
            for start in range(0, len(chosen), ROWS):
                rows = chosen[start : start + ROWS]
                part = self.Z[rows]
                part *= np.sqrt(sign * weights[rows, None])
                result += sign * (part.T @ part)
        return self.stencil.comm.allreduce(result)

    def curvature(self) -> Array | float:
        """`Z^T H Z`."""
        if not self.stencil.curved:
            return 0.0
        return self.stencil.comm.allreduce(np.array([self.stencil.times["H"](column) @ self.Z for column in self.Z.T]))


class Reduced:
    """It stands where `Condensed` does, and is its own back end. `k` is the devices' diagonal of `K`.

    `W` is mostly `usual`, whose part is computed once.
    """

    name = "reduced"
    correctors = 2

    def __init__(self, responses: Responses, k: Array, usual: Array) -> None:
        self.responses, self.stencil, self.k, self.usual = responses, responses.stencil, k, usual
        self.tail, self.backend = Tail(self.stencil.comm, len(k)), self
        self.systems = self.iterations = 0
        self.shift, self.version = 0.0, -1

    @PETSc.Log.EventDecorator("alfire factorise")
    def update(self, W: Array, D: Array) -> None:
        responses, self.systems = self.responses, self.systems + 1
        responses.refresh()
        if self.version != responses.version:
            self.fixed, self.version = responses.weighed(self.usual) + responses.curvature(), responses.version
        self.W, self.D = self.tail.head(W), self.tail.of(D)
        self.A = self.fixed + responses.weighed(self.W - self.usual)
        if not np.isfinite(self.A).all():
            raise Breakdown("a linear system has no finite solution")
        self.shift = 0.0 if self.stencil.constant else self._least_shift()
        self.A += self.shift * np.eye(len(self.A))
        # The unknowns are the strengths, and each insulated piece's constant and the price of its balance.
        count, pieces = len(self.D), len(responses.balances)
        border, slack = responses.balances, SLACK * (responses.floating is not None)
        self.rows = np.block([[self.A, border.T], [border, np.zeros((pieces, pieces))]])
        self.scaling = 1 / (1 + self.D * np.abs(np.diag(self.A)[:count]))
        matrix = self.rows + np.diag(np.repeat([0, slack, -slack], [count, pieces, pieces]))
        matrix[:count] = self.scaling[:, None] * (np.eye(count, len(matrix)) + self.D[:, None] * matrix[:count])
        if not np.isfinite(matrix).all():
            raise Breakdown("a linear system has no finite solution")
        self.factors = scipy.linalg.lu_factor(matrix)

    def _least_shift(self) -> float:
        """Twice what makes the model of a nonlinear equation convex in the devices that may move."""
        free = self.D > 0
        model = self.A[np.ix_(free, free)] + np.diag(np.minimum(1 / self.D[free], np.abs(self.A).max()))
        least = np.linalg.eigvalsh(model).min(initial=0)
        return float(-2 * least * (least < -1e-12 * np.abs(self.A).max()))

    @PETSc.Log.EventDecorator("alfire linear solve")
    def solve(self, right: Array, rtol: float) -> Array:
        (first, second), (third, fourth) = self.tail.head(right), self.tail.of(right)
        solver, comm = self.responses.solver, self.stencil.comm
        unloaded = solver.solve(second) if anywhere(comm, second) else second
        count, weights = len(self.D), self.responses.weights
        pull = self.responses.transposed(self._weigh(unloaded) + first)
        pull[:count] += third / self.k
        wanted = [self.scaling * (self.D * pull[:count] - fourth), pull[count:], comm.allreduce(second @ weights)]
        found = scipy.linalg.lu_solve(self.factors, np.concatenate(wanted), check_finite=False)
        if not np.isfinite(found).all():
            raise Breakdown("a linear system has no finite solution")
        s = found[:count]
        # Two rows give the devices' adjoint. The one with the larger coefficient rounds less.
        q = np.where(
            self.scaling < 0.5, -(s + fourth) / np.maximum(self.D, 1e-300), self.rows[:count] @ found - pull[:count]
        )
        y = self.responses.times(found[: len(pull)]) - unloaded
        p = solver.solve(self._weigh(y) - first, transpose=True) + weights @ found[len(pull) :]
        self.iterations += 1
        return self.tail.join(np.stack([y, p]), np.stack([s / self.k, q]))

    def _weigh(self, y: Array) -> Array:
        return self.W * y + (self.stencil.times["H"](y) if self.stencil.curved else 0.0)

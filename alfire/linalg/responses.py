"""The states of the devices' loads."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from alfire.linalg.null_space import NullSpace
from alfire.linalg.sparse import Stencil
from alfire.linalg.state import StateSolver
from alfire.support import vectors
from alfire.support.memory import require_room
from alfire.support.parallel import Array, largest

ROWS, COLUMNS = 1024, 16  # of the responses at a time, which then stay in the cache
# Two states are nearly one if the square of their angle is below this: for the greatest state, and for any other.
PARALLEL = (1e-4, 1e-8)
EXACT = 1e-8  # responses that are off by more than this share are solved for once more
MANY = 80  # devices; in 1D and 2D, a pass over more responses costs more than a solve with the factors of K
SQUARES = 6  # dense matrices with a row and a column for each device are held at once


def require_response_room(comm: MPI.Comm, vertices: int, devices: int) -> None:
    """For a rank with so many `vertices`. The responses are held twice while they are mixed."""
    require_room(comm, 8.0 * devices * (2 * vertices + SQUARES * devices), f"a problem with {devices} devices")


class Responses:
    """`Z` has a column for each device: the state of its load. It is kept while `K` stays the same.

    An insulated piece adds a column, its constant. In a nearly insulated body or part the states are nearly one,
    and that gets a column instead, since products of such states would lose what tells them apart. Each added column
    has a row of `balances`, which ties it to the devices. `mixing` makes strengths of the `loads` from the columns'
    weights. `closely` is a product with `K` that rounds less than its entries do.
    """

    def __init__(
        self,
        stencil: Stencil,
        solver: StateSolver,
        loads: sp.csc_matrix,
        null_space: NullSpace | None,
        closely: Callable[[Array], Array] | None = None,
    ) -> None:
        self.closely = closely
        self.stencil, self.solver, self.devices, self.version = stencil, solver, loads, -1
        self.null_space, self.comm, self.count = null_space, stencil.comm, loads.shape[1]

    def load(self, amounts: Array) -> Array:
        return self.devices @ amounts

    def switching(self, p: Array) -> Array:
        return self.comm.allreduce(self.devices.T @ vectors.dense(p))

    @property
    def width(self) -> int:
        """The columns of `Z`."""
        return self.Z.shape[1]

    def state(self, unknowns: Array) -> Array:
        """`Z unknowns`, with the same rounding as `seen`."""
        return self.Z @ unknowns

    def seen(self, rows: sp.csr_matrix) -> Array:
        """`rows Z`, for all rows and this rank's columns."""
        return self.comm.allreduce(rows @ self.Z)

    def refresh(self) -> None:
        if self.version == self.stencil.version:
            return
        self.loads, self.weights = self.devices, np.zeros((self.stencil.size, 0))
        if self.null_space is not None:
            springs = sp.csc_matrix(self.null_space.members.multiply(self.null_space.springs[:, None]))
            self.loads = sp.hstack([self.devices, springs], "csc")
            self.weights = np.transpose(
                [self.solver.solve(spring, transpose=True) for spring in springs.T.toarray(order="C")]
            )
        balances = self.comm.allreduce((self.devices.T @ self.weights).T)
        self.balances, self.mixing = np.pad(balances, ((0, 0), (0, len(balances)))), sp.identity(self.loads.shape[1])
        self.Z, self.version = np.empty(self.loads.shape), self.stencil.version
        for start in range(0, self.loads.shape[1], COLUMNS):
            loads = self.loads[:, start : start + COLUMNS].T.toarray(order="C")
            self.Z[:, start : start + COLUMNS] = np.transpose(
                [vectors.dense(self.solver.solve(load)) for load in loads]
            )
        if self.closely is not None:
            self._refine(self.closely)
        if self.null_space is None and self.stencil.constant and self.Z.shape[1] > 1:
            self._set_apart()

    def _refine(self, closely: Callable[[Array], Array]) -> None:
        """A choice of devices is proved on the responses alone, so they must be as exact as the tolerance."""

        def correction(load: Array, state: Array) -> Array:
            return self.solver.solve(load - closely(state))

        whole = self.Z.sum(axis=1)
        miss = correction(self.loads @ np.ones(self.width), whole)
        if largest(self.comm, np.abs(miss)) > EXACT * largest(self.comm, np.abs(whole)):
            for column, state in enumerate(self.Z.T):
                state += correction(self.loads[:, [column]].toarray().ravel(), state)

    def _set_apart(self) -> None:
        products = self.comm.allreduce(self.Z.T @ self.Z)
        norms, count = np.diag(products) ** 0.5 + 1e-150, len(products)
        angles, leads, taken = 1 - (products / norms / norms[:, None]) ** 2, list[int](), np.zeros(count, bool)
        for place, device in enumerate(np.argsort(-norms)):
            if (near := (angles[device] < PARALLEL[place > 0]) & ~taken).sum() > 1 and not taken[device]:
                leads.append(device)
                taken |= near
        if leads:
            shares = products[leads] / norms[leads, None] ** 2
            shares *= np.arange(len(leads))[:, None] == angles[leads].argmin(axis=0)
            chosen = np.eye(count)[:, leads]
            self.mixing = np.hstack([np.eye(count) - chosen @ shares, chosen / norms[leads]])
            self.Z, self.balances = self.Z @ self.mixing, np.hstack([shares, -np.diag(1 / norms[leads])])
            self.weights = np.zeros((self.stencil.size, len(leads)))

    def of_devices(self) -> Array:
        """Return the weights of the columns of `Z` in each device's own state, for a body that is not insulated."""
        shares, ties = self.balances[:, : self.count], np.diag(self.balances[:, self.count :])
        return np.vstack([np.eye(self.count), -shares / ties[:, None]])

    def times(self, strengths: Array) -> Array:
        return self.solver.solve(self.loads @ (self.mixing @ strengths)) if self._solves else self.Z @ strengths

    def transposed(self, force: Array) -> Array:
        if not self._solves:
            return self.comm.allreduce(vectors.dense(force) @ self.Z)
        return self.mixing.T @ self.comm.allreduce(self.loads.T @ self.solver.solve(force, transpose=True))

    @property
    def _solves(self) -> bool:
        return self.loads.shape[1] > MANY and self.stencil.dimension < 3

    def weighed(self, weights: Array) -> Array:
        """`Z^T diag(weights) Z`."""
        result, weights = np.zeros((self.Z.shape[1],) * 2), vectors.dense(weights)
        for sign in (1, -1):
            chosen = np.flatnonzero(sign * weights > 0)
            for start in range(0, len(chosen), ROWS):
                rows = chosen[start : start + ROWS]
                part = self.Z[rows]
                part *= np.sqrt(sign * weights[rows, None])
                result += sign * (part.T @ part)
        return self.comm.allreduce(result)

    def curvature(self) -> Array | float:
        """`Z^T H Z`."""
        if not self.stencil.curved:
            return 0.0
        return self.comm.allreduce(np.array([self.stencil.times["H"](column) @ self.Z for column in self.Z.T]))

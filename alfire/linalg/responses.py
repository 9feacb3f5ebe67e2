"""Computes and applies the response matrix `Z = K^-1 B`, whose columns are the states that the devices cause."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from alfire.linalg.null_space import NullSpace
from alfire.linalg.sparse import Stencil
from alfire.linalg.state import StateSolver
from alfire.support import vectors
from alfire.support.memory import require_room
from alfire.support.parallel import Array, anywhere, largest

ROW_CHUNK, COLUMN_CHUNK = 1024, 16  # parts of Z that are processed at a time, to stay in the cache
# Two responses are nearly parallel if the squared sine of their angle is below a tolerance: the first for the response
# with the largest norm, and the second for any other.
PARALLEL_TOLERANCES = (1e-4, 1e-8)
REFINEMENT_THRESHOLD = 1e-8  # responses with a larger relative error get a step of iterative refinement
SAME_WEIGHTS = 1e-15  # two weights that differ by less than this fraction differ only by the rounding of a scaling
MANY_DEVICES = 80  # in 1D and 2D, a product with more responses costs more than a solve with the factors of K
DENSE_MATRICES = 6  # the number of dense devices-by-devices matrices that are held at once


def require_response_room(comm: MPI.Comm, vertices: int, devices: int) -> None:
    """Raise NoRoom if the responses would not fit into memory, with `vertices` on this rank. Collective.

    Two copies of `Z` exist while nearly parallel columns are deflated.
    """
    require_room(comm, 8.0 * devices * (2 * vertices + DENSE_MATRICES * devices), f"a problem with {devices} devices")


class Responses:
    """The response matrix `Z`, with a column for each device. It is kept while `K` stays the same.

    `Z` may have extra columns. A pure Neumann component adds its constant. In a nearly insulated body or part, the
    responses are nearly parallel, and their inner products would lose the differences to rounding. Their common
    direction is then subtracted from them, and becomes an extra column. That is called *deflation*.

    Args:
        stencil: the matrices `K` and `H`.
        solver: the solver for `K`, or for the grounded `K` if there is a null space.
        loads: the local rows of `B`, with each device's load as a column.
        null_space: the null space of `K`, if it has one.
        accurate_product: a product with `K` that has less rounding error than the assembled matrix, for iterative
            refinement.

    Attributes:
        count: the number of devices.
        balances: a row for each extra column. The coefficients `x` of the columns must satisfy `balances x = 0`.
        weights: a column for each extra column: the null vector of `K^T` for a pure Neumann component, or else 0.
        loads: `B`, followed by a column for the spring of each pure Neumann component.
        mixing: the matrix with `Z = K^-1 loads mixing`.
    """

    Z: Array
    loads: sp.csc_matrix
    weights: Array
    balances: Array
    mixing: Any

    def __init__(
        self,
        stencil: Stencil,
        solver: StateSolver,
        loads: sp.csc_matrix,
        null_space: NullSpace | None,
        accurate_product: Callable[[Array], Array] | None = None,
    ) -> None:
        self.accurate_product = accurate_product
        self.stencil, self.solver, self.devices, self.version = stencil, solver, loads, -1
        self.null_space, self.comm, self.count = null_space, stencil.comm, loads.shape[1]
        self._factor: float | None = None  # the stencil's `factor` when `Z` was computed
        self._only_scaled = False  # whether `K` has only been scaled since
        self._gram: tuple[Array, Array] | None = None  # the last weights of `weighted_gram`, and its result

    def take_from(self, earlier: "Responses") -> None:
        """Take the `Z` of responses to a multiple of this constant, regular `K`, if the loads agree. Collective."""
        if type(earlier) is not Responses or earlier._factor is None:
            return
        if earlier.count == self.count and not anywhere(self.comm, (earlier.devices != self.devices).nnz > 0):
            self.Z, self.loads, self.weights = earlier.Z, earlier.loads, earlier.weights
            self.balances, self.mixing = earlier.balances, earlier.mixing
            self._gram = earlier._gram
            self._factor, self._only_scaled = earlier._factor, True

    def _follow_scaling(self, factor: float) -> None:
        """Suit `Z` to a `K` that has been multiplied by `factor`. The extra columns keep the norm 1."""
        self.Z[:, : self.count] /= factor
        if self._gram is not None:
            factors = np.where(np.arange(self.width) < self.count, factor, 1.0)
            self._gram = self._gram[0], self._gram[1] / np.outer(factors, factors)
        if self.width > self.count:
            self.mixing[:, self.count :] *= factor
            self.balances[:, self.count :] *= factor

    def load(self, amounts: Array) -> Array:
        """Return the load `B amounts`, where `amounts` has each device's strength."""
        return self.devices @ amounts

    def switching(self, p: Array) -> Array:
        """Return the switching function `B^T p` of the adjoint `p`, on every rank."""
        return self.comm.allreduce(self.devices.T @ vectors.dense(p))

    @property
    def width(self) -> int:
        """The number of columns of `Z`."""
        return self.Z.shape[1]

    def state(self, unknowns: Array) -> Array:
        """Return `Z unknowns` from the stored `Z`, so that its rounding errors are consistent with `left_multiply`."""
        return self.Z @ unknowns

    def left_multiply(self, rows: sp.csr_matrix) -> Array:
        """Return `rows Z` on every rank. `rows` has all rows of a matrix, and this rank's columns."""
        return self.comm.allreduce(rows @ self.Z)

    def refresh(self) -> None:
        """Compute `Z`, unless `K` is unchanged since the last call. Collective."""
        if self.version == self.stencil.version:
            return
        before, self._factor = self._factor, None
        if self._only_scaled and before is not None:
            self._follow_scaling(self.stencil.factor / before)
            self.version, self._factor = self.stencil.version, self.stencil.factor
            return
        self._gram = None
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
        for start in range(0, self.loads.shape[1], COLUMN_CHUNK):
            loads = self.loads[:, start : start + COLUMN_CHUNK].T.toarray(order="C")
            self.Z[:, start : start + COLUMN_CHUNK] = self.solver.solve_each(loads).T
        if self.accurate_product is not None:
            self._refine(self.accurate_product)
        if self.null_space is None and self.stencil.constant and self.Z.shape[1] > 1:
            self._deflate()
        self._factor = self.stencil.factor

    def _refine(self, accurate_product: Callable[[Array], Array]) -> None:
        """Apply a step of iterative refinement to each response, if the error of their sum is too large.

        The optimality of a choice of devices is proved from the responses alone, so they must be as accurate as the
        tolerance.
        """

        def correction(load: Array, state: Array) -> Array:
            return self.solver.solve(load - accurate_product(state))

        summed = self.Z.sum(axis=1)
        error = correction(self.loads @ np.ones(self.width), summed)
        if largest(self.comm, np.abs(error)) > REFINEMENT_THRESHOLD * largest(self.comm, np.abs(summed)):
            for column, state in enumerate(self.Z.T):
                state += correction(self.loads[:, [column]].toarray().ravel(), state)

    def _deflate(self) -> None:
        """Choose a representative of each cluster of nearly parallel responses, and make it an extra column of `Z`.

        Each response loses its projection on the representative that is most nearly parallel to it.
        """
        gram = self.comm.allreduce(self.Z.T @ self.Z)
        norms, count = np.diag(gram) ** 0.5 + 1e-150, len(gram)
        squared_sines, representatives, taken = (
            1 - (gram / norms / norms[:, None]) ** 2,
            list[int](),
            np.zeros(count, bool),
        )
        for position, device in enumerate(np.argsort(-norms)):
            if (near := (squared_sines[device] < PARALLEL_TOLERANCES[position > 0]) & ~taken).sum() > 1 and not taken[
                device
            ]:
                representatives.append(device)
                taken |= near
        if representatives:
            projections = gram[representatives] / norms[representatives, None] ** 2
            projections *= np.arange(len(representatives))[:, None] == squared_sines[representatives].argmin(axis=0)
            chosen = np.eye(count)[:, representatives]
            self.mixing = np.hstack([np.eye(count) - chosen @ projections, chosen / norms[representatives]])
            self.Z, self.balances = self.Z @ self.mixing, np.hstack([projections, -np.diag(1 / norms[representatives])])
            self.weights = np.zeros((self.stencil.size, len(representatives)))

    def of_devices(self) -> Array:
        """Return the matrix `X` with `Z X = K^-1 B`, which undoes the deflation. `K` must have no null space."""
        projections, diagonal = self.balances[:, : self.count], np.diag(self.balances[:, self.count :])
        return np.vstack([np.eye(self.count), -projections / diagonal[:, None]])

    def times(self, strengths: Array) -> Array:
        """Return `Z strengths`, by a solve with `K` if that is cheaper than the product."""
        return (
            self.solver.solve(self.loads @ (self.mixing @ strengths))
            if self._solving_is_cheaper
            else self.Z @ strengths
        )

    def transposed(self, adjoint_load: Array) -> Array:
        """Return `Z^T adjoint_load` on every rank, by a solve with `K^T` if that is cheaper than the product."""
        if not self._solving_is_cheaper:
            return self.comm.allreduce(vectors.dense(adjoint_load) @ self.Z)
        return self.mixing.T @ self.comm.allreduce(self.loads.T @ self.solver.solve(adjoint_load, transpose=True))

    @property
    def _solving_is_cheaper(self) -> bool:
        return self.loads.shape[1] > MANY_DEVICES and self.stencil.dimension < 3

    def weighted_gram(self, weights: Array) -> Array:
        """Return `Z^T diag(weights) Z`, on every rank."""
        result, weights = np.zeros((self.Z.shape[1],) * 2), vectors.dense(weights)
        if self._only_scaled and self._gram is not None:  # in a sweep, the weights often differ only by their scaling
            earlier, gram = self._gram
            ratio = largest(self.comm, np.abs(weights)) / (largest(self.comm, np.abs(earlier)) or 1.0)
            if not anywhere(self.comm, np.abs(weights - ratio * earlier) > SAME_WEIGHTS * np.abs(weights)):
                return ratio * gram
        for sign in (1, -1):
            chosen = np.flatnonzero(sign * weights > 0)
            for start in range(0, len(chosen), ROW_CHUNK):
                rows = chosen[start : start + ROW_CHUNK]
                part = self.Z[rows]
                part *= np.sqrt(sign * weights[rows, None])
                result += sign * (part.T @ part)
        self._gram = weights.copy(), self.comm.allreduce(result)
        return self._gram[1].copy()

    def curvature(self) -> Array | float:
        """Return `Z^T H Z` on every rank, or 0 if there is no `H`."""
        if not self.stencil.curved:
            return 0.0
        return self.comm.allreduce(np.array([self.stencil.times["H"](column) @ self.Z for column in self.Z.T]))

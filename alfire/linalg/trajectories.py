"""Compresses trajectories, the states of all stages, in low-rank bases."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from scipy.linalg import block_diag
from scipy.linalg.blas import dger

from alfire.linalg.basis import Basis
from alfire.linalg.stack import Stack
from alfire.support.errors import Breakdown
from alfire.support.parallel import Array, largest, total
from alfire.support.vectors import Vector

# A trajectory is approximated to this fraction of its largest state, about the rounding error of time stepping.
TRUNCATION_TOLERANCE = 1e-11
GROWTH_ROWS = 16  # the number of rows by which the storage of a basis grows
MAX_RANK_FRACTION = 0.3  # compression is abandoned above this many basis vectors per stage
ROUNDING_REMAINDER = 4e-15  # the relative remainder, due to rounding, of a vector that lies in the span


class Trajectory(NamedTuple):
    """The states of some stages, as `coefficients @ basis`."""

    basis: Array
    coefficients: Array


class OrthonormalBasis:
    """A growing orthonormal basis. Its vectors are the `rows`, of which this rank holds `size` entries."""

    def __init__(self, comm: MPI.Comm, size: int) -> None:
        self.comm, self.store, self.count = comm, np.empty((GROWTH_ROWS, size)), 0

    @property
    def rows(self) -> Array:
        return self.store[: self.count]

    def split(self, vector: Array) -> tuple[Array, Array, float]:
        """Return a vector's coefficients in the basis, its orthogonal remainder, and the remainder's norm.

        The method is classical Gram-Schmidt, which needs two passes to be accurate.
        """
        weights = np.zeros(self.count)
        for _ in range(2):
            projections = self.comm.allreduce(self.rows @ vector)
            weights, vector = weights + projections, vector - projections @ self.rows
        return weights, vector, total(self.comm, vector @ vector) ** 0.5

    def append(self, row: Array) -> None:
        """Add a `row`, which must have norm 1 and be orthogonal to the basis."""
        if self.count == len(self.store):
            self.store.resize(self.count + GROWTH_ROWS, self.store.shape[1], refcheck=False)  # without a second copy
        self.store[self.count], self.count = row, self.count + 1

    def weights(self, vector: Array, tolerance: float = 0.0) -> Array:
        """Return a vector's coefficients, after extending the basis if the remainder's norm exceeds `tolerance`.

        Raises:
            Breakdown: if the vector is not finite.
        """
        weights, remainder, length = self.split(vector)
        if not np.isfinite(length):
            raise Breakdown("a state in time is not finite")
        if length <= max(tolerance, ROUNDING_REMAINDER * np.linalg.norm(weights)):
            return weights
        self.append(remainder / length)
        return np.append(weights, length)


def compressed(comm: MPI.Comm, stack: Stack, states: Array, size: float = 0.0) -> Array:
    """Return a stacked vector in a low-rank basis if it `is_long` and its rank is small enough, and else unchanged.

    The tolerance is relative to the largest entry, or to `size` if that is larger. Collective.
    """
    if not stack.is_long:
        return states
    tolerance = TRUNCATION_TOLERANCE * max(size, largest(comm, np.abs(states))) * stack.vertices**0.5
    found = low_rank(comm, stack.rows(states), tolerance, MAX_RANK_FRACTION * stack.count)
    return states if found is None else stacked(stack, [found])


def low_rank(comm: MPI.Comm, states: Iterable[Array], tolerance: float, max_rank: float) -> Trajectory | None:
    """Return some states in an orthonormal basis, or None as soon as that would exceed `max_rank`. Collective.

    The error of each state has at most the norm `tolerance`, or is rounding.
    """
    span, weights = None, list[Array]()
    for state in states:
        span = span or OrthonormalBasis(comm, len(state))
        weights.append(span.weights(state, tolerance))
        if span.count > max_rank:
            return None
    assert span is not None
    coefficients = np.zeros((len(weights), span.count))
    for row, of_state in zip(coefficients, weights):
        row[: len(of_state)] = of_state
    return Trajectory(span.rows, coefficients)


def stacked(stack: Stack, by_case: list[Trajectory]) -> Vector:
    """Return the stacked vector of each case's trajectory."""
    basis = Basis(by_case[0].basis.shape[1])
    for rows, coefficients in by_case:
        basis.extend(rows, fits_single_precision(coefficients) & stack.is_long)
    return stack.from_basis(block_diag(*(coefficients for _, coefficients in by_case)), basis)


def fits_single_precision(weights: Array) -> Array:
    """Return a mask of the basis vectors whose coefficients `weights` are so small that single precision suffices."""
    sizes = np.abs(weights).max(axis=0)
    return sizes * np.finfo(np.float32).eps / 2 < TRUNCATION_TOLERANCE * sizes.max(initial=0)


def pivoted_gram_schmidt(comm: MPI.Comm, states: Array) -> Trajectory:
    """Return an orthonormal basis of the rows of `states`, and each row's coefficients. Collective.

    The method is Gram-Schmidt with pivoting, truncated at `TRUNCATION_TOLERANCE`. It may overwrite `states`.
    """
    basis, weights, threshold = list[Array](), list[Array](), None
    states = np.ascontiguousarray(states)  # `dger` updates no other layout in place
    while True:
        squares = comm.allreduce(np.einsum("sv,sv->s", states, states))
        threshold = TRUNCATION_TOLERANCE**2 * squares.max(initial=0) if threshold is None else threshold
        if not squares.max(initial=0) > threshold:
            return Trajectory(
                np.reshape(basis, (len(basis), states.shape[1])), np.reshape(weights, (len(basis), len(states))).T
            )
        basis.append(states[squares.argmax()] / squares.max() ** 0.5)
        weights.append(comm.allreduce(states @ basis[-1]))
        if states.size:
            dger(-1.0, basis[-1], weights[-1], a=states.T, overwrite_a=True)

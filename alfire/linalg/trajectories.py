"""Computes and compresses trajectories, the states of all stages, in low-rank bases."""

import numpy as np
from mpi4py import MPI
from scipy.linalg.blas import dger

from alfire.linalg.basis import Basis
from alfire.linalg.stack import Stack
from alfire.linalg.time_stepping import TimeStepper
from alfire.support.monitoring import call_monitor
from alfire.support.parallel import Array, largest, total
from alfire.support.vectors import BlockVector

# A trajectory is approximated to this fraction of its largest state, about the rounding error of time stepping.
TRUNCATION_TOLERANCE = 1e-11
# A new direction in the earlier states gets no solve if its size is below this fraction of the largest state.
SOLVE_THRESHOLD = 1e-13
GROWTH_ROWS = 16  # the number of rows by which the storage of a basis grows
MAX_RANK_FRACTION = 0.3  # compression is abandoned above this many basis vectors per stage
ROUNDING_REMAINDER = 1e-15  # the relative remainder, due to rounding, of a vector that lies in the span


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
        """Return a vector's coefficients, after extending the basis if the remainder's norm exceeds `tolerance`."""
        weights, remainder, length = self.split(vector)
        if not length > max(tolerance, ROUNDING_REMAINDER * np.linalg.norm(weights)):
            return weights
        self.append(remainder / length)
        return np.append(weights, length)

    def widen(self, size: int) -> None:
        """Pad the basis vectors with zeros to `size` entries."""
        if size > self.store.shape[1]:
            self.store = np.pad(self.store, ((0, 0), (0, size - self.store.shape[1])))


def stepped_trajectory(stepper: TimeStepper, load: Array, amounts: Array) -> tuple[Array, Array]:
    """Step in time from a zero state under the load `amounts[s] * load`. All stages must have the same matrices.

    The stepping acts on coefficients in a growing basis. A solve is needed only when the earlier states point in a new
    direction, which for a diffusive problem happens some 40 times, however many steps there are.

    Returns:
        The basis vectors as rows, and a row of coefficients for each stage.
    """
    block, mass, states = stepper.blocks[0], stepper.masses[0].times[0], OrthonormalBasis(stepper.comm, len(load))
    # The directions that were solved for, and their solutions, both as coefficients in the basis `states`.
    solved_directions, solutions = OrthonormalBasis(MPI.COMM_SELF, 0), list[Array]()
    load_response, history, largest_norm = states.weights(block.solve(load, False)), list[Array](), 0.0
    for amount, needs in zip(amounts, stepper.needs):
        earlier = _padded_combination([history[other] for other, _ in needs], [lag for _, lag in needs], states.count)
        solved_directions.widen(states.count)
        weights, remainder, length = solved_directions.split(earlier)
        if length > SOLVE_THRESHOLD * largest_norm * sum(abs(lag) for _, lag in needs):
            call_monitor()
            solved_directions.append(remainder / length)
            solutions.append(states.weights(block.solve(mass(remainder / length @ states.rows), False)))
            weights = np.append(weights, length)
        history.append(_padded_combination([load_response, *solutions], [amount, *-weights], states.count))
        largest_norm = max(largest_norm, float(np.linalg.norm(history[-1])))
    trajectories = np.array([_padded_combination([coefficients], [1.0], states.count) for coefficients in history])
    directions, weights = pivoted_gram_schmidt(MPI.COMM_SELF, trajectories)
    return directions @ states.rows, weights


def compressed(comm: MPI.Comm, states: Array, size: float = 0.0) -> Array:
    """Return a long BlockVector in a low-rank basis if its rank is small enough, and otherwise `states` unchanged.

    `Stack.is_long` says what is long. The tolerance is relative to the largest entry, or to `size` if that is larger.
    Collective.
    """
    if not isinstance(states, BlockVector):
        return states
    stack = Stack(len(states.sizes), int(total(comm, states.sizes[0])), uses_blocks=True)
    if not stack.is_long:
        return states
    tolerance = TRUNCATION_TOLERANCE * max(size, largest(comm, np.abs(states))) * stack.vertices**0.5
    span, weights = OrthonormalBasis(comm, states.sizes[0]), list[Array]()
    for state in states.blocks():
        weights.append(span.weights(state, tolerance))
        if span.count > MAX_RANK_FRACTION * stack.count:
            return states
    basis, trajectories = (
        Basis(states.sizes[0]),
        np.array([_padded_combination([coefficients], [1.0], span.count) for coefficients in weights]),
    )
    basis.extend(span.rows, fits_single_precision(trajectories))
    return stack.from_basis(trajectories, basis)


def fits_single_precision(weights: Array) -> Array:
    """Return a mask of the basis vectors whose coefficients `weights` are so small that single precision suffices."""
    sizes = np.abs(weights).max(axis=0)
    return sizes * np.finfo(np.float32).eps / 2 < TRUNCATION_TOLERANCE * sizes.max(initial=0)


def _padded_combination(vectors: list[Array], factors: list[float], size: int) -> Array:
    """Return the linear combination of `vectors`, padded with zeros to `size`: older ones refer to a smaller basis."""
    result = np.zeros(size)
    for vector, factor in zip(vectors, factors):
        result[: len(vector)] += factor * vector
    return result


def pivoted_gram_schmidt(comm: MPI.Comm, states: Array) -> tuple[Array, Array]:
    """Return an orthonormal basis of the rows of `states`, and each row's coefficients. Collective.

    The method is Gram-Schmidt with pivoting, truncated at `TRUNCATION_TOLERANCE`. It overwrites `states`.
    """
    basis, weights, threshold = list[Array](), list[Array](), None
    while True:
        squares = comm.allreduce(np.einsum("sv,sv->s", states, states))
        threshold = TRUNCATION_TOLERANCE**2 * squares.max(initial=0) if threshold is None else threshold
        if not squares.max(initial=0) > threshold:
            return np.reshape(basis, (len(basis), states.shape[1])), np.reshape(weights, (len(basis), len(states))).T
        basis.append(states[squares.argmax()] / squares.max() ** 0.5)
        weights.append(comm.allreduce(states @ basis[-1]))
        if states.size:
            dger(-1.0, basis[-1], weights[-1], a=states.T, overwrite_a=True)

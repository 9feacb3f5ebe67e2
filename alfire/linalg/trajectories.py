"""The course of the state in time under one load, in a basis of the few states that span it."""

import numpy as np
from mpi4py import MPI
from scipy.linalg.blas import dger

from alfire.linalg.basis import Basis
from alfire.linalg.stack import Stack
from alfire.linalg.time_stepping import TimeStepper
from alfire.support.monitoring import call_monitor
from alfire.support.parallel import Array, largest, total
from alfire.support.vectors import BlockVector

KEPT = 1e-11  # a course is kept to this share of its greatest state, which is about the rounding of a march
SKIPPED = 1e-13  # a part of the earlier states that is below this share of it gets no solve
MORE = 16  # rows by which a basis grows
THIN = 0.3  # a basis is small if it has so many rows for each stage
NOTHING = 1e-15  # what is left of a vector when a basis holds all of it


class Span:
    """Orthonormal `rows`, of which each rank has `size` entries."""

    def __init__(self, comm: MPI.Comm, size: int) -> None:
        self.comm, self.store, self.count = comm, np.empty((MORE, size)), 0

    @property
    def rows(self) -> Array:
        return self.store[: self.count]

    def split(self, vector: Array) -> tuple[Array, Array, float]:
        """Its weights, the rest, and that rest's length. Gram and Schmidt's method needs two passes."""
        weights = np.zeros(self.count)
        for _ in range(2):
            found = self.comm.allreduce(self.rows @ vector)
            weights, vector = weights + found, vector - found @ self.rows
        return weights, vector, total(self.comm, vector @ vector) ** 0.5

    def append(self, row: Array) -> None:
        if self.count == len(self.store):
            self.store.resize(self.count + MORE, self.store.shape[1], refcheck=False)  # without a second copy
        self.store[self.count], self.count = row, self.count + 1

    def weights(self, vector: Array, least: float = 0.0) -> Array:
        """The rows grow to hold it, but for a rest of the length `least`."""
        weights, rest, length = self.split(vector)
        if not length > max(least, NOTHING * np.linalg.norm(weights)):
            return weights
        self.append(rest / length)
        return np.append(weights, length)

    def widen(self, size: int) -> None:
        """Its rows get zeros at their ends."""
        if size > self.store.shape[1]:
            self.store = np.pad(self.store, ((0, 0), (0, size - self.store.shape[1])))


def stepped_trajectory(march: TimeStepper, load: Array, amounts: Array) -> tuple[Array, Array]:
    """A basis, and each stage's weights, from rest under those `amounts` of a `load`. All stages have one block.

    The march is made on the weights. A solve is needed only where the earlier states point in a new direction, which
    in a body that conducts is some 40 times, however many steps there are.
    """
    block, mass, states = march.blocks[0], march.masses[0].times[0], Span(march.comm, len(load))
    # In the states' weights: the directions that were solved for, and what each gave.
    demanded_change, answers = Span(MPI.COMM_SELF, 0), list[Array]()
    loaded, found, greatest = states.weights(block.solve(load, False)), list[Array](), 0.0
    for amount, needs in zip(amounts, march.needs):
        earlier = _sum([found[other] for other, _ in needs], [share for _, share in needs], states.count)
        demanded_change.widen(states.count)
        weights, rest, length = demanded_change.split(earlier)
        if length > SKIPPED * greatest * sum(abs(share) for _, share in needs):
            call_monitor()
            demanded_change.append(rest / length)
            answers.append(states.weights(block.solve(mass(rest / length @ states.rows), False)))
            weights = np.append(weights, length)
        found.append(_sum([loaded, *answers], [amount, *-weights], states.count))
        greatest = max(greatest, float(np.linalg.norm(found[-1])))
    trajectories = np.array([_sum([own], [1.0], states.count) for own in found])
    directions, weights = spanned(MPI.COMM_SELF, trajectories)
    return directions @ states.rows, weights


def compressed(comm: MPI.Comm, states: Array, size: float = 0.0) -> Array:
    """A long stream in a basis, if that is small. It is kept as a course is, whose entries may be of this `size`."""
    if not isinstance(states, BlockVector):
        return states
    stack = Stack(len(states.sizes), int(total(comm, states.sizes[0])), uses_blocks=True)
    if not stack.is_long:
        return states
    least = KEPT * max(size, largest(comm, np.abs(states))) * stack.vertices**0.5
    span, weights = Span(comm, states.sizes[0]), list[Array]()
    for state in states.blocks():
        weights.append(span.weights(state, least))
        if span.count > THIN * stack.count:
            return states
    basis, trajectories = Basis(states.sizes[0]), np.array([_sum([own], [1.0], span.count) for own in weights])
    basis.extend(span.rows, faint(trajectories))
    return stack.combining(trajectories, basis)


def faint(weights: Array) -> Array:
    """The rows of a basis that weigh so little in every stage that single precision keeps the course."""
    sizes = np.abs(weights).max(axis=0)
    return sizes * np.finfo(np.float32).eps / 2 < KEPT * sizes.max(initial=0)


def _sum(vectors: list[Array], factors: list[float], size: int) -> Array:
    """Those that were made when the basis was smaller end early."""
    found = np.zeros(size)
    for vector, factor in zip(vectors, factors):
        found[: len(vector)] += factor * vector
    return found


def spanned(comm: MPI.Comm, states: Array) -> tuple[Array, Array]:
    """A basis of the rows and each one's weights, by Gram and Schmidt's method with pivoting. It overwrites them."""
    basis, weights, least = list[Array](), list[Array](), None
    while True:
        squares = comm.allreduce(np.einsum("sv,sv->s", states, states))
        least = KEPT**2 * squares.max(initial=0) if least is None else least
        if not squares.max(initial=0) > least:
            return np.reshape(basis, (len(basis), states.shape[1])), np.reshape(weights, (len(basis), len(states))).T
        basis.append(states[squares.argmax()] / squares.max() ** 0.5)
        weights.append(comm.allreduce(states @ basis[-1]))
        if states.size:
            dger(-1.0, basis[-1], weights[-1], a=states.T, overwrite_a=True)

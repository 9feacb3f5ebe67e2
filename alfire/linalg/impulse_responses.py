"""The responses of devices in time, for a linear time-invariant state equation.

Steady cases with one matrix are taken alike: there a device's responses in all cases share a small basis.
A device's response to a unit strength in any control interval is a time shift of its response to the first interval.
That impulse response is stored in a low-rank basis, so the memory does not grow as vertices times steps times devices.
"""

from collections.abc import Iterator, Sequence
from itertools import accumulate, groupby, pairwise
from typing import cast

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from scipy.linalg import block_diag

from alfire.linalg.basis import Basis
from alfire.linalg.reduced_stepping import Forcing, ReducedStepper
from alfire.linalg.responses import Responses
from alfire.linalg.sparse import Stencil
from alfire.linalg.state import StateSolver
from alfire.linalg.time_stepping import StackedSolver
from alfire.linalg.trajectories import Trajectory, fits_single_precision, pivoted_gram_schmidt
from alfire.support import vectors
from alfire.support.parallel import Array, anywhere, total

PROPORTIONAL_TOLERANCE = 1e-13  # two stages' weights count as proportional below this relative difference


class ImpulseResponses(Responses):
    """The response matrix `Z` of `Responses`, represented by shifted impulse responses.

    The unknowns are ordered by control interval, and then by device.

    Args:
        stencil: the matrices of the equation of all stages.
        solver: the `StackedSolver` of that equation.
        loads: for each stage, a matrix with each device's load as a column.
        shares: for each stage, the fraction of its control interval's load that it receives.
        control_intervals: each stage's control interval.
        sources: the time shifts. The response to interval `k` in stage `s` equals the impulse response in stage
            `sources[s, k]`, or 0 if that entry is -1.
        first: 1 for each control interval that is the first of its case, and 0 for the others.

    Attributes:
        basis: the bases of all devices' impulse responses, concatenated.
        trajectories: each stage's coefficients in `basis`, and a last row of zeros for the index -1.
        device_of_column: a 0-1 matrix that assigns each column of `trajectories` to its device.
        columns_of_device: the slice of those columns that each device has.
    """

    def __init__(
        self,
        stencil: Stencil,
        solver: StateSolver,
        loads: list[sp.csr_matrix],
        shares: Array,
        control_intervals: Array,
        sources: Array,
        first: Array,
    ) -> None:
        self.stencil, self.solver, self.comm, self.null_space, self.version = stencil, solver, stencil.comm, None, -1
        self.stage_loads, self.shares, self.control_intervals = loads, shares, control_intervals
        self.sources, self.is_first = sources, first
        self.stack, (self.vertices, self.device_count) = cast(StackedSolver, solver).stack, loads[0].shape
        self.diagonal_norm = 0.0  # the sum of `|diag(K)|` when the responses were last scaled
        self.count = self.device_count * sources.shape[1]
        self.balances, self.weights = np.zeros((0, self.count)), np.zeros((stencil.size, 0))

    def load(self, amounts: Array) -> Array:
        """Return the load `B amounts` in all stages."""
        amounts = amounts.reshape(-1, self.device_count)[self.control_intervals] * self.shares[:, None]
        return self.stack.from_stages(self.vertices, lambda stage: self.stage_loads[stage] @ amounts[stage])

    def switching(self, p: Array) -> Array:
        """Return the switching function `B^T p`, on every rank."""
        result, adjoints = np.zeros((self.sources.shape[1], self.device_count)), self.stack.rows(p)
        # Successive stages mostly share their control interval and their loads.
        for _, run in groupby(range(len(self.shares)), lambda s: (self.control_intervals[s], id(self.stage_loads[s]))):
            stages = list(run)
            summed = sum(self.shares[stage] * adjoints[stage] for stage in stages)
            result[self.control_intervals[stages[0]]] += summed @ self.stage_loads[stages[0]]
        return self.comm.allreduce(result.ravel())

    @property
    def width(self) -> int:
        return self.count

    def take_from(self, earlier: Responses) -> None:
        if not isinstance(earlier, ImpulseResponses) or not earlier.diagonal_norm or earlier.count != self.count:
            return
        pairs = {(id(a), id(b)): (a, b) for a, b in zip(self.stage_loads, earlier.stage_loads)}
        if not anywhere(self.comm, [(a != b).nnz > 0 for a, b in pairs.values()]):
            for name in ("basis", "trajectories", "device_of_column", "columns_of_device", "diagonal_norm"):
                setattr(self, name, getattr(earlier, name))

    def refresh(self) -> None:
        """Compute the impulse responses at the first call. Later, rescale them: a linear `K` changes by a factor."""
        if not self.diagonal_norm:
            self.basis, trajectories = Basis(self.vertices), []
            for basis, coefficients in self._impulse_responses():
                self.basis.extend(basis, fits_single_precision(coefficients) & self.stack.is_long)
                trajectories.append(coefficients)
            self.trajectories = np.pad(np.hstack(trajectories), ((0, 1), (0, 0)))
            ranks = [coefficients.shape[1] for coefficients in trajectories]
            self.device_of_column = np.repeat(np.eye(self.device_count), ranks, axis=0)
            self.columns_of_device = [slice(*ends) for ends in pairwise(accumulate(ranks, initial=0))]
        if self.version != self.stencil.version:
            diagonal_norm = total(self.comm, np.abs(self.stencil.diagonal))
            self.trajectories *= (self.diagonal_norm or diagonal_norm) / diagonal_norm
            self.version, self.diagonal_norm = self.stencil.version, diagonal_norm

    def _impulse_responses(self) -> Iterator[Trajectory]:
        """Yield each device's impulse response."""
        solver = cast(StackedSolver, self.solver)
        if not solver.steppers[0].masses:
            yield from self._steady_responses(solver)
            return
        steppers = [stepper.reduced for stepper in solver.steppers if stepper.reduced]
        if len(steppers) < len(solver.steppers):  # a periodic problem has no initial state to step from
            for strengths in np.eye(self.device_count):
                states = vectors.dense(solver.solve(self.load(np.outer(self.is_first, strengths))), copy=True)
                yield pivoted_gram_schmidt(self.comm, states.reshape(len(self.control_intervals), self.vertices))
            return
        amounts = self.is_first[self.control_intervals] * self.shares / (solver.factor * solver.weights)
        amounts = amounts.reshape(len(steppers), -1)
        forcings = map(_forcings, self.stage_loads[:: amounts.shape[1]], amounts)
        for by_case in zip(*map(ReducedStepper.trajectories, steppers, forcings)):
            yield by_case[0] if len(by_case) == 1 else _in_one_basis(self.comm, by_case)

    def _steady_responses(self, solver: StackedSolver) -> Iterator[Trajectory]:
        """Yield each device's responses in steady cases with one matrix. Proportional loads take one solve."""
        system, factors = solver.steppers[0].blocks[0], self.shares / (solver.factor * solver.weights)
        matrices = {id(loads): sp.csc_matrix(loads) for loads in self.stage_loads}
        of_stage = [list(matrices).index(id(loads)) for loads in self.stage_loads]
        for device in range(self.device_count):
            columns = sp.hstack([loads[:, device] for loads in matrices.values()], "csr")
            nodes = np.flatnonzero(np.diff(columns.indptr))
            shapes, amounts = pivoted_gram_schmidt(self.comm, columns[nodes].T.toarray())
            loads = np.zeros((len(shapes), self.vertices))
            loads[:, nodes] = shapes
            basis, weights = pivoted_gram_schmidt(self.comm, system.solve_each(loads) if len(loads) else loads)
            yield Trajectory(basis, factors[:, None] * (amounts @ weights)[of_stage])

    def state(self, unknowns: Array) -> Array:
        """Return the state `Z unknowns` in all stages."""
        column_strengths = unknowns.reshape(-1, self.device_count) @ self.device_of_column.T
        coefficients = np.array(
            [
                np.einsum("kb,kb->b", self.trajectories[source_stages], column_strengths)
                for source_stages in self.sources
            ]
        )
        return self.stack.from_basis(coefficients, self.basis)

    def times(self, strengths: Array) -> Array:
        """Return the state `Z strengths` in all stages."""
        return self.state(strengths)

    def transposed(self, adjoint_load: Array) -> Array:
        """Return `Z^T adjoint_load`, on every rank."""
        projections = self.comm.allreduce(self.stack.inner_products(adjoint_load, self.basis))
        return (
            sum(
                self.trajectories[source_stages] * projection
                for source_stages, projection in zip(self.sources, projections)
            )
            @ self.device_of_column
        ).ravel()

    def _reaching(self, stage: int) -> tuple[slice, Array]:
        """Return the slice of the unknowns that affect a stage, and the `sources` of their control intervals."""
        first, last = np.flatnonzero(self.sources[stage] >= 0)[[0, -1]]
        return slice(self.device_count * first, self.device_count * (last + 1)), self.sources[stage, first : last + 1]

    def left_multiply(self, rows: sp.csr_matrix) -> Array:
        """Return `rows Z` on every rank. `rows` has all rows of a matrix, and this rank's columns."""
        product, entries = np.zeros((rows.shape[0], self.count)), rows.tocoo()
        stages, vertices = np.divmod(entries.col, max(self.vertices, 1))
        for stage in np.unique(stages):
            in_stage, (unknowns, sources) = stages == stage, self._reaching(stage)
            (chosen, row), (used, column) = (
                np.unique(at[in_stage], return_inverse=True) for at in (entries.row, vertices)
            )
            in_basis = sp.csr_matrix((entries.data[in_stage], (row, column))) @ self.basis.columns(used).T
            by_device = [in_basis[:, own] @ self.trajectories[sources, own].T for own in self.columns_of_device]
            product[chosen, unknowns] += np.stack(by_device, axis=2).reshape(len(chosen), -1)
        return self.comm.allreduce(product)

    def weighted_gram(self, weights: Array) -> Array:
        """Return `Z^T diag(weights) Z` on every rank.

        Successive stages with proportional weights share one `_weighted_responses`.
        """
        if total(self.comm, weights < 0):
            return self.weighted_gram(np.maximum(weights, 0)) - self.weighted_gram(np.maximum(-weights, 0))
        gram, normalised, responses = np.zeros((self.count,) * 2), np.zeros(self.vertices), np.zeros(0)
        for stage, stage_weights in enumerate(self.stack.rows(weights)):
            if not (size := total(self.comm, stage_weights)):
                continue
            if total(self.comm, np.abs(stage_weights / size - normalised)) > PROPORTIONAL_TOLERANCE:
                normalised = stage_weights / size
                responses = self._weighted_responses(normalised)
            unknowns, sources = self._reaching(stage)
            block = responses[sources].reshape(unknowns.stop - unknowns.start, -1)
            gram[unknowns, unknowns] += size * (block @ block.T)
        return gram

    def _weighted_responses(self, weights: Array) -> Array:
        """Return the impulse responses by stage and device, as short vectors with the inner products of `weights`."""
        # With each basis vector at the size of its coefficients, about half of the Gram matrix's rank is rounding.
        sizes = np.abs(self.trajectories).max(axis=0)
        gram = self.comm.allreduce(self.basis.weighted_gram(weights))
        # A device may hardly reach the nodes that have weights, so each is judged by what it has there.
        device_norms = (sizes**2 * np.diag(gram)) @ self.device_of_column
        sizes /= self.device_of_column @ np.where(device_norms > 0, device_norms, 1.0) ** 0.5
        eigenvalues, eigenvectors = np.linalg.eigh(gram * np.outer(sizes, sizes))
        kept = eigenvalues > np.finfo(float).eps * eigenvalues.max(initial=0)
        root = eigenvectors[:, kept] * eigenvalues[kept] ** 0.5 / sizes[:, None]
        return np.stack([self.trajectories[:, own] @ root[own] for own in self.columns_of_device], axis=1)

    def curvature(self) -> Array | float:
        """Return `Z^T H Z`, or 0 if there is no `H`."""
        if not self.stencil.curved:
            return 0.0
        return np.array([self.transposed(self.stencil.times["H"](self.state(unit))) for unit in np.eye(self.count)])


def _forcings(loads: sp.csr_matrix, amounts: Array) -> Iterator[Forcing]:
    """Yield the forcing by each column of `loads`, with the same `amounts`."""
    return (Forcing(loads[:, [device]].toarray().ravel(), amounts) for device in range(loads.shape[1]))


def _in_one_basis(comm: MPI.Comm, by_case: Sequence[Trajectory]) -> Trajectory:
    """Join the trajectories of several cases. The cases are usually similar, and then so are their bases."""
    sizes = np.abs(coefficients := block_diag(*(case.coefficients for case in by_case))).max(axis=0)
    basis, weights = pivoted_gram_schmidt(comm, np.vstack([case.basis for case in by_case]) * sizes[:, None])
    return Trajectory(basis, coefficients / sizes @ weights)

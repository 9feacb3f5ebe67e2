"""The responses of devices in time, for a linear time-invariant state equation.

A device's response to a unit strength in any control interval is a time shift of its response to the first interval.
That impulse response is stored in a low-rank basis, so the memory does not grow as vertices times steps times devices.
"""

from typing import cast

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag

from alfire.linalg.basis import Basis
from alfire.linalg.responses import Responses
from alfire.linalg.sparse import Stencil
from alfire.linalg.state import StateSolver
from alfire.linalg.time_stepping import StackedSolver
from alfire.linalg.trajectories import fits_single_precision, pivoted_gram_schmidt, stepped_trajectory
from alfire.support import vectors
from alfire.support.parallel import Array, total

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
        result = np.zeros((self.sources.shape[1], self.device_count))
        for interval, share, columns, stage_adjoint in zip(
            self.control_intervals, self.shares, self.stage_loads, self.stack.rows(p)
        ):
            result[interval] += share * (stage_adjoint @ columns)
        return self.comm.allreduce(result.ravel())

    @property
    def width(self) -> int:
        return self.count

    def refresh(self) -> None:
        """Compute the impulse responses at the first call. Later, rescale them: a linear `K` changes by a factor."""
        if self.version < 0:
            self.basis, trajectories = Basis(self.vertices), []
            for basis, coefficients in map(self._impulse_response, range(self.device_count)):
                self.basis.extend(basis, fits_single_precision(coefficients) & self.stack.is_long)
                trajectories.append(coefficients)
            self.trajectories = np.pad(np.hstack(trajectories), ((0, 1), (0, 0)))
            self.device_of_column = np.eye(self.device_count)[
                np.repeat(np.arange(self.device_count), [coefficients.shape[1] for coefficients in trajectories])
            ]
        if self.version != self.stencil.version:
            diagonal_norm = total(self.comm, np.abs(self.stencil.diagonal))
            self.trajectories *= (self.diagonal_norm or diagonal_norm) / diagonal_norm
            self.version, self.diagonal_norm = self.stencil.version, diagonal_norm

    def _impulse_response(self, device: int) -> tuple[Array, Array]:
        """Return a basis of one device's impulse response, and each stage's coefficients in that basis."""
        solver = cast(StackedSolver, self.solver)
        if solver.steppers[0].steady is not None:  # a periodic problem has no initial state to step from
            load = self.load(np.outer(self.is_first, np.eye(self.device_count)[device]))
            return pivoted_gram_schmidt(
                self.comm,
                vectors.dense(solver.solve(load), copy=True).reshape(len(self.control_intervals), self.vertices),
            )
        amounts = self.is_first[self.control_intervals] * self.shares / (solver.factor * solver.weights)
        amounts = amounts.reshape(len(solver.steppers), -1)
        loads = (columns[:, [device]].toarray().ravel() for columns in self.stage_loads[:: amounts.shape[1]])
        bases, trajectories = zip(*map(stepped_trajectory, solver.steppers, loads, amounts))
        if len(bases) == 1:
            return bases[0], trajectories[0]
        # The cases are usually similar, and then so are their bases: compress them into one.
        sizes = np.abs(coefficients := block_diag(*trajectories)).max(axis=0)
        basis, weights = pivoted_gram_schmidt(self.comm, np.vstack(bases) * sizes[:, None])
        return basis, coefficients / sizes @ weights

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

    def _block(self, stage: int) -> tuple[slice, Array]:
        """Return the slice of the unknowns that affect a stage, and the basis coefficients of their responses there."""
        reaching = np.flatnonzero(self.sources[stage] >= 0)
        trajectories = self.trajectories[self.sources[stage, reaching[0] : reaching[-1] + 1]]
        unknowns = slice(self.device_count * reaching[0], self.device_count * (reaching[-1] + 1))
        return unknowns, (trajectories.T[:, :, None] * self.device_of_column[:, None]).reshape(len(self.basis), -1)

    def left_multiply(self, rows: sp.csr_matrix) -> Array:
        """Return `rows Z` on every rank. `rows` has all rows of a matrix, and this rank's columns."""
        product, entries = np.zeros((rows.shape[0], self.count)), rows.tocoo()
        stages, vertices = np.divmod(entries.col, max(self.vertices, 1))
        for stage in np.unique(stages):
            in_stage, (unknowns, block) = stages == stage, self._block(stage)
            (chosen, row), (used, column) = (
                np.unique(at[in_stage], return_inverse=True) for at in (entries.row, vertices)
            )
            product[chosen, unknowns] += (
                sp.csr_matrix((entries.data[in_stage], (row, column))) @ self.basis.columns(used).T @ block
            )
        return self.comm.allreduce(product)

    def weighted_gram(self, weights: Array) -> Array:
        """Return `Z^T diag(weights) Z` on every rank.

        Successive stages with proportional weights share one square root of the basis's Gram matrix.
        """
        gram, normalised, gram_root = (
            np.zeros((self.count,) * 2),
            np.zeros(self.vertices),
            np.zeros((0, len(self.basis))),
        )
        if total(self.comm, weights < 0):
            return self.weighted_gram(np.maximum(weights, 0)) - self.weighted_gram(np.maximum(-weights, 0))
        for stage, stage_weights in enumerate(self.stack.rows(weights)):
            if not (size := total(self.comm, stage_weights)):
                continue
            if total(self.comm, np.abs(stage_weights / size - normalised)) > PROPORTIONAL_TOLERANCE:
                normalised = stage_weights / size
                eigenvalues, eigenvectors = np.linalg.eigh(self.comm.allreduce(self.basis.weighted_gram(normalised)))
                gram_root = (eigenvectors * np.maximum(eigenvalues, 0) ** 0.5).T[
                    eigenvalues > np.finfo(float).eps * eigenvalues.max(initial=0)
                ]
            reached, block = self._block(stage)
            block = size**0.5 * gram_root @ block
            gram[reached, reached] += block.T @ block
        return gram

    def curvature(self) -> Array | float:
        """Return `Z^T H Z`, or 0 if there is no `H`."""
        if not self.stencil.curved:
            return 0.0
        return np.array([self.transposed(self.stencil.times["H"](self.state(unit))) for unit in np.eye(self.count)])

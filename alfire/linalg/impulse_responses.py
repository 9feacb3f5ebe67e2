"""The responses of devices in time, where the equation is linear and stays the same.

Each device's response to its first pulse gives that to every other, shifted. It is kept in a basis of the few states
that span it, so the memory is not that of vertices times steps times devices.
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
from alfire.linalg.trajectories import faint, spanned, stepped_trajectory
from alfire.support import vectors
from alfire.support.parallel import Array, total

ALIKE = 1e-13  # two stages' weights are multiples of each other if they differ by less than this share


class ImpulseResponses(Responses):
    """`loads` has the devices' columns in each stage, of which stage `s` takes `shares[s]` of the slot `control_intervals[s]`.

    The unknowns are the devices of one slot after the other. In stage `s`, slot `k` causes what the first slots cause
    in the stage `sources[s, k]`, or nothing for -1.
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
        self.columns, self.shares, self.control_intervals, self.sources, self.first = (
            loads,
            shares,
            control_intervals,
            sources,
            first,
        )
        self.stack, (self.vertices, self.each) = cast(StackedSolver, solver).stack, loads[0].shape
        self.size = 0.0  # of `K`, when the responses were last scaled
        self.count = self.each * sources.shape[1]
        self.balances, self.weights = np.zeros((0, self.count)), np.zeros((stencil.size, 0))

    def load(self, amounts: Array) -> Array:
        amounts = amounts.reshape(-1, self.each)[self.control_intervals] * self.shares[:, None]
        return self.stack.of(self.vertices, lambda stage: self.columns[stage] @ amounts[stage])

    def switching(self, p: Array) -> Array:
        found = np.zeros((self.sources.shape[1], self.each))
        for slot, share, columns, own in zip(self.control_intervals, self.shares, self.columns, self.stack.rows(p)):
            found[slot] += share * (own @ columns)
        return self.comm.allreduce(found.ravel())

    @property
    def width(self) -> int:
        return self.count

    def refresh(self) -> None:
        """A linear equation changes only by its units."""
        if self.version < 0:
            self.basis, trajectories = Basis(self.vertices), []
            for basis, own in map(self._first_pulse, range(self.each)):
                self.basis.extend(basis, faint(own) & self.stack.is_long)
                trajectories.append(own)
            self.trajectories = np.pad(np.hstack(trajectories), ((0, 1), (0, 0)))
            self.owners = np.eye(self.each)[np.repeat(np.arange(self.each), [own.shape[1] for own in trajectories])]
        if self.version != self.stencil.version:
            size = total(self.comm, np.abs(self.stencil.diagonal))
            self.trajectories *= (self.size or size) / size
            self.version, self.size = self.stencil.version, size

    def _first_pulse(self, device: int) -> tuple[Array, Array]:
        """A basis of its response, and each stage's weights."""
        solver = cast(StackedSolver, self.solver)
        if solver.steppers[0].steady is not None:  # a period has no first stage
            load = self.load(np.outer(self.first, np.eye(self.each)[device]))
            return spanned(
                self.comm,
                vectors.dense(solver.solve(load), copy=True).reshape(len(self.control_intervals), self.vertices),
            )
        amounts = self.first[self.control_intervals] * self.shares / (solver.factor * solver.weights)
        amounts = amounts.reshape(len(solver.steppers), -1)
        loads = (columns[:, [device]].toarray().ravel() for columns in self.columns[:: amounts.shape[1]])
        bases, trajectories = zip(*map(stepped_trajectory, solver.steppers, loads, amounts))
        if len(bases) == 1:
            return bases[0], trajectories[0]
        # Cases are mostly alike, and then so are their bases.
        sizes = np.abs(whole := block_diag(*trajectories)).max(axis=0)
        basis, weights = spanned(self.comm, np.vstack(bases) * sizes[:, None])
        return basis, whole / sizes @ weights

    def state(self, unknowns: Array) -> Array:
        spread = unknowns.reshape(-1, self.each) @ self.owners.T
        weights = np.array([np.einsum("kb,kb->b", self.trajectories[own], spread) for own in self.sources])
        return self.stack.combining(weights, self.basis)

    def times(self, strengths: Array) -> Array:
        return self.state(strengths)

    def transposed(self, force: Array) -> Array:
        forces = self.comm.allreduce(self.stack.against(force, self.basis))
        return (sum(self.trajectories[own] * mine for own, mine in zip(self.sources, forces)) @ self.owners).ravel()

    def _block(self, stage: int) -> tuple[slice, Array]:
        """The unknowns that reach a stage, and the weights of the basis that each gives there."""
        reaching = np.flatnonzero(self.sources[stage] >= 0)
        trajectories = self.trajectories[self.sources[stage, reaching[0] : reaching[-1] + 1]]
        own = slice(self.each * reaching[0], self.each * (reaching[-1] + 1))
        return own, (trajectories.T[:, :, None] * self.owners[:, None]).reshape(len(self.basis), -1)

    def seen(self, rows: sp.csr_matrix) -> Array:
        found, entries = np.zeros((rows.shape[0], self.count)), rows.tocoo()
        stages, vertices = np.divmod(entries.col, max(self.vertices, 1))
        for stage in np.unique(stages):
            mine, (own, block) = stages == stage, self._block(stage)
            (chosen, row), (used, column) = (np.unique(at[mine], return_inverse=True) for at in (entries.row, vertices))
            found[chosen, own] += (
                sp.csr_matrix((entries.data[mine], (row, column))) @ self.basis.columns(used).T @ block
            )
        return self.comm.allreduce(found)

    def weighed(self, weights: Array) -> Array:
        found, usual, root = np.zeros((self.count,) * 2), np.zeros(self.vertices), np.zeros((0, len(self.basis)))
        if total(self.comm, weights < 0):
            return self.weighed(np.maximum(weights, 0)) - self.weighed(np.maximum(-weights, 0))
        for stage, own in enumerate(self.stack.rows(weights)):
            if not (size := total(self.comm, own)):
                continue
            if total(self.comm, np.abs(own / size - usual)) > ALIKE:
                usual = own / size
                values, vectors = np.linalg.eigh(self.comm.allreduce(self.basis.weighed(usual)))
                root = (vectors * np.maximum(values, 0) ** 0.5).T[values > np.finfo(float).eps * values.max(initial=0)]
            reached, block = self._block(stage)
            block = size**0.5 * root @ block
            found[reached, reached] += block.T @ block
        return found

    def curvature(self) -> Array | float:
        if not self.stencil.curved:
            return 0.0
        return np.array([self.transposed(self.stencil.times["H"](self.state(unit))) for unit in np.eye(self.count)])

"""A multifrontal factorisation with a fixed pivot block for each vertex, so one symbolic analysis fits all values.

`fronts.py` does that analysis, and defines a front's border and update, the joints, and a rank's partners and leader.
"""

from itertools import pairwise

import numpy as np
from firedrake.petsc import PETSc

from alfire.compat.internals import dgemm_address
from alfire.linalg.fronts import TAG, FactorisationSize
from alfire.linalg.mergers import Merger, groups_of
from alfire.linalg.native import KernelArguments, library
from alfire.linalg.sparse import Stencil
from alfire.support.errors import Breakdown
from alfire.support.memory import require_room
from alfire.support.monitoring import call_monitor
from alfire.support.parallel import Array, anywhere, largest, total

FLOPS_PER_BATCH = 2e10  # flops between two calls of the monitor: about a second's work


class Factors:
    """The distributed factorisation `L B L^T`, with `L` unit lower triangular and `B` block diagonal.

    `fields` is the number of unknowns per vertex: 1 for a symmetric `K`, or `stencil.fields` for the condensed system.
    """

    def __init__(self, stencil: Stencil, fields: int) -> None:
        self.stencil, self.fronts, self.fields = stencil, stencil.fronts, fields
        self.comm = self.fronts.comm
        self.kernels = library(stencil.comm, "linalg/frontal.c", F=fields)
        fronts, self.room = self.fronts, FactorisationSize(self.fronts, fields)
        self.update_slices = [
            slice(*ends)
            for ends in zip(self.room.bottoms[fronts.local_count - 1 :], self.room.tops[fronts.local_count - 1 :])
        ]
        self.flops = self.room.flops.sum(), 4.0 * self.room.lower_start[-1]  # to factorise, to solve
        # Split the local fronts into batches. The monitor is collective, so all ranks use the busiest rank's number.
        cumulative_flops = np.cumsum(self.room.flops[: fronts.local_count])
        fractions = np.linspace(0, 1, 2 + int(largest(self.comm, cumulative_flops) / FLOPS_PER_BATCH))[1:-1]
        self.batches = list(
            pairwise(
                [0, *np.searchsorted(cumulative_flops, fractions * cumulative_flops[-1]).tolist(), fronts.local_count]
            )
        )
        # Each partner rank, and the index of the placeholder front that receives the partner's last update.
        self.mergers = [(partner, fronts.local_count + 2 * i) for i, partner in enumerate(fronts.partners)]
        self.shared = [Merger(group, fields, *sizes) for group, sizes in zip(groups_of(self.comm), fronts.merged)]
        self.work: list[Array] = []
        self.record: KernelArguments | None = None

    def _allocate(self) -> None:
        """Allocate the factors. Raise NoRoom if the factorisation would not fit into memory."""
        room, nodes, fields = self.room, self.fronts.nodes, self.fields
        require_room(self.comm, room.bytes, "a factorisation")
        self.inverse, lower = np.zeros((nodes, fields, fields)), np.empty(room.lower_start[-1])
        scratch = np.empty(nodes, np.int32), np.empty(room.height, np.int32)
        self.record = KernelArguments(room.bottoms, room.lower_start, lower, self.inverse, *scratch)

    def update(self, W: Array | None = None, D: Array | None = None) -> None:
        """Compute the numerical factorisation. The diagonals `W` and `D` are omitted when factorising `K` alone.

        Raises:
            Breakdown: a pivot block is singular.
            NoRoom: the factorisation would not fit into memory.
        """
        if self.record is None:
            self._allocate()
        self.work = self.work or [np.zeros(size) for size in self.room.work]
        fronts, values, stack = self.fronts, self.stencil.values, self.work[0]
        H, last_diagonal = (None, None) if D is None else (values.get("H"), self.stencil.last_diagonal(D))
        work = KernelArguments(
            values["K"], values["KT"], H, W, last_diagonal, values.get("T"), values.get("TT"), *self.work
        )
        arguments = (fronts.record, self.record, work, dgemm_address())
        for number, batch in enumerate(self.batches):
            if number:
                call_monitor()
            self.kernels.factorise(*arguments, *batch)
        for (partner, front), merger in zip(self.mergers, self.shared):
            self.comm.Recv(stack[self.update_slices[front - fronts.local_count + 1]], partner, TAG)
            if merger.is_shared:
                self._eliminate_shared(merger, work, front + 1)
            else:
                self.kernels.factorise(*arguments, front + 1, front + 2)
        if fronts.leader is not None:
            self.comm.Send(stack[self.update_slices[-1]], fronts.leader, TAG)
        for merger in self.shared[len(self.mergers) :]:
            if merger.is_shared:
                merger.finish()
        PETSc.Log.logFlops(self.flops[0])
        if anywhere(self.comm, not np.isfinite(self.inverse.sum())):
            raise Breakdown("a sparse factorisation met a singular pivot")

    def drop_work(self) -> None:
        """Free the work arrays. The solves do not need them, and in 3D they are half as large as the factors."""
        self.work = []

    def _eliminate_shared(self, merger: Merger, work: KernelArguments, number: int) -> None:
        """Eliminate the front `number` as the leader of a group whose ranks share the update of its border."""
        arguments, first = (self.fronts.record, self.record, work, number), self.fronts.first[number]
        columns, height = self.fields * merger.pivots, self.fields * (merger.pivots + merger.border)
        front, inverses = self.work[1][: height**2].reshape(height, height).T, self.inverse[first:][: merger.pivots]
        self.kernels.gather(*arguments)
        block = np.array(front[:columns, :columns], order="F")
        self.kernels.eliminate(dgemm_address(), block.ctypes, self.work[2].ctypes, columns, 0, columns, inverses.ctypes)
        front[:columns, :columns] = block
        merger.finish(front, inverses)
        self.kernels.keep(*arguments)

    def negative_eigenvalues(self) -> int:
        """Return the number of negative eigenvalues of the matrix, which equals that of `B`. Collective."""
        blocks, count = self.inverse, 0
        if self.fields == 3:
            last = np.where(blocks[:, 2:, 2:], blocks[:, 2:, 2:], 1.0)  # 0 at joints that other ranks eliminate
            blocks, count = blocks[:, :2, :2] - blocks[:, :2, 2:] * blocks[:, 2:, :2] / last, np.sum(last < 0)
        first_negative = blocks[:, 0, 0] < 0
        if self.fields == 1:
            return int(total(self.comm, first_negative))
        determinant = blocks[:, 0, 0] * blocks[:, 1, 1] - blocks[:, 0, 1] ** 2
        return int(total(self.comm, count + np.where(determinant < 0, 1, 2 * first_negative).sum()))

    def solve(self, rhs: Array) -> Array:
        """Solve by forward and back substitution. `rhs` holds the local entries of one field after the other.

        With one field, `rhs` may have several right-hand sides as rows, which then share one pass over the factors.
        """
        fronts, values = self.fronts, np.array(rhs, float, order="C")
        rhs_count = len(rhs) if self.fields == 1 and rhs.ndim == 2 else 1
        x, sizes = (
            np.zeros((rhs_count, fronts.nodes, self.fields)),
            np.array([rhs_count, self.stencil.size, fronts.nodes]),
        )
        arguments = (
            fronts.record,
            self.record,
            KernelArguments(sizes, values, x, np.empty(rhs_count * self.room.height)),
        )
        self.kernels.forward(*arguments, 0, fronts.local_count)
        for partner, front in self.mergers:
            x[:, fronts.border_of(front)] += self._receive(partner, front, rhs_count)
            self.kernels.forward(*arguments, front + 1, front + 2)
        if fronts.leader is not None:
            last = len(fronts.pivots) - 1
            self.comm.Send(x.take(fronts.border_of(last), axis=1), fronts.leader, TAG)
            x[:, fronts.border_of(last)] = self._receive(fronts.leader, last, rhs_count)
        for partner, front in reversed(self.mergers):
            self.kernels.backward(*arguments, front + 1, front + 2)
            self.comm.Send(x.take(fronts.border_of(front), axis=1), partner, TAG)
        self.kernels.backward(*arguments, 0, fronts.local_count)
        PETSc.Log.logFlops(rhs_count * self.flops[1])
        return values

    def _receive(self, rank: int, front: int, rhs_count: int) -> Array:
        """Receive the values on the border of `front` from another `rank`."""
        values = np.empty((rhs_count, len(self.fronts.border_of(front)), self.fields))
        self.comm.Recv(values, rank, TAG)
        return values


class Frontal:
    """The multifrontal back end of the condensed system. See `Backend` and `Factorised` for its interface."""

    name = "frontal"
    iterations = 8
    correctors = 8
    corrector_tolerance = 1e-3

    def __init__(self, stencil: Stencil) -> None:
        self.factors = Factors(stencil, stencil.fields)
        self.size = stencil.pattern.shape[1]

    def prepare(self, W: Array, D: Array) -> None:
        self.factors.update(W, D)

    def convex(self) -> bool:
        return self.factors.negative_eigenvalues() == self.size

    def apply(self, residual: Array) -> Array:
        return self.factors.solve(self.factors.stencil.padded(residual))[:2]

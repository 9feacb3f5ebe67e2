"""Solves the condensed system of a linear equation in 1D, where it is block tridiagonal.

A *joint* is an interface vertex: it couples to another rank, or closes a periodic mesh. Each rank factorises the
segments between its joints. The Schur complement on the joints has a few unknowns per rank, and every rank solves it
redundantly.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack, lu_solve

from alfire.linalg.native import KernelArguments, doubles, library
from alfire.linalg.sparse import Stencil, entry_rows
from alfire.support.errors import Breakdown
from alfire.support.parallel import Array, anywhere


class Chain:
    """The block tridiagonal back end of the condensed system. See `Backend` for its interface.

    Attributes:
        order: the local vertices from left to right.
        joint: for each local vertex, whether it is a joint.
        link: for each vertex in `order`, the diagonal of `K`, and the entries of `K` and `K^T` for its left neighbour.
        inverse: for each vertex in `order`, the three distinct entries of the inverse of its symmetric pivot.
        local_range: the position of this rank's unknowns in the Schur complement.
        spikes: for each local unknown at a joint, the solution on the segments for its column of the matrix.
    """

    name = "chain"
    iterations = 0
    correctors = 3
    corrector_tolerance = 1e-3

    def __init__(self, stencil: Stencil) -> None:
        self.comm, self.stencil, self.version = stencil.comm, stencil, -1
        self.kernels = library(self.comm, "linalg/chain.c")
        self.order = np.argsort(stencil.points[:, 0]).astype(np.int32)
        self.joint = np.zeros(stencil.size, bool)
        self.joint[entry_rows(stencil.pattern)[np.abs(self._offsets()[1]) > 1]] = True
        self.joints = np.flatnonzero(self.joint)
        counts = self.comm.allgather(2 * len(self.joints))
        self.local_range = slice(sum(counts[: self.comm.rank]), sum(counts[: self.comm.rank + 1]))
        self.all_joints = np.concatenate(self.comm.allgather(self.joints + stencil.offset))
        self.link, self.inverse = np.zeros((2, stencil.size, 3))
        self.schur_factors: list[Array] = []  # LU factors and pivots of the Schur complement; empty without joints
        self.line = KernelArguments(self.order, self.joint, self.link, self.inverse)

    def _offsets(self) -> tuple[Array, Array]:
        """Return, for each matrix entry, its row's position along the line, and its column's offset from there."""
        stencil = self.stencil
        positions = np.full(stencil.pattern.shape[1], -3, np.int32)  # other ranks' vertices are adjacent to no position
        positions[self.order + stencil.offset] = np.arange(stencil.size)
        rows = positions[entry_rows(stencil.pattern) + stencil.offset]
        return rows, positions[stencil.pattern.indices] - rows

    def _load_matrix(self) -> None:
        """Copy the values of `K` into `link`, and extract the joints' couplings to local vertices and to all joints."""
        stencil, self.version = self.stencil, self.stencil.version
        rows, offsets = self._offsets()
        for column, (name, offset) in enumerate([("K", 0), ("K", -1), ("KT", -1)]):
            self.link[rows[offsets == offset], column] = stencil.values[name][offsets == offset]
        K, KT = (stencil.rows(name)[self.joints] for name in ("K", "KT"))
        local = slice(stencil.offset, stencil.offset + stencil.size)
        self.local_coupling = -sp.bmat([[None, KT[:, local]], [K[:, local], None]], "csr")
        # The joints' unknowns are ordered by rank, then field, then vertex.
        ranks = np.searchsorted(np.cumsum(self.comm.allgather(stencil.size)), self.all_joints, side="right")
        coupling = -sp.bmat([[None, KT[:, self.all_joints]], [K[:, self.all_joints], None]]).toarray()
        self.joint_coupling = coupling[:, np.argsort(np.tile(ranks, 2), kind="stable")]

    def prepare(self, W: Array, D: Array) -> None:
        """Factorise the segments and the Schur complement on the joints. Raise Breakdown if either is singular."""
        if self.version != self.stencil.version:
            self._load_matrix()
        self.kernels.factorise(self.line, doubles(W), doubles(D), len(W))
        if anywhere(self.comm, not np.isfinite(self.inverse.sum())):
            raise Breakdown("a tridiagonal factorisation met a singular pivot")
        self.spikes = [self._solve_segments(row.toarray().reshape(2, -1)) for row in self.local_coupling]
        rows = self.joint_coupling.copy()
        rows[:, self.local_range] += np.diag(np.concatenate([W[self.joints], -D[self.joints]]))
        rows[:, self.local_range] -= np.array([self.local_coupling @ spike.ravel() for spike in self.spikes]).T
        schur = np.concatenate(self.comm.allgather(rows))
        *self.schur_factors, singular = lapack.dgetrf(schur) if len(schur) else (0,)
        if singular:
            raise Breakdown("the joints of a tridiagonal factorisation are singular")

    def _solve_segments(self, rhs: Array) -> Array:
        """Solve on the local segments, with the joints held at 0."""
        result = np.empty(rhs.shape)
        self.kernels.solve(self.line, doubles(rhs), result.ctypes, self.stencil.size)
        return result

    def apply(self, residual: Array) -> Array:
        """Solve the condensed system for the right-hand side `residual`, of shape (2, n)."""
        result = self._solve_segments(residual)
        if self.schur_factors:
            rhs = self.comm.allgather(residual[:, self.joints].ravel() - self.local_coupling @ result.ravel())
            joints = lu_solve(self.schur_factors, np.concatenate(rhs), check_finite=False)[self.local_range]
            for value, spike in zip(joints, self.spikes):
                result -= value * spike
            result[:, self.joints] = joints.reshape(2, -1)
        return result

"""The condensed system of a linear equation in 1D, where it is block tridiagonal.

Each rank factorises its own pieces of the line. The joints, where those meet another rank's or close a ring, form
a system of a few unknowns a rank, which every rank solves.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack, lu_solve

from alfire.linalg.native import KernelArguments, doubles, library
from alfire.linalg.sparse import Stencil, entry_rows
from alfire.support.errors import Breakdown
from alfire.support.parallel import Array, anywhere


class Chain:
    """For each vertex from left to right, `link` holds the diagonal of `K`, and `K` and `K^T` towards the left."""

    name = "chain"
    iterations = 0
    correctors = 3

    def __init__(self, stencil: Stencil) -> None:
        self.comm, self.stencil, self.version = stencil.comm, stencil, -1
        self.kernels = library(self.comm, "linalg/chain.c")
        self.order = np.argsort(stencil.points[:, 0]).astype(np.int32)
        self.joint = np.zeros(stencil.size, bool)
        self.joint[entry_rows(stencil.pattern)[np.abs(self._offsets()[1]) > 1]] = True
        self.joints = np.flatnonzero(self.joint)
        counts = self.comm.allgather(2 * len(self.joints))
        self.mine = slice(sum(counts[: self.comm.rank]), sum(counts[: self.comm.rank + 1]))
        self.all_joints = np.concatenate(self.comm.allgather(self.joints + stencil.offset))
        self.link, self.inverse = np.zeros((2, stencil.size, 3))
        self.reduced: list[Array] = []  # the joints' LU factors and pivots, if there are joints
        self.line = KernelArguments(self.order, self.joint, self.link, self.inverse)

    def _offsets(self) -> tuple[Array, Array]:
        """For each entry of the pattern, its row's place along the line, and how far its column is from that."""
        stencil = self.stencil
        places = np.full(stencil.pattern.shape[1], -3, np.int32)
        places[self.order + stencil.offset] = np.arange(stencil.size)
        rows = places[entry_rows(stencil.pattern) + stencil.offset]
        return rows, places[stencil.pattern.indices] - rows

    def _read(self) -> None:
        stencil, self.version = self.stencil, self.stencil.version
        rows, offsets = self._offsets()
        for column, (name, offset) in enumerate([("K", 0), ("K", -1), ("KT", -1)]):
            self.link[rows[offsets == offset], column] = stencil.values[name][offsets == offset]
        K, KT = (stencil.rows(name)[self.joints] for name in ("K", "KT"))
        own = slice(stencil.offset, stencil.offset + stencil.size)
        self.from_own = -sp.bmat([[None, KT[:, own]], [K[:, own], None]], "csr")
        # The joints' unknowns are ordered by rank, then field, then vertex.
        ranks = np.searchsorted(np.cumsum(self.comm.allgather(stencil.size)), self.all_joints, side="right")
        between = -sp.bmat([[None, KT[:, self.all_joints]], [K[:, self.all_joints], None]]).toarray()
        self.between = between[:, np.argsort(np.tile(ranks, 2), kind="stable")]

    def prepare(self, W: Array, D: Array) -> None:
        if self.version != self.stencil.version:
            self._read()
        self.kernels.factorise(self.line, doubles(W), doubles(D), len(W))
        if anywhere(self.comm, not np.isfinite(self.inverse.sum())):
            raise Breakdown("a tridiagonal factorisation met a singular pivot")
        self.spikes = [self._solve_pieces(row.toarray().reshape(2, -1)) for row in self.from_own]
        rows = self.between.copy()
        rows[:, self.mine] += np.diag(np.concatenate([W[self.joints], -D[self.joints]]))
        rows[:, self.mine] -= np.array([self.from_own @ spike.ravel() for spike in self.spikes]).T
        reduced = np.concatenate(self.comm.allgather(rows))
        *self.reduced, singular = lapack.dgetrf(reduced) if len(reduced) else (0,)
        if singular:
            raise Breakdown("the joints of a tridiagonal factorisation are singular")

    def _solve_pieces(self, right: Array) -> Array:
        result = np.empty(right.shape)
        self.kernels.solve(self.line, doubles(right), result.ctypes, self.stencil.size)
        return result

    def apply(self, residual: Array) -> Array:
        result = self._solve_pieces(residual)
        if self.reduced:
            right = self.comm.allgather(residual[:, self.joints].ravel() - self.from_own @ result.ravel())
            joints = lu_solve(self.reduced, np.concatenate(right), check_finite=False)[self.mine]
            for value, spike in zip(joints, self.spikes):
                result -= value * spike
            result[:, self.joints] = joints.reshape(2, -1)
        return result

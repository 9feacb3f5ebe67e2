"""A multifrontal factorisation that pivots on each vertex's own block, so its plan holds for all values."""

import ctypes

import numpy as np
from firedrake.petsc import PETSc
from scipy.linalg import cython_blas

from alfire.linalg.fronts import TAG
from alfire.linalg.sparse import Stencil
from alfire.support.errors import Breakdown
from alfire.support.native import Record, doubles, library
from alfire.support.parallel import Array, anywhere, total


class Factors:
    """`L B L^T` of a symmetric `K` for one field, or of `[W + H, -K^T; -K, -D]` for two."""

    def __init__(self, stencil: Stencil, fields: int) -> None:
        self.stencil, self.fronts, self.fields = stencil, stencil.fronts, fields
        self.comm = self.fronts.comm
        self.kernels = library(stencil.comm, "linalg/frontal.c", F=fields)
        fronts = self.fronts
        pivots, border = fronts.pivots, np.diff(fronts.border_start)
        updates = fields**2 * border * (border + 1) // 2
        # Updates lie on a stack, where a front's replaces its children's.
        freed = np.bincount(fronts.parent[:-1], updates[:-1], len(updates)).astype(int)
        tops = np.cumsum(updates - freed)
        self.sent = [slice(top - size, top) for top, size in zip(tops[fronts.own - 1 :], updates[fronts.own - 1 :])]
        lower_start = np.append(0, np.cumsum(fields**2 * (pivots * (pivots - 1) // 2 + pivots * border)))
        height = fields * (pivots + border)
        self.work = [np.zeros(size) for size in (tops.max(), height.max() ** 2, (fields * pivots * height).max())]
        self.inverse, self.x = np.zeros((fronts.nodes, fields, fields)), np.zeros((fronts.nodes, fields))
        self.record = Record(
            tops - updates,
            lower_start,
            np.empty(lower_start[-1]),
            self.inverse,
            self.x,
            np.empty(height.max()),
            np.empty(fronts.nodes, np.int32),
        )
        columns, rest = float(fields) * pivots, float(fields) * border
        self.flops = np.sum(columns**3 / 3 + columns * rest * height), 4.0 * lower_start[-1]  # to factorise, to solve
        # Each partner, and the number of the front that stands for its last one.
        self.mergers = [(partner, fronts.own + 2 * i) for i, partner in enumerate(fronts.partners)]

    def update(self, W: Array | None = None, D: Array | None = None) -> None:
        fronts, values, stack = self.fronts, self.stencil.values, self.work[0]
        work = Record(values["K"], values["KT"], values.get("H") if self.fields == 2 else None, W, D, *self.work)
        arguments = (fronts.record, self.record, work, _dgemm())
        self.kernels.factorise(*arguments, 0, fronts.own)
        for partner, front in self.mergers:
            self.comm.Recv(stack[self.sent[front - fronts.own + 1]], partner, TAG)
            self.kernels.factorise(*arguments, front + 1, front + 2)
        if fronts.leader is not None:
            self.comm.Send(stack[self.sent[-1]], fronts.leader, TAG)
        PETSc.Log.logFlops(self.flops[0])
        if anywhere(self.comm, not np.isfinite(self.inverse.sum())):
            raise Breakdown("a sparse factorisation met a singular pivot")

    def negatives(self) -> int:
        """The number of the matrix's negative eigenvalues."""
        first = self.inverse[:, 0, 0] < 0
        if self.fields == 1:
            return int(total(self.comm, first))
        determinant = self.inverse[:, 0, 0] * self.inverse[:, 1, 1] - self.inverse[:, 0, 1] ** 2
        return int(total(self.comm, np.where(determinant < 0, 1, 2 * first)))

    def solve(self, right: Array) -> Array:
        fronts, x, result = self.fronts, self.x, np.empty(right.shape)
        down, up = ((fronts.record, self.record, doubles(array), self.stencil.size) for array in (right, result))
        x[:] = 0
        self.kernels.forward(*down, 0, fronts.own)
        for partner, front in self.mergers:
            x[fronts.border_of(front)] += self._receive(partner, front)
            self.kernels.forward(*down, front + 1, front + 2)
        if fronts.leader is not None:
            last = len(fronts.pivots) - 1
            self.comm.Send(x[fronts.border_of(last)], fronts.leader, TAG)
            x[fronts.border_of(last)] = self._receive(fronts.leader, last)
        for partner, front in reversed(self.mergers):
            self.kernels.backward(*up, front + 1, front + 2)
            self.comm.Send(x[fronts.border_of(front)], partner, TAG)
        self.kernels.backward(*up, 0, fronts.own)
        PETSc.Log.logFlops(self.flops[1])
        return result

    def _receive(self, rank: int, front: int) -> Array:
        values = np.empty((len(self.fronts.border_of(front)), self.fields))
        self.comm.Recv(values, rank, TAG)
        return values


class Frontal:
    """The back end of the condensed system that uses these factors."""

    name = "frontal"
    iterations = 8
    correctors = 8

    def __init__(self, stencil: Stencil) -> None:
        self.factors = Factors(stencil, 2)
        self.size = stencil.pattern.shape[1]

    def prepare(self, W: Array, D: Array) -> None:
        self.factors.update(W, D)

    def convex(self) -> bool:
        return self.factors.negatives() == self.size

    def apply(self, residual: Array) -> Array:
        return self.factors.solve(residual)


def _dgemm() -> ctypes.c_void_p:
    """The address of the matrix product in SciPy's BLAS."""
    capsule, api = cython_blas.__pyx_capi__["dgemm"], ctypes.pythonapi
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))(capsule)
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(("PyCapsule_GetPointer", api))
    return ctypes.c_void_p(pointer(capsule, name))

"""The few unknowns of a subproblem that meet many others: the levels, and the multipliers of wide rows."""

import weakref
from typing import Any

import numpy as np

from alfire.core.sides import ConePrice
from alfire.solver.cones import Cones
from alfire.support.parallel import Array, gathered

# The border's Schur complement is a difference of large numbers, so its columns are solved for to rounding.
TOLERANCE = 1e-13


class Border:
    """Its `entries` of `z` are rank 0's. Each has a direction: its own unit vector, and a shift of the adjoint.

    In a nearly insulated body a net total is nearly the sum of the state equation's rows, and its Schur complement
    would be all rounding. The shift takes that sum off first. For the same reason, the direction of a price that cones
    share includes the change of their vectors that balances it.
    """

    def __init__(self, subproblem: Any) -> None:
        self.sub = sub = weakref.proxy(subproblem)
        is_dense, numbers = [block for block in sub.blocks if block.side.is_dense], np.arange(sub.size)
        self.entries = np.concatenate([numbers[part] for part in (sub.epigraphs, *(block.part for block in is_dense))])
        self.shifts = [0.0] * sub.epigraph_count
        self.priced: dict[int, Cones] = {}  # the cones whose shared price is an entry, by that entry's number
        for block in is_dense:
            side = block.side
            if isinstance(side, ConePrice):
                self.priced[len(self.shifts)] = sub.cones[block.number]
            self.shifts += list(-side.sign * gathered(sub.comm, side.mass) * side.rows.on_control)
        self.count = len(self.shifts)
        if self.count:  # with these weights, the subproblem's Jacobian is symmetric
            self.weights = sub.weight * np.where(numbers < sub.multipliers.start, 1, -1)
        self.free = np.zeros(0, int)

    def take(self, compliance: Array) -> Array:
        """The border's compliances, on every rank. Those in `compliance` become 0."""
        own, compliance[self.entries] = compliance[self.entries], 0.0
        return gathered(self.sub.comm, own) if self.count else own

    def prepare(self, compliance: Array) -> None:
        """For a subproblem whose other unknowns are prepared."""
        self.free = np.flatnonzero(compliance)
        if not len(self.free):
            return
        sub, (self.columns, self.responses) = self.sub, np.empty((2, len(self.free), 2 * self.sub.n + self.sub.size))
        for number, column, response in zip(self.free, self.columns, self.responses):
            dx, dz = np.zeros((2, sub.n)), np.zeros(sub.size)
            dx[1], dz[self.entries[number : number + 1]] = self.shifts[number], 1.0
            if cones := self.priced.get(number):
                dz[cones.vectors] = cones.following
            rows, slopes = sub.change(dx, dz), sub.coupling(dx, dz)
            more_x, more_z = sub.inner_step(rows, slopes, TOLERANCE)
            column[:], response[:] = np.append(rows, self.weights * slopes), np.append(dx + more_x, dz + more_z)
        own = gathered(sub.comm, self.weights[self.entries])[self.free] / compliance[self.free]
        self.matrix = sub.comm.allreduce(self.columns @ self.responses.T) + np.diag(own)

    def completed(self, dx: Array, dz: Array, residual: Array | float, slope: Array | float) -> tuple[Array, Array]:
        """A step that cancels `residual` and `slope` with the border held, with the border's part added."""
        if not len(self.free):
            return dx, dz
        comm, step = self.sub.comm, np.append(dx, dz)
        own = gathered(comm, self.weights[self.entries] * np.broadcast_to(slope, len(dz))[self.entries])[self.free]
        shifted = np.take(self.shifts, self.free) * np.broadcast_to(residual, dx.shape)[1].sum()
        for position, number in enumerate(self.free):
            if cones := self.priced.get(number):
                weighted = (self.weights * slope)[cones.vectors]
                shifted[position] += cones.following @ weighted
        right = -own - comm.allreduce(self.columns @ step + shifted)
        try:
            amounts = np.linalg.solve(self.matrix, right)
        except np.linalg.LinAlgError:  # a budget and a net that both bind on a control of one sign are the same row
            amounts = np.linalg.lstsq(self.matrix, right)[0]
        step += amounts @ self.responses
        return step[: dx.size].reshape(dx.shape), step[dx.size :]

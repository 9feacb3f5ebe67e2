"""Eliminates a subproblem's dense rows and columns by a Schur complement.

The few unknowns that couple to many others form the border of the Newton matrix. They are the epigraph variables and
the multipliers of dense constraints, such as means and totals. `subproblem.py` defines the unknowns `x` and `z`.
"""

import weakref
from typing import Any

import numpy as np

from alfire.core.sides import ConePrice
from alfire.solver.cones import Cones
from alfire.support.parallel import Array, gathered

# The border's Schur complement is a difference of large numbers, so its columns are solved to rounding level.
COLUMN_TOLERANCE = 1e-13


class Border:
    """The border of a subproblem's Newton matrix, and its Schur complement.

    Each border unknown is changed along a direction: its unit vector in `z`, plus a constant shift of the adjoint. In a
    nearly insulated body, the row of a net total is nearly the sum of the state equation's rows, so its Schur
    complement would be pure rounding error. The shift subtracts that sum first. For the same reason, the direction of a
    multiplier that several cones share includes the change of their vectors that balances it.

    Attributes:
        entries: the border's indices in `z`. Rank 0 owns them all.
        shifts: the shift of the adjoint in each direction.
        count: the number of border unknowns, on every rank.
        free: the numbers of the border unknowns that are not held on a bound. The next three exist only if any is.
        columns: the symmetrised Jacobian times each free direction.
        responses: each free direction, plus the step of the other unknowns that keeps their equations satisfied.
        matrix: the Schur complement.
    """

    def __init__(self, subproblem: Any) -> None:
        self.sub = sub = weakref.proxy(subproblem)
        dense_blocks, indices = [block for block in sub.blocks if block.side.is_dense], np.arange(sub.size)
        self.entries = np.concatenate(
            [indices[part] for part in (sub.epigraphs, *(block.part for block in dense_blocks))]
        )
        self.shifts = [0.0] * sub.epigraph_count
        self.cones_by_entry: dict[
            int, Cones
        ] = {}  # the cones whose shared multiplier is a border unknown, by its number
        for block in dense_blocks:
            side = block.side
            if isinstance(side, ConePrice):
                self.cones_by_entry[len(self.shifts)] = sub.cones[block.number]
            self.shifts += list(-side.sign * gathered(sub.comm, side.mass) * side.rows.on_control)
        self.count = len(self.shifts)
        if self.count:  # with these weights, the subproblem's Jacobian is symmetric
            self.weights = sub.weight * np.where(indices < sub.multipliers.start, 1, -1)
        self.free = np.zeros(0, int)

    def take(self, compliance: Array) -> Array:
        """Return the border's inverse curvatures on every rank, and set them to 0 in `compliance`. Collective."""
        local, compliance[self.entries] = compliance[self.entries], 0.0
        return gathered(self.sub.comm, local) if self.count else local

    def prepare(self, compliance: Array) -> None:
        """Form the Schur complement, with one solve of the already condensed system for each free border unknown.

        Args:
            compliance: the border's inverse curvatures, from `take`. An unknown with a 0 is held fixed.
        """
        self.free = np.flatnonzero(compliance)
        if not len(self.free):
            return
        sub, (self.columns, self.responses) = self.sub, np.empty((2, len(self.free), 2 * self.sub.n + self.sub.size))
        for number, column, response in zip(self.free, self.columns, self.responses):
            dx, dz = np.zeros((2, sub.n)), np.zeros(sub.size)
            dx[1], dz[self.entries[number : number + 1]] = self.shifts[number], 1.0
            if cones := self.cones_by_entry.get(number):
                dz[cones.vectors] = cones.following
            rows, slopes = sub.residual_derivative(dx, dz), sub.coupling(dx, dz)
            response_x, response_z = sub.inner_step(rows, slopes, COLUMN_TOLERANCE)
            column[:], response[:] = np.append(rows, self.weights * slopes), np.append(dx + response_x, dz + response_z)
        curvatures = gathered(sub.comm, self.weights[self.entries])[self.free] / compliance[self.free]
        self.matrix = sub.comm.allreduce(self.columns @ self.responses.T) + np.diag(curvatures)

    def complete_step(
        self, dx: Array, dz: Array, residual: Array | float, z_residual: Array | float
    ) -> tuple[Array, Array]:
        """Return the Newton step for `residual` and `z_residual`, given the step `(dx, dz)` with the border fixed."""
        if not len(self.free):
            return dx, dz
        comm, step = self.sub.comm, np.append(dx, dz)
        border_slopes = gathered(comm, self.weights[self.entries] * np.broadcast_to(z_residual, len(dz))[self.entries])[
            self.free
        ]
        shifted = np.take(self.shifts, self.free) * np.broadcast_to(residual, dx.shape)[1].sum()
        for position, number in enumerate(self.free):
            if cones := self.cones_by_entry.get(number):
                weighted = (self.weights * z_residual)[cones.vectors]
                shifted[position] += cones.following @ weighted
        rhs = -border_slopes - comm.allreduce(self.columns @ step + shifted)
        try:
            coefficients = np.linalg.solve(self.matrix, rhs)
        except np.linalg.LinAlgError:  # a budget and a net total are the same row if both bind on a control of one sign
            coefficients = np.linalg.lstsq(self.matrix, rhs)[0]
        step += coefficients @ self.responses
        return step[: dx.size].reshape(dx.shape), step[dx.size :]

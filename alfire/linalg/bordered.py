"""A condensed system with a border for the control's totals.

Each total has a state `y` with `k y` equal to it, and an adjoint, its price. Eliminating the controls ties that price
to every control's own adjoint, by a dense column.

In a nearly insulated body the net total is nearly the sum of the state equation's rows, and its Schur complement would
be all rounding. So that sum is taken off the net's row first, and the adjoint is counted from minus the net's price.
"""

import numpy as np

from alfire.linalg.condensed import Condensed
from alfire.linalg.reduced import Reduced
from alfire.linalg.tail import Tail
from alfire.support.parallel import Array

# The border's Schur complement is a difference of large numbers, so its columns are solved for to rounding.
TOLERANCE = 1e-13


class Bordered:
    """`nets` is 1 for the net total, and 0 for another."""

    def __init__(self, inner: Condensed | Reduced, tail: Tail, k: Array, nets: Array) -> None:
        self.inner, self.tail, self.k, self.nets = inner, tail, k, nets

    def update(self, W: Array, D: Array, columns: Array, corner: Array) -> None:
        """`columns` and `corner` are the border, in the rows of both fields, once that sum is taken off."""
        tail = self.tail
        self.inner.update(tail.head(W), tail.head(D))
        self.columns = np.ascontiguousarray(tail.head(columns))
        self.responses = np.array([self.inner.solve(column, TOLERANCE) for column in self.columns])
        complement = corner + tail.comm.allreduce(np.tensordot(self.columns, self.responses, [[1, 2], [1, 2]]))
        self.matrix = np.block([[np.diag(tail.of(W)), -np.diag(self.k)], [-np.diag(self.k), -complement]])

    def solve(self, right: Array, rtol: float) -> Array:
        tail, head = self.tail, np.ascontiguousarray(self.tail.head(right))
        x, ends = self.inner.solve(head, rtol), tail.of(right)
        ends[1] += tail.comm.allreduce(np.tensordot(self.columns, x, 2) - self.nets * head[1].sum())
        try:
            ends = np.linalg.solve(self.matrix, ends.ravel()).reshape(2, -1)
        except np.linalg.LinAlgError:  # a budget and a net that both bind on a control of one sign are the same row
            ends = np.linalg.lstsq(self.matrix, ends.ravel())[0].reshape(2, -1)
        x = x + np.tensordot(ends[1], self.responses, 1)
        x[1] -= self.nets @ ends[1]
        return tail.join(x, ends)

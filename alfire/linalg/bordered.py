"""A condensed system with a border for the control's totals.

Each total has a state `y` with `k y` equal to it, and an adjoint, its price. Eliminating the controls ties that price
to every control's own adjoint, by a dense column.
"""

import numpy as np

from alfire.linalg.condensed import Condensed
from alfire.linalg.reduced import Reduced
from alfire.linalg.tail import Tail
from alfire.support.parallel import Array

# The border's Schur complement is a difference of large numbers, so its columns are solved for to rounding.
TOLERANCE = 1e-13


class Bordered:
    def __init__(self, inner: Condensed | Reduced, tail: Tail, k: Array) -> None:
        self.inner, self.tail, self.k = inner, tail, k

    def update(self, W: Array, D: Array, columns: Array, corner: Array) -> None:
        """`columns` and `corner` are the border of `D`."""
        tail = self.tail
        self.inner.update(tail.head(W), tail.head(D))
        self.columns = tail.head(columns)
        self.responses = np.array([self.inner.solve(np.stack([0 * part, part]), TOLERANCE) for part in self.columns])
        complement = corner + tail.comm.allreduce(self.columns @ self.responses[:, 1].T)
        self.matrix = np.block([[np.diag(tail.of(W)), -np.diag(self.k)], [-np.diag(self.k), -complement]])

    def solve(self, right: Array, rtol: float) -> Array:
        tail = self.tail
        x, ends = self.inner.solve(np.ascontiguousarray(tail.head(right)), rtol), tail.of(right)
        ends[1] += tail.comm.allreduce(self.columns @ x[1])
        ends = np.linalg.solve(self.matrix, ends.ravel()).reshape(2, -1)
        return tail.join(x + np.tensordot(ends[1], self.responses, 1), ends)

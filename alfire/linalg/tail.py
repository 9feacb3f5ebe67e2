"""A few more unknowns beside those of the vertices. Rank 0 keeps them at the end of its arrays."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from alfire.support.parallel import Array


@dataclass(frozen=True)
class Tail:
    comm: MPI.Comm
    count: int

    @property
    def own(self) -> int:
        return self.count if self.comm.rank == 0 else 0

    def head(self, values: Array) -> Array:
        return values[..., : values.shape[-1] - self.own]

    def of(self, values: Array) -> Array:
        """On every rank."""
        end = values[..., values.shape[-1] - self.own :]
        return self.comm.bcast(end) if self.count and self.comm.size > 1 else end.copy()

    def join(self, head: Array, end: Array | float) -> Array:
        if not self.own:
            return head
        return np.concatenate([head, np.broadcast_to(end, (*head.shape[:-1], self.count))], axis=-1)

    def with_head(self, change: Callable[[Array], Array], values: Array) -> Array:
        """With `change` applied to the vertices' entries."""
        head = self.head(values)
        return self.join(change(head), values[len(head) :])

    def add(self, values: Array, end: Array) -> None:
        if self.own:
            values[..., -self.count :] += end

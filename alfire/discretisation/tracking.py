"""The lumped integral of a state's squared distance from a target."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from alfire.support import vectors
from alfire.support.parallel import Array, total


@dataclass(frozen=True)
class Tracking:
    """`sum(observed (y - target)^2) / 2 + remainder`, over all ranks' own vertices."""

    observed: Array
    target: Array
    remainder: float

    def cost(self, comm: MPI.Comm, state: Array) -> float:
        return total(comm, self.observed @ (state - self.target) ** 2) / 2 + self.remainder

    def times(self, weight: float) -> "Tracking":
        return Tracking(weight * self.observed, self.target, weight * self.remainder)

    @classmethod
    def sum(cls, comm: MPI.Comm, parts: list["Tracking"], size: int) -> "Tracking":
        if len(parts) == 1:
            return parts[0]
        observed = sum((part.observed for part in parts), np.zeros(size))
        target = sum(part.observed * part.target for part in parts) / vectors.where(observed > 0, observed, 1.0)
        return cls(observed, target, sum(part.cost(comm, target) for part in parts))

"""The tracking term: half the squared L2 distance of the state from a target, with a lumped mass matrix."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from alfire.support import vectors
from alfire.support.parallel import Array, total


@dataclass(frozen=True)
class Tracking:
    """The term `sum(observed (y - target)^2) / 2 + remainder`, where the sum runs over the vertices of all ranks.

    Attributes:
        observed: the lumped mass of the observation region at each local vertex, times the goal's weight.
        target: the target at each local vertex.
        remainder: the constant part, which is the same on all ranks.
    """

    observed: Array
    target: Array
    remainder: float

    def cost(self, comm: MPI.Comm, state: Array) -> float:
        """Evaluate the term at `state`. Collective."""
        return total(comm, self.observed @ (state - self.target) ** 2) / 2 + self.remainder

    def times(self, weight: float) -> "Tracking":
        """Return the term multiplied by `weight`."""
        return Tracking(weight * self.observed, self.target, weight * self.remainder)

    @classmethod
    def sum(cls, comm: MPI.Comm, parts: list["Tracking"], size: int) -> "Tracking":
        """Combine `parts` on `size` local vertices into one term, by completing the square. Collective."""
        if len(parts) == 1:
            return parts[0]
        observed = sum((part.observed for part in parts), np.zeros(size))
        target = sum(part.observed * part.target for part in parts) / vectors.where(observed > 0, observed, 1.0)
        return cls(observed, target, sum(part.cost(comm, target) for part in parts))

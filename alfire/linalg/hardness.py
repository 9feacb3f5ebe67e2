"""Which vertices multigrid's smooth coarse functions cannot serve.

Where a large `W` or `D` jumps, or the two lie side by side, the system ties a vertex's state to its neighbours'
adjoints. Such hard vertices form shells, as along the edge of a contact. Between the shells the diagonals may be
huge, but they are smooth. There the vertices are of four kinds, by whether `W` and `D` outweigh `K`.
"""

import numpy as np
import scipy.sparse as sp

from alfire.linalg.sparse import Map, Stencil, from_rows
from alfire.support.parallel import Array

KINDS = 4
# Over K's diagonal, a mean of W or D around a vertex is large from this on.
LARGE = 3.0
# It jumps if it is so many times the harmonic mean. One neighbour of 6 that is 30 times larger gives 3.
JUMP = 3.0
# Products of W and D among neighbours are hard if they pass K squared, and so many times the vertex's own.
OWN_PRODUCT = 6.0
# A vertex keeps its kind until a diagonal is wrong for it by this factor.
KIND_MARGIN = 100.0
# From this level on, a vertex is hard if this share of its row couples it to carried ones. Without those, no level
# could correct a wave that runs along a shell. On finer levels they would be too many.
GRADED_FROM, BESIDE = 2, 0.3
TINY = 1e-30


class Gauge:
    """Judges the first `count` unknowns of a stencil. The others have been carried down from finer levels."""

    def __init__(self, stencil: Stencil, count: int) -> None:
        self.count, self.carried, sizes = count, stencil.size - count, abs(stencil.rows("K"))
        self.diagonal = np.abs(stencil.diagonal[:count]) + 1e-300
        weights = from_rows(stencil.comm, sp.csr_matrix(sizes))
        self.sum = Map(weights.mult, weights)
        self.whole = self.sum(np.pad(np.ones(count), (0, self.carried)))[:count] + 1e-300
        self.beside = self.sum(np.pad(np.ones(self.carried), (count, 0)))[:count] / self.whole

    def sizes(self, W: Array, D: Array) -> Array:
        return np.abs(np.stack([W[: self.count], D[: self.count]])) / self.diagonal + TINY

    def _around(self, values: Array) -> Array:
        return self.sum(np.pad(values, (0, self.carried)))[: self.count] / self.whole

    def hardness(self, sizes: Array, depth: int) -> Array:
        """Hard is above 1."""
        means = [self._around(size) for size in sizes]
        found = 4 * means[0] * means[1] / (1 + 4 * OWN_PRODUCT * sizes[0] * sizes[1])
        for size, mean in zip(sizes, means) if depth == 0 else ():
            found = np.maximum(found, np.minimum(mean / LARGE, (mean * self._around(1 / size) - 1) / (JUMP - 1)))
        return found if depth < GRADED_FROM else np.maximum(found, self.beside / BESIDE)


def kinds(sizes: Array) -> Array:
    return (sizes[0] > 1) + 2 * (sizes[1] > 1)


def outweighs(kind: Array) -> Array:
    """For `W` and for `D`, whether it outweighs `K` at vertices of this kind."""
    return np.stack([kind & 1, kind & 2]) > 0


def misfits(kind: Array, sizes: Array) -> Array:
    return (np.where(outweighs(kind), 1 / sizes, sizes) > KIND_MARGIN).any(axis=0)

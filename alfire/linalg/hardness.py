"""Finds the *hard* vertices, at which multigrid's smooth coarse basis functions cannot represent the error.

Where a large `W` or `D` jumps, or a large `W` lies next to a large `D`, the system ties a vertex's state to its
neighbours' adjoints. Such vertices form thin shells, as along the edge of a contact set. Multigrid *carries* them: they
stay unknowns on all coarser levels. Between the shells the diagonals may be huge, but they are smooth. There each
vertex has one of four *kinds*, according to whether `W` and `D` dominate the diagonal of `K`.
"""

import numpy as np
import scipy.sparse as sp

from alfire.linalg.sparse import Map, Stencil, from_rows
from alfire.support.parallel import Array

KINDS = 4  # bit 0 of a kind is set if W dominates K, and bit 1 if D does
# The mean of W or D around a vertex is large if it exceeds this multiple of K's diagonal.
LARGE_MEAN = 3.0
# W or D jumps if its mean exceeds this multiple of its harmonic mean. One neighbour in 6, 30 times larger, gives 3.
JUMP_RATIO = 3.0
# A vertex is hard if the product of the means of W and D around it exceeds a quarter of K's diagonal squared, plus this
# multiple of the product at the vertex itself.
PRODUCT_RATIO = 6.0
# A vertex keeps its kind until W or D is on the wrong side of K's diagonal by this factor.
KIND_MARGIN = 100.0
# From level GRADED_FROM on, a vertex is also hard if CARRIED_FRACTION of its row of |K| couples it to carried vertices.
# Otherwise no level could correct an error that oscillates along a shell. On finer levels there would be too many.
GRADED_FROM, CARRIED_FRACTION = 2, 0.3
TINY = 1e-30  # keeps the relative sizes of W and D positive, so that they can be inverted


class HardnessIndicator:
    """Computes the hardness indicator on one level.

    The indicator covers the first `count` unknowns of the stencil. The others were carried down from finer levels.
    """

    def __init__(self, stencil: Stencil, count: int) -> None:
        self.count, self.carried, abs_K = count, stencil.size - count, abs(stencil.rows("K"))
        self.diagonal = np.abs(stencil.diagonal[:count]) + 1e-300
        weights = from_rows(stencil.comm, sp.csr_matrix(abs_K))
        self.times_abs_K = Map(weights.mult, weights)
        self.row_sums = self.times_abs_K(np.pad(np.ones(count), (0, self.carried)))[:count] + 1e-300
        self.carried_fraction = self.times_abs_K(np.pad(np.ones(self.carried), (count, 0)))[:count] / self.row_sums

    def sizes(self, W: Array, D: Array) -> Array:
        """Return `|W|` and `|D|` relative to the diagonal of `K`, with shape (2, count)."""
        return np.abs(np.stack([W[: self.count], D[: self.count]])) / self.diagonal + TINY

    def _neighbour_mean(self, values: Array) -> Array:
        """Return the mean of `values` around each vertex, weighted by `|K|` and without the carried vertices."""
        return self.times_abs_K(np.pad(values, (0, self.carried)))[: self.count] / self.row_sums

    def hardness(self, sizes: Array, depth: int) -> Array:
        """Return an indicator that exceeds 1 at hard vertices, from the relative `sizes`. `depth` is 0 on the mesh."""
        means = [self._neighbour_mean(size) for size in sizes]
        indicator = 4 * means[0] * means[1] / (1 + 4 * PRODUCT_RATIO * sizes[0] * sizes[1])
        for size, mean in zip(sizes, means) if depth == 0 else ():
            indicator = np.maximum(
                indicator, np.minimum(mean / LARGE_MEAN, (mean * self._neighbour_mean(1 / size) - 1) / (JUMP_RATIO - 1))
            )
        return indicator if depth < GRADED_FROM else np.maximum(indicator, self.carried_fraction / CARRIED_FRACTION)


def kinds(sizes: Array) -> Array:
    """Return each vertex's kind, from the sizes of `W` and `D` relative to the diagonal of `K`."""
    return (sizes[0] > 1) + 2 * (sizes[1] > 1)


def outweighs(kind: Array) -> Array:
    """Return two masks: where `W` dominates `K`, and where `D` does, according to each vertex's `kind`."""
    return np.stack([kind & 1, kind & 2]) > 0


def misfits(kind: Array, sizes: Array) -> Array:
    """Return a mask of the vertices whose relative `sizes` contradict their `kind` by more than `KIND_MARGIN`."""
    return (np.where(outweighs(kind), 1 / sizes, sizes) > KIND_MARGIN).any(axis=0)

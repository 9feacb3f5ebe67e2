"""Builds and splits stacked vectors, which hold the nodal values of one stage after the other."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from alfire.linalg.basis import Basis
from alfire.support.parallel import Array
from alfire.support.vectors import BlockVector, Source, Vector, dense

# A vector that is costly to recompute is stored in full, in double precision, up to this many entries on all ranks.
LONG = 1.6e7
STAGES_PER_PASS = 24  # stages computed in one pass over a basis; with fewer, memory bandwidth limits the pass
CACHED_STAGES = 3  # the time derivative in one stage involves this many states


@dataclass(frozen=True)
class Stack:
    """The layout of stacked vectors.

    Attributes:
        count: the number of stages.
        vertices: the number of vertices of one stage, summed over the ranks.
        uses_blocks: whether the vectors are BlockVectors, which compute a stage on demand, rather than arrays.
    """

    count: int
    vertices: int
    uses_blocks: bool

    @property
    def is_long(self) -> bool:
        """Whether the vectors are so long that saving memory matters more than saving time."""
        return self.uses_blocks and self.count * self.vertices > LONG

    def from_stages(self, size: int, source: Source, *, costly: bool = False) -> Vector:
        """Return the stacked vector whose stage `s` is `source(s)`: `size` local entries, or one number for them all.

        A `costly` source is evaluated once and stored, unless the stack `is_long`.
        """
        if self.count == 1 and np.ndim(block := source(0)):
            return block
        lazy = BlockVector([size] * self.count, source)
        if self.is_long or (self.uses_blocks and not costly):
            return lazy
        return self.from_rows(dense(lazy).reshape(self.count, size))

    def from_rows(self, rows: Array) -> Vector:
        """Return a stacked vector that views `rows`, one for each stage. The caller must not change them afterwards."""
        return (
            self.from_stages(rows.shape[1], lambda stage: np.asarray(rows[stage], float))
            if self.uses_blocks
            else rows.ravel()
        )

    def from_basis(self, weights: Array, basis: Basis) -> Vector:
        """Return the stacked vector whose stage `s` has the coefficients `weights[s]` in `basis`."""
        if not self.is_long:
            return self.from_rows(basis.combined(weights))
        group = lru_cache(1)(lambda number: basis.combined(weights[number * STAGES_PER_PASS :][:STAGES_PER_PASS]))
        return self.from_stages(
            basis.size, lambda stage: group(stage // STAGES_PER_PASS)[stage % STAGES_PER_PASS] if len(basis) else 0.0
        )

    def inner_products(self, values: Vector, basis: Basis) -> Array:
        """Return the local inner products of each stage of `values` with each basis vector, one row per stage."""
        rows, groups = (
            self.rows(values),
            np.split(np.arange(self.count), range(STAGES_PER_PASS, self.count, STAGES_PER_PASS)),
        )
        return np.vstack([basis.inner_products(np.array([rows[stage] for stage in group])) for group in groups])

    def rows(self, values: Vector) -> "Array | StageRows":
        """Return a view of `values` with a row for each stage. A BlockVector's rows can only be read, one at a time."""
        if isinstance(values, BlockVector):
            return StageRows(values)
        return values.reshape(self.count, len(values) // self.count)


class StageRows:
    """A read-only view of a BlockVector's stages as rows, which caches the most recently used ones."""

    def __init__(self, values: BlockVector) -> None:
        self.values, self.row = values, lru_cache(CACHED_STAGES)(values.block)

    def __getitem__(self, stage: int) -> Array:
        return self.row(int(stage))

    def __iter__(self) -> Iterator[Array]:
        return self.values.blocks()

    def ravel(self) -> BlockVector:
        return self.values

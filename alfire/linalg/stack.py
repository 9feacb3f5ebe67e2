"""Vectors that hold one stage after the other."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import cast

import numpy as np

from alfire.linalg.basis import Basis
from alfire.support.parallel import Array
from alfire.support.vectors import BlockVector, Source, dense

LONG = 1.6e7  # entries on all ranks. Up to so many are kept whole and in double precision, if they are costly.
GROUP = 24  # stages that one pass over a basis makes. With fewer, the pass waits for the memory.
NEIGHBOURS = 3  # a stage's rate needs so many states


@dataclass(frozen=True)
class Stack:
    """Of `count` stages, each with so many `vertices` on all ranks. If it `uses_blocks`, its vectors are Streams."""

    count: int
    vertices: int
    uses_blocks: bool

    @property
    def is_long(self) -> bool:
        """Whether memory counts for more than time."""
        return self.uses_blocks and self.count * self.vertices > LONG

    def of(self, size: int, source: Source, *, costly: bool = False) -> Array:
        """From each stage's `size` entries, or the one number that they all are."""
        if self.count == 1 and np.ndim(block := source(0)):
            return block
        lazy = BlockVector([size] * self.count, source)
        if self.is_long or (self.uses_blocks and not costly):
            return cast(Array, lazy)
        return self.holding(dense(lazy).reshape(self.count, size))

    def holding(self, rows: Array) -> Array:
        """From a row for each stage, which nobody may change afterwards."""
        return (
            self.of(rows.shape[1], lambda stage: np.asarray(rows[stage], float)) if self.uses_blocks else rows.ravel()
        )

    def combining(self, weights: Array, basis: Basis) -> Array:
        """From each stage's `weights` of a basis."""
        if not self.is_long:
            return self.holding(basis.combined(weights))
        group = lru_cache(1)(lambda number: basis.combined(weights[number * GROUP :][:GROUP]))
        return self.of(basis.size, lambda stage: group(stage // GROUP)[stage % GROUP] if len(basis) else 0.0)

    def against(self, values: Array, basis: Basis) -> Array:
        """Each stage's products with the rows of a `basis`."""
        rows, groups = self.rows(values), np.split(np.arange(self.count), range(GROUP, self.count, GROUP))
        return np.vstack([basis.against(np.array([rows[stage] for stage in group])) for group in groups])

    def rows(self, values: Array) -> Array:
        """One for each stage. Those of a stream can only be read, and one by one."""
        if isinstance(values, BlockVector):
            return cast(Array, _Rows(values))
        return values.reshape(self.count, len(values) // self.count)


class _Rows:
    def __init__(self, values: BlockVector) -> None:
        self.values, self.row = values, lru_cache(NEIGHBOURS)(values.block)

    def __getitem__(self, stage: int) -> Array:
        return self.row(int(stage))

    def __iter__(self) -> Iterator[Array]:
        return self.values.blocks()

    def ravel(self) -> BlockVector:
        return self.values

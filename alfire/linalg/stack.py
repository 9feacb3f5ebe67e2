"""Builds and splits stacked vectors, which hold the nodal values of one stage after the other."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np

from alfire.linalg.basis import Basis
from alfire.support.parallel import Array
from alfire.support.vectors import BlockVector, Source, Vector, dense

# A vector that is costly to recompute is stored in full, in double precision, up to this many entries on all ranks.
LONG = 1.6e7
STAGES_PER_PASS = 24  # stages computed in one pass over a basis; with fewer, memory bandwidth limits the pass
# Small stages share a block of about this many entries. With fewer, Python's overhead exceeds the arithmetic.
BLOCK_ENTRIES = 16384
MIN_BLOCKS = 3  # a vector of one block would turn into an array when it is sliced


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

    @cached_property
    def stages_per_block(self) -> int:
        """The number of stages in each block of a BlockVector. The last block may have fewer."""
        return max(min(BLOCK_ENTRIES // max(self.vertices, 1), self.count // MIN_BLOCKS), 1)

    @cached_property
    def _runs(self) -> list[slice]:
        """The stages of each block."""
        return [slice(*ends) for ends in pairwise([*range(0, self.count, self.stages_per_block), self.count])]

    def from_runs(self, size: int, rows: Callable[[slice], Array]) -> Vector:
        """Return the stacked vector that has `rows(stages)` in any slice of stages: `size` local entries for each."""
        if not self.uses_blocks:
            return rows(slice(0, self.count)).ravel()
        return BlockVector(self._block_sizes(size), lambda number: rows(self._runs[number]).ravel())

    def _block_sizes(self, size: int) -> list[int]:
        return [size * (stages.stop - stages.start) for stages in self._runs]

    def from_stages(self, size: int, source: Source, *, costly: bool = False) -> Vector:
        """Return the stacked vector whose stage `s` is `source(s)`: `size` local entries, or one number for them all.

        A `costly` source is evaluated once and stored, unless the stack `is_long`.
        """
        if self.count == 1 and np.ndim(block := source(0)):
            return block
        by_stage = BlockVector([size] * self.count, source)
        if not self.uses_blocks or (costly and not self.is_long):
            return self.from_rows(dense(by_stage).reshape(self.count, size))
        if self.stages_per_block == 1:
            return by_stage

        @lru_cache(1)
        def joined(number: int) -> Array:
            stages = range(self.count)[self._runs[number]]
            return dense(BlockVector([size] * len(stages), lambda position: source(stages[position])))

        return BlockVector(self._block_sizes(size), joined)

    def from_rows(self, rows: Array) -> Vector:
        """Return a stacked vector that views `rows`, one for each stage. The caller must not change them afterwards.

        Rows in single precision are read in double.
        """
        kind = float if rows.dtype == np.float32 else None
        return self.from_runs(rows.shape[1], lambda stages: np.asarray(rows[stages], kind))

    def repeated(self, values: Array) -> Vector:
        """Return the stacked vector that has the same local `values` in every stage."""
        if not self.uses_blocks:
            return values if self.count == 1 else np.tile(values, self.count)
        rows = values[None] if self.stages_per_block == 1 else np.tile(values, (self.stages_per_block, 1))
        return self.from_runs(len(values), lambda stages: rows[: stages.stop - stages.start])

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
            return StageRows(values, self)
        return values.reshape(self.count, len(values) // self.count)


class StageRows:
    """A read-only view of a BlockVector's stages as rows. The vector must have the blocks that its `stack` makes."""

    def __init__(self, values: BlockVector, stack: Stack) -> None:
        assert len(values.sizes) == -(-stack.count // stack.stages_per_block)
        self.values, self.stack, self.size = values, stack, len(values) // stack.count

    def __getitem__(self, stage: int) -> Array:
        number, position = divmod(int(stage), self.stack.stages_per_block)
        return self.values.kept_block(number)[position * self.size : (position + 1) * self.size]

    def __iter__(self) -> Iterator[Array]:
        return map(self.__getitem__, range(self.stack.count))

    def ravel(self) -> BlockVector:
        return self.values

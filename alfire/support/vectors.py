"""Lazily evaluated vectors over all stages that are too long to store, and functions that take both those and arrays.

A `BlockVector` has a block for each stage or run of small stages, computed when it is read. It is immutable: there are
no views and no writes, and `v += w` binds a new vector, as it does for a number. Its interface is small:

- the arithmetic operators and NumPy's elementwise functions, such as `np.abs` and `np.maximum`;
- the reductions `sum`, `max`, `min`, `any`, `all` and `argmax`, and `@` with a vector or a dense matrix;
- reading by an index;
- the functions of this module.

Any other use raises a TypeError. A BlockVector is never converted to an array, except by `dense`.

Computing a block may be collective, as a product with a matrix is. So a reduction reads every block, in order.
Reading by a list of positions, and `product`, read only the blocks that they meet, which differ between the ranks. So
they need a vector whose blocks each rank computes by itself.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any, NoReturn, TypeAlias

import numpy as np
import scipy.sparse as sp

Array: TypeAlias = np.ndarray
# Maps a block's index to its entries, or to a scalar if all are equal. The result must never be written to.
Source = Callable[[int], Any]
# `elementwise` processes this many entries of an array at a time, so that its temporaries stay in the cache.
CHUNK = 16384
KEPT_BLOCKS = 3  # the time derivative in one stage involves this many states


def _operator(function: Callable[..., Any], *, reflected: bool = False) -> Callable[..., "BlockVector"]:
    """Return the method of an operator that applies `function` to each entry."""
    return lambda *operands: _mapped(function, *(operands[::-1] if reflected else operands))


class BlockVector:
    """An immutable vector whose blocks are computed on demand.

    Attributes:
        sizes: the local length of each block.
        source: computes a block from its index.
        edges: the position at which each block starts, followed by `size`.
        size: the total local length.
    """

    def __init__(self, sizes: Sequence[int] | Array, source: Source) -> None:
        self.sizes, self.source = np.array(sizes, int), source
        self.edges = np.append(0, np.cumsum(self.sizes))
        self.size = int(self.edges[-1])
        self._kept: dict[int, Array] = {}

    def __len__(self) -> int:
        return self.size

    def block(self, number: int) -> Array:
        """Compute one block, as a read-only array."""
        if not np.ndim(entries := self._read(number)):
            return np.broadcast_to(entries, self.sizes[number])
        view = entries.view()  # `broadcast_to` takes longer than most blocks do
        view.flags.writeable = False
        return view

    def kept_block(self, number: int) -> Array:
        """Return a `block`, which is computed only if it is not among the last few that this method has computed."""
        if number not in self._kept:
            self._kept = dict([*self._kept.items(), (number, self.block(number))][-KEPT_BLOCKS:])
        return self._kept[number]

    def blocks(self) -> Iterator[Array]:
        """Compute the blocks, one after the other."""
        return map(self.block, range(len(self.sizes)))

    def _read(self, number: int) -> Any:
        """Compute one block as `source` returns it: an array, or a scalar for a constant block."""
        with np.errstate(all="ignore"):  # deferred arithmetic runs outside the `errstate` in which it was written
            return self.source(number)

    @property
    def dtype(self) -> np.dtype:
        """The data type of the entries. Finding it computes the first block."""
        return np.result_type(self._read(0))

    __add__, __radd__ = _operator(operator.add), _operator(operator.add, reflected=True)
    __sub__, __rsub__ = _operator(operator.sub), _operator(operator.sub, reflected=True)
    __mul__, __rmul__ = _operator(operator.mul), _operator(operator.mul, reflected=True)
    __truediv__, __rtruediv__ = _operator(np.divide), _operator(np.divide, reflected=True)
    __and__ = __rand__ = _operator(np.logical_and)
    __or__ = __ror__ = _operator(np.logical_or)
    __pow__, __neg__, __invert__ = _operator(operator.pow), _operator(operator.neg), _operator(np.logical_not)
    __lt__, __le__, __gt__, __ge__ = map(_operator, (np.less, np.less_equal, np.greater, np.greater_equal))
    __eq__, __ne__ = _operator(np.equal), _operator(np.not_equal)  # type: ignore[assignment]

    def __matmul__(self, other: "Vector") -> Any:
        if isinstance(other, np.ndarray) and other.ndim == 2:
            return sum(block @ other[first : first + len(block)] for first, block in zip(self.edges, self.blocks()))
        return (self * other).sum()

    def __array_ufunc__(self, function: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        """Apply a NumPy ufunc lazily. This also handles `array + vector` and the other operators of an array."""
        if method != "__call__" or options:
            return NotImplemented
        if function is np.matmul:
            return self @ (operands[1] if operands[0] is self else operands[0].T)
        return _mapped(function, *operands)

    def _raise_not_an_array(self, *arguments: Any, **options: Any) -> NoReturn:
        raise TypeError("a BlockVector is no array; use the functions of alfire.support.vectors")

    __array__ = __array_function__ = __bool__ = __iter__ = _raise_not_an_array

    def _reduced(self, function: np.ufunc, initial: Any) -> Any:
        """Reduce the local entries with the ufunc `function`, block by block."""
        partial_results = [initial]
        for number, size in enumerate(self.sizes):
            if np.ndim(block := self._read(number)):
                partial_results.append(function.reduce(block, initial=initial))
            elif size:
                partial_results.append(block * size if function is np.add else block)
        return function.reduce(partial_results)

    def sum(self) -> Any:
        return self._reduced(np.add, 0)

    def max(self, initial: float = -np.inf) -> Any:
        return self._reduced(np.maximum, initial)

    def min(self, initial: float = np.inf) -> Any:
        return self._reduced(np.minimum, initial)

    def any(self) -> Any:
        return self._reduced(np.logical_or, False)

    def all(self) -> Any:
        return self._reduced(np.logical_and, True)

    def argmax(self) -> int:
        block_maxima = [
            (block.argmax() + first, block.max()) for first, block in zip(self.edges, self.blocks()) if len(block)
        ]
        return int(block_maxima[np.argmax([value for _, value in block_maxima])][0])

    def __getitem__(self, index: Any) -> Any:
        """Return the selected entries, never as a writable view.

        A mask, a slice across blocks, or a BlockVector of increasing positions gives a BlockVector. An array of
        positions, or a slice that has a step or lies within one block, is evaluated at once, into a read-only array.
        """
        if _is_position_list(self, index):
            groups = _group_positions(self, index)
            parts = [self.block(number)[at] for number, (_, at) in groups.items()] or [np.zeros(0, self.dtype)]
            entries = np.empty_like(values := np.concatenate(parts))
            entries[np.concatenate([np.zeros(0, int), *(order for order, _ in groups.values())])] = values
            return entries[0] if isinstance(index, int | np.integer) else np.broadcast_to(entries, entries.shape)
        sizes, positions = _by_block(self, index)

        def taken(number: int) -> Any:
            block = self.source(number)
            return block[positions(number)] if np.ndim(block) and sizes[number] < self.sizes[number] else block

        if not isinstance(index, slice) or index == slice(None):
            return BlockVector(sizes, taken)
        if len(touched := np.flatnonzero(sizes)) <= 1:
            return self.block(touched[0])[positions(touched[0])] if len(touched) else np.zeros(0)
        return BlockVector(sizes[touched[0] : touched[-1] + 1], lambda number: taken(touched[0] + number))


Vector: TypeAlias = Array | BlockVector


def _is_position_list(vector: BlockVector, index: Any) -> bool:
    """Return whether an index is a plain list of positions, which `_by_block` does not take."""
    if isinstance(index, slice):
        return index.step is not None
    has_same_blocks = isinstance(index, BlockVector) and len(index.sizes) == len(vector.sizes)
    return not (has_same_blocks or (_is_vector(index) and index.dtype == bool))


def _group_positions(vector: BlockVector, index: Any) -> dict[int, tuple[Array, Array]]:
    """Group a list of positions by block.

    Returns:
        For each block that contains any: their indices in the list, and their positions within the block.
    """
    index = np.arange(*index.indices(vector.size)) if isinstance(index, slice) else np.ravel(dense(index)).astype(int)
    index = np.where(index < 0, index + vector.size, index)
    if len(index) and not 0 <= index.min() <= index.max() < vector.size:
        raise IndexError(f"an index lies outside the {vector.size} entries")
    numbers = np.searchsorted(vector.edges, index, "right") - 1
    order = np.argsort(numbers, kind="stable")
    touched, firsts = np.unique(numbers[order], return_index=True)
    return {int(n): (part, index[part] - vector.edges[n]) for n, part in zip(touched, np.split(order, firsts[1:]))}


def _by_block(vector: BlockVector, index: Any) -> tuple[Array, Source]:
    """Split a slice, a mask or a BlockVector of increasing positions by block.

    Returns:
        The number of entries selected in each block, and a function that gives each block's local index.
    """
    edges = vector.edges
    if isinstance(index, slice):
        start, stop = np.clip(np.array(index.indices(vector.size)[:2])[:, None] - edges[:-1], 0, vector.sizes)
        return np.maximum(stop - start, 0), lambda number: slice(start[number], stop[number])
    if index.dtype == bool:
        mask = BlockVector(vector.sizes, _aligned(index, edges))
        return np.array([np.count_nonzero(block) for block in mask.blocks()]), mask.block

    def positions(number: int) -> Array:
        local = index.block(number) - edges[number]
        if len(local) and not 0 <= local[0] <= local[-1] < vector.sizes[number]:
            raise IndexError("a block of the index points into another")
        return local

    return index.sizes, positions


def _is_vector(values: Any) -> bool:
    return isinstance(values, BlockVector) or (isinstance(values, np.ndarray) and values.ndim == 1)


def _has_blocks(*operands: Any) -> bool:
    return any(isinstance(operand, BlockVector) for operand in operands)


def _aligned(values: Any, edges: Array) -> Source:
    """Return a block source for a scalar or for a snapshot of a vector, with blocks that start at `edges`."""
    if not _is_vector(values):
        if np.ndim(values):
            raise TypeError("a BlockVector goes only with vectors and numbers")
        return lambda _: values
    if len(values) != edges[-1]:
        raise ValueError(f"{len(values)} entries do not go with {edges[-1]}")
    if isinstance(values, BlockVector) and np.array_equal(values.edges, edges):
        return values.source
    snapshot = values.copy() if isinstance(values, np.ndarray) and values.flags.writeable else values
    return lambda number: dense(snapshot[edges[number] : edges[number + 1]])


def _mapped(function: Callable[..., Any], *operands: Any) -> BlockVector:
    """Return the lazy elementwise `function(*operands)`, with the blocks of the first BlockVector among them."""
    first = next(operand for operand in operands if isinstance(operand, BlockVector))
    sources = [_aligned(operand, first.edges) for operand in operands]
    return BlockVector(first.sizes, lambda number: function(*[source(number) for source in sources]))


def dense(vector: Any, dtype: Any = None, *, copy: bool = False) -> Array:
    """Return a vector as one array, at its full memory cost. An array is copied only for `copy` or a new `dtype`."""
    if not isinstance(vector, BlockVector):
        return np.array(vector, dtype, copy=copy or None)
    array = np.empty(0)
    with np.errstate(all="ignore"):
        for number, (first, end) in enumerate(pairwise(vector.edges.tolist())):
            entries = vector.source(number)
            array = array if number else np.empty(vector.size, dtype or np.result_type(entries))
            array[first:end] = entries
    return array


def where(condition: Any, yes: Any, no: Any) -> Any:
    """Return `np.where(condition, yes, no)`."""
    return _mapped(np.where, condition, yes, no) if _has_blocks(condition, yes, no) else np.where(condition, yes, no)


def clip(vector: Any, lower: Any, upper: Any) -> Any:
    """Return `np.clip(vector, lower, upper)`."""
    return (
        _mapped(np.clip, vector, lower, upper) if _has_blocks(vector, lower, upper) else np.clip(vector, lower, upper)
    )


def elementwise(function: Callable[..., Array], *vectors: Vector) -> Any:
    """Return `function(*vectors)` for an elementwise function, which is called on chunks or blocks."""
    if _has_blocks(*vectors):
        return _mapped(function, *vectors)
    result = np.empty(len(vectors[0]))
    for part in (slice(first, first + CHUNK) for first in range(0, len(result), CHUNK)):
        result[part] = function(*(vector[part] for vector in vectors))
    return result


def zeros_like(vector: Vector, dtype: Any = None) -> Any:
    """Return a new vector of zeros with the same length and blocks."""
    if not isinstance(vector, BlockVector):
        return np.zeros_like(vector, dtype)
    zero = np.dtype(dtype or vector.dtype).type(0)
    return BlockVector(vector.sizes, lambda _: zero)


def copy_of(vector: Vector) -> Any:
    """Return a copy that `put` and `+=` may change without affecting `vector`. A BlockVector needs no copy."""
    return vector if isinstance(vector, BlockVector) else vector.copy()


def concatenate(parts: Sequence[Vector]) -> Any:
    """Concatenate the parts. If any is a BlockVector then so is the result, and each array becomes one block."""
    if not _has_blocks(*parts):
        return np.concatenate(parts)
    vectors = [p if isinstance(p, BlockVector) else BlockVector([len(p)], [np.array(p)].__getitem__) for p in parts]
    blocks = [(vector.source, number) for vector in vectors for number in range(len(vector.sizes))]
    return BlockVector(np.concatenate([vector.sizes for vector in vectors]), lambda n: blocks[n][0](blocks[n][1]))


def flatnonzero(mask: Vector) -> Any:
    """Return the positions at which a mask is true."""
    if not isinstance(mask, BlockVector):
        return np.flatnonzero(mask)
    sizes = [np.count_nonzero(block) for block in mask.blocks()]
    return BlockVector(sizes, lambda number: mask.edges[number] + np.flatnonzero(mask.block(number)))


def take(vector: Vector, positions: Vector) -> Any:
    """Return `vector[positions]`, also where an array is indexed by a BlockVector."""
    if isinstance(positions, BlockVector) and not isinstance(vector, BlockVector):
        kept = vector.copy() if vector.flags.writeable else vector
        return BlockVector(positions.sizes, lambda number: kept[positions.block(number)])
    return vector[positions]


def _writable(block: Array, entries: Any) -> Array:
    """Return a copy of a block, in a type that can hold the new `entries` too."""
    return np.array(block, np.result_type(block, entries))


def put(vector: Vector, index: Any, values: Any) -> Any:
    """Return the vector with `values` at `index`. Use only the result: an array is changed in place, to save a copy."""
    if not isinstance(vector, BlockVector):
        vector[dense(index) if _has_blocks(index) else index] = dense(values)
        return vector
    if _is_position_list(vector, index):
        groups, given = _group_positions(vector, index), dense(values, copy=True)

        def changed(number: int) -> Any:
            if number not in groups:
                return vector.source(number)
            block, (order, at) = _writable(vector.block(number), given), groups[number]
            block[at] = given[order] if given.ndim else given
            return block

        return BlockVector(vector.sizes, changed)
    if not isinstance(index, slice) and index.dtype == bool and not _is_vector(values):
        return where(index, values, vector)  # this saves the pass that counts the mask
    sizes, positions = _by_block(vector, index)
    new = _aligned(values, np.append(0, np.cumsum(sizes)))

    def merged(number: int) -> Any:
        if sizes[number] in (0, vector.sizes[number]):
            return new(number) if sizes[number] == vector.sizes[number] else vector.source(number)
        block = _writable(vector.block(number), entries := new(number))
        block[positions(number)] = entries
        return block

    return BlockVector(vector.sizes, merged)


def add_at(vector: Vector, index: Any, values: Any) -> Any:
    """Return the vector with `values` added at the distinct positions `index`. Use only the result, as with `put`."""
    if _has_blocks(vector, index, values):
        return put(vector, index, vector[index] + values)
    vector[index] += values  # type: ignore[index]
    return vector


def product(rows: sp.csr_matrix, vector: Vector) -> Array:
    """Return `rows @ vector`. Only those blocks of a BlockVector are computed in which `rows` has entries."""
    if not isinstance(vector, BlockVector):
        return rows @ vector
    terms = rows.data * vector[rows.indices]
    return np.bincount(np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr)), terms, rows.shape[0]).astype(float)


def extremes(vector: Vector) -> Array:
    """Return the local minimum and maximum, from one pass. For an empty vector the result is empty."""
    parts = vector.blocks() if isinstance(vector, BlockVector) else [vector]
    ends = np.array([(part.min(), part.max()) for part in parts if len(part)])
    return np.array([ends.min(), ends.max()]) if len(ends) else ends


def compact(vector: Vector) -> Any:
    """Return a constant vector in a read-only form that stores one number, and any other vector unchanged."""
    if not len(vector) or not (vector == (first := vector[0])).all():
        return vector
    return (
        BlockVector(vector.sizes, lambda _: first)
        if isinstance(vector, BlockVector)
        else np.broadcast_to(first, len(vector))
    )

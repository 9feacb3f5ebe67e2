"""Long vectors that are never held whole. Their blocks are computed as they are read.

Arithmetic, indexing and reductions work as NumPy's do, so the solver need not know which kind of vector it has. Any
other function gets the whole vector: that is right too, but takes the memory.

A block may need all ranks, as a product with a matrix does. So a reduction reads every block, in order, and what is
read never depends on a rank's own values.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, cast

import numpy as np
import scipy.sparse as sp
from numpy.lib.mixins import NDArrayOperatorsMixin

from alfire.support.parallel import Array

# A block by its number. One number stands for a block in which all are the same. Nobody may write into a block.
Source = Callable[[int], Any]
CHUNK = 16384  # entries of a whole vector at a time, whose temporaries then stay in the cache


class Stream(NDArrayOperatorsMixin):
    """A change in place gives it another `source`. What was made from it before keeps the old one."""

    ndim = 1

    def __init__(self, sizes: Sequence[int] | Array, source: Source) -> None:
        self.sizes, self.source = np.array(sizes, int), source
        self.edges = np.append(0, np.cumsum(self.sizes))
        self.size = int(self.edges[-1])
        self.shape = (self.size,)

    def __len__(self) -> int:
        return self.size

    def __bool__(self) -> bool:
        raise ValueError("a vector is neither true nor false")

    def _read(self, number: int) -> Any:
        """The arithmetic is done far from where it was written, and so outside its `np.errstate`."""
        with np.errstate(all="ignore"):
            return self.source(number)

    def block(self, number: int) -> Array:
        return np.broadcast_to(self._read(number), self.sizes[number])

    def blocks(self) -> Iterator[Array]:
        return map(self.block, range(len(self.sizes)))

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self._read(0))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        """Unless a `copy` is asked for, it is read-only: a change of it would be lost."""
        whole = np.empty(0)
        for number, block in enumerate(self.blocks()):
            whole = whole if number else np.empty(self.size, dtype or block.dtype)
            whole[self.edges[number] : self.edges[number + 1]] = block
        whole.flags.writeable = bool(copy)
        return whole

    def __iter__(self) -> Iterator[Any]:
        return iter(np.asarray(self))

    def reshape(self, *shape: Any) -> Array:
        return np.asarray(self).reshape(*shape)

    def ravel(self) -> "Stream":
        return self

    def copy(self) -> "Stream":
        return Stream(self.sizes, self.source)

    def _reduced(self, how: np.ufunc, initial: Any) -> Any:
        found = [initial]
        for number, size in enumerate(self.sizes):
            if np.ndim(block := self._read(number)):
                found.append(how.reduce(block, initial=initial))
            elif size:
                found.append(block * size if how is np.add else block)
        return how.reduce(found)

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
        best = [(own.argmax() + first, own.max()) for first, own in zip(self.edges, self.blocks()) if len(own)]
        return int(best[np.argmax([value for _, value in best])][0])

    def __matmul__(self, other: Any) -> Any:
        return (self * other).sum() if _is_vector(other) else np.asarray(self) @ other

    def __array_ufunc__(self, how: np.ufunc, method: str, *inputs: Any, out: Any = None, **options: Any) -> Any:
        if method != "__call__" or options or not all(_is_vector(own) or np.ndim(own) == 0 for own in inputs):
            return getattr(how, method)(*_whole(inputs), **options, **({"out": _whole(out)} if out else {}))
        if how is np.matmul:
            return (inputs[0] * inputs[1]).sum()
        found = _mapped(how, *inputs)
        if out:
            out[0][:] = found
        return out[0] if out else found

    def __array_function__(self, function: Callable[..., Any], _: Any, inputs: Any, options: Any) -> Any:
        if function in FUNCTIONS:
            return FUNCTIONS[function](*inputs, **options)
        return function(*_whole(inputs), **options)

    def _places(self, index: Any) -> tuple[Array, Source]:
        """How many entries an index takes from each block, and which.

        It is a slice, a mask, or a stream of rising numbers with a block for each of these.
        """
        edges = self.edges
        if isinstance(index, slice):
            start, stop = np.clip(np.array(index.indices(self.size)[:2])[:, None] - edges[:-1], 0, self.sizes)
            return np.maximum(stop - start, 0), lambda n: slice(start[n], stop[n])
        if index.dtype == bool:
            mask = Stream(self.sizes, _aligned(index, edges))
            return np.array([np.count_nonzero(own) for own in mask.blocks()]), mask.block
        index = index.copy()

        def own(number: int) -> Array:
            found = index.block(number) - edges[number]
            if len(found) and not 0 <= found[0] <= found[-1] < edges[number + 1] - edges[number]:
                raise IndexError("a block of the index points into another")
            return found

        return index.sizes, own

    def _is_listed(self, index: Any) -> bool:
        """Whether an index is none that `_places` takes."""
        if isinstance(index, slice):
            return index.step is not None
        streamed = isinstance(index, Stream) and len(index.sizes) == len(self.sizes)
        return not (streamed or (_is_vector(index) and index.dtype == bool))

    def _listed(self, index: Any) -> dict[int, tuple[Array, Array]]:
        """For each block that it meets: which of the index's entries lie there, and where."""
        index = np.arange(*index.indices(self.size)) if isinstance(index, slice) else np.ravel(np.asarray(index, int))
        index = np.where(index < 0, index + self.size, index)
        if len(index) and not 0 <= index.min() <= index.max() < self.size:
            raise IndexError(f"an index lies outside the {self.size} entries")
        numbers = np.searchsorted(self.edges, index, "right") - 1
        order = np.argsort(numbers, kind="stable")
        met, firsts = np.unique(numbers[order], return_index=True)
        return {int(n): (own, index[own] - self.edges[n]) for n, own in zip(met, np.split(order, firsts[1:]))}

    def __getitem__(self, index: Any) -> Any:
        """A list of entries, and a slice within one block, are read at once."""
        if self._is_listed(index):
            listed = self._listed(index)
            parts = [self.block(number)[at] for number, (_, at) in listed.items()] or [np.zeros(0, self.dtype)]
            found = np.empty_like(values := np.concatenate(parts))
            found[np.concatenate([np.zeros(0, int), *(own for own, _ in listed.values())])] = values
            return found[0] if isinstance(index, (int, np.integer)) else found
        (sizes, places), source, whole = self._places(index), self.source, self.sizes

        def taken(number: int) -> Any:
            block = source(number)
            return block[places(number)] if np.ndim(block) and sizes[number] < whole[number] else block

        if not isinstance(index, slice) or index == slice(None):
            return Stream(sizes, taken)
        if len(met := np.flatnonzero(sizes)) <= 1:
            return np.array(self.block(met[0])[places(met[0])]) if len(met) else np.zeros(0)
        return Stream(sizes[met[0] : met[-1] + 1], lambda number: taken(met[0] + number))

    def __setitem__(self, index: Any, values: Any) -> None:
        old, whole = self.source, self.sizes
        if self._is_listed(index):
            listed, given = self._listed(index), np.array(values)
            sizes = np.array([len(listed[n][0]) if n in listed else 0 for n in range(len(whole))])
            places: Source = lambda n: listed[n][1]  # noqa: E731
            new: Source = lambda n: given[listed[n][0]] if given.ndim else given  # noqa: E731
            whole_blocks = np.zeros(len(whole), bool)
        elif not isinstance(index, slice) and index.dtype == bool and np.ndim(values) == 0:
            self.source = _mapped(np.where, index, values, self).source  # without a pass that counts
            return
        else:
            sizes, places = self._places(index)
            new, whole_blocks = _aligned(values, np.append(0, np.cumsum(sizes))), sizes == whole

        def changed(number: int) -> Any:
            if whole_blocks[number]:
                return new(number)
            if not sizes[number]:
                return old(number)
            block = np.array(np.broadcast_to(old(number), whole[number]))
            block[places(number)] = new(number)
            return block

        self.source = changed


def _is_vector(values: Any) -> bool:
    return isinstance(values, (Stream, np.ndarray)) and values.ndim == 1


def _whole(inputs: Any) -> Any:
    if isinstance(inputs, (list, tuple)):
        return type(inputs)(map(_whole, inputs))
    return np.asarray(inputs) if isinstance(inputs, Stream) else inputs


def _aligned(values: Any, edges: Array) -> Source:
    """A vector as it is now, or a number, in the blocks between these edges."""
    if not _is_vector(values):
        return lambda _: values
    if len(values) != edges[-1]:
        raise ValueError(f"{len(values)} entries do not go with {edges[-1]}")
    if isinstance(values, Stream) and np.array_equal(values.edges, edges):
        return values.source
    kept = values if isinstance(values, np.ndarray) and not values.flags.writeable else values.copy()
    return lambda number: np.asarray(kept[edges[number] : edges[number + 1]])


def _mapped(function: Callable[..., Any], *inputs: Any, **options: Any) -> Stream:
    first = next(own for own in inputs if isinstance(own, Stream))
    sources = [_aligned(own, first.edges) for own in inputs]
    return Stream(first.sizes, lambda number: function(*[source(number) for source in sources], **options))


def _joined(parts: Sequence[Any]) -> Stream:
    parts = [own.copy() if isinstance(own, Stream) else _single(np.array(own)) for own in parts]
    places = [(own.source, number) for own in parts for number in range(len(own.sizes))]
    return Stream(np.concatenate([own.sizes for own in parts]), lambda n: places[n][0](places[n][1]))


def _single(values: Array) -> Stream:
    return Stream([len(values)], lambda _: values)


def _flagged(mask: Stream) -> Stream:
    mask = mask.copy()
    sizes = [np.count_nonzero(own) for own in mask.blocks()]
    return Stream(sizes, lambda number: mask.edges[number] + np.flatnonzero(mask.block(number)))


def _zeros(model: Stream, dtype: Any = None) -> Stream:
    zero = np.dtype(dtype or model.dtype).type(0)
    return Stream(model.sizes, lambda _: zero)


FUNCTIONS: dict[Callable[..., Any], Callable[..., Any]] = {
    **{function: partial(_mapped, function) for function in (np.where, np.clip, np.nan_to_num)},
    **{getattr(np, name): getattr(Stream, name) for name in ("sum", "max", "min", "any", "all", "argmax")},
    np.ndim: lambda _: 1,
    np.concatenate: _joined,
    np.append: lambda *parts: _joined(parts),
    np.flatnonzero: _flagged,
    np.zeros_like: _zeros,
}


def stream(sizes: Sequence[int] | Array, source: Source) -> Array:
    """For code that is written for NumPy's arrays."""
    return cast(Array, Stream(sizes, source))


def pointwise(function: Callable[..., Array], *vectors: Array) -> Array:
    """`function(*vectors)`, a piece at a time."""
    if any(isinstance(own, Stream) for own in vectors):
        return cast(Array, _mapped(function, *vectors))
    found = np.empty(len(vectors[0]))
    for part in (slice(first, first + CHUNK) for first in range(0, len(found), CHUNK)):
        found[part] = function(*(own[part] for own in vectors))
    return found


def product(rows: sp.csr_matrix, vector: Array) -> Array:
    """`rows @ vector`. Of a stream, it reads only the entries that they meet."""
    if not isinstance(vector, Stream):
        return rows @ vector
    terms = rows.data * vector[rows.indices]
    return np.bincount(np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr)), terms, rows.shape[0]).astype(float)


def extremes(values: Array) -> Array:
    """The least and the greatest, in one pass. None of an empty vector."""
    parts = values.blocks() if isinstance(values, Stream) else [values]
    ends = np.array([(own.min(), own.max()) for own in parts if len(own)])
    return np.array([ends.min(), ends.max()]) if len(ends) else ends

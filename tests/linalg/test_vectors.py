"""A block vector against the NumPy array that it stands for."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from alfire.support import vectors
from alfire.support.vectors import BlockVector, dense


@st.composite
def twins(draw):
    """Two arrays with the same blocks, of which some are empty and some hold one number."""
    sizes, rng = draw(st.lists(st.integers(0, 4), min_size=1, max_size=5)), np.random.default_rng(draw(st.integers(0)))
    pair = [
        BlockVector(sizes, [rng.normal(size=size if rng.random() < 0.7 else None) for size in sizes].__getitem__)
        for _ in range(2)
    ]
    return pair, [np.concatenate([np.broadcast_to(v.source(n), s) for n, s in enumerate(sizes)]) for v in pair]


def changed(a, index, values):
    before = a * 2
    return vectors.concatenate([vectors.put(vectors.copy_of(a), index, values), before, np.ones(1)])


def accumulated(a, b):
    """An earlier result does not change with its operands."""
    a, plain = vectors.copy_of(a), dense(b, copy=True)
    earlier = a + plain
    plain += 1
    a = vectors.add_at(a, slice(1, None), b[1:])
    a /= 2
    return vectors.concatenate([np.abs(a), earlier])


def picked(a):
    return np.arange(len(a))[::-2]


EXPRESSIONS = {
    "arithmetic": lambda a, b: vectors.where(a > 0, a * b - 1, vectors.clip(b, -0.5, a)) ** 2 + vectors.zeros_like(a),
    "reductions": lambda a, b: [a @ b, (a > 0).sum(), a.max(initial=0), (a > 1).any(), (a > -1).all(), b.sum()],
    "the greatest": lambda a, b: [a.argmax(), a[-1], *vectors.extremes(a)] if len(a) else vectors.extremes(a),
    "a mask": lambda a, b: a[b > 0] * dense(b)[dense(b) > 0],
    "its positions": lambda a, b: a[vectors.flatnonzero(b > 0)] - b[b > 0],
    "an array at its positions": lambda a, b: vectors.take(dense(a), vectors.flatnonzero(b > 0)),
    "dense products": lambda a, b: a @ np.outer(dense(b), [1, 2]) + np.outer([3, 4], dense(a)) @ b,
    "a list": lambda a, b: a[picked(a)],
    "slices": lambda a, b: a[1:] + b[:-1],
    "a change by a mask": lambda a, b: changed(a, b > 0, 7.0) + changed(a, b < 0, b[b < 0]),
    "a change at positions": lambda a, b: changed(a, vectors.flatnonzero(b > 0), b[b > 0]),
    "a change by a list": lambda a, b: changed(a, picked(a), dense(b)[picked(a)]),
    "sums": accumulated,
    "a sparse product": lambda a, b: vectors.product(sp.csr_matrix(np.tril(np.ones((3, len(a))), 1)), a),
    "a function in pieces": lambda a, b: vectors.elementwise(np.hypot, a, b),
    "compacted": lambda a, b: vectors.compact(a) + vectors.compact(0 * b + 2),
}


@pytest.mark.parametrize("name", EXPRESSIONS)
@given(twins())
def test_a_block_vector_computes_what_an_array_does(name, pair):
    found, expected = (dense(EXPRESSIONS[name](*operands), float) for operands in pair)
    assert found.shape == expected.shape and np.allclose(found, expected, rtol=1e-13, atol=1e-13)


def test_no_write_is_lost():
    values = BlockVector([3, 3], lambda _: np.ones(3))
    with pytest.raises(TypeError):
        values[1] = 0.5
    with pytest.raises(ValueError, match="read-only"):
        values[:2][0] = 0.5
    flags = vectors.put(vectors.zeros_like(values), slice(3), 1)
    assert dense(vectors.put(flags, np.array([1]), 0.5)).tolist() == [1, 0.5, 1, 0, 0, 0]


@pytest.mark.parametrize("use", [np.asarray, np.cumsum, list, bool, lambda values: np.where(values > 0, 1, 0)])
def test_it_never_turns_into_an_array_by_itself(use):
    with pytest.raises(TypeError, match="no array"):
        use(BlockVector([2, 2], lambda _: np.ones(2)))


def test_what_does_not_fit_is_refused():
    values = BlockVector([2, 2], lambda _: np.ones(2))
    with pytest.raises(IndexError):
        values[np.array([4])]
    with pytest.raises(IndexError):
        values[BlockVector([1, 1], lambda _: np.array([0]))].sum()
    with pytest.raises(ValueError, match="do not go with"):
        values + np.ones(3)

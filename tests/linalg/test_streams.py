"""A stream against the NumPy array that it stands for."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from alfire.support.streams import Stream, extremes, pointwise, product


@st.composite
def twins(draw):
    """Two arrays with the same blocks, of which some are empty and some hold one number."""
    sizes, rng = draw(st.lists(st.integers(0, 4), min_size=1, max_size=5)), np.random.default_rng(draw(st.integers(0)))
    streams = [
        Stream(sizes, [rng.normal(size=size if rng.random() < 0.7 else None) for size in sizes].__getitem__)
        for _ in range(2)
    ]
    return streams, [
        np.concatenate([np.broadcast_to(own.source(n), s) for n, s in enumerate(sizes)]) for own in streams
    ]


def changed(a, index, values):
    before, a = a * 2, a.copy()
    a[index] = values
    return np.concatenate([a, before, [1.0]])


def in_place(a, b):
    a, plain = a.copy(), np.array(b)
    earlier = a + plain
    plain += 1
    a[1:] += b[1:]
    a /= 2
    return np.append(np.abs(a, out=a), earlier)


def picked(a):
    return np.arange(len(a))[::-2]


EXPRESSIONS = {
    "arithmetic": lambda a, b: np.where(a > 0, a * b - 1, np.clip(b, -0.5, a)) ** 2 + np.zeros_like(a),
    "reductions": lambda a, b: [a @ b, np.sum(a > 0), np.max(a, initial=0), np.any(a > 1), (a > -1).all(), np.sum(b)],
    "the greatest": lambda a, b: [a.argmax(), a[-1], *extremes(a)] if len(a) else extremes(a),
    "a mask": lambda a, b: a[b > 0] * np.asarray(b)[np.asarray(b) > 0],
    "its places": lambda a, b: a[np.flatnonzero(b > 0)] - b[b > 0],
    "a list": lambda a, b: a[picked(a)],
    "slices": lambda a, b: a[1:] + b[:-1],
    "a change by a mask": lambda a, b: changed(a, b > 0, 7.0) + changed(a, b < 0, b[b < 0]),
    "a change at places": lambda a, b: changed(a, np.flatnonzero(b > 0), b[b > 0]),
    "a change by a list": lambda a, b: changed(a, picked(a), np.asarray(b)[picked(a)]),
    "changes in place": in_place,
    "a sparse product": lambda a, b: product(sp.csr_matrix(np.tril(np.ones((3, len(a))), 1)), a),
    "a function in pieces": lambda a, b: pointwise(np.hypot, a, b),
    "any other function": lambda a, b: np.cumsum(a) + np.sort(b),
}


@pytest.mark.parametrize("name", EXPRESSIONS)
@given(twins())
def test_a_stream_acts_as_an_array(name, pair):
    found, expected = (np.asarray(EXPRESSIONS[name](*own), float) for own in pair)
    assert found.shape == expected.shape and np.allclose(found, expected, rtol=1e-13, atol=1e-13)


def test_what_would_be_wrong_is_refused():
    values = Stream([2, 2], lambda _: np.ones(2))
    with pytest.raises(ValueError, match="read-only"):
        values.reshape(2, 2)[0] = 0
    with pytest.raises(IndexError):
        values[np.array([4])]
    with pytest.raises(IndexError):
        values[Stream([1, 1], lambda _: np.array([0]))].sum()
    with pytest.raises(ValueError, match="do not go with"):
        values + np.ones(3)

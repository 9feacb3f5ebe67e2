"""The ends of the time steps, and of the intervals on which the control is constant."""

import numpy as np

from alfire.statement.stages import Time
from alfire.support.parallel import Array

SAME_TIME = 1e-10  # two times that differ by this share of the span are one
ROUNDING = 1e-15  # that of a difference of two times, over the span
SLIVER = 0.25  # an even step's end gives way to a knot that lies within this share of a step from it
# A step is at most so many times the one before. A short step follows a sudden change, and a long one after it would
# overshoot the decay by up to a fifth.
MOST_GROWTH = 4.0


def step_edges(time: Time) -> Array:
    """Return 0 and the end of each step."""
    return _halved(_first_edges(time), time.halvings)


def interval_edges(time: Time) -> Array:
    """Return 0 and the end of each interval of the control. Each is the end of a step too."""
    if time.intervals is not None:
        return np.linspace(0, time.end, time.intervals + 1)
    edges, halvings = _first_edges(time), time.halvings
    while halvings and (len(edges) - 1) << halvings > (time.most_intervals or np.inf):
        halvings -= 1
    return _halved(edges, halvings)


def step_count(time: Time) -> int:
    return len(step_edges(time)) - 1


def step_lengths(edges: Array) -> Array:
    """Return the steps' lengths. Those that differ only by rounding are made equal, so that they share factors."""
    lengths = np.diff(edges)
    order = np.argsort(lengths)
    kinds = np.empty(len(lengths), int)
    kinds[order] = np.cumsum(np.diff(lengths[order], prepend=lengths.min()) > ROUNDING * edges[-1])
    return (np.bincount(kinds, lengths) / np.bincount(kinds))[kinds]


def _first_edges(time: Time) -> Array:
    """Return the edges before any halving: even ones, with the knots among them."""
    steps, intervals = time.counts
    even, slack = np.linspace(0, time.end, steps + 1), SAME_TIME * time.end
    knots = np.array([knot for knot in time.knots if slack < knot < time.end - slack])
    if not len(knots):
        return even
    required = even[:: steps // intervals] if time.intervals is not None else even[[0, -1]]
    knots = knots[(_distances(knots, required) > slack) & (np.diff(knots, prepend=0) > slack)]
    edges = np.union1d(required, knots)
    edges = np.union1d(edges, even[_distances(even, edges) > SLIVER * time.end / steps])
    while (long := np.diff(edges)[1:] > (1 + SAME_TIME) * MOST_GROWTH * np.diff(edges)[:-1]).any():
        edges = np.union1d(edges, ((edges[1:-1] + edges[2:]) / 2)[long])
    return edges


def _distances(times: Array, others: Array) -> Array:
    """Return each time's distance from the nearest of some rising others."""
    after = np.clip(np.searchsorted(others, times), 1, len(others) - 1)
    return np.minimum(np.abs(others[after] - times), np.abs(times - others[after - 1]))


def _halved(edges: Array, halvings: int) -> Array:
    return np.interp(np.arange(((len(edges) - 1) << halvings) + 1) / 2**halvings, np.arange(len(edges)), edges)

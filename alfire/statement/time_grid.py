"""The time grid: the endpoints of the time steps, and of the intervals on which the control is constant."""

import numpy as np

from alfire.statement.stages import Time
from alfire.support.parallel import Array

SAME_TIME = 1e-10  # two times that differ by less than this fraction of the span count as equal
ROUNDING = 1e-15  # the rounding error of a difference of two times, relative to the span
MIN_STEP_FRACTION = 0.25  # a uniform grid point is dropped if a knot lies within this fraction of a step
# The largest ratio of a step to the previous step. A short step follows a sudden change in the data, and a long step
# after it would overshoot the decaying transient by up to a fifth.
MAX_STEP_RATIO = 4.0


def step_edges(time: Time) -> Array:
    """Return the endpoints of the time steps, starting with 0."""
    return _halved(_base_edges(time), time.halvings)


def interval_edges(time: Time) -> Array:
    """Return the endpoints of the control intervals, starting with 0. Each is also the endpoint of a time step."""
    if time.intervals is not None:
        return np.linspace(0, time.end, time.intervals + 1)
    edges, halvings = _base_edges(time), time.halvings
    while halvings and (len(edges) - 1) << halvings > (time.most_intervals or np.inf):
        halvings -= 1
    return _halved(edges, halvings)


def step_count(time: Time) -> int:
    return len(step_edges(time)) - 1


def step_lengths(edges: Array) -> Array:
    """Return the step lengths. Lengths that differ only by rounding are made equal, so steps share a factorisation."""
    lengths = np.diff(edges)
    order = np.argsort(lengths)
    groups = np.empty(len(lengths), int)
    groups[order] = np.cumsum(np.diff(lengths[order], prepend=lengths.min()) > ROUNDING * edges[-1])
    return (np.bincount(groups, lengths) / np.bincount(groups))[groups]


def _base_edges(time: Time) -> Array:
    """Return the step endpoints before any halving: the uniform grid merged with `Time.knots`.

    A step is then bisected while it is over `MAX_STEP_RATIO` times as long as the step before it.
    """
    steps, intervals = time.counts
    uniform, tolerance = np.linspace(0, time.end, steps + 1), SAME_TIME * time.end
    knots = np.array([knot for knot in time.knots if tolerance < knot < time.end - tolerance])
    if not len(knots):
        return uniform
    required = uniform[:: steps // intervals] if time.intervals is not None else uniform[[0, -1]]
    knots = knots[(_distances(knots, required) > tolerance) & (np.diff(knots, prepend=0) > tolerance)]
    edges = np.union1d(required, knots)
    edges = np.union1d(edges, uniform[_distances(uniform, edges) > MIN_STEP_FRACTION * time.end / steps])
    while (too_long := np.diff(edges)[1:] > (1 + SAME_TIME) * MAX_STEP_RATIO * np.diff(edges)[:-1]).any():
        edges = np.union1d(edges, ((edges[1:-1] + edges[2:]) / 2)[too_long])
    return edges


def _distances(times: Array, others: Array) -> Array:
    """Return the distance from each of the `times` to the nearest of `others`, which must be in ascending order."""
    after = np.clip(np.searchsorted(others, times), 1, len(others) - 1)
    return np.minimum(np.abs(others[after] - times), np.abs(times - others[after - 1]))


def _halved(edges: Array, halvings: int) -> Array:
    """Return the endpoints after bisecting every step `halvings` times."""
    return np.interp(np.arange(((len(edges) - 1) << halvings) + 1) / 2**halvings, np.arange(len(edges)), edges)

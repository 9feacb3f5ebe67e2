"""Untidy data for the random problems: constant, 0, different by case, an expression in time, or a table.

It also has the rule of docs/time.md for what each stage takes of them, by SciPy's quadrature.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import firedrake as fd
import numpy as np
from scipy.integrate import quad

import alfire
from alfire.statement.clock import TimeSeries, bind_to_time_series
from scripts.reference.elements import Array

GAMMA = 1 - 0.5**0.5
TABLE_ROWS = 6


@dataclass(frozen=True)
class Shape:
    """A function of the time. A piecewise one has `breaks`: the times at which it jumps or bends."""

    at: Callable[[Any], Any] = lambda t: 1.0 + 0 * t
    stated: Callable[[], Any] | None = None
    breaks: Array = field(default_factory=lambda: np.zeros(0))

    def __mul__(self, other: "Shape") -> "Shape":
        return Shape(lambda t: self.at(t) * other.at(t), None, np.union1d(self.breaks, other.breaks))

    def means(self, edges: Array) -> Array:
        def integral(start: float, end: float) -> float:
            inner = self.breaks[(start < self.breaks) & (self.breaks < end)]
            return sum(quad(self.at, a, b, epsabs=0, epsrel=1e-12)[0] for a, b in pairwise([start, *inner, end]))

        return np.array([integral(start, end) / (end - start) for start, end in pairwise(edges)])

    def is_crooked(self, start: float, end: float) -> bool:
        """Return whether it leaves the line through its mean and its last value by a tenth of its size."""
        times = np.union1d(np.linspace(start, end, 500), self.breaks[(start < self.breaks) & (self.breaks < end)])
        (mean,), values = self.means(np.array([start, end])), self.at(times)
        line = mean + (values[-1] - mean) * (2 * (times - start) / (end - start) - 1)
        return bool(np.abs(values - line).max() > 0.1 * np.abs(values).max())


def smooth(rng: np.random.Generator, end: float) -> Shape:
    rate, phase = rng.uniform(1, 8) / end, rng.uniform(0, 7)
    return Shape(
        lambda t: 1 + np.sin(rate * t + phase) / 2,
        lambda: 1 + fd.sin(fd.Constant(rate) * alfire.Time.t + fd.Constant(phase)) / 2,
    )


def switching(rng: np.random.Generator, end: float) -> Shape:
    """A pulse that may be far shorter than a step."""
    start = end * rng.uniform(0.05, 0.6)
    stop, t = start + end * 10 ** rng.uniform(-3, -0.5), alfire.Time.t
    return Shape(
        lambda t: 0.5 + 1.0 * ((start <= t) & (t < stop)),
        lambda: fd.conditional(fd.And(fd.ge(t, fd.Constant(start)), fd.lt(t, fd.Constant(stop))), 1.5, 0.5),
        np.array([start, stop]),
    )


def tabulated(rng: np.random.Generator, end: float) -> Shape:
    times = end * np.concatenate([[0], np.sort(rng.uniform(0, 1, TABLE_ROWS - 2)), [1]])
    values = rng.uniform(0.5, 1.5, TABLE_ROWS)
    record = TimeSeries("a table", times, values, values[:, None])
    return Shape(lambda t: np.interp(t, times, values), lambda: bind_to_time_series(fd.Constant(0.0), record), times)


SHAPES = {"smooth data": smooth, "switches": switching, "tables": tabulated}


@dataclass(frozen=True)
class Datum:
    """A factor for each case, times a shape in time. Both are about 1, unless a factor is 0."""

    factors: Array
    shape: Shape = Shape()

    def at(self, case: int, time: Any) -> Any:
        return self.factors[case] * self.shape.at(time)

    def stated(self, case: int, size: float, offset: float = 0.0) -> Any:
        """Return `offset + size` times the datum, for alfire."""
        factor = float(size * self.factors[case])
        if self.shape.stated is None or not factor:
            return offset + factor
        return fd.Constant(offset) + fd.Constant(factor) * self.shape.stated()


class StageRule:
    """What the stages of some steps take of an equation's data: the shapes of its `coefficients` and of its `loads`."""

    def __init__(self, edges: Array, coefficients: list[Shape], loads: list[Shape]) -> None:
        self.edges, self.plain = edges, np.zeros(len(edges) - 1, bool)
        self.times = (edges[:-1, None] + np.outer(np.diff(edges), [GAMMA, 1])).ravel()
        self.integrates = any(len(shape.breaks) or self._is_missed(shape) for shape in coefficients + loads)
        for shape in coefficients if self.integrates else ():
            self.plain |= [shape.is_crooked(*step) for step in pairwise(edges)]

    def _is_missed(self, shape: Shape) -> bool:
        misses = shape.at(self.times).reshape(-1, 2) @ [1 - GAMMA, GAMMA] - shape.means(self.edges)
        values = shape.at((np.arange(4000) + 0.5) / 4000 * self.edges[-1])
        return bool(np.abs(misses).mean() > 0.05 * np.abs(values - values.mean()).mean() + 1e-12)

    def values(self, shape: Shape, *, integrated: bool = False) -> Array:
        """Return a shape's value at each stage. A given strength is always `integrated`."""
        if not (integrated or self.integrates):
            return shape.at(self.times)
        means = shape.means(self.edges)
        last = np.where(self.plain, means, shape.at(self.edges[1:]))
        return np.column_stack([(means - GAMMA * last) / (1 - GAMMA), last]).ravel()

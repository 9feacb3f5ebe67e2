"""The optimal strengths of devices whose responses are known in closed form, by NumPy and SciPy alone.

A design is the vector `(1, strengths)`. A row holds the uncontrolled state and each device's response at one point, so
that `row @ design` is the state there. Limits and peaks hold at every point of a region: the program is solved on a
grid, the extrema of its state are located between the grid's points and added, and so on until none is missed.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, ndimage, optimize

Array: TypeAlias = NDArray[Any]

EXCESS = 1e-12  # the share of the state's size by which the last design may exceed a limit or its own peak
ROW_SCALE = 1e3  # HiGHS keeps a row to 1e-10 at best, so the rows are scaled up to reach EXCESS
ZOOM = 1e-5  # an extremum is located to this share of the grid's spacing; its value's error is the square of that
MAX_EXTREMA = 6  # more than the devices can make equal; a constant state has one at every point
MAX_ROUNDS = 200


def grid(breaks: Sequence[float] | Array, count: int) -> Array:
    """Return the sorted `breaks`, with `count` equal steps between each two."""
    return np.unique([np.linspace(a, b, count + 1) for a, b in itertools.pairwise(breaks)])


def gauss(breaks: Sequence[float] | Array, count: int) -> tuple[Array, Array]:
    """Return the points and weights of a Gauss rule with `count` points between each two of the sorted `breaks`."""
    points, weights = np.polynomial.legendre.leggauss(count)
    halves = np.diff(breaks)[:, None] / 2
    return (np.asarray(breaks)[:-1, None] + halves * (1 + points)).ravel(), (halves * weights).ravel()


def breaks_within(span: Sequence[float], breaks: Sequence[float] | Array) -> Array:
    """Return the ends of `span` and the `breaks` between them, sorted."""
    return np.unique(np.clip([*span, *breaks], *span))


def product(axes: Sequence[Array]) -> Array:
    """Return the points of a tensor grid, one in each row."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


@dataclass(frozen=True)
class ExactRegion:
    """A region as a box of parameters, such as a radius and an angle.

    Attributes:
        rows: maps parameters of shape (points, axes) to rows of shape (points, 1 + strengths).
        axes: a grid for each parameter. It includes the ends, and each value at which a response has a kink.
        rule: returns the parameters and weights of a quadrature rule over the region.
    """

    rows: Callable[[Array], Array]
    axes: Sequence[Array]
    rule: Callable[[], tuple[Array, Array]]


class Extrema:
    """Locates the extrema of a design's state over a region."""

    def __init__(self, region: ExactRegion) -> None:
        self.region = region
        self.points = product(region.axes)
        self.rows = region.rows(self.points)
        self.spacings = product([2 * np.gradient(axis) for axis in region.axes])
        self.stencil = product([np.array([0, -0.5, 0.5, -1, 1])] * len(region.axes))

    def peak_rows(self, design: Array) -> Array:
        """Return the rows at the highest local maxima, by a pattern search from those of the grid."""
        values = (self.rows @ design).reshape([len(axis) for axis in self.region.axes])
        starts = np.flatnonzero(values == ndimage.maximum_filter(values, size=3, mode="nearest"))
        starts = starts[np.argsort(-values.ravel()[starts])[:MAX_EXTREMA]]
        centres, widths, each = self.points[starts], np.ones(len(starts)), np.arange(len(starts))
        for _ in range(MAX_ROUNDS):
            trials = centres[:, None] + (widths[:, None] * self.spacings[starts])[:, None] * self.stencil
            trials = np.clip(trials, self.points[0], self.points[-1])
            rows = self.region.rows(trials.reshape(-1, trials.shape[-1])).reshape(*trials.shape[:2], -1)
            best = (rows @ design).argmax(axis=1)
            centres = trials[each, best]
            widths = np.where(np.abs(self.stencil[best]).max(axis=1) < 1, widths / 2, widths)
            if widths.max() < ZOOM:
                break
        return rows[each, best]

    def range(self, design: Array) -> tuple[float, float]:
        """Return the least and the greatest state."""
        return float(min(self.peak_rows(-design) @ design)), float(max(self.peak_rows(design) @ design))


@dataclass(frozen=True, kw_only=True)
class Program:
    """A convex program in `x = (strengths, floor, ceiling)`, where `floor <= state <= ceiling` over the region.

    It minimises `cost @ x + |squares @ (1, strengths)|^2 / 2` over strengths of at least 0.

    Attributes:
        cost: the linear cost.
        squares: the weighted rows of a least-squares goal, or None.
        totals: each of its rows times the strengths is 1. Only for a linear program.
        lower: the bound below the state, or None. Only for a linear program.
        upper: the bound above the state, or None. Only with `squares`.
        spread: the bound on the state's spread, or None. Only with `squares`.
    """

    cost: Array
    squares: Array | None = None
    totals: Array | None = None
    lower: float | None = None
    upper: float | None = None
    spread: float | None = None

    def minimum(self, extrema: Extrema) -> float:
        """Return the optimal objective."""
        solve = self._solve_linear if self.squares is None else self._solve_quadratic
        size = np.abs(extrema.rows).max()
        lows = highs = extrema.rows[[0, -1]]
        for _ in range(MAX_ROUNDS):
            x = solve(lows, highs, size)
            design = np.append(1, x[:-2])
            new_lows, new_highs = extrema.peak_rows(-design), extrema.peak_rows(design)
            excess = max(x[-2] - min(new_lows @ design), max(new_highs @ design) - x[-1])
            if excess <= EXCESS * size * design.sum():
                squares = 0 if self.squares is None else np.sum((self.squares @ design) ** 2) / 2
                return float(self.cost @ np.where(self.cost, x, 0) + squares)
            lows, highs = np.vstack([lows, new_lows]), np.vstack([highs, new_highs])
        raise RuntimeError(f"the exact optimum still exceeds its limits by {excess:.1e}")

    def _solve_linear(self, lows: Array, highs: Array, size: float) -> Array:
        """Return `x`, with the floor held at the rows `lows` and the ceiling at `highs`."""
        count = len(self.cost) - 2
        rows = np.vstack([-lows, highs])
        levels = np.repeat([[1, 0], [0, -1]], [len(lows), len(highs)], axis=0)
        units = np.append(np.ones(count), [size, size])
        cost = self.cost * units
        result = optimize.linprog(
            ROW_SCALE * cost / np.abs(cost).max(),
            A_ub=ROW_SCALE * np.hstack([rows[:, 1:] / size, levels]),
            b_ub=-ROW_SCALE * rows[:, 0] / size,
            A_eq=None if self.totals is None else np.pad(self.totals, [(0, 0), (0, 2)]),
            b_eq=None if self.totals is None else np.ones(len(self.totals)),
            bounds=[*[(0, None)] * count, (None if self.lower is None else self.lower / size, None), (None, None)],
            method="highs-ds",
            options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
        )
        if not result.success:
            raise RuntimeError(f"the exact linear program failed: {result.message}")
        x = result.x * units
        # A floor or a ceiling without a cost is free to go to its bound.
        floor = x[-2] if self.cost[-2] else -np.inf if self.lower is None else self.lower
        return np.append(x[:-2], [floor, x[-1] if self.cost[-1] else np.inf])

    def _solve_quadratic(self, lows: Array, highs: Array, size: float) -> Array:
        """Return `x` as `_solve_linear` does, by Lawson and Hanson's reduction to non-negative least squares."""
        assert self.squares is not None
        count = len(self.cost) - 2
        if self.spread is None:
            rows, bound = highs, self.upper
        else:
            rows, bound = (highs[:, None] - lows).reshape(-1, count + 1), self.spread
        # The constraints are `matrix @ strengths >= right`.
        matrix = np.vstack([np.eye(count), -rows[:, 1:] / size])
        right = np.append(np.zeros(count), (rows[:, 0] - bound) / size)
        orthogonal, triangle = np.linalg.qr(self.squares[:, 1:])
        inverse = linalg.inv(triangle)
        free = -inverse @ (orthogonal.T @ self.squares[:, 0] + inverse.T @ self.cost[:-2])
        inverse *= np.linalg.norm(triangle @ free) or 1.0  # so that the least distance is near 1
        system = np.vstack([(matrix @ inverse).T, right - matrix @ free])
        active = optimize.nnls(system, np.eye(count + 1)[-1], maxiter=100 * len(right))[0] > 0
        # The active constraints are solved again as equations, which keeps them to rounding.
        strengths = free + inverse @ np.linalg.lstsq(system[:-1, active].T, system[-1, active])[0]
        strengths += np.linalg.lstsq(matrix[active], (right - matrix @ strengths)[active])[0]
        if self.spread is None:
            return np.append(strengths, [-np.inf, bound])
        floor = min(lows @ np.append(1, strengths))
        return np.append(strengths, [floor, floor + self.spread])

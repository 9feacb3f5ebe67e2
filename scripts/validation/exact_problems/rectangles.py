"""Rectangles that are held at 0, with round and rectangular devices and regions.

A response is the device's logarithmic potential in the plane, which has a closed form, plus the mean over the device
of the rest of Green's function. That rest is harmonic, so a disc takes its value at the centre, and a Gauss rule
converges exponentially on a rectangle. A Fourier series would converge too slowly near the device's edges.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import xlogy

import alfire
from scripts.validation.exact_problems import goals
from scripts.validation.exact_problems.goals import ExactProblem, between, in_ball
from scripts.validation.exact_problems.optimum import Array, ExactRegion, gauss, grid, product

WALL_GAP = 0.1  # between a shape and the walls; with it, 12 Gauss points a side reach 1e-11
DEVICE_GAP = 0.04  # between the devices and a least-squares region, whose Gauss rule needs a smooth state
CHEBYSHEV_DEGREE = 32  # reaches 1e-11 on the largest region, as the nearest image is two wall gaps away
IMAGES = 4  # pairs on each side. Each is smaller than the last by exp(-2 pi height), and the height is at least 1.


def green_rest(z: Array, sources: Array, height: float) -> Array:
    """Return Green's function of [0, 1] x [0, height] plus `log|z - source| / (2 pi)`, for complex points.

    The strip 0 < x < 1 has a closed form. Images along it make the state 0 at y = 0 and y = height.
    """
    z = z[:, None]
    direct, mirrored = (np.sin(np.pi * (z.real + sign * sources.real) / 2) ** 2 for sign in (-1, 1))
    ratio = (mirrored + np.sinh(np.pi * (z - sources).imag / 2) ** 2) / np.abs(
        np.pi / 2 * np.sinc((z - sources) / 2)
    ) ** 2
    for shift in 2 * height * np.arange(-IMAGES, IMAGES + 1):
        same, opposite = (np.sinh(np.pi * (z.imag + sign * sources.imag + shift) / 2) ** 2 for sign in (-1, 1))
        ratio *= (direct + opposite) / (mirrored + opposite) * ((mirrored + same) / (direct + same) if shift else 1)
    return np.log(ratio) / (4 * np.pi)


def _tensor_rule(spans: Array, counts: tuple[int, int]) -> tuple[Array, Array]:
    points, weights = zip(*(gauss(span, count) for span, count in zip(spans, counts, strict=True)), strict=True)
    return product(points), np.outer(*weights).ravel()


@dataclass(frozen=True)
class Shape:
    """A rectangle with the half sides `halves`, or a disc whose radius is both of them."""

    centre: Array
    halves: Array
    is_round: bool

    @property
    def spans(self) -> Array:
        """The ranges of the two parameters: x and y, or the radius and the angle.

        A disc's radius has a sign and its angle goes beyond half a turn, so that no extremum lies only on a seam.
        """
        if self.is_round:
            return np.array([[-self.halves[0], self.halves[0]], [0, 1.25 * math.pi]])
        return np.column_stack([self.centre - self.halves, self.centre + self.halves])

    def points(self, parameters: Array) -> Array:
        """Return the complex points that have these parameters."""
        first, second = parameters.T
        return complex(*self.centre) + first * np.exp(1j * second) if self.is_round else first + 1j * second

    def rule(self) -> tuple[Array, Array]:
        if not self.is_round:
            return _tensor_rule(self.spans, (32, 32))
        parameters, weights = _tensor_rule(np.array([[0, self.halves[0]], [-math.pi, math.pi]]), (20, 120))
        return parameters, weights * parameters[:, 0]

    def condition(self, x: Any) -> Any:
        if self.is_round:
            return in_ball(x, self.centre, self.halves[0])
        return fd.And(*(between(x[i], tuple(span)) for i, span in enumerate(self.spans)))

    def is_clear_of(self, other: "Shape") -> bool:
        return bool((np.abs(self.centre - other.centre) > self.halves + other.halves + DEVICE_GAP).any())

    def potential(self, z: Array) -> Array:
        """Return the mean over the shape of `-log|z - source| / (2 pi)`, at the complex points `z`."""
        if self.is_round:
            distance, radius = np.abs(z - complex(*self.centre)), self.halves[0]
            mean_log = np.log(np.maximum(distance, radius)) + np.minimum((distance / radius) ** 2 - 1, 0) / 2
            return -mean_log / (2 * math.pi)
        integral = np.zeros(len(z))
        for corner, sign in zip(product(list(self.spans)), (1, -1, -1, 1), strict=True):
            u, v = corner[0] - z.real, corner[1] - z.imag
            angles = u**2 * np.arctan2(v * np.sign(u), abs(u)) + v**2 * np.arctan2(u * np.sign(v), abs(v))
            integral += sign * (xlogy(u * v, u**2 + v**2) - 3 * u * v + angles) / 2
        return -integral / (8 * math.pi * self.halves.prod())

    def rest(self, z: Array, height: float) -> Array:
        """Return the mean of `green_rest` over the shape. With `potential`, it adds up to the response."""
        if self.is_round:
            return green_rest(z, np.array([complex(*self.centre)]), height)[:, 0]
        nodes, weights = _tensor_rule(self.spans, (12, 12))
        return green_rest(z, self.points(nodes), height) @ weights / weights.sum()


def response_over(region: Shape, device: Shape, height: float) -> Callable[[Array], Array]:
    """Return the device's response as a function of complex points in `region`.

    The harmonic rest is slow to evaluate, so it is interpolated once at Chebyshev points of the region's box.
    """
    nodes = chebyshev.chebpts1(CHEBYSHEV_DEGREE + 1)
    samples = device.rest((region.centre + region.halves * product([nodes, nodes])) @ [1, 1j], height)
    inverse = np.linalg.inv(chebyshev.chebvander(nodes, CHEBYSHEV_DEGREE))
    coefficients = inverse @ samples.reshape(len(nodes), -1) @ inverse.T

    def response(z: Array) -> Array:
        local = (np.column_stack([z.real, z.imag]) - region.centre) / region.halves
        across, along = np.cos(np.arccos(np.clip(local.T, -1, 1))[..., None] * np.arange(len(nodes)))
        return device.potential(z) + np.sum(across @ coefficients * along, axis=1)

    return response


def _draw_shape(rng: np.random.Generator, height: float, least: float, most: float, *, is_round: bool) -> Shape:
    halves = np.full(2, rng.uniform(least, most)) if is_round else rng.uniform(least, most, 2)
    return Shape(rng.uniform(halves + WALL_GAP, np.array([1, height]) - halves - WALL_GAP), halves, is_round)


def rectangle(rng: np.random.Generator, degree: int) -> ExactProblem:
    """A round device and a rectangular one, and a region of either shape."""
    cells, height, goal = int(rng.integers(8, 25)), rng.uniform(1, 1.25), str(rng.choice(goals.GOALS))
    is_round = bool(rng.random() < 0.5)
    while True:
        devices = [_draw_shape(rng, height, 0.75 / cells, 0.15, is_round=kind) for kind in (True, False)]
        region = _draw_shape(rng, height, 0.1, 0.25, is_round=is_round)
        if goal not in goals.SQUARES or all(map(region.is_clear_of, devices)):
            break

    responses = [response_over(region, device, height) for device in devices]

    def rows(parameters: Array) -> Array:
        z = region.points(parameters)
        return np.column_stack([np.zeros(len(z)), *(response(z) for response in responses)])

    mesh = fd.RectangleMesh(cells, round(cells * height), 1, height)
    x = fd.SpatialCoordinate(mesh)
    exact = ExactRegion(rows, [grid(span, 25) for span in region.spans], region.rule)
    arguments, optimum = goals.state_goal(rng, goal, exact, region.condition(x))
    stated = [alfire.Device(region=device.condition(x), lower=0) for device in devices]
    problem = alfire.Problem(mesh, devices=stated, degree=degree, **arguments)
    return ExactProblem(problem, optimum, f"{goal} over a {'disc' if is_round else 'rectangle'}, {cells} cells")

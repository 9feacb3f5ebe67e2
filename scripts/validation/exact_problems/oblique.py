"""Plates and boxes with an oblique layer, whose optimal state depends on the distance along one direction alone.

The walls hold the state that one device, a slab beside the layer, gives at a drawn strength. By the maximum principle
the state rises everywhere inside with that strength. So the drawn strength is optimal if it is the least that keeps a
lower limit, or the most that is allowed while more would gain. The region is a ball.
"""

import math
from typing import Any

import firedrake as fd
import numpy as np

import alfire
from scripts.validation.exact_problems.goals import ExactProblem, between, draw_span, in_ball
from scripts.validation.exact_problems.layered import describe_layers, draw_layers, layered_operator
from scripts.validation.exact_problems.layers import LayeredState
from scripts.validation.exact_problems.optimum import Array, ExactRegion, Extrema, breaks_within, gauss, grid, product


def share_below(direction: Array, level: float) -> float:
    """Return the volume of the unit box in which `direction @ x < level`, for a positive `direction`."""
    corners, d = product([np.array([0, 1])] * len(direction)), len(direction)
    terms = (-1.0) ** corners.sum(axis=1) * np.maximum(level - corners @ direction, 0) ** d
    return float(terms.sum() / (math.factorial(d) * direction.prod()))


def _wall_values(s: Any, state: LayeredState) -> Any:
    """Return the first state of `state` as a UFL expression."""
    pieces = [fd.Constant(a) + fd.Constant(b) * s + fd.Constant(c) * s**2 for a, b, c in state.coefficients[:, :, 0].T]
    value = pieces[-1]
    for end, piece in zip(state.breaks[-2:0:-1], pieces[-2::-1], strict=True):
        value = fd.conditional(s < fd.Constant(end), piece, value)
    return value


def _oblique(rng: np.random.Generator, mesh: Any, cells: int, degree: int) -> ExactProblem:
    x, d = fd.SpatialCoordinate(mesh), mesh.geometric_dimension
    direction = rng.uniform(0.15, 1, d)
    direction /= direction.sum()  # so that s runs from 0 to 1, and changes by 1 / cells across a cell
    s = fd.dot(fd.Constant(direction), x)
    layers, slab, strength = draw_layers(rng, 1 / cells, 1), draw_span(rng, 1 / cells), rng.uniform(0.5, 2)
    volume = share_below(direction, slab[1]) - share_below(direction, slab[0])
    # The Laplacian of a function of s is its second derivative times the square of the gradient of s.
    state = LayeredState(layers, [(slab, strength / volume / float(direction @ direction))])
    radius = rng.uniform(0.15, 0.3)
    centre = rng.uniform(radius + 0.08, 0.92 - radius, d)
    middle, reach = direction @ centre, radius * np.linalg.norm(direction)
    breaks = breaks_within((middle - reach, middle + reach), state.breaks)

    def rule() -> tuple[Array, Array]:
        """Integrate over the ball in slices, by the angle from its equator, in which their size is smooth."""
        angles, weights = gauss(np.arcsin(np.clip((breaks - middle) / reach, -1, 1)), 24)
        return (middle + reach * np.sin(angles))[:, None], weights * (2 if d == 2 else math.pi) * (
            radius * np.cos(angles)
        ) ** d

    low, high = Extrema(ExactRegion(state, [grid(breaks, 16)], rule)).range(np.ones(1))
    ball, goal = in_ball(x, centre, radius), str(rng.choice(["effort", "least value", "squares"]))
    arguments: dict[str, Any]
    if goal == "effort":
        arguments, optimum = {"limits": [alfire.Limit(region=ball, lower=fd.Constant(low))]}, strength
    elif goal == "least value":
        arguments, optimum = {"goals": [alfire.Goal(region=ball, maximise="min")]}, -low
    else:
        target, (points, weights) = high * rng.uniform(1.1, 1.5), rule()
        arguments = {"goals": [alfire.Goal(region=ball, target=fd.Constant(target))]}
        optimum = float(weights @ (state(points)[:, 0] - target) ** 2 / 2)
    problem = alfire.Problem(
        mesh,
        operator=layered_operator(s, layers),
        bcs=alfire.Dirichlet("all", _wall_values(s, state)),
        devices=[alfire.Device(region=between(s, slab), lower=0, upper=None if goal == "effort" else strength)],
        degree=degree,
        **arguments,
    )
    return ExactProblem(problem, optimum, f"{goal}, {cells} cells, a layer of {describe_layers(layers, 1 / cells)}")


def plate(rng: np.random.Generator, degree: int) -> ExactProblem:
    cells = int(rng.integers(8, 31))
    return _oblique(rng, fd.UnitSquareMesh(cells, cells), cells, degree)


def box(rng: np.random.Generator, degree: int) -> ExactProblem:
    cells = int(rng.integers(5, 8))
    return _oblique(rng, fd.UnitCubeMesh(cells, cells, cells), cells, degree)

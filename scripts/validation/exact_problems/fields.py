"""A sparse control field on a region that cuts cells, with a constructed solution.

With `q = |x|^2`, the optimal state is `cos(3 pi q / 2)` and the switching function is `cos(pi q / 2)`. The source and
the target are those that make them satisfy the optimality conditions, which suffice since the problem is convex.
"""

import math
from typing import Any

import firedrake as fd
import numpy as np

import alfire
from alfire.mesh import shapes
from scripts.validation.exact_problems.goals import ExactProblem, between, draw_span, log_uniform
from scripts.validation.exact_problems.optimum import breaks_within, gauss


def _wave_source(q: Any, frequency: float, dimension: int, functions: Any) -> Any:
    """Return minus the Laplacian of `cos(frequency q)`. `functions` is the module that has `cos` and `sin`."""
    return 4 * q * frequency**2 * functions.cos(frequency * q) + 2 * dimension * frequency * functions.sin(
        frequency * q
    )


def control_field(rng: np.random.Generator, degree: int) -> ExactProblem:
    """The control acts on an interval of a rod that is insulated at 0, or on a ring of the disk."""
    dimension = int(rng.integers(1, 3))
    cells = int(rng.integers(10, 61) if dimension == 1 else rng.integers(7, 16))
    mesh = fd.UnitIntervalMesh(cells) if dimension == 1 else shapes.disk(1.0, cells, fd.COMM_WORLD, overlap=True)
    span = draw_span(rng, 1 / cells)
    # The control is at its bound within the first of these radii, and is 0 beyond the second.
    switches = np.array([rng.uniform(span[0] / 2, np.mean(span)), rng.uniform(0.3 * span[0] + 0.7 * span[1], 1)])
    size, upper = log_uniform(rng, 0.01, 0.3), log_uniform(rng, 2, 30)
    saturated, beta = size * np.cos(math.pi / 2 * switches**2)
    alpha = (saturated - beta) / upper

    s, weights = gauss(breaks_within((0, 1), [*span, *switches]), 24)
    control = np.clip((size * np.cos(math.pi / 2 * s**2) - beta) / alpha, 0, upper) * ((span[0] < s) & (s < span[1]))
    density = (size * _wave_source(s**2, math.pi / 2, dimension, np)) ** 2 / 2 + beta * control + alpha / 2 * control**2
    optimum = float(weights @ (density * (1 if dimension == 1 else 2 * math.pi * s)))

    x = fd.SpatialCoordinate(mesh)
    q = fd.dot(x, x)
    region = between(q, (span[0] ** 2, span[1] ** 2))
    unbounded = fd.Constant(size / alpha) * fd.cos(math.pi / 2 * q) - fd.Constant(beta / alpha)
    optimal = fd.conditional(region, fd.max_value(fd.min_value(unbounded, fd.Constant(upper)), 0), 0)
    problem = alfire.Problem(
        mesh,
        target=fd.cos(1.5 * math.pi * q) + fd.Constant(size) * _wave_source(q, math.pi / 2, dimension, fd),
        source=_wave_source(q, 1.5 * math.pi, dimension, fd) - optimal,
        bcs=alfire.Dirichlet(2 if dimension == 1 else "all"),
        alpha=alpha,
        beta=beta,
        control_bounds=(0, fd.Constant(upper)),
        control_region=region,
        degree=degree,
    )
    return ExactProblem(problem, optimum, f"{'rod' if dimension == 1 else 'disk'}, {cells} cells")

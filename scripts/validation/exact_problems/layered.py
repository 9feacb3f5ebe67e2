"""Rods, disks and cylinders with two random layers, a source, three devices and a region."""

import math
from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np

import alfire
from alfire.mesh import shapes
from scripts.validation.exact_problems import goals
from scripts.validation.exact_problems.goals import ExactProblem, between, draw_span, log_uniform
from scripts.validation.exact_problems.layers import LayeredState, Span
from scripts.validation.exact_problems.optimum import Array, ExactRegion, breaks_within, gauss, grid


def draw_layers(rng: np.random.Generator, cell: float, count: int) -> list[tuple[Span, float]]:
    """Return the spans and contrasts of `count` layers that do not overlap."""
    thin = rng.random(count) < goals.THIN_SHARE
    while True:
        spans = sorted(draw_span(rng, cell, thin=bool(is_thin)) for is_thin in thin)
        if (np.diff(np.ravel(spans)) > 0).all():
            return [(span, log_uniform(rng, 2, 1000) ** rng.choice([-1.0, 1.0])) for span in spans]


def layered_operator(s: Any, layers: Sequence[tuple[Span, float]]) -> alfire.Operator:
    diffusion: Any = fd.Constant(1.0)
    for span, contrast in layers:
        diffusion = fd.conditional(between(s, span), fd.Constant(contrast), diffusion)
    return alfire.Operator(diffusion=diffusion)


def describe_layers(layers: Sequence[tuple[Span, float]], cell: float) -> str:
    return " and ".join(f"{contrast:.3g} over {(b - a) / cell:.2g} cells" for (a, b), contrast in layers)


def _layered(
    rng: np.random.Generator, mesh: Any, s: Any, cells: int, *, radial: bool, resistance: float, **statement: Any
) -> ExactProblem:
    """Return a problem whose data depend on the coordinate `s` alone. A `radial` body has a height of 1."""
    cell = 1 / cells
    layers = draw_layers(rng, cell, 2)
    source, *devices, region = (draw_span(rng, cell) for _ in range(5))
    densities = [1 / (math.pi * (b**2 - a**2) if radial else b - a) for a, b in [source, *devices]]
    densities[0] *= rng.uniform(0.05, 0.5)
    sources = list(zip([source, *devices], densities, strict=True))
    state = LayeredState(layers, sources, radial=radial, resistance=resistance)
    breaks = breaks_within(region, state.breaks)

    def rule() -> tuple[Array, Array]:
        points, weights = gauss(breaks, 40)
        return points[:, None], weights * (2 * math.pi * points if radial else 1)

    goal = str(rng.choice(goals.GOALS))
    arguments, optimum = goals.state_goal(rng, goal, ExactRegion(state, [grid(breaks, 16)], rule), between(s, region))
    problem = alfire.Problem(
        mesh,
        operator=layered_operator(s, layers),
        source=fd.conditional(between(s, source), fd.Constant(densities[0]), 0),
        devices=[alfire.Device(region=between(s, span), lower=0) for span in devices],
        **arguments,
        **statement,
    )
    return ExactProblem(problem, optimum, f"{goal}, {cells} cells, layers of {describe_layers(layers, cell)}")


def rod(rng: np.random.Generator, degree: int) -> ExactProblem:
    """A rod that is held at 0 on the left, and cooled through a film on the right."""
    cells, transfer = int(rng.integers(10, 61)), log_uniform(rng, 0.5, 50)
    mesh = fd.UnitIntervalMesh(cells)
    bcs = [alfire.Dirichlet(1), alfire.Robin(2, fd.Constant(transfer))]
    (x,) = fd.SpatialCoordinate(mesh)
    return _layered(rng, mesh, x, cells, radial=False, resistance=1 / transfer, bcs=bcs, degree=degree)


def disk(rng: np.random.Generator, degree: int) -> ExactProblem:
    """Concentric layers and ring devices on the curved disk, whose rim is held at 0."""
    rings = int(rng.integers(7, 16))
    mesh = shapes.disk(1.0, rings, fd.COMM_WORLD, overlap=True)
    x, y = fd.SpatialCoordinate(mesh)
    return _layered(rng, mesh, fd.sqrt(x**2 + y**2), rings, radial=True, resistance=0, degree=degree)


def cylinder(rng: np.random.Generator, degree: int) -> ExactProblem:
    """A body of revolution on quadrilaterals, with insulated ends and a film on its mantle."""
    cells, transfer = int(rng.integers(8, 31)), log_uniform(rng, 0.5, 50)
    mesh = fd.UnitSquareMesh(cells, 8, quadrilateral=True)
    statement = {"bcs": [alfire.Robin(2, fd.Constant(transfer))], "axisymmetric": True, "degree": degree}
    return _layered(rng, mesh, fd.SpatialCoordinate(mesh)[0], cells, radial=True, resistance=1 / transfer, **statement)

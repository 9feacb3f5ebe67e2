"""Quadrature rules on a rod: a cylinder, a strip in 2D, or with the radius 0 a line."""

import numpy as np

from alfire.mesh import balls
from alfire.mesh.pointwise import Pointwise
from alfire.support.parallel import Array, largest

PROBES = 256  # so many points along the axis find the smallest cell that the rod passes
# The rule has so many sections for each node along the smallest cell, and at least PROBES; and at most so many points.
SECTIONS_PER_NODE, MAX_POINTS = 8, 200_000
RINGS_PER_NODE, MAX_RINGS = 2, 8  # of a section's rule, for each node along its radius


def rule_for(pointwise: Pointwise, ends: Array, radius: float, degree: int) -> tuple[Array, Array] | None:
    """Return points in a rod and weights that sum to its measure, or None if its axis misses the mesh. Collective.

    The rule suits the cells that `pointwise` finds along the axis, and elements of some `degree`.
    """
    axis, dimension = ends[1] - ends[0], ends.shape[1]
    length = float(np.linalg.norm(axis))
    located = pointwise.find(ends[0] + _midpoints(PROBES) * axis)
    if not located.inside.any():
        return None
    nodes_per_length = degree * largest(
        pointwise.mesh.comm, np.abs(np.linalg.det(located.jacobians)) ** (-1 / dimension)
    )
    section, weights = np.zeros((1, dimension - 1)), np.ones(1)
    if radius and dimension > 1:
        rings = int(np.clip(np.ceil(RINGS_PER_NODE * radius * nodes_per_length), degree + 1, MAX_RINGS))
        section, weights = balls.unit_rule(dimension - 1, rings)
        section, weights = radius * section, weights * balls.measure(radius, dimension - 1)
    count = int(np.clip(SECTIONS_PER_NODE * length * nodes_per_length, PROBES, MAX_POINTS // len(weights)))
    across = np.linalg.svd(axis[None])[2][1:]
    points = (ends[0] + _midpoints(count) * axis)[:, None] + section @ across
    return points.reshape(-1, dimension), np.tile(weights * length / count, count)


def extent(ends: Array, radius: float) -> Array:
    """Return a rod's bounding box, with the minimum and the maximum of each coordinate as a row."""
    direction = (ends[1] - ends[0]) / np.linalg.norm(ends[1] - ends[0])
    reach = radius * np.sqrt(np.maximum(1 - direction**2, 0))
    return np.column_stack([ends.min(axis=0) - reach, ends.max(axis=0) + reach])


def _midpoints(count: int) -> Array:
    return (np.arange(count)[:, None] + 0.5) / count

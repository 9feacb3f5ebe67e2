"""Quadrature rules on a ball. Their points move with the ball's centre."""

from functools import cache

import numpy as np

from alfire.support.parallel import Array

# A rule has at least this many points times the square of the elements' degree, and this many for each covered node.
LEAST_POINTS, POINTS_PER_NODE = 200, 12
# In 1D, 2D and 3D, `unit_rule` is taken to have this factor times `rings^dimension` points.
POINT_COUNT_FACTORS = [2, 2.5, 4]


def measure(radius: float, dimension: int) -> float:
    """Return the length, area or volume of a ball, or 1 in dimension 0."""
    return [1, 2, np.pi, 4 / 3 * np.pi][dimension] * radius**dimension


@cache
def unit_rule(dimension: int, rings: int) -> tuple[Array, Array]:
    """Return quadrature points in the unit ball, and weights that sum to 1.

    The rule is Gauss's, with `rings` nodes, along the radius, and uniform in the azimuth. In 1D it is the midpoint
    rule with `2 * rings` points.
    """
    if dimension == 1:
        return np.linspace(-1, 1, 4 * rings + 1)[1::2, None], np.full(2 * rings, 0.5 / rings)
    nodes, weights = np.polynomial.legendre.leggauss(rings)
    radii, shells = (nodes + 1) / 2, []
    for radius, weight in zip(radii, weights * radii ** (dimension - 1)):
        angle_count = 4 * int(np.ceil(rings * radius)) + 4
        angles = 2 * np.pi * (np.arange(angle_count) + 0.5) / angle_count
        directions, direction_weights = np.column_stack([np.cos(angles), np.sin(angles)]), np.ones(angle_count)
        if dimension == 3:
            heights, height_weights = np.polynomial.legendre.leggauss(angle_count // 2)
            horizontal = (np.sqrt(1 - heights**2)[:, None, None] * directions).reshape(-1, 2)
            directions, direction_weights = (
                np.column_stack([horizontal, np.repeat(heights, angle_count)]),
                np.repeat(height_weights, angle_count),
            )
        shells.append((radius * directions, weight * direction_weights / direction_weights.sum()))
    points, weights = map(np.concatenate, zip(*shells))
    return points, weights / weights.sum()


def rule_for(dimension: int, radius: float, nodes: float, degree: int = 1) -> tuple[Array, Array]:
    """Return points and weights that sum to 1, for a ball around 0 that covers about so many `nodes` of some `degree`.

    A ball of radius or dimension 0 gets a single point.
    """
    if not radius or not dimension:
        return np.zeros((1, dimension)), np.ones(1)
    wanted = max(LEAST_POINTS * degree**2, POINTS_PER_NODE * nodes) / POINT_COUNT_FACTORS[dimension - 1]
    points, weights = unit_rule(dimension, int(np.ceil(wanted ** (1 / dimension))))
    return radius * points, weights


def grid_rule(centre: Array, radius: float, box: Array, cuts: int) -> tuple[Array, Array]:
    """Return a midpoint rule with `cuts` cells along each axis, for the part of a ball within `box`.

    `box` has a row (low, high) for each axis. The weights are fractions of the whole ball's measure.
    """
    low, high = np.maximum(box[:, 0], centre - radius), np.minimum(box[:, 1], centre + radius)
    axes = np.linspace(low, high, 2 * cuts + 1)[1::2].T
    points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(centre))
    points = points[np.linalg.norm(points - centre, axis=1) <= radius]
    return points, np.full(len(points), np.prod((high - low) / cuts) / measure(radius, len(centre)))

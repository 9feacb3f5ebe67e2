"""Quadrature on a ball. The points move with the centre."""

from functools import cache

import numpy as np

from alfire.support.parallel import Array

# A ball has at least so many points, and so many for each vertex that it covers.
LEAST_POINTS, POINTS_A_VERTEX = 200, 12


def measure(radius: float, dimension: int) -> float:
    return [1, 2, np.pi, 4 / 3 * np.pi][dimension] * radius**dimension


@cache
def unit_rule(dimension: int, rings: int) -> tuple[Array, Array]:
    """Points in the unit ball, and weights that sum to 1: Gauss's along the radius, and even ones around."""
    if dimension == 1:
        return np.linspace(-1, 1, 4 * rings + 1)[1::2, None], np.full(2 * rings, 0.5 / rings)
    nodes, weights = np.polynomial.legendre.leggauss(rings)
    radii, shells = (nodes + 1) / 2, []
    for radius, weight in zip(radii, weights * radii ** (dimension - 1)):
        around = 4 * int(np.ceil(rings * radius)) + 4
        angles = 2 * np.pi * (np.arange(around) + 0.5) / around
        directions, shares = np.column_stack([np.cos(angles), np.sin(angles)]), np.ones(around)
        if dimension == 3:
            heights, parts = np.polynomial.legendre.leggauss(around // 2)
            flat = (np.sqrt(1 - heights**2)[:, None, None] * directions).reshape(-1, 2)
            directions, shares = np.column_stack([flat, np.repeat(heights, around)]), np.repeat(parts, around)
        shells.append((radius * directions, weight * shares / shares.sum()))
    points, weights = map(np.concatenate, zip(*shells))
    return points, weights / weights.sum()


def rule_for(dimension: int, radius: float, vertices: float) -> tuple[Array, Array]:
    """For a ball of `dimension` around 0, which covers about so many `vertices`."""
    if not radius or not dimension:
        return np.zeros((1, dimension)), np.ones(1)
    wanted = max(LEAST_POINTS, POINTS_A_VERTEX * vertices) / [2, 2.5, 4][dimension - 1]
    points, weights = unit_rule(dimension, int(np.ceil(wanted ** (1 / dimension))))
    return radius * points, weights


def grid_rule(centre: Array, radius: float, box: Array, cuts: int) -> tuple[Array, Array]:
    """For the part of a ball within a `box`: the middles of a grid, with their shares of the whole ball."""
    low, high = np.maximum(box[:, 0], centre - radius), np.minimum(box[:, 1], centre + radius)
    axes = np.linspace(low, high, 2 * cuts + 1)[1::2].T
    points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(centre))
    points = points[np.linalg.norm(points - centre, axis=1) <= radius]
    return points, np.full(len(points), np.prod((high - low) / cuts) / measure(radius, len(centre)))

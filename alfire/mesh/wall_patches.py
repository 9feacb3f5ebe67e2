"""Quadrature on the part of a wall that lies within a ball. It follows the wall around its corners."""

from dataclasses import dataclass

import numpy as np

from alfire.mesh.locator import Surface
from alfire.support.parallel import Array

SLICES = 8  # of Gauss's rule on each smooth stretch of a triangle's part, which then has its area to eight digits
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
# Gauss's rule on (0, 1). The two ends have no weight, and only show how far a patch reaches.
ACROSS, ACROSS_WEIGHTS = np.array([0, *(_NODES + 1) / 2, 1]), np.pad(_WEIGHTS / 2, 1)


@dataclass(frozen=True)
class Patches:
    """For each point of their rules: its patch, its facet, its barycentric coordinates there, and its area."""

    owners: Array
    facets: Array
    coordinates: Array
    weights: Array

    def points(self, wall: Surface) -> Array:
        return np.einsum("pc,pcx->px", self.coordinates, wall.corners[self.facets])


def patches(wall: Surface, centres: Array, radius: float) -> Patches:
    """Around the points of the wall that are nearest to the `centres`. A point has the weight 1."""
    feet, facets = wall.nearest(centres)
    if not radius or wall.corners.shape[1] == 1:
        corners = wall.corners[facets]
        edges = corners[:, 1:] - corners[:, :1]
        rest = np.linalg.solve(edges @ edges.swapaxes(1, 2), edges @ (feet - corners[:, 0])[..., None])[..., 0]
        return Patches(np.arange(len(feet)), facets, _barycentric(rest), np.ones(len(feet)))
    near = wall.tree.query_ball_point(feet, radius + wall.reach, return_sorted=True)
    owners, facets = np.repeat(np.arange(len(feet)), list(map(len, near))), np.concatenate(near).astype(int)
    corners = wall.corners[facets] - feet[owners, None]
    # In each facet's own plane, the ball is a smaller one around the origin.
    axes, edges = np.linalg.qr((corners[:, 1:] - corners[:, :1]).swapaxes(1, 2))
    flat = corners @ axes
    squares = radius**2 - ((corners[:, 0] - (axes @ flat[:, 0, :, None])[..., 0]) ** 2).sum(axis=1)
    cut = np.flatnonzero(squares > 0)
    which, places, weights = (_on_segments if flat.shape[2] == 1 else _on_triangles)(flat[cut], np.sqrt(squares[cut]))
    which = cut[which]
    rest = (np.linalg.inv(edges)[which] @ (places - flat[which, 0])[..., None])[..., 0]
    return Patches(owners[which], facets[which], _barycentric(rest), weights)


def _barycentric(rest: Array) -> Array:
    return np.column_stack([1 - rest.sum(axis=1), rest])


def _across(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """The rule on each of these intervals that is not empty: its number, the points, and the weights."""
    kept = np.flatnonzero(high > low)
    lengths = (high - low)[kept, None]
    return (
        np.repeat(kept, len(ACROSS)),
        (low[kept, None] + lengths * ACROSS).ravel(),
        (lengths * ACROSS_WEIGHTS).ravel(),
    )


def _on_segments(corners: Array, radii: Array) -> tuple[Array, Array, Array]:
    ends = corners[..., 0]
    which, places, weights = _across(np.maximum(ends.min(axis=1), -radii), np.minimum(ends.max(axis=1), radii))
    return which, places[:, None], weights


def _on_triangles(corners: Array, radii: Array) -> tuple[Array, Array, Array]:
    """In slices at `x = radius sin(angle)`. Their ends are smooth in the angle, between corners and crossings."""
    starts = corners / radii[:, None, None]
    ways = np.roll(starts, -1, axis=1) - starts
    lengths = (ways**2).sum(axis=2)
    middle = -(starts * ways).sum(axis=2) / lengths
    half = np.sqrt(np.maximum(middle**2 - ((starts**2).sum(axis=2) - 1) / lengths, 0))
    breaks = [starts[..., 0] + np.clip(along, 0, 1) * ways[..., 0] for along in (0, middle - half, middle + half)]
    breaks = np.arcsin(np.clip(np.sort(np.hstack(breaks), axis=1), -1, 1))
    triangle, stretch = np.nonzero(np.diff(breaks, axis=1) > 1e-12)
    nodes, weights = np.polynomial.legendre.leggauss(SLICES)
    first, spans = breaks[triangle, stretch, None], np.diff(breaks, axis=1)[triangle, stretch, None]
    angles, widths = (first + spans * (nodes + 1) / 2).ravel(), (spans * weights / 2).ravel()
    triangle, x, chord = np.repeat(triangle, SLICES), np.sin(angles), np.cos(angles)
    starts, ways = starts[triangle], ways[triangle]
    along = np.divide(
        x[:, None] - starts[..., 0], ways[..., 0], out=np.full((len(x), 3), -1.0), where=ways[..., 0] != 0
    )
    heights, meets = starts[..., 1] + along * ways[..., 1], (along >= 0) & (along <= 1)
    low, high = heights.min(axis=1, where=meets, initial=np.inf), heights.max(axis=1, where=meets, initial=-np.inf)
    which, y, weights = _across(np.maximum(low, -chord), np.minimum(high, chord))
    scale = radii[triangle[which]]
    return (
        triangle[which],
        scale[:, None] * np.column_stack([x[which], y]),
        weights * (widths * chord)[which] * scale**2,
    )

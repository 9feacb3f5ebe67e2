"""Quadrature on a *patch*: the part of a wall that lies within a ball. It follows the wall around its corners.

A *wall* is a set of the mesh's facets, given as a `Surface`.
"""

from dataclasses import dataclass

import numpy as np

from alfire.mesh.locator import Surface
from alfire.support.parallel import Array

# The number of Gauss points on each smooth piece of a triangle's part within the ball. They give its area to 8 digits.
SLICES = 8
MIN_ANGLE = 1e-12  # a piece that spans a smaller angle is rounding, and is dropped
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
# Gauss's rule on (0, 1). The two ends have no weight, and only show how far a patch reaches.
LINE_NODES, LINE_WEIGHTS = np.array([0, *(_NODES + 1) / 2, 1]), np.pad(_WEIGHTS / 2, 1)


@dataclass(frozen=True)
class Patches:
    """Quadrature rules on several patches of a wall. Each array has an entry for each quadrature point.

    Attributes:
        owners: the index of the point's patch.
        facets: the index of its facet in the wall.
        coordinates: its barycentric coordinates in that facet.
        weights: its quadrature weight, a length or an area.
    """

    owners: Array
    facets: Array
    coordinates: Array
    weights: Array

    def points(self, wall: Surface) -> Array:
        """Return the Cartesian coordinates of the quadrature points."""
        return np.einsum("pc,pcx->px", self.coordinates, wall.corners[self.facets])


def patches(wall: Surface, centres: Array, radius: float) -> Patches:
    """Return quadrature rules for the parts of a wall within `radius` of the projections of `centres` onto it.

    A patch that is a single point has the weight 1.
    """
    projections, facets = wall.nearest(centres)
    if not radius or wall.corners.shape[1] == 1:
        corners = wall.corners[facets]
        edges = corners[:, 1:] - corners[:, :1]
        trailing = np.linalg.solve(edges @ edges.swapaxes(1, 2), edges @ (projections - corners[:, 0])[..., None])[
            ..., 0
        ]
        return Patches(np.arange(len(projections)), facets, _barycentric(trailing), np.ones(len(projections)))
    near = wall.tree.query_ball_point(projections, radius + wall.reach, return_sorted=True)
    owners, facets = np.repeat(np.arange(len(projections)), list(map(len, near))), np.concatenate(near).astype(int)
    corners = wall.corners[facets] - projections[owners, None]
    # The ball cuts each facet's plane in a smaller ball, whose centre is the origin of the plane's coordinates.
    axes, edges = np.linalg.qr((corners[:, 1:] - corners[:, :1]).swapaxes(1, 2))
    in_plane = corners @ axes
    squared_radii = radius**2 - ((corners[:, 0] - (axes @ in_plane[:, 0, :, None])[..., 0]) ** 2).sum(axis=1)
    cut = np.flatnonzero(squared_radii > 0)
    facet_of_point, points, weights = (_on_segments if in_plane.shape[2] == 1 else _on_triangles)(
        in_plane[cut], np.sqrt(squared_radii[cut])
    )
    facet_of_point = cut[facet_of_point]
    trailing = (np.linalg.inv(edges)[facet_of_point] @ (points - in_plane[facet_of_point, 0])[..., None])[..., 0]
    return Patches(owners[facet_of_point], facets[facet_of_point], _barycentric(trailing), weights)


def _barycentric(trailing: Array) -> Array:
    """Return full barycentric coordinates, from all but the first."""
    return np.column_stack([1 - trailing.sum(axis=1), trailing])


def _on_intervals(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """Return the rule on each nonempty interval (low, high): each point's interval index, position and weight."""
    kept = np.flatnonzero(high > low)
    lengths = (high - low)[kept, None]
    return (
        np.repeat(kept, len(LINE_NODES)),
        (low[kept, None] + lengths * LINE_NODES).ravel(),
        (lengths * LINE_WEIGHTS).ravel(),
    )


def _on_segments(corners: Array, radii: Array) -> tuple[Array, Array, Array]:
    """Return the rule on each segment's part within its radius of 0: each point's segment, position and weight."""
    ends = corners[..., 0]
    segment, points, weights = _on_intervals(np.maximum(ends.min(axis=1), -radii), np.minimum(ends.max(axis=1), radii))
    return segment, points[:, None], weights


def _on_triangles(corners: Array, radii: Array) -> tuple[Array, Array, Array]:
    """Return the rule on each triangle's part within its radius of 0: each point's triangle, position and weight.

    The part is cut into slices at the first coordinates `radius sin(angle)`. A slice's ends are smooth in the angle,
    except at the triangle's corners and where its edges cross the circle, so the rule in the angle is split there.
    """
    starts = corners / radii[:, None, None]
    edges = np.roll(starts, -1, axis=1) - starts
    squared_lengths = (edges**2).sum(axis=2)
    middle = -(starts * edges).sum(axis=2) / squared_lengths
    half = np.sqrt(np.maximum(middle**2 - ((starts**2).sum(axis=2) - 1) / squared_lengths, 0))
    breaks = [starts[..., 0] + np.clip(along, 0, 1) * edges[..., 0] for along in (0, middle - half, middle + half)]
    breaks = np.arcsin(np.clip(np.sort(np.hstack(breaks), axis=1), -1, 1))
    triangle, piece = np.nonzero(np.diff(breaks, axis=1) > MIN_ANGLE)
    nodes, weights = np.polynomial.legendre.leggauss(SLICES)
    first, spans = breaks[triangle, piece, None], np.diff(breaks, axis=1)[triangle, piece, None]
    angles, widths = (first + spans * (nodes + 1) / 2).ravel(), (spans * weights / 2).ravel()
    triangle, x, chord = np.repeat(triangle, SLICES), np.sin(angles), np.cos(angles)
    starts, edges = starts[triangle], edges[triangle]
    along = np.divide(
        x[:, None] - starts[..., 0], edges[..., 0], out=np.full((len(x), 3), -1.0), where=edges[..., 0] != 0
    )
    heights, meets = starts[..., 1] + along * edges[..., 1], (along >= 0) & (along <= 1)
    low, high = heights.min(axis=1, where=meets, initial=np.inf), heights.max(axis=1, where=meets, initial=-np.inf)
    slice_of_point, y, weights = _on_intervals(np.maximum(low, -chord), np.minimum(high, chord))
    scale = radii[triangle[slice_of_point]]
    return (
        triangle[slice_of_point],
        scale[:, None] * np.column_stack([x[slice_of_point], y]),
        weights * (widths * chord)[slice_of_point] * scale**2,
    )

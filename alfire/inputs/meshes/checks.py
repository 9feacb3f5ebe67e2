"""Detect mesh defects that cannot be repaired: degenerate, overlapping, disconnected and nonconforming cells."""

import numpy as np

from alfire.mesh.simplices import as_simplices, barycentric, candidate_simplices, near_pairs
from alfire.support.errors import InputError
from alfire.support.parallel import Array
from alfire.support.places import place_text

FRAGMENT_ADVICE = "in Gmsh, join them with BooleanFragments"
NOT_JOINED = (
    "the sides of the cells there count as boundary, as if the part were cut. If it is not, export a conforming mesh"
)
# A point lies on a facet if it is within this fraction of the cell's size of it. That allows for coordinates that
# were written with few digits. A real gap is seldom so much narrower than the cells beside it.
FACET_TOLERANCE = 0.01
# A cell is degenerate if the determinant of its edges is at most this, relative to their size: rounding level.
DEGENERATE_VOLUME = 1e-13


def require_nonzero_volumes(corners: Array) -> None:
    """Raise an InputError if a cell has no volume. `corners` has the shape (cells, vertices, dimension)."""
    count, dimension = corners.shape[1:]
    edges = corners[:, [1, 3, 4][:dimension] if count > dimension + 1 else slice(1, None)] - corners[:, :1]
    degenerate = np.abs(np.linalg.det(edges)) <= DEGENERATE_VOLUME * np.abs(edges).max(axis=(1, 2)) ** dimension
    if degenerate.any():
        raise InputError(f"has a cell of no size near {tuple(corners[degenerate.argmax(), 0].tolist())}")


def require_manifold(points: Array, sides: Array, counts: Array) -> None:
    """Raise an InputError if a facet belongs to more than two cells. `counts` has that number for each of `sides`."""
    if (counts > 2).any():
        raise InputError(
            f"has cells that overlap near {_centroid_text(sides[counts.argmax()], points)}; {FRAGMENT_ADVICE}"
        )


def connectivity_notices(points: Array, kind: str, cells: Array, pieces: Array, twins: int) -> list[str]:
    """Return notices on parts of the mesh that are not connected.

    `pieces` gives each vertex's connected piece, and `twins` is the number of vertices that coincide with another.
    """
    notices = [f"{twins} vertices lie on top of others; the cells on their two sides are not connected"] * bool(twins)
    if (count := pieces.max() + 1) == 1:
        return notices
    simplices = as_simplices(kind, cells)
    centres, piece = points[simplices].mean(axis=1), pieces[simplices[:, 0]]
    for simplex, centre, weights in candidate_simplices(points[simplices], centres):
        if (inside := (weights.min(axis=1) >= 0) & (piece[simplex] != piece[centre])).any():
            where = _centroid_text(simplices[centre[inside][0]], points)
            return [
                *notices,
                f"two parts overlap near {where} but share no vertex, so neither acts on the other; {FRAGMENT_ADVICE}",
            ]
    return notices or [f"the mesh has {count} separate pieces that share no vertex; none of them acts on another"]


def conformity_notices(points: Array, facets: Array, cells: Array, is_coupled: Array) -> list[str]:
    """Return a notice if cells touch without sharing a whole facet, so that a cut through the part acts as a boundary.

    `facets` are those with a cell on one side only, and `cells` has the vertices of that cell for each. Only these are
    searched, so the work grows with the boundary and not with the volume. A 1D mesh gets no notice. A vertex that
    `is_coupled` lies on an interface, where the meshes need not match.
    """
    dimension, centres = points.shape[1], points[cells].mean(axis=1)
    if dimension == 1 or not len(facets):
        return []
    if facets.shape[1] == 4:
        facets, centres = as_simplices("quad", facets), np.repeat(centres, 2, axis=0)
    vertices = np.unique(facets[~is_coupled[facets]])
    hanging = vertices[_on_facets(points[facets], centres, points[vertices], np.eye(dimension))]
    if len(hanging):
        nodes = f"{len(hanging)} hanging node{'s' * (len(hanging) > 1)}"
        return [f"the mesh has {nodes}, {_locations_text(points[hanging], points)}; {NOT_JOINED}"]
    if cells.shape[1] == 4 and dimension == 3:  # two sides may split a quadrilateral along different diagonals
        middles = points[facets].mean(axis=1)
        crossed = _on_facets(points[facets], centres, middles, np.full((1, 3), 1 / 3))
        if len(crossed):
            where = _locations_text(middles[crossed], points)
            return [f"{len(crossed)} faces lie on others that they do not match, {where}; {NOT_JOINED}"]
    return []


def _on_facets(corners: Array, centres: Array, candidates: Array, expected: Array) -> Array:
    """Return the indices of the `candidates` that lie on a facet, but not at one of the `expected` positions on it.

    `corners` holds each facet's points, `centres` the centre of its cell, and `expected` barycentric coordinates.
    Distances are measured in the simplex of a facet and that centre, so the test does not depend on the aspect ratio.
    """
    simplices, hits = np.concatenate([corners, centres[:, None]], axis=1), [np.zeros(0, int)]
    for facet, point in near_pairs(simplices, candidates, FACET_TOLERANCE):
        weights = barycentric(simplices[facet], candidates[point])
        on_facet = (np.abs(weights[:, -1]) < FACET_TOLERANCE) & (weights.min(axis=1) > -FACET_TOLERANCE)
        offsets = np.abs(weights[on_facet, None, :-1] - expected).max(axis=2)
        hits.append(point[on_facet][offsets.min(axis=1) > FACET_TOLERANCE])
    return np.unique(np.concatenate(hits))


def _locations_text(locations: Array, points: Array) -> str:
    """Describe the first and the last of `locations` for a message. The mesh's `points` set the precision."""
    first, last = (place_text(place, np.ptp(points, axis=0).max()) for place in locations[[0, -1]])
    return f"at {first}" if len(locations) == 1 else f"the first at {first} and the last at {last}"


def _centroid_text(vertices: Array, points: Array) -> str:
    """Format the centroid of some vertices for a message."""
    return place_text(points[vertices].mean(axis=0), np.ptp(points, axis=0).max())

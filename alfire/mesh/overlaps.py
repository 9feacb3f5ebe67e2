"""Finds where the facets of two surfaces face and touch each other, whether or not their meshes match."""

from dataclasses import dataclass, replace
from math import factorial

import numpy as np
import scipy.sparse as sp

from alfire.mesh.entities import Table
from alfire.mesh.simplices import edge_pairs, position_numbers, search_tree
from alfire.support.parallel import Array

# Facets face each other if their normals are opposite to within this angle, and neighbours lie on one smooth surface
# if theirs agree to within it. A circle of nine edges or more counts as smooth.
MAX_ANGLE = np.radians(42)
# Flat facets touch across this fraction of the smaller one's radius, which allows for coordinates with few digits.
FLAT_GAP = 0.01
ROUNDING = 1e-9  # a barycentric coordinate below this is 0, so that matching facets are not cut into slivers


@dataclass(frozen=True)
class Facets(Table):
    """Flat simplices on the surface of a body: points in 1D, segments in 2D and triangles in 3D.

    Attributes:
        corners: the coordinates, by facet, corner and axis.
        normals: the outward unit normals.
    """

    corners: Array
    normals: Array

    @classmethod
    def of(cls, corners: Array, inside: Array) -> "Facets":
        """Return the facets with these `corners`, given a point of each one's cell."""
        outward = corners[:, 0] - inside
        edges = corners[:, 1:] - corners[:, :1]
        outward = outward - (_coordinates(edges, outward[:, None]) @ edges)[:, 0]
        return cls(corners, outward / np.linalg.norm(outward, axis=1, keepdims=True))

    @property
    def centres(self) -> Array:
        return self.corners.mean(axis=1)

    @property
    def radii(self) -> Array:
        """The distance from each facet's centre to its farthest corner."""
        return np.linalg.norm(self.corners - self.centres[:, None], axis=2).max(axis=1, initial=0.0)

    def smooth_neighbours(self) -> tuple[Array, Array]:
        """Return the pairs of facets that share a corner and lie on one smooth surface, and their normals' angles."""
        count, corners, dimension = self.corners.shape
        vertices = position_numbers(self.corners.reshape(-1, dimension))
        incidence = sp.csr_matrix((np.ones(len(vertices)), (np.repeat(np.arange(count), corners), vertices)))
        pairs = np.column_stack((incidence @ incidence.T).nonzero())
        angles = np.arccos(np.clip(self.normals[pairs].prod(axis=1).sum(axis=1), -1, 1))
        return pairs[angles < MAX_ANGLE], angles[angles < MAX_ANGLE]

    def sags(self) -> Array:
        """Return a bound on each facet's distance from the curved surface that it stands for.

        A chord's sag is a quarter of its half length times the angle to the next chord. The bound is twice that.
        """
        pairs, angles = self.smooth_neighbours()
        greatest = np.zeros(len(self))
        np.maximum.at(greatest, pairs[:, 0], angles)
        return self.radii * greatest / 2


@dataclass(frozen=True)
class Overlaps(Table):
    """The simplices in which pairs of facets overlap. Each piece lies on a facet of either surface.

    Attributes:
        facets: the two facets' indices, by piece and surface.
        corners: the piece's coordinates, by piece, surface, corner and axis.
    """

    facets: Array
    corners: Array

    @property
    def gaps(self) -> Array:
        """The greatest distance between the two surfaces in each piece."""
        return np.linalg.norm(self.corners[:, 0] - self.corners[:, 1], axis=2).max(axis=1)

    def covered(self, surface: int, count: int) -> Array:
        """Return the measure of the overlap on each of the `count` facets of the first (0) or second (1) surface."""
        return np.bincount(self.facets[:, surface], measures(self.corners[:, surface]), count)


def measures(corners: Array) -> Array:
    """Return the length or the area of each simplex, or 1 for a point."""
    edges = corners[:, 1:] - corners[:, :1]
    return np.sqrt(np.abs(np.linalg.det(edges @ edges.mT))) / factorial(edges.shape[1])


def overlaps(first: Facets, second: Facets, gap: float = 0.0) -> Overlaps:
    """Return the pieces in which two surfaces touch, or are no more than `gap` apart.

    Each facet of the second is projected onto those of the first, and clipped there. Two meshes of one curved surface
    touch although their flat facets do not.
    """
    surfaces = first, second
    if not (len(first) and len(second)):
        return Overlaps(np.zeros((0, 2), int), np.zeros((0, 2, *first.corners.shape[1:])))
    radii, sags = [surface.radii for surface in surfaces], [surface.sags() for surface in surfaces]
    gap += ROUNDING * np.abs(first.corners).max()
    pairs = _near_pairs(first, second, gap)
    pairs = pairs[(first.normals[pairs[:, 0]] * second.normals[pairs[:, 1]]).sum(axis=1) < -np.cos(MAX_ANGLE)]
    pieces = _clipped(first.corners, second.corners, pairs)
    one, other = pieces.facets.T
    allowed = gap + FLAT_GAP * np.minimum(radii[0][one], radii[1][other]) + np.maximum(sags[0][one], sags[1][other])
    return pieces[pieces.gaps <= allowed]


def _near_pairs(first: Facets, second: Facets, gap: float) -> Array:
    """Return the sorted pairs of facets whose centres are within `gap` and the larger one's diameter."""
    found = []
    for own, other, order in [(first, second, 1), (second, first, -1)]:
        near = search_tree(other.centres).query_ball_point(own.centres, 2 * own.radii + gap)
        owners = np.repeat(np.arange(len(own)), list(map(len, near)))
        found.append(np.column_stack([owners, np.concatenate(near).astype(int)])[:, ::order])
    return np.column_stack(np.divmod(np.unique(np.concatenate(found) @ [len(second), 1]), len(second)))


def _coordinates(edges: Array, vectors: Array) -> Array:
    """Return the components along each simplex's `edges` of the projections of its `vectors`, by simplex and vector."""
    return np.linalg.solve(edges @ edges.mT, edges @ vectors.mT).mT


def barycentric_on(corners: Array, points: Array) -> Array:
    """Return the barycentric coordinates of the projections onto each facet of its `points`, by facet and point."""
    trailing = _coordinates(corners[:, 1:] - corners[:, :1], points - corners[:, :1])
    return np.concatenate([1 - trailing.sum(axis=2, keepdims=True), trailing], axis=2)


@dataclass(frozen=True)
class _Pieces(Table):
    """Parts of the second surface's facets, while they are clipped.

    Attributes:
        facets: the pair of facets.
        corners: by piece and corner, the barycentric coordinates in the first facet, and then the coordinates.
    """

    facets: Array
    corners: Array

    def split(self, column: int) -> "_Pieces":
        """Split the pieces at their edges along which a barycentric coordinate changes sign, until none does."""
        pieces, finished, edges = self, [], edge_pairs(self.corners.shape[1])
        while True:
            levels = pieces.corners[:, :, column]
            levels[np.abs(levels) < ROUNDING] = 0.0
            crosses = levels[:, edges].prod(axis=2) < 0
            finished.append(pieces[~(is_crossed := crosses.any(axis=1))])
            if not is_crossed.any():
                return _Pieces.joined(finished)
            pieces, ends = pieces[is_crossed], edges[crosses[is_crossed].argmax(axis=1)].T
            rows = np.arange(len(pieces))
            start, end = pieces.corners[rows, ends]
            crossing = start + (start[:, [column]] / (start - end)[:, [column]]) * (end - start)
            halves = [replace(pieces, corners=pieces.corners.copy()) for _ in ends]
            for half, replaced in zip(halves, ends):
                half.corners[rows, replaced] = crossing
            pieces = _Pieces.joined(halves)


def _clipped(first: Array, second: Array, pairs: Array) -> Overlaps:
    """Return the part of each pair's second facet whose projection lies in its first, given all their corners."""
    count, points = first.shape[1], second[pairs[:, 1]]
    weights = barycentric_on(first[pairs[:, 0]], points)
    pieces = _Pieces(pairs, np.concatenate([weights, points], axis=2))[(weights.max(axis=1) > ROUNDING).all(axis=1)]
    for column in range(count):
        pieces = pieces.split(column)
        pieces = pieces[pieces.corners[:, :, column].max(axis=1) > 0]
    weights, points = np.split(pieces.corners, [count], axis=2)
    found = Overlaps(pieces.facets, np.stack([weights @ first[pieces.facets[:, 0]], points], axis=1))
    return found[np.abs(np.linalg.det(weights)) > ROUNDING**2]

"""The geometry of placement: where balls may lie, and their load vectors. Every rank holds the whole mesh."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from alfire.discretisation.model import Model
from alfire.mesh import balls, tags
from alfire.mesh.cell_kinds import distinct_rows
from alfire.mesh.locator import Locator, Surface
from alfire.mesh.root import RootMesh
from alfire.mesh.wall_patches import patches
from alfire.statement.equation import Boundary
from alfire.support.parallel import Array

CORNERS_TRIED = 100  # the smallest patch is sought at this many of a wall's most pointed vertices
# Basis functions are extrapolated down to minus this value, so a point just outside its cell keeps their gradients.
EXTRAPOLATION_LIMIT = 1e-2
# A point is inside a simplex if no barycentric coordinate is below minus this value, which allows for rounding.
INSIDE_TOLERANCE = 1e-12


@dataclass(frozen=True)
class DeviceBall:
    """A ball around the origin, with its quadrature rule. A patch on a wall uses only the radius.

    Attributes:
        radius: the ball's radius, or 0 for a point source.
        offsets, shares: the quadrature points, and their weights, which sum to 1.
    """

    radius: float
    offsets: Array
    shares: Array

    @classmethod
    def of(cls, dimension: int, radius: float, covered: float = 0.0) -> "DeviceBall":
        """Return a ball with a rule that is fine enough if it covers about `covered` vertices."""
        return cls(radius, *balls.rule_for(dimension, radius, covered))


class Site:
    """The control region in which balls are placed. Vertices are numbered as in `RootMesh`.

    For a boundary control a ball is a patch on the wall, and in a body of revolution it is a ring. Construction is
    collective, but the methods are not.

    Attributes:
        points: the coordinates of all vertices.
        pieces: the vertex numbers of the region's simplices, which are facets for a boundary control.
        spots: the centroids of those simplices, which serve as candidate centres.
        dimension: the dimension of the region.
        wall: the controlled surface, or None for a control in the volume.
        rim: the region's boundary, or None if it has none.
        extent: the longest side of the mesh's bounding box.
    """

    def __init__(self, model: Model, root: RootMesh) -> None:
        problem, forms, self.root, self.points = model.problem, model.first.forms, root, root.points
        self.locator, self.wall = Locator(root.points[root.simplices]), None
        self.supg_terms = np.zeros(root.simplices.shape)  # the SUPG part of each simplex's test functions
        if forms.streamline is not None:
            tau_velocities = np.concatenate(root.comm.allgather(forms.streamline.tau_velocities()))[root.parents]
            derivatives = np.einsum("sx,sxc->sc", tau_velocities, self.locator.inverses)
            self.supg_terms = np.column_stack([-derivatives.sum(axis=1), derivatives])
        if isinstance(problem.control_region, Boundary):
            chosen = tags.resolve(problem.mesh, "facet", problem.control_region.on)
            pieces = (
                np.concatenate([root.facets[tag] for tag in chosen]) if chosen else _boundary_facets(root.simplices)
            )
            self.wall = Surface(root.points[pieces])
        else:
            # Only the cells that lie wholly within the region.
            self.within = np.concatenate(root.comm.allgather(model.space.inner_cells(problem.control_region)))[
                root.parents
            ]
            pieces = root.simplices[self.within]
        self.pieces, self.last_cells = pieces, np.zeros(0, int)
        self.dimension, self.spots = pieces.shape[1] - 1, root.points[pieces].mean(axis=1)
        rim = _boundary_facets(pieces) if self.dimension and len(pieces) else []
        self.rim = Surface(root.points[rim]) if len(rim) else None
        self.revolved = problem.axisymmetric
        self.extent = np.ptp(root.points, axis=0).max()

    @cached_property
    def box(self) -> Array:
        """The region's bounding box: a row of minimum and a row of maximum coordinates."""
        corners = self.points[self.pieces.ravel()]
        return np.array([corners.min(axis=0), corners.max(axis=0)])

    @property
    def revolution_factor(self) -> float:
        """The typical ratio of a ring's measure to its cross-section's in a body of revolution, and otherwise 1."""
        return 2 * np.pi * self.spots[:, 0].mean() if self.revolved else 1.0

    def project_to_wall(self, centres: Array) -> Array:
        """Return the centres projected onto the wall, or unchanged for a control in the volume."""
        return centres if self.wall is None else self.wall.nearest(centres)[0]

    def boundary_distance(self, centres: Array) -> Array:
        """Return each centre's signed distance from the region's boundary, which is negative outside the region."""
        if self.rim is None:
            return np.full(len(centres), self.extent)
        centres = self.project_to_wall(centres)
        distances = np.linalg.norm(self.rim.nearest(centres)[0] - centres, axis=1)
        if self.wall is not None:
            return distances
        simplices, weights = self.locator.locate_exhaustively(centres)
        return np.where(self.within[simplices] & (weights.min(axis=1) > -INSIDE_TOLERANCE), distances, -distances)

    def least_size(self, radius: float) -> float:
        """Return the smallest measure that a ball, ring or patch of this radius can have in the region.

        A patch is smaller than a flat one only around a pointed corner.
        """
        size = balls.measure(radius, self.dimension)
        if self.revolved:
            return size * 2 * np.pi * (self.points[self.pieces, 0].min() + radius * (self.wall is None))
        if self.wall is None or self.dimension < 2 or not radius:
            return size
        corners = self.wall.corners
        ahead, behind = (np.roll(corners, step, axis=1) - corners for step in (1, -1))
        angles = np.arctan2(np.linalg.norm(np.cross(ahead, behind), axis=2), (ahead * behind).sum(axis=2))
        vertices = np.unique(self.pieces)
        vertices = vertices[self.boundary_distance(self.points[vertices]) >= radius]
        angle_sums = np.bincount(self.pieces.ravel(), angles.ravel())[vertices]
        if not len(sharpest := vertices[np.argsort(angle_sums, kind="stable")[:CORNERS_TRIED]]):
            return size
        quadrature = patches(self.wall, self.points[sharpest], radius)
        return min(size, np.bincount(quadrature.owners, quadrature.weights).min())

    def loads(self, centres: Array, ball: DeviceBall, like: Array | None = None) -> sp.csc_matrix:
        """Return the load vectors of balls of unit strength, with a row for each vertex and a column for each centre.

        Quadrature points outside the mesh count at its boundary.

        Args:
            centres: a row of coordinates for each ball.
            ball: the radius and the quadrature rule.
            like: for each centre, the index of the first centre of which it is a tiny perturbation, or its own index.
                Its quadrature points then use that centre's cells.
        """
        if self.wall is not None:
            quadrature = patches(self.wall, centres, ball.radius)
            shares = quadrature.weights * (quadrature.points(self.wall)[:, 0] if self.revolved and ball.radius else 1.0)
            shares = shares / np.bincount(quadrature.owners, shares)[quadrature.owners]
            return self._load_matrix(
                len(centres),
                quadrature.owners,
                self.pieces[quadrature.facets],
                quadrature.coordinates * shares[:, None],
            )
        points, d = centres[:, None] + ball.offsets, centres.shape[1]
        first, like = np.unique(np.arange(len(centres)) if like is None else like, return_inverse=True)
        simplices = self._cells_of(points[first].reshape(-1, d)).reshape(len(first), -1)[like].ravel()
        weights = self.locator.barycentric_coordinates(simplices, points.reshape(-1, d))
        weights = np.maximum(weights, -EXTRAPOLATION_LIMIT)
        weights = weights / weights.sum(axis=1)[:, None] + self.supg_terms[simplices]
        shares = ball.shares * (np.maximum(points[..., 0], 1e-300) if self.revolved else np.ones(points.shape[:2]))
        weights *= (shares / shares.sum(axis=1, keepdims=True)).reshape(-1, 1)
        owners = np.repeat(np.arange(len(centres)), len(ball.shares))
        return self._load_matrix(len(centres), owners, self.root.simplices[simplices], weights)

    def _cells_of(self, points: Array) -> Array:
        """Return the simplex that contains each point. The last call's are tried first, since few of them change."""
        cells = self.last_cells if len(self.last_cells) == len(points) else np.zeros(len(points), int)
        if len(moved := np.flatnonzero(self.locator.barycentric_coordinates(cells, points).min(axis=1) <= 0)):
            cells[moved] = self.locator.locate_exhaustively(points[moved])[0]
        self.last_cells = cells
        return cells

    def _load_matrix(self, count: int, owners: Array, vertices: Array, weights: Array) -> sp.csc_matrix:
        """Assemble `count` columns from each quadrature point's `vertices` and `weights`, sorted by column `owners`."""
        starts = np.searchsorted(owners, np.arange(count + 1)) * weights.shape[1]
        return sp.csc_matrix((weights.ravel(), vertices.ravel(), starts), (len(self.points), count))


def _boundary_facets(simplices: Array) -> Array:
    """Return the facets that belong to exactly one of the simplices."""
    sides = np.concatenate([np.delete(simplices, corner, axis=1) for corner in range(simplices.shape[1])])
    first, _, counts = distinct_rows(sides)
    return sides[first[counts == 1]]

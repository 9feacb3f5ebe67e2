"""Where balls may lie, and what they load. Every rank has all of it."""

from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np
import scipy.sparse as sp

from alfire.discretisation.model import Model
from alfire.mesh import balls, tags
from alfire.mesh.cell_kinds import distinct_rows
from alfire.mesh.elements import owned_cells, with_halo
from alfire.mesh.integrals import integrate
from alfire.mesh.locator import Locator, Surface
from alfire.mesh.root import RootMesh
from alfire.mesh.wall_patches import patches
from alfire.statement.equation import Boundary
from alfire.support.parallel import Array

SHARPEST = 100  # of a wall's vertices, so many are tried for the smallest patch
JUST_OUTSIDE = 1e-2  # a point that has moved so little out of its cell keeps that cell's slopes


@dataclass(frozen=True)
class DeviceBall:
    """With its quadrature rule around 0. A patch makes its own."""

    radius: float
    offsets: Array
    shares: Array

    @classmethod
    def of(cls, dimension: int, radius: float, covered: float = 0.0) -> "DeviceBall":
        return cls(radius, *balls.rule_for(dimension, radius, covered))


class Site:
    """Where the centres may lie, and what a ball puts on the vertices. Those are numbered as `RootMesh` numbers them."""

    def __init__(self, model: Model, root: RootMesh) -> None:
        problem, forms, self.root, self.points = model.problem, model.first.forms, root, root.points
        self.locator, self.wall = Locator(root.points[root.simplices]), None
        self.supg_terms = np.zeros(root.simplices.shape)  # what a fast flow adds to each simplex's basis functions
        if forms.streamline is not None:
            tau_velocities = np.concatenate(root.comm.allgather(forms.streamline.tau_velocities()))[root.parents]
            rest = np.einsum("sx,sxc->sc", tau_velocities, self.locator.inverses)
            self.supg_terms = np.column_stack([-rest.sum(axis=1), rest])
        if isinstance(problem.control_region, Boundary):
            chosen = tags.resolve(problem.mesh, "facet", problem.control_region.on)
            pieces = np.concatenate([root.facets[tag] for tag in chosen]) if chosen else _rim(root.simplices)
            self.wall = Surface(root.points[pieces])
        else:
            # Only the cells that lie wholly within the region.
            space = fd.FunctionSpace(problem.mesh, "DG", 0)
            outside = (fd.Constant(1) - tags.indicator(problem.mesh, problem.control_region)) * fd.TestFunction(space)
            missing = with_halo(space, integrate(outside * forms.dx))[owned_cells(space)[:, 0]]
            self.within = np.concatenate(root.comm.allgather(missing == 0))[root.parents]
            pieces = root.simplices[self.within]
        self.pieces, self.last_cells = pieces, np.zeros(0, int)
        self.dimension, self.spots = pieces.shape[1] - 1, root.points[pieces].mean(axis=1)
        rim = _rim(pieces) if self.dimension and len(pieces) else []
        self.rim = Surface(root.points[rim]) if len(rim) else None
        self.revolved = problem.axisymmetric
        self.extent = np.ptp(root.points, axis=0).max()

    @cached_property
    def box(self) -> Array:
        """The least and the greatest coordinates of the region."""
        corners = self.points[self.pieces.ravel()]
        return np.array([corners.min(axis=0), corners.max(axis=0)])

    @property
    def girth(self) -> float:
        """What a usual ball's section is multiplied by in a body of revolution."""
        return 2 * np.pi * self.spots[:, 0].mean() if self.revolved else 1.0

    def settled(self, centres: Array) -> Array:
        return centres if self.wall is None else self.wall.nearest(centres)[0]

    def room(self, centres: Array) -> Array:
        """Each centre's distance from the region's edge, negative outside it."""
        if self.rim is None:
            return np.full(len(centres), self.extent)
        centres = self.settled(centres)
        distances = np.linalg.norm(self.rim.nearest(centres)[0] - centres, axis=1)
        if self.wall is not None:
            return distances
        simplices, weights = self.locator.thoroughly(centres)
        return np.where(self.within[simplices] & (weights.min(axis=1) > -1e-12), distances, -distances)

    def least_size(self, radius: float) -> float:
        """Of a ball, a ring or a patch. Only around a pointed corner is a patch smaller than a flat one."""
        size = balls.measure(radius, self.dimension)
        if self.revolved:
            return size * 2 * np.pi * (self.points[self.pieces, 0].min() + radius * (self.wall is None))
        if self.wall is None or self.dimension < 2 or not radius:
            return size
        corners = self.wall.corners
        ahead, behind = (np.roll(corners, step, axis=1) - corners for step in (1, -1))
        angles = np.arctan2(np.linalg.norm(np.cross(ahead, behind), axis=2), (ahead * behind).sum(axis=2))
        vertices = np.unique(self.pieces)
        vertices = vertices[self.room(self.points[vertices]) >= radius]
        around = np.bincount(self.pieces.ravel(), angles.ravel())[vertices]
        if not len(sharpest := vertices[np.argsort(around, kind="stable")[:SHARPEST]]):
            return size
        found = patches(self.wall, self.points[sharpest], radius)
        return min(size, np.bincount(found.owners, found.weights).min())

    def loads(self, centres: Array, ball: DeviceBall, like: Array | None = None) -> sp.csc_matrix:
        """A column for each centre. Points beyond the mesh count at its edge.

        A centre may be hardly moved from an earlier one, whose number is in `like`. Its points then keep their cells.
        """
        if self.wall is not None:
            found = patches(self.wall, centres, ball.radius)
            shares = found.weights * (found.points(self.wall)[:, 0] if self.revolved and ball.radius else 1.0)
            shares = shares / np.bincount(found.owners, shares)[found.owners]
            return self._columns(
                len(centres), found.owners, self.pieces[found.facets], found.coordinates * shares[:, None]
            )
        points, d = centres[:, None] + ball.offsets, centres.shape[1]
        first, like = np.unique(np.arange(len(centres)) if like is None else like, return_inverse=True)
        simplices = self._cells_of(points[first].reshape(-1, d)).reshape(len(first), -1)[like].ravel()
        weights = self.locator.within(simplices, points.reshape(-1, d))
        weights = np.maximum(weights, -JUST_OUTSIDE)
        weights = weights / weights.sum(axis=1)[:, None] + self.supg_terms[simplices]
        shares = ball.shares * (np.maximum(points[..., 0], 1e-300) if self.revolved else np.ones(points.shape[:2]))
        weights *= (shares / shares.sum(axis=1, keepdims=True)).reshape(-1, 1)
        owners = np.repeat(np.arange(len(centres)), len(ball.shares))
        return self._columns(len(centres), owners, self.root.simplices[simplices], weights)

    def _cells_of(self, points: Array) -> Array:
        """In a descent most points are still in the simplices where they last were."""
        cells = self.last_cells if len(self.last_cells) == len(points) else np.zeros(len(points), int)
        if len(moved := np.flatnonzero(self.locator.within(cells, points).min(axis=1) <= 0)):
            cells[moved] = self.locator.thoroughly(points[moved])[0]
        self.last_cells = cells
        return cells

    def _columns(self, count: int, owners: Array, vertices: Array, weights: Array) -> sp.csc_matrix:
        starts = np.searchsorted(owners, np.arange(count + 1)) * weights.shape[1]
        return sp.csc_matrix((weights.ravel(), vertices.ravel(), starts), (len(self.points), count))


def _rim(simplices: Array) -> Array:
    """The sides that only one of them has."""
    sides = np.concatenate([np.delete(simplices, corner, axis=1) for corner in range(simplices.shape[1])])
    first, _, counts = distinct_rows(sides)
    return sides[first[counts == 1]]

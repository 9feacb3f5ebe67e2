"""Finds points in cells of any kind: simplices, quadrilaterals and hexahedra, straight or curved."""

import numpy as np

from alfire.mesh.elements import CELL_TYPES, basis, basis_slopes, reference_nodes
from alfire.mesh.locator import Locator
from alfire.mesh.simplices import SPLITS, near_pairs
from alfire.support.aliases import FunctionSpace
from alfire.support.parallel import Array

NEWTON_STEPS = 8  # on a cell's map
FOUND = 1e-7  # of a cell's size: a point that Newton's method misses by more is not in that cell
ON_THE_EDGE = 1e-9  # a point that is no farther outside a cell needs no other
BULGE = 0.25  # a curved cell may reach this share of its size beyond its nodes


class Cells:
    """The maps from the reference cell of `space`, through the `nodes` of each cell. `linear` is the space of degree 1.

    A point's depth is its least distance from a side of the reference cell, and is negative outside.
    """

    def __init__(self, linear: FunctionSpace, corners: Array, space: FunctionSpace, nodes: Array) -> None:
        self.space, self.nodes, d = space, nodes, corners.shape[2]
        kind, order = CELL_TYPES[d, corners.shape[1]]
        pieces = np.array(order)[SPLITS.get(kind, [list(range(len(order)))])]
        self.is_simplex, self.reference_pieces = len(pieces) == 1, reference_nodes(linear)[pieces]
        self.locator = Locator(corners[:, pieces].reshape(-1, d + 1, d)) if len(corners) else None

    def find(self, points: Array) -> tuple[Array, Array, Array]:
        """For each point: the cell in which it lies deepest, its place on the reference cell, and its depth."""
        if self.locator is None or not len(points):
            return np.zeros(len(points), int), np.zeros_like(points), np.full(len(points), -np.inf)
        affine = self.nodes.shape[1] == points.shape[1] + 1
        simplices, weights = self.locator.thoroughly(points) if affine else self.locator(points)
        cells, pieces = np.divmod(simplices, len(self.reference_pieces))
        reference = np.einsum("pc,pcx->px", weights, self.reference_pieces[pieces])
        if affine:
            return cells, reference, weights.min(axis=1)
        reference, depth = self._invert(cells, points, reference)
        # The simplices of neighbouring cells leave gaps and overlap, where a face is warped or curved.
        lost, middle = np.flatnonzero(depth < -ON_THE_EDGE), self.reference_pieces.mean(axis=(0, 1))
        for cell, point in near_pairs(self.nodes, points[lost], BULGE):
            point = lost[point]
            place, found = self._invert(cell, points[point], np.tile(middle, (len(cell), 1)))
            np.maximum.at(depth, point, found)
            best = (found >= depth[point]) & (found > -np.inf)
            cells[point[best]], reference[point[best]] = cell[best], place[best]
        return cells, reference, depth

    def jacobians(self, cells: Array, reference: Array) -> Array:
        return np.einsum("pnx,pnr->pxr", self.nodes[cells] - self.nodes[cells, :1], basis_slopes(self.space, reference))

    def _invert(self, cells: Array, points: Array, reference: Array) -> tuple[Array, Array]:
        nodes, wanted = self.nodes[cells] - self.nodes[cells, :1], points - self.nodes[cells, 0]
        size, miss = np.abs(nodes).max(axis=(1, 2)), np.zeros(len(cells))
        reference, going = np.clip(reference, -1, 2), np.arange(len(cells))
        for _ in range(NEWTON_STEPS):
            misses = np.einsum("pn,pnx->px", basis(self.space, reference[going]), nodes[going]) - wanted[going]
            miss[going] = np.abs(misses).max(axis=1) / size[going]
            slopes = self.jacobians(cells[going], reference[going])
            more = (miss[going] > np.finfo(float).eps * 100) & (np.linalg.det(slopes) != 0)
            going, steps = going[more], np.linalg.solve(slopes[more], misses[more, :, None])[..., 0]
            reference[going] = np.clip(reference[going] - steps, -1, 2)
        rest = 1 - (reference.sum(axis=1) if self.is_simplex else reference.max(axis=1))
        return reference, np.where(miss <= FOUND, np.minimum(reference.min(axis=1), rest), -np.inf)

"""Point location in cells of any kind: simplices, quadrilaterals and hexahedra, straight or curved."""

import numpy as np

from alfire.mesh.elements import CELL_TYPES, basis, basis_gradients, reference_nodes
from alfire.mesh.locator import Locator
from alfire.mesh.simplices import SPLITS, near_pairs
from alfire.support.aliases import FunctionSpace
from alfire.support.parallel import Array

NEWTON_STEPS = 8  # for inverting a cell's map
NEWTON_TOLERANCE = np.finfo(float).eps * 100  # a residual below this fraction of the cell's size is rounding
NEWTON_BOX = (-1, 2)  # the iterates' reference coordinates are clipped to this range, so that they cannot diverge
MAX_RESIDUAL = 1e-7  # if Newton's method misses a point by more than this fraction of the cell's size, it is outside
DEPTH_TOLERANCE = 1e-9  # for a point that is no farther outside a cell than this, no other cell is searched
BULGE = 0.25  # a curved cell may reach this fraction of its size beyond its nodes
MID_EDGE_SUM = 1.5  # the greatest sum of a quadratic tetrahedron's mid-edge basis functions


class Cells:
    """The maps from the reference cell to this rank's cells, and their inverses.

    A point's *depth* is its least barycentric coordinate in a simplex, and in other cells its least distance from a
    side of the reference cell. It is negative outside the cell.

    Args:
        linear: the scalar space of degree 1.
        corners: the coordinates of the cells' vertices, with the shape (cells, vertices, dimension).
        space: the scalar space whose basis defines the maps.
        nodes: the coordinates of that space's nodes, with the shape (cells, nodes, dimension).
    """

    def __init__(self, linear: FunctionSpace, corners: Array, space: FunctionSpace, nodes: Array) -> None:
        self.space, self.nodes, d = space, nodes, corners.shape[2]
        kind, order = CELL_TYPES[d, corners.shape[1]]
        pieces = np.array(order)[SPLITS.get(kind, [list(range(len(order)))])]
        self.is_simplex, self.reference_pieces = len(pieces) == 1, reference_nodes(linear)[pieces]
        self.locator = Locator(corners[:, pieces].reshape(-1, d + 1, d)) if len(corners) else None

    def find(self, points: Array) -> tuple[Array, Array, Array]:
        """Return for each point the cell in which it lies deepest, its reference coordinates there, and its depth.

        On a rank without cells, every depth is -inf.
        """
        if self.locator is None or not len(points):
            return np.zeros(len(points), int), np.zeros_like(points), np.full(len(points), -np.inf)
        affine = self.nodes.shape[1] == points.shape[1] + 1
        simplices, weights = self.locator.locate_exhaustively(points) if self.is_simplex else self.locator(points)
        cells, pieces = np.divmod(simplices, len(self.reference_pieces))
        reference = np.einsum("pc,pcx->px", weights, self.reference_pieces[pieces])
        if affine:
            return cells, reference, weights.min(axis=1)
        reference, depth = self._invert(cells, points, reference)
        # The simplices of neighbouring cells leave gaps and overlap, where a face is warped or curved.
        outside, middle = np.flatnonzero(depth < -DEPTH_TOLERANCE), self.reference_pieces.mean(axis=(0, 1))
        for cell, point in near_pairs(self.nodes, points[outside], BULGE):
            cell, point = self._within_reach(cell, outside[point], points)
            candidate, candidate_depth = self._invert(cell, points[point], np.tile(middle, (len(cell), 1)))
            np.maximum.at(depth, point, candidate_depth)
            best = (candidate_depth >= depth[point]) & (candidate_depth > -np.inf)
            cells[point[best]], reference[point[best]] = cell[best], candidate[best]
        return cells, reference, depth

    def _within_reach(self, cells: Array, indices: Array, points: Array) -> tuple[Array, Array]:
        """Return the pairs of `cells` and `indices` of points, less those of a simplex that cannot bend so far.

        A simplex's depth differs from that in its straight version by no more than its nodes' barycentric
        displacements, times the greatest sum of its mid-edge basis functions.
        """
        if not self.is_simplex or self.locator is None:
            return cells, indices
        distinct, inverse = np.unique(cells, return_inverse=True)
        at_nodes = self.locator.barycentric_coordinates(distinct[:, None], self.nodes[distinct])
        bends = np.abs(at_nodes @ self.reference_pieces[0] - reference_nodes(self.space)).sum(axis=2).max(axis=1)
        depths = self.locator.barycentric_coordinates(cells, points[indices]).min(axis=1)
        is_near = depths > -BULGE - MID_EDGE_SUM * bends[inverse]
        return cells[is_near], indices[is_near]

    def jacobians(self, cells: Array, reference: Array) -> Array:
        """Return the Jacobian of each cell's map at its reference point, by point, physical and reference axis."""
        return np.einsum(
            "pnx,pnr->pxr", self.nodes[cells] - self.nodes[cells, :1], basis_gradients(self.space, reference)
        )

    def _invert(self, cells: Array, points: Array, reference: Array) -> tuple[Array, Array]:
        """Invert each cell's map at its point by Newton's method, starting from `reference`.

        Return the reference coordinates and the depths. The depth is -inf where the iteration fails.
        """
        nodes, targets = self.nodes[cells] - self.nodes[cells, :1], points - self.nodes[cells, 0]
        size, error = np.abs(nodes).max(axis=(1, 2)), np.zeros(len(cells))
        reference, active = np.clip(reference, *NEWTON_BOX), np.arange(len(cells))
        for _ in range(NEWTON_STEPS):
            residuals = np.einsum("pn,pnx->px", basis(self.space, reference[active]), nodes[active]) - targets[active]
            error[active] = np.abs(residuals).max(axis=1) / size[active]
            jacobians = self.jacobians(cells[active], reference[active])
            continues = (error[active] > NEWTON_TOLERANCE) & (np.linalg.det(jacobians) != 0)
            active, steps = (
                active[continues],
                np.linalg.solve(jacobians[continues], residuals[continues, :, None])[..., 0],
            )
            reference[active] = np.clip(reference[active] - steps, *NEWTON_BOX)
        far_side_depth = 1 - (reference.sum(axis=1) if self.is_simplex else reference.max(axis=1))
        return reference, np.where(error <= MAX_RESIDUAL, np.minimum(reference.min(axis=1), far_side_depth), -np.inf)

"""The sides of an undistributed mesh's cells, by which facets are chosen, tagged and split."""

from functools import cached_property

import numpy as np

from alfire.mesh.cell_kinds import SIDE_KINDS, SIDES, distinct_rows
from alfire.mesh.elements import CELL_TYPES
from alfire.mesh.evaluation import evaluate, is_geometric, lowered
from alfire.mesh.overlaps import Facets, measures
from alfire.mesh.simplices import as_simplices
from alfire.support.aliases import Expression
from alfire.support.errors import InputError
from alfire.support.parallel import Array

# A condition is tried this fraction of the way from each corner to the centre, so that its edge may run along facets.
INSET = 1e-4


class CellSides:
    """All sides of all cells. The side `s` of the cell `c` has the number `c * per_cell + s`.

    A facet inside the mesh is a side of two cells, which are each other's *twins*. The numbers stay valid when
    vertices are split.

    Attributes:
        points, cells: the mesh's vertices, and each cell's vertices in VTK's order.
        corners: the local corners of each side of a cell, in cyclic order.
    """

    def __init__(self, points: Array, cells: Array) -> None:
        self.points, self.cells = points, cells
        self.corners = np.array(SIDES[CELL_TYPES[points.shape[1], cells.shape[1]][0]])
        self.per_cell = len(self.corners)

    @cached_property
    def twins(self) -> Array:
        """Each side's twin, or -1 on the outer boundary."""
        _, numbers, counts = distinct_rows(self.cells[:, self.corners].reshape(-1, self.corners.shape[1]))
        sums = np.bincount(numbers, np.arange(len(numbers))).astype(int)
        return np.where(counts[numbers] == 2, sums[numbers] - np.arange(len(numbers)), -1)

    @property
    def outer(self) -> Array:
        """The sides on the outer boundary."""
        return np.flatnonzero(self.twins < 0)

    def cell_of(self, sides: Array) -> Array:
        """Return the cell of some sides."""
        return sides // self.per_cell

    def vertices(self, sides: Array) -> Array:
        """Return the vertices of some sides, a row each."""
        return self.cells[self.cell_of(sides)[:, None], self.corners[sides % self.per_cell]]

    def with_vertices(self, facets: Array) -> Array:
        """Return the sides that have the vertices in the rows of `facets`, with both twins of an inner facet."""
        is_used = np.bincount(facets.ravel(), minlength=len(self.points)) > 0
        candidates = np.flatnonzero(is_used[self.cells][:, self.corners].all(axis=2))
        first, numbers, _ = distinct_rows(np.vstack([facets, self.vertices(candidates)]))
        return candidates[first[numbers[len(facets) :]] < len(facets)]

    def facets(self, sides: Array) -> tuple[Facets, Array]:
        """Return some sides as flat simplices, and the position in `sides` of each simplex's side."""
        simplices = as_simplices(SIDE_KINDS[self.corners.shape[1]], self.vertices(sides))
        owners = np.repeat(np.arange(len(sides)), len(simplices) // max(len(sides), 1))
        centres = self.points[self.cells[self.cell_of(sides[owners])]].mean(axis=1)
        return Facets.of(self.points[simplices], centres), owners

    def sizes(self, sides: Array) -> Array:
        """Return the measure of some sides."""
        facets, owners = self.facets(sides)
        return np.bincount(owners, measures(facets.corners), len(sides))


def holds_near_corners(condition: Expression, corners: Array, inset: float = INSET) -> Array:
    """Return whether a condition holds near each corner of some cells or facets, whose coordinates are `corners`.

    Raises:
        InputError: if the condition depends on more than the mesh's coordinates.
    """
    if not is_geometric(condition):
        raise InputError("must depend on the coordinates alone")
    try:
        return evaluate(lowered(condition), corners + inset * (corners.mean(axis=1, keepdims=True) - corners))
    except IndexError:
        raise InputError(f"uses a coordinate that a {corners.shape[2]}D mesh does not have") from None

"""A rank's cells or facets as sets of simplices in the reference cell, and the map from there to the mesh."""

from dataclasses import dataclass, fields
from functools import cache, reduce
from math import factorial
from typing import Self

import firedrake as fd
import numpy as np
from FIAT import create_quadrature, ufc_simplex

from alfire.compat.internals import facet_sides
from alfire.mesh import tags
from alfire.mesh.cell_kinds import pulling_triangulation
from alfire.mesh.cells import BULGE
from alfire.mesh.edges import DIRECTION
from alfire.mesh.elements import CELL_TYPES, basis, basis_gradients, owned_cells, reference_nodes, vertex_space
from alfire.support.aliases import Mesh, Tags
from alfire.support.parallel import Array


@dataclass(frozen=True)
class Table:
    """A base class for dataclasses whose attributes are arrays of the same length, or columns of one table."""

    def __len__(self) -> int:
        return len(getattr(self, fields(self)[0].name))

    def __getitem__(self, rows: Array | slice) -> Self:
        return type(self)(*(column[rows] for column in vars(self).values()))

    def __add__(self, other: Self) -> Self:
        return self.joined([self, other])

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        """Return the rows of one or more tables, one table after the other."""
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts))))


@dataclass(frozen=True)
class Simplices(Table):
    """Simplices within cells or facets.

    Attributes:
        entities: the index of each simplex's cell or facet in its `Entities`.
        cells: the owned cell in whose reference coordinates the simplex is given.
        corners: those coordinates, by simplex, corner and axis.
        shares: the simplex's fraction of its reference cell or facet.
    """

    entities: Array
    cells: Array
    corners: Array
    shares: Array

    def quadrature(self, degree: int) -> tuple[Array, Array]:
        """Return the reference points and the positive weights of a rule of some degree, by simplex and point."""
        barycentric, weights = simplex_rule(self.corners.shape[1] - 1, degree)
        return barycentric @ self.corners, np.outer(self.shares, weights)


@cache
def simplex_rule(dimension: int, degree: int) -> tuple[Array, Array]:
    """Return the barycentric points of a quadrature rule on a simplex, and weights that sum to 1."""
    if not dimension:
        return np.ones((1, 1)), np.ones(1)
    rule = create_quadrature(ufc_simplex(dimension), max(degree, 1))
    points, weights = np.array(rule.get_points()), np.array(rule.get_weights())
    return np.column_stack([1 - points.sum(axis=1), points]), weights / weights.sum()


class Entities:
    """This rank's owned cells, or the facets of those cells on a boundary. Construction is collective.

    Args:
        mesh: the mesh.
        on: the tags of the facets, or None for the cells. A facet between two cells is listed for each of them.

    Attributes:
        dimension: the entities' own dimension.
        cells: the cell of each entity.
        sides: each facet's number within its cell, or 0 for a cell.
        side_corners: for each value of `sides`, the numbers of its corners within the cell.
        is_shared: whether the entity is a facet between two cells.
        is_affine: whether all cells are straight simplices.
    """

    def __init__(self, mesh: Mesh, on: Tags | None = None) -> None:
        self.mesh, linear, coordinates = mesh, vertex_space(mesh), mesh.coordinates
        self.dimension, self.reference_corners = mesh.topological_dimension - (on is not None), reference_nodes(linear)
        by_side = linear.finat_element.entity_closure_dofs()[self.dimension]
        self.side_corners = np.sort([by_side[side] for side in sorted(by_side)], axis=1)
        self.cells = np.arange(mesh.cell_set.size)
        self.sides, self.is_shared = np.zeros(len(self.cells), np.int8), np.zeros(len(self.cells), bool)
        if on is not None:
            self.cells, self.sides, self.is_shared = facet_sides(mesh, tags.resolve(mesh, "facet", on))
        self._space = fd.FunctionSpace(mesh, coordinates.ufl_element().sub_elements[0])
        self._nodes = coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
        self.is_affine = self._space.cell_node_map().arity == mesh.topological_dimension + 1

    def __len__(self) -> int:
        return len(self.cells)

    def positions(self, cells: Array, reference: Array) -> Array:
        """Map reference points, which are indexed by cell, point and axis, to the mesh."""
        nodes = self._nodes[owned_cells(self._space)[cells]]
        values = basis(self._space, reference.reshape(-1, reference.shape[2])).reshape(
            *reference.shape[:2], nodes.shape[1]
        )
        return nodes[:, :1] + values @ (nodes - nodes[:, :1])

    def jacobians(self, cells: Array, reference: Array) -> Array:
        """Return the Jacobian of each cell's map at its reference point, by point, physical and reference axis."""
        nodes = self._nodes[owned_cells(self._space)[cells]]
        return (nodes - nodes[:, :1]).mT @ basis_gradients(self._space, reference)

    def cell_boxes(self, cells: Array) -> tuple[Array, Array]:
        """Return the lowest and the highest corner of a box around each of some cells."""
        nodes = self._nodes[owned_cells(self._space)[cells].T]
        low, high = nodes.min(axis=0), nodes.max(axis=0)
        margin = BULGE * (high - low) * (len(nodes) > len(self.reference_corners))
        return low - margin, high + margin

    def simplices(self, chosen: Array) -> Simplices:
        """Split the entities with the indices `chosen` into simplices.

        The simplices and the order of their corners depend on the entities' positions alone, and not on the numbering,
        which changes with the number of ranks.
        """
        corners = self.reference_corners[self.side_corners[self.sides[chosen]]]
        count = corners.shape[1]
        order = np.argsort(self.positions(self.cells[chosen], corners) @ DIRECTION[: corners.shape[2]], axis=1)
        kind, vtk_order = CELL_TYPES.get((self.dimension, count), ("vertex", [0]))
        ranks, parents = pulling_triangulation(kind, np.argsort(order, axis=1)[:, vtk_order])
        ranks, parents = np.sort(ranks, axis=1)[np.argsort(parents, kind="stable")], np.sort(parents)
        corners = corners[parents[:, None], order[parents[:, None], ranks]]
        shares = np.full(len(parents), len(chosen) / max(len(parents), 1))
        return Simplices(chosen[parents], self.cells[chosen[parents]], corners, shares)

    def quadrature(self, chosen: Array, degree: int) -> tuple[Array, Array, Array]:
        """Return a rule on the whole entities with the indices `chosen`, whose weights sum to 1 in each.

        On a quadrilateral or a hexahedron, the rule has the given degree along each axis.

        Returns:
            By point: its index in `chosen`, its reference coordinates, and its weight.
        """
        corners = self.reference_corners[self.side_corners[self.sides[chosen]]]
        if corners.shape[1] == self.dimension + 1:
            points, weights = self.simplices(chosen).quadrature(degree)
        else:
            on_line, line_weights = simplex_rule(1, degree)
            points, weights = (reduce(np.kron, [part] * self.dimension) for part in (on_line, line_weights))
            points, weights = points @ corners, np.tile(weights, (len(chosen), 1))
        return np.repeat(np.arange(len(chosen)), weights.shape[1]), points.reshape(-1, points.shape[2]), weights.ravel()

    def densities(self, entities: Array, reference: Array) -> Array:
        """Return the measure that some entities would have if their maps were everywhere as at some reference points.

        The points, and the result, are indexed by entity and point.
        """
        nodes = self._nodes[owned_cells(self._space)[self.cells[entities]]]
        gradients = basis_gradients(self._space, reference.reshape(-1, reference.shape[2]))
        gradients = gradients.reshape(*reference.shape[:2], *gradients.shape[1:])
        is_simplex = self.side_corners.shape[1] == self.dimension + 1
        corners = self.reference_corners[self.side_corners[self.sides[entities]]]
        axes = (
            corners[:, 1 + np.arange(self.dimension) if is_simplex else 2 ** np.arange(self.dimension)] - corners[:, :1]
        )
        tangents = axes[:, None] @ gradients.mT @ (nodes - nodes[:, :1])[:, None]
        return np.sqrt(np.abs(np.linalg.det(tangents @ tangents.mT))) / (factorial(self.dimension) if is_simplex else 1)

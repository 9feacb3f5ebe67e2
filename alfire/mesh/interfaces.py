"""Quadrature on an *interface*: a surface at which two parts of a mesh touch, but share no vertices.

Each point of a rule lies in one cell on either side, and the two cells may belong to different ranks. So every rank
holds the whole rule, whose size is that of a surface.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from alfire.mesh.cover import Samples
from alfire.mesh.elements import basis, basis_gradients, owned_cells, vertex_space
from alfire.mesh.entities import Entities, simplex_rule
from alfire.mesh.evaluation import conditions_in
from alfire.mesh.overlaps import Facets, barycentric_on, measures, overlaps
from alfire.mesh.record import Interface, mesh_record
from alfire.mesh.sampling import PointField
from alfire.support.aliases import Expression, FunctionSpace, Mesh
from alfire.support.parallel import Array, gathered

NEWTON_STEPS = 5  # these invert the bilinear map of a quadrilateral face to rounding, from a guess on its triangles
INSET = 1e-4  # data that may jump at the interface are taken this fraction of the way to the cell's centre
ZERO = 1e-12  # a smaller value of a basis function is rounding
# A facet with this share on interfaces is wholly covered. Two meshes of one curved surface differ by less.
FULL_COVERAGE = 0.99


class InterfaceSide:
    """The facets on one side of an interface, as simplices. Construction is collective.

    Attributes:
        entities: this rank's facets.
        local: their simplices.
        facets: the flat simplices of all ranks, in which those of this rank begin at `offset`.
    """

    def __init__(self, mesh: Mesh, tag: int) -> None:
        self.entities = entities = Entities(mesh, tag)
        self.local = entities.simplices(np.arange(len(entities)))
        self.offset = mesh.comm.exscan(len(self.local)) or 0
        centres = np.tile(entities.reference_corners.mean(axis=0), (len(self.local), 1, 1))
        corners, inside = (entities.positions(self.local.cells, points) for points in (self.local.corners, centres))
        self.facets = Facets.of(gathered(mesh.comm, corners), gathered(mesh.comm, inside[:, 0]))

    def sizes_by_cell(self, sizes: Array) -> Array:
        """Sum a measure on the simplices of all ranks over each side of each owned cell."""
        entities, rows = self.entities, self.local.entities
        sums = np.zeros((entities.mesh.cell_set.size, len(entities.side_corners)))
        np.add.at(sums, (entities.cells[rows], entities.sides[rows]), sizes[self.offset :][: len(rows)])
        return sums


class Trace:
    """A rule's points as one side sees them. Construction and all methods are collective.

    Args:
        side: that side.
        facets: the index of each point's simplex in `side.facets`.
        points: the points, on those flat simplices.

    Attributes:
        normals: the outward unit normal of the true, curved cell at each point.
        inverse_heights: the reciprocal of that cell's height above the facet.
        stretches: the true measure of the surface over that of the flat facet.
    """

    def __init__(self, side: InterfaceSide, facets: Array, points: Array) -> None:
        self._entities = entities = side.entities
        self._comm, self._count = entities.mesh.comm, len(points)
        self._owned = np.flatnonzero((facets >= side.offset) & (facets < side.offset + len(side.local)))
        facets, points = facets[self._owned], points[self._owned, None]
        simplices = side.local[facets - side.offset]
        self._cells, on_facet = simplices.cells, entities.side_corners[entities.sides[simplices.entities]]
        corners = entities.positions(self._cells, np.tile(entities.reference_corners, (len(points), 1, 1)))
        self._reference = (barycentric_on(side.facets.corners[facets], points) @ simplices.corners)[:, 0]
        if on_facet.shape[1] > simplices.corners.shape[1]:
            self._invert_bilinear_maps(corners, simplices.corners[:, 1:] - simplices.corners[:, :1], points)
        self._jacobians = entities.jacobians(self._cells, self._reference)
        self.normals, self.inverse_heights, self.stretches = map(self._shared, self._measure(corners, on_facet))

    def _invert_bilinear_maps(self, corners: Array, axes: Array, points: Array) -> None:
        """Move the reference points along their facets' `axes`, until the cells with these `corners` map them right."""
        linear = vertex_space(self._entities.mesh)
        for _ in range(NEWTON_STEPS):
            tangents = axes @ basis_gradients(linear, self._reference).mT @ corners
            misses = points - basis(linear, self._reference)[:, None] @ corners
            self._reference += (np.linalg.solve(tangents @ tangents.mT, tangents @ misses.mT).mT @ axes)[:, 0]

    def _measure(self, corners: Array, on_facet: Array) -> tuple[Array, Array, Array]:
        """Return this rank's normals, inverse heights and stretches. `on_facet` lists the corners of each facet.

        The basis functions of a facet's corners sum to 1 on it, and to 0 opposite. The gradient of that sum is the
        normal over the height, and by Nanson's formula its length times the determinant measures the facet.
        """
        gradients = basis_gradients(vertex_space(self._entities.mesh), self._reference)
        outward = np.take_along_axis(gradients, on_facet[:, :, None], axis=1).sum(axis=1)[:, :, None]
        maps = np.array([self._jacobians, corners.mT @ gradients])  # of the curved cells, and of the straight ones
        slopes = np.linalg.solve(maps.mT, outward)[..., 0]
        lengths = np.linalg.norm(slopes, axis=2)
        curved, straight = np.abs(np.linalg.det(maps)) * lengths
        return slopes[0] / lengths[0, :, None], lengths[0], curved / straight

    def _shared(self, values: Array) -> Array:
        """Extend an array over this rank's points to all points."""
        whole = np.zeros((self._count, *values.shape[1:]), values.dtype)
        whole[self._owned] = values
        return self._comm.allreduce(whole)

    def evaluate(self, expression: Expression) -> Array:
        """Return the present values of a scalar, a vector or a matrix at the points, as this side has them."""
        to_centres = self._entities.reference_corners.mean(axis=0) - self._reference
        reference = self._reference + INSET * to_centres * bool(conditions_in(expression))
        samples = Samples(self._cells, reference, np.zeros((len(reference), 0), bool))
        parts = [expression[index] if index else expression for index in np.ndindex(expression.ufl_shape)]
        values = np.column_stack([PointField(self._entities, part)(samples) for part in parts])
        return self._shared(values.reshape(-1, *expression.ufl_shape))

    def rows(self, space: FunctionSpace, directions: Array | None = None) -> sp.csr_matrix:
        """Return the matrix that evaluates a function of a scalar space at the points, or its slopes along vectors.

        The matrix of slopes has an entry for each node of a point's cell, even where that is 0.
        """
        if directions is None:
            entries = basis(space, self._reference)
            entries[np.abs(entries) < ZERO] = 0.0
        else:
            along = np.linalg.solve(self._jacobians, directions[self._owned, :, None])
            entries = (basis_gradients(space, self._reference) @ along)[..., 0]
        entries, nodes = map(self._shared, (entries, space.dof_dset.lgmap.indices[owned_cells(space)[self._cells]]))
        starts = np.arange(self._count + 1) * nodes.shape[1]
        matrix = sp.csr_matrix((entries.ravel(), nodes.ravel(), starts), shape=(self._count, space.dim()))
        if directions is None:
            matrix.eliminate_zeros()
        return matrix

    def sum_by_cell(self, values: Array) -> Array:
        """Sum values at the points over each owned cell. This is not collective."""
        return np.bincount(self._cells, values[self._owned], self._entities.mesh.cell_set.size)


@dataclass(frozen=True)
class InterfaceRule:
    """A quadrature rule on an interface. It is exact for products of the two sides' polynomials on flat simplices.

    Attributes:
        traces: the points on the first side and on the second.
        weights: the points' weights.
        covered: for each side of each owned cell, the fraction that lies on the interface.
    """

    traces: tuple[Trace, Trace]
    weights: Array
    covered: Array

    @classmethod
    def of(cls, mesh: Mesh, interface: Interface, degree: int) -> "InterfaceRule":
        """Return the rule of some degree, on the pieces in which the facets of the two sides overlap. Collective."""
        sides = [InterfaceSide(mesh, tag) for tag in interface.tags]
        pieces = overlaps(sides[0].facets, sides[1].facets, interface.gap)
        barycentric, weights = simplex_rule(mesh.topological_dimension - 1, degree)
        traces, covered = [], 0.0
        for number, side in enumerate(sides):
            points = (barycentric @ pieces.corners[:, number]).reshape(-1, mesh.geometric_dimension)
            traces.append(Trace(side, np.repeat(pieces.facets[:, number], len(weights)), points))
            sizes = pieces.covered(number, len(side.facets)), measures(side.facets.corners)
            part, whole = map(side.sizes_by_cell, sizes)
            covered += np.divide(part, whole, out=np.zeros_like(part), where=whole > 0)
        weights = np.outer(measures(pieces.corners[:, 0]), weights).ravel() * traces[0].stretches
        return cls((traces[0], traces[1]), weights, np.asarray(covered))


def exposed_fractions(mesh: Mesh, rules: list[InterfaceRule]) -> Array:
    """Return for each owned cell the fraction of its partly covered facets that is exposed. Collective."""
    facets = Entities(mesh, mesh_record(mesh).partly_covered)
    covered = sum(rule.covered[facets.cells, facets.sides] for rule in rules)
    exposed = np.where(covered > FULL_COVERAGE, 0.0, 1 - covered)
    sums, counts = (np.bincount(facets.cells, weights, mesh.cell_set.size) for weights in (exposed, None))
    return sums / np.maximum(counts, 1)

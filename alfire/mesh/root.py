"""The first mesh of an adaptive run, whole on every rank and in an order that does not depend on the ranks."""

import firedrake as fd
import numpy as np
import ufl

from alfire.mesh import geometry, tags
from alfire.mesh.cell_kinds import SIDE_KINDS, SIDES, pulled
from alfire.mesh.elements import CELL_TYPES, basis, owned_cells, reference_nodes, vertex_space
from alfire.mesh.simplices import barycentric, position_numbers
from alfire.mesh.vertices import centroids, vertex_points
from alfire.support.aliases import FunctionSpace, Mesh
from alfire.support.parallel import Array

FLAT = 1e-6  # a face whose corners are out of one plane by no greater angle


class RootMesh:
    """Its cells are split into `simplices`, each within the cell `parents` of the ranks' cells laid end to end.

    A later point is known by its simplex and its flat place, which is where it lies before the curves are applied.
    `numbers` holds the number of each of this rank's own vertices.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.comm, space = mesh, mesh.comm, vertex_space(mesh)
        points = self._whole(vertex_points(mesh))
        order = np.lexsort([position_numbers(self._whole(centroids(mesh))), position_numbers(points)])
        numbers = np.argsort(order)[space.dof_dset.lgmap.indices]
        self.points, self.numbers = points[order], numbers[: space.dof_dset.size]
        cells = self._whole(numbers[owned_cells(space)])
        self.kind, corners = CELL_TYPES[points.shape[1], cells.shape[1]]
        simplices, parents = pulled(self.kind, cells[:, corners])
        simplices.sort(axis=1)
        order = np.lexsort(simplices.T[::-1])
        self.simplices, self.parents = simplices[order], parents[order]
        places = (cells[self.parents][:, None, :] == self.simplices[:, :, None]).argmax(axis=2)
        self.reference_corners = reference_nodes(space)[places]
        self.cell_tags = {tag: self._whole(tags.members(mesh, tag))[self.parents] for tag in tags.tags_of(mesh, "cell")}
        self.facets = {tag: self._facets(tag, numbers) for tag in tags.tags_of(mesh, "facet")}
        self.circle = geometry.circle_of(mesh)
        self.coordinates = mesh.coordinates
        if not self.circle and (curved := geometry.true_coordinates(mesh)) is not None:
            self.coordinates = curved
        # The simplices of a hexahedron have flat faces, and its own may be warped.
        self.curved = (
            bool(self.circle) or self.coordinates.ufl_element().embedded_superdegree > 1 or self._warped(cells)
        )
        self.tables: dict[fd.Function, tuple[FunctionSpace, Array]] = {}
        self._table(self.coordinates)

    def _warped(self, cells: Array) -> bool:
        if self.kind != "hexahedron":
            return False
        faces = self.points[cells[:, CELL_TYPES[3, 8][1]][:, SIDES["hexahedron"]]]
        edges = faces[:, :, 1:] - faces[:, :, :1]
        return bool((np.abs(np.linalg.det(edges)) > FLAT * np.linalg.norm(edges, axis=3).prod(axis=2)).any())

    def _whole(self, values: Array) -> Array:
        return np.concatenate(self.comm.allgather(values))

    def _facets(self, tag: int, numbers: Array) -> Array:
        rows = tags.facet_vertices(self.mesh, tag)
        facets, _ = pulled(SIDE_KINDS[rows.shape[1]], self._whole(numbers[rows]))
        return np.unique(np.sort(facets, axis=1), axis=0)

    def _table(self, function: fd.Function) -> tuple[FunctionSpace, Array]:
        """A Function's scalar space, and its values in each cell. Collective at the first call."""
        if function not in self.tables:
            source, element = function, function.ufl_element()
            nodal = element.family() in ("Lagrange", "Discontinuous Lagrange", "Q", "DQ")
            if not nodal or element.variant() not in (None, "spectral", "equispaced"):
                space = fd.TensorFunctionSpace if function.ufl_shape else fd.FunctionSpace
                shape = {"shape": function.ufl_shape} if function.ufl_shape else {}
                source = fd.Function(space(self.mesh, "DG", element.embedded_superdegree, **shape)).interpolate(
                    function
                )
            space = source.function_space()
            values = source.dat.data_ro_with_halos
            table = self._whole(values.reshape(len(values), space.value_size)[owned_cells(space)])
            scalar = fd.FunctionSpace(self.mesh, (space.ufl_element().sub_elements or [space.ufl_element()])[0])
            self.tables[function] = scalar, table
        return self.tables[function]

    def evaluate(self, function: fd.Function, simplices: Array, flat: Array) -> Array:
        """A Function of this mesh at later points, a row each."""
        space, table = self._table(function)
        if not len(flat):
            return np.zeros((0, table.shape[2]))
        weights = barycentric(self.points[self.simplices[simplices]], flat)
        reference = np.einsum("pc,pcx->px", weights, self.reference_corners[simplices])
        return np.einsum("pn,pnv->pv", basis(space, reference), table[self.parents[simplices]])

    def positions(self, simplices: Array, flat: Array) -> Array:
        if self.circle:
            return self.circle.bend(flat)
        return self.evaluate(self.coordinates, simplices, flat) if self.curved else flat

    def element(self, function: fd.Function) -> tuple[str, int]:
        """The family and the degree that hold a Function on simplices."""
        element = function.ufl_element()
        return "CG" if element.sobolev_space <= ufl.H1 else "DG", min(element.embedded_superdegree, 4)

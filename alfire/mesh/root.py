"""The initial mesh of an adaptive run, replicated on every rank in an order that is independent of the partition."""

import firedrake as fd
import numpy as np
import ufl

from alfire.mesh import geometry, tags
from alfire.mesh.cell_kinds import SIDE_KINDS, SIDES, pulling_triangulation
from alfire.mesh.drawing import SurfaceCorrection
from alfire.mesh.elements import CELL_TYPES, basis, is_nodal, owned_cells, reference_nodes, vertex_space
from alfire.mesh.record import mesh_record
from alfire.mesh.simplices import barycentric, position_numbers
from alfire.mesh.vertices import centroids, vertex_points
from alfire.support.aliases import FunctionSpace, Mesh
from alfire.support.parallel import Array

MAX_WARP = 1e-6  # a face is flat if its corners are out of one plane by no more than this angle
MAX_DEGREE = 4  # the highest degree with which a Function is interpolated onto a refined mesh


class RootMesh:
    """A mesh split into simplices, from which all refined meshes descend. Construction is collective.

    A point of a refined mesh is given by its simplex here and its *flat* coordinates, which are those before the map to
    the curved geometry.

    Attributes:
        points: the coordinates of all vertices.
        numbers: the index in `points` of each vertex that this rank owns.
        simplices: each simplex's vertices.
        parents: the cell that contains each simplex, among all ranks' cells in order of rank.
        reference_corners: the reference coordinates of each simplex's corners in that cell.
        cell_tags: a mask of the simplices for each cell tag.
        facets: the vertices of each tag's facets, split into simplices.
        curved: whether the true geometry differs from the flat simplices.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.comm, space = mesh, mesh.comm, vertex_space(mesh)
        points = self._allgather(vertex_points(mesh))
        order = np.lexsort([position_numbers(self._allgather(centroids(mesh))), position_numbers(points)])
        numbers = np.argsort(order)[space.dof_dset.lgmap.indices]
        self.points, self.numbers = points[order], numbers[: space.dof_dset.size]
        cells = self._allgather(numbers[owned_cells(space)])
        self.kind, corners = CELL_TYPES[points.shape[1], cells.shape[1]]
        simplices, parents = pulling_triangulation(self.kind, cells[:, corners])
        simplices.sort(axis=1)
        order = np.lexsort(simplices.T[::-1])
        self.simplices, self.parents = simplices[order], parents[order]
        local_corners = (cells[self.parents][:, None, :] == self.simplices[:, :, None]).argmax(axis=2)
        self.reference_corners = reference_nodes(space)[local_corners]
        self.cell_tags = {
            tag: self._allgather(tags.members(mesh, tag))[self.parents] for tag in tags.tags_of(mesh, "cell")
        }
        self.facets = {tag: self._facets(tag, numbers) for tag in tags.tags_of(mesh, "facet")}
        self.circle = geometry.circle_of(mesh)
        self.coordinates = mesh.coordinates
        if not self.circle and (curved := geometry.true_coordinates(mesh)) is not None:
            self.coordinates = curved
        # The simplices of a hexahedron have flat faces, but the hexahedron's faces may be warped.
        self.curved = (
            bool(self.circle)
            or self.coordinates.ufl_element().embedded_superdegree > 1
            or self._has_warped_faces(cells)
        )
        drawing, self._correction = mesh_record(mesh_record(mesh).straight or mesh).drawing, None
        if drawing is not None and len(drawing.points):
            self._correction = SurfaceCorrection(drawing, self.points, self.simplices)
        self.tables: dict[fd.Function, tuple[FunctionSpace, Array]] = {}
        self._table(self.coordinates)

    def _has_warped_faces(self, cells: Array) -> bool:
        if self.kind != "hexahedron":
            return False
        faces = self.points[cells[:, CELL_TYPES[3, 8][1]][:, SIDES["hexahedron"]]]
        edges = faces[:, :, 1:] - faces[:, :, :1]
        return bool((np.abs(np.linalg.det(edges)) > MAX_WARP * np.linalg.norm(edges, axis=3).prod(axis=2)).any())

    def _allgather(self, values: Array) -> Array:
        return np.concatenate(self.comm.allgather(values))

    def _facets(self, tag: int, numbers: Array) -> Array:
        """Return all ranks' facets with a tag as sorted, distinct simplices. `numbers` renumbers the local vertices."""
        rows = tags.facet_vertices(self.mesh, tag)
        facets, _ = pulling_triangulation(SIDE_KINDS[rows.shape[1]], self._allgather(numbers[rows]))
        return np.unique(np.sort(facets, axis=1), axis=0)

    def _table(self, function: fd.Function) -> tuple[FunctionSpace, Array]:
        """Return a Function's scalar space, and its nodal values in every cell. Collective at the first call."""
        if function not in self.tables:
            source, element = function, function.ufl_element()
            if not is_nodal(function):
                space = fd.TensorFunctionSpace if function.ufl_shape else fd.FunctionSpace
                shape = {"shape": function.ufl_shape} if function.ufl_shape else {}
                source = fd.Function(space(self.mesh, "DG", element.embedded_superdegree, **shape)).interpolate(
                    function
                )
            space = source.function_space()
            values = source.dat.data_ro_with_halos
            table = self._allgather(values.reshape(len(values), space.value_size)[owned_cells(space)])
            scalar = fd.FunctionSpace(self.mesh, (space.ufl_element().sub_elements or [space.ufl_element()])[0])
            self.tables[function] = scalar, table
        return self.tables[function]

    def evaluate(self, function: fd.Function, simplices: Array, flat: Array) -> Array:
        """Evaluate a Function of this mesh at points given by their `simplices` and `flat` coordinates, a row each."""
        space, table = self._table(function)
        if not len(flat):
            return np.zeros((0, table.shape[2]))
        weights = barycentric(self.points[self.simplices[simplices]], flat)
        reference = np.einsum("pc,pcx->px", weights, self.reference_corners[simplices])
        return np.einsum("pn,pnv->pv", basis(space, reference), table[self.parents[simplices]])

    def positions(self, simplices: Array, flat: Array) -> Array:
        """Map points, given by their `simplices` and `flat` coordinates, to the curved geometry."""
        if self.circle:
            return self.circle.bend(flat)
        positions = self.evaluate(self.coordinates, simplices, flat) if self.curved else flat
        return positions + self._correction(simplices, flat) if self._correction else positions

    def element(self, function: fd.Function) -> tuple[str, int]:
        """Return the family and the degree of the simplicial element that represents a Function on refined meshes."""
        element = function.ufl_element()
        return "CG" if element.sobolev_space <= ufl.H1 else "DG", min(element.embedded_superdegree, MAX_DEGREE)

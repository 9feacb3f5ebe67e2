"""A space's nodes and cells as arrays in VTK's order, from which the field files and the pictures are made."""

import firedrake as fd
import numpy as np

from alfire.mesh.elements import CELL_TYPES, basis, broken_space, owned_cells, reference_nodes, vertex_space
from alfire.mesh.sampling import WEIGHT_DIGITS
from alfire.mesh.simplices import as_simplices
from alfire.mesh.vertices import has_discontinuous_coordinates, vertex_points
from alfire.support.aliases import FunctionSpace, Mesh
from alfire.support.parallel import Array

# A quadratic cell of VTK lists its corners, and then the nodes that lie midway between these pairs of corners.
MIDPOINTS = {
    "line": [(0, 1)],
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quad": [(0, 1), (1, 2), (2, 3), (3, 0), (0, 2)],
    "tetra": [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)],
    "hexahedron": [
        *[(0, 1), (1, 2), (2, 3), (3, 0), (4, 5), (5, 6), (6, 7), (7, 4), (0, 4), (1, 5), (2, 6), (3, 7)],
        *[(0, 7), (1, 6), (0, 5), (3, 6), (0, 2), (4, 6), (0, 6)],
    ],
}
# The sub-cells of a quadratic simplex that touch none of its corners, in VTK's order of the nodes.
INNER_SUB_CELLS = {"triangle": [[3, 4, 5]], "tetra": [[6, 8, 4, 5], [6, 8, 5, 9], [6, 8, 9, 7], [6, 8, 7, 4]]}


def reference_corners(mesh: Mesh) -> tuple[str, Array]:
    """Return the kind of a mesh's cells, and the reference coordinates of a cell's corners in VTK's order."""
    corners = reference_nodes(vertex_space(mesh))
    cell_type, order = CELL_TYPES[mesh.geometric_dimension, len(corners)]
    return cell_type, corners[order]


def vtk_order(space: FunctionSpace) -> Array:
    """Return the permutation from Firedrake's order of a cell's nodes to VTK's."""
    cell_type, corners = reference_corners(space.mesh())
    midpoints = corners[MIDPOINTS[cell_type]].mean(axis=1)
    return _nearest(reference_nodes(space), np.concatenate([corners, midpoints])[: space.cell_node_map().arity])


def _nearest(nodes: Array, points: Array) -> Array:
    """Return the index of the node that is nearest to each point."""
    return np.linalg.norm(points[..., None, :] - nodes, axis=-1).argmin(axis=-1)


def node_points(space: FunctionSpace) -> Array:
    """Return the coordinates of this rank's owned nodes, followed by those of its halo nodes. Collective."""
    mesh, degree = space.mesh(), space.ufl_element().degree()
    if degree == 1:
        return vertex_points(mesh, halo=True)
    return _coordinates_in(fd.VectorFunctionSpace(mesh, "CG", degree))


def _coordinates_in(space: FunctionSpace) -> Array:
    """Return the coordinates of a vector space's owned and halo nodes. Collective."""
    coordinates = fd.Function(space).interpolate(fd.SpatialCoordinate(space.mesh()))
    return coordinates.dat.data_ro_with_halos.reshape(-1, space.mesh().geometric_dimension)


def local_cells(space: FunctionSpace) -> tuple[Array, str, Array, Array | slice]:
    """Return the geometry of the cells that this rank owns, for a space of degree 1 or 2. Collective.

    Returns:
        The point coordinates; the cell type, a key of `MIDPOINTS`; each cell's point indices, in VTK's order; and an
            index that maps each point to its owned or halo node. On a periodic mesh, a node may have several points.
    """
    mesh, cells, order = space.mesh(), owned_cells(space), vtk_order(space)
    cell_type = reference_corners(mesh)[0]
    if not has_discontinuous_coordinates(mesh):
        return node_points(space), cell_type, cells[:, order], slice(None)
    broken = broken_space(mesh, space.ufl_element().degree(), variant="equispaced")
    by_cell = _coordinates_in(fd.VectorFunctionSpace(mesh, broken.ufl_element()))[owned_cells(broken)]
    points = np.round(basis(broken, reference_nodes(space)), WEIGHT_DIGITS) @ by_cell
    rows = np.column_stack([cells.ravel(), points.reshape(-1, mesh.geometric_dimension)])
    unique, index = np.unique(rows, axis=0, return_inverse=True)
    return unique[:, 1:], cell_type, index.reshape(cells.shape)[:, order], unique[:, 0].astype(int)


def sub_simplices(space: FunctionSpace, cells: Array) -> Array:
    """Split cells, given as by `local_cells`, into straight simplices whose corners are all of their nodes."""
    cell_type, corners = reference_corners(space.mesh())
    if space.ufl_element().degree() == 2:
        at_corners = _nearest(reference_nodes(space)[vtk_order(space)], (corners[:, None] + corners) / 2)
        cells = cells[:, [*at_corners, *INNER_SUB_CELLS.get(cell_type, [])]].reshape(-1, len(corners))
    return as_simplices(cell_type, cells)

"""The true geometry that a mesh approximates. The solver's cells are straight, but the boundary may be curved."""

import firedrake as fd
import numpy as np

from alfire.mesh.elements import basis, reference_nodes, vertex_space
from alfire.mesh.record import Circle, inherit, mesh_record, update_record
from alfire.support.aliases import Mesh
from alfire.support.parallel import largest


def circle_of(mesh: Mesh) -> Circle | None:
    """Return the boundary of a built-in disk, or None for any other mesh or if the disk's radius has changed."""
    circle = mesh_record(mesh).circle
    if circle is None:
        return None
    return (
        circle
        if np.isclose(largest(mesh.comm, np.linalg.norm(mesh.coordinates.dat.data_ro, axis=1)), circle.radius)
        else None
    )


def quadratic_coordinates(mesh: Mesh) -> fd.Function:
    """Return the coordinates of a mesh's straight cells as a Function of degree 2."""
    linear, quadratic = vertex_space(mesh), fd.FunctionSpace(mesh, "CG", 2)
    result = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2))
    corners = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
    nodes = result.dat.data_wo_with_halos.reshape(-1, mesh.geometric_dimension)
    cells, linear_cells = (space.cell_node_map().values_with_halo for space in (quadratic, linear))
    nodes[cells] = basis(linear, reference_nodes(quadratic)) @ corners[linear_cells]
    return result


def curved_mesh(mesh: Mesh) -> Mesh:
    """Return the mesh of the true, curved cells, with the same topology and numbering. It may be `mesh` itself."""
    if (coordinates := true_coordinates(mesh)) is None:
        return mesh
    curved = inherit(fd.Mesh(coordinates), mesh)
    update_record(curved, straight=mesh)
    return curved


def true_coordinates(mesh: Mesh) -> fd.Function | None:
    """Return the coordinates of degree 2 of the curved cells, or None if the mesh's own coordinates are exact."""
    circle, bulge = circle_of(mesh), mesh_record(mesh).bulge
    if circle is None and bulge is None:
        return None
    coordinates = quadratic_coordinates(mesh)
    nodes = coordinates.dat.data
    nodes[:] = circle.bend(nodes) if circle else nodes + bulge
    return coordinates

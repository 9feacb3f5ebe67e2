"""A mesh's vertices as arrays."""

import firedrake as fd
import numpy as np
import ufl
from pyop2 import op2

from alfire.mesh import tags
from alfire.mesh.integrals import integrate
from alfire.support.aliases import Mesh
from alfire.support.parallel import Array, largest


def is_broken(mesh: Mesh) -> bool:
    """Whether each cell has coordinates of its own, as on a periodic mesh."""
    return not mesh.coordinates.ufl_element().sobolev_space <= ufl.H1


def vertex_points(mesh: Mesh, *, halo: bool = False, greatest: bool = False) -> Array:
    """The coordinates of this rank's own vertices, and with `halo` of its other cells' too, a row each.

    A vertex on a periodic seam has several. It gets the least of each, or the `greatest`.
    """
    coordinates, space = mesh.coordinates, fd.VectorFunctionSpace(mesh, "CG", 1)
    if is_broken(mesh):
        coordinates = fd.Function(space)
        coordinates.dat.data_wo_with_halos[:] = -np.inf if greatest else np.inf
        fd.assemble(
            fd.interpolate(fd.SpatialCoordinate(mesh), space, access=op2.MAX if greatest else op2.MIN),
            tensor=coordinates,
        )
    elif coordinates.ufl_element() != space.ufl_element():
        coordinates = fd.Function(space).interpolate(fd.SpatialCoordinate(mesh))
    return (coordinates.dat.data_ro_with_halos if halo else coordinates.dat.data_ro).reshape(
        -1, mesh.geometric_dimension
    )


def periods(mesh: Mesh) -> Array:
    """Along each axis, or 0 where the mesh is not periodic."""
    jumps = vertex_points(mesh, greatest=True) - vertex_points(mesh)
    found = np.array([largest(mesh.comm, jump) for jump in jumps.T])
    return np.where(found > 1e-9 * found.max(), found, 0.0)


def centroids(mesh: Mesh) -> Array:
    """The centroid of each own vertex's basis function. Unlike its position, it tells apart the two sides of a slit."""
    test = fd.TestFunction(fd.FunctionSpace(mesh, "CG", 1))
    moments = integrate(
        fd.inner(fd.SpatialCoordinate(mesh), fd.TestFunction(fd.VectorFunctionSpace(mesh, "CG", 1))) * tags.cells(mesh)
    )
    found = moments.reshape(-1, mesh.geometric_dimension) / integrate(test * tags.cells(mesh))[:, None]
    # On a periodic seam the centroid lies in mid-mesh, perhaps on another, so there the position follows it.
    return np.hstack([found, vertex_points(mesh)]) if is_broken(mesh) else found

"""A mesh's vertices as arrays."""

import firedrake as fd
import numpy as np
import ufl
from pyop2 import op2

from alfire.mesh import tags
from alfire.mesh.integrals import integrate
from alfire.support.aliases import Mesh
from alfire.support.parallel import Array, largest

PERIOD_ROUNDING = 1e-9  # a jump in a coordinate below this fraction of the greatest jump is rounding, and no period


def has_discontinuous_coordinates(mesh: Mesh) -> bool:
    """Return whether the coordinates are discontinuous between cells, as on a periodic mesh."""
    return not mesh.coordinates.ufl_element().sobolev_space <= ufl.H1


def vertex_points(mesh: Mesh, *, halo: bool = False, greatest: bool = False) -> Array:
    """Return the coordinates of this rank's owned vertices, and with `halo` of its halo vertices too, a row each.

    A vertex on a periodic seam has several positions. It gets the least value of each coordinate, or the `greatest`.
    """
    coordinates, space = mesh.coordinates, fd.VectorFunctionSpace(mesh, "CG", 1)
    if has_discontinuous_coordinates(mesh):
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
    """Return the mesh's period along each axis, or 0 where it is not periodic. Collective."""
    jumps = vertex_points(mesh, greatest=True) - vertex_points(mesh)
    lengths = np.array([largest(mesh.comm, jump) for jump in jumps.T])
    return np.where(lengths > PERIOD_ROUNDING * lengths.max(), lengths, 0.0)


def centroids(mesh: Mesh) -> Array:
    """Return the centroid of each owned vertex's basis function. Collective.

    Unlike the vertex's position, the centroid tells the two sides of a slit apart. On a periodic mesh, each row has the
    vertex's position appended.
    """
    test = fd.TestFunction(fd.FunctionSpace(mesh, "CG", 1))
    moments = integrate(
        fd.inner(fd.SpatialCoordinate(mesh), fd.TestFunction(fd.VectorFunctionSpace(mesh, "CG", 1))) * tags.cells(mesh)
    )
    centres = moments.reshape(-1, mesh.geometric_dimension) / integrate(test * tags.cells(mesh))[:, None]
    # The centroid of a vertex on a periodic seam lies in mid-mesh, perhaps on another's, so the position is appended.
    return np.hstack([centres, vertex_points(mesh)]) if has_discontinuous_coordinates(mesh) else centres

"""Values of a mesh's basis functions at given points, on any number of ranks."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
import scipy.sparse as sp

from alfire.mesh import geometry, tags
from alfire.mesh.cells import Cells
from alfire.mesh.elements import basis, basis_gradients, owned_cells, vertex_space
from alfire.mesh.locator import Surface
from alfire.mesh.record import mesh_record
from alfire.mesh.simplices import as_simplices
from alfire.mesh.vertices import vertex_points
from alfire.support.aliases import FunctionSpace, Mesh, Tags
from alfire.support.parallel import Array

# A point counts as inside a straight or a curved cell if it is outside by less than this fraction of the cell. The
# second is larger, because a curve of degree 2 only approximates the true one.
STRAIGHT_TOLERANCE, CURVED_TOLERANCE = 1e-6, 0.1


@dataclass(frozen=True)
class LocatedPoints:
    """The result of locating points in a distributed mesh.

    Attributes:
        inside: for every point, whether it lies in the mesh.
        local_indices: the indices of the points that are assigned to this rank. The arrays below run over these.
        cells: the owned cell that contains each point.
        reference: the point's reference coordinates in that cell.
        jacobians: the Jacobian of the cell's map there.
    """

    inside: Array
    local_indices: Array
    cells: Array
    reference: Array
    jacobians: Array


class Pointwise:
    """Locates points and evaluates basis functions there. Collective: all ranks must pass the same points."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh = mesh_record(mesh).straight or mesh
        space = vertex_space(mesh)
        self.points = vertex_points(mesh, halo=True)
        corners = self.points[owned_cells(space)]
        self.straight, self.curved = Cells(space, corners, space, corners), None
        if (coordinates := geometry.true_coordinates(mesh)) is not None:
            quadratic = fd.FunctionSpace(mesh, "CG", 2)
            nodes = coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)[owned_cells(quadratic)]
            self.curved = Cells(space, corners, quadratic, nodes)

    def find(self, points: Array, *, on_wall: bool = False) -> LocatedPoints:
        """Locate points in the curved cells, if there are any: a thin one may lie wholly outside its straight cell.

        With `on_wall`, the points lie on the flat facets that `wall` returns. They are then located in the straight
        cells, and always count as inside.
        """
        comm, maps = self.mesh.comm, self.straight if on_wall or self.curved is None else self.curved
        cells, reference, depth = maps.find(points)
        if maps is not self.straight:  # next to a hole, the straight cells cover more than the curved ones
            outside = np.flatnonzero(comm.allreduce(depth, op=np.maximum) < -CURVED_TOLERANCE)
            cells[outside], reference[outside], depth[outside] = self.straight.find(points[outside])
        deepest = comm.allreduce(depth, op=np.maximum)
        ranks = comm.allreduce(np.where(depth == deepest, comm.rank, comm.size), op=np.minimum)
        inside = deepest > (-np.inf if on_wall else -STRAIGHT_TOLERANCE if self.curved is None else -CURVED_TOLERANCE)
        local = np.flatnonzero(inside & (ranks == comm.rank))
        return LocatedPoints(
            inside, local, cells[local], reference[local], maps.jacobians(cells[local], reference[local])
        )

    def values(
        self, space: FunctionSpace, located: LocatedPoints, tau_velocities: Array | None = None
    ) -> sp.csc_matrix:
        """Evaluate a scalar space's basis at located points: a row for each owned node, and a column for each point.

        `tau_velocities` has for each owned cell the SUPG parameter `tau` times the velocity `b`. If it is given, each
        basis function `v` is replaced by its SUPG test function `v + tau b.grad v`.
        """
        comm, entries = self.mesh.comm, basis(space, located.reference)
        if tau_velocities is not None:
            along = np.linalg.solve(located.jacobians, tau_velocities[located.cells][..., None])
            entries += (basis_gradients(space, located.reference) @ along)[..., 0]
        nodes = space.dof_dset.lgmap.indices[owned_cells(space)[located.cells]]
        triples = (entries.ravel(), nodes.ravel(), np.repeat(located.local_indices, nodes.shape[1]))
        entries, nodes, columns = map(np.concatenate, zip(*comm.allgather(triples)))
        size = space.dof_dset.size
        nodes = nodes - (comm.exscan(size) or 0)
        is_owned = (nodes >= 0) & (nodes < size)
        return sp.csc_matrix(
            (entries[is_owned], (nodes[is_owned], columns[is_owned])), shape=(size, len(located.inside))
        )

    def wall(self, on: Tags) -> Surface:
        """Return the facets `on` as a surface, complete on every rank and in an order independent of the partition."""
        chosen = tags.resolve(self.mesh, "facet", on) or [None]  # type: ignore[list-item]
        rows = np.concatenate([tags.facet_vertices(self.mesh, tag) for tag in chosen])
        corners = np.concatenate(
            self.mesh.comm.allgather(self.points[as_simplices("quad" * (rows.shape[1] == 4), rows)])
        )
        return Surface(corners[np.unique(corners.mean(axis=1), axis=0, return_index=True)[1]])

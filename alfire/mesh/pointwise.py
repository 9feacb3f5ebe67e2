"""Values of a mesh's basis functions at given points, on any number of ranks."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
import scipy.sparse as sp

from alfire.mesh import geometry, tags
from alfire.mesh.cells import Cells
from alfire.mesh.elements import basis, basis_slopes, owned_cells, vertex_space
from alfire.mesh.locator import Surface
from alfire.mesh.simplices import as_simplices
from alfire.mesh.vertices import vertex_points
from alfire.support.aliases import FunctionSpace, Mesh, Tags
from alfire.support.parallel import Array

# A point may lie this far outside a cell, as a share of it. A curve of degree 2 only comes near the true one.
OUTSIDE, OUTSIDE_A_CURVE = 1e-6, 0.1


@dataclass(frozen=True)
class LocatedPoints:
    """Of some points: which are `inside` the mesh. For those that are `mine`: cell, place and the cell's Jacobian."""

    inside: Array
    mine: Array
    cells: Array
    reference: Array
    jacobians: Array


class Pointwise:
    """Every rank gives the same points."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, space = mesh, vertex_space(mesh)
        self.points = vertex_points(mesh, halo=True)
        corners = self.points[owned_cells(space)]
        self.straight, self.curved = Cells(space, corners, space, corners), None
        if (true := geometry.true_coordinates(mesh)) is not None:
            quadratic = fd.FunctionSpace(mesh, "CG", 2)
            nodes = true.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)[owned_cells(quadratic)]
            self.curved = Cells(space, corners, quadratic, nodes)

    def find(self, points: Array, *, on_wall: bool = False) -> LocatedPoints:
        """In the true cells, since a thin curved one may lie wholly beside its straight one.

        Points `on_wall` lie on the flat pieces that `wall` gives, and count as inside.
        """
        comm, maps = self.mesh.comm, self.straight if on_wall or self.curved is None else self.curved
        cells, reference, depth = maps.find(points)
        if maps is not self.straight:  # by a hole, the straight cells hold more
            lost = np.flatnonzero(comm.allreduce(depth, op=np.maximum) < -OUTSIDE_A_CURVE)
            cells[lost], reference[lost], depth[lost] = self.straight.find(points[lost])
        deepest = comm.allreduce(depth, op=np.maximum)
        ranks = comm.allreduce(np.where(depth == deepest, comm.rank, comm.size), op=np.minimum)
        inside = deepest > (-np.inf if on_wall else -OUTSIDE if self.curved is None else -OUTSIDE_A_CURVE)
        mine = np.flatnonzero(inside & (ranks == comm.rank))
        return LocatedPoints(inside, mine, cells[mine], reference[mine], maps.jacobians(cells[mine], reference[mine]))

    def values(self, space: FunctionSpace, found: LocatedPoints, tau_velocities: Array | None = None) -> sp.csc_matrix:
        """A row for each own node of a scalar space, and a column for each point.

        With `tau_velocities` for the own cells, each basis function is tilted by its derivative along those.
        """
        comm, entries = self.mesh.comm, basis(space, found.reference)
        if tau_velocities is not None:
            along = np.linalg.solve(found.jacobians, tau_velocities[found.cells][..., None])
            entries += (basis_slopes(space, found.reference) @ along)[..., 0]
        nodes = space.dof_dset.lgmap.indices[owned_cells(space)[found.cells]]
        triples = (entries.ravel(), nodes.ravel(), np.repeat(found.mine, nodes.shape[1]))
        entries, nodes, columns = map(np.concatenate, zip(*comm.allgather(triples)))
        size = space.dof_dset.size
        nodes = nodes - (comm.exscan(size) or 0)
        own = (nodes >= 0) & (nodes < size)
        return sp.csc_matrix((entries[own], (nodes[own], columns[own])), shape=(size, len(found.inside)))

    def wall(self, on: Tags) -> Surface:
        """Some facets, whole on every rank and in an order that does not depend on the ranks."""
        chosen = tags.resolve(self.mesh, "facet", on) or [None]  # type: ignore[list-item]
        rows = np.concatenate([tags.facet_vertices(self.mesh, tag) for tag in chosen])
        corners = np.concatenate(
            self.mesh.comm.allgather(self.points[as_simplices("quad" * (rows.shape[1] == 4), rows)])
        )
        return Surface(corners[np.unique(corners.mean(axis=1), axis=0, return_index=True)[1]])

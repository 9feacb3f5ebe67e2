"""Values of a mesh's basis functions at given points, on any number of ranks."""

import numpy as np
import scipy.sparse as sp

from alfire.discretisation.points import vertex_points
from alfire.model import tags
from alfire.support.aliases import Mesh, Space, Tags
from alfire.support.elements import CELL_TYPES, basis, own_cells, reference_nodes, vertex_space
from alfire.support.locator import Locator, Surface
from alfire.support.parallel import Array
from alfire.support.simplices import SPLITS, as_simplices

# A point may lie this far outside a cell, in barycentric terms. By a curved boundary it may lie beyond the chord.
OUTSIDE, OUTSIDE_A_CURVE = 1e-6, 0.1
NEWTON_STEPS = 4  # on the map of a quadrilateral or a hexahedron


class Pointwise:
    """Every rank gives the same points."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.space = mesh, vertex_space(mesh)
        self.points = vertex_points(mesh, halo=True)
        self.corners = self.points[own_cells(self.space)]
        kind, order = CELL_TYPES[self.points.shape[1], self.corners.shape[1]]
        self.pieces = np.array(order)[SPLITS.get(kind, [list(range(len(order)))])]
        simplices = self.corners[:, self.pieces].reshape(-1, *self.pieces.shape[1:], self.points.shape[1])
        self.locator = Locator(simplices) if len(simplices) else None
        self.slack = OUTSIDE_A_CURVE if {"alfire_circle", "alfire_bulge"} & set(vars(mesh)) else OUTSIDE

    def values(self, space: Space, points: Array) -> tuple[sp.csc_matrix, Array]:
        """A row for each own node of a scalar space and a column for each point; and which points lie in the mesh."""
        comm, depth = self.mesh.comm, np.full(len(points), -np.inf)
        simplices, weights = np.zeros(len(points), int), np.zeros((len(points), self.pieces.shape[1]))
        if self.locator is not None:
            simplices, weights = self.locator.thoroughly(points)
            depth = weights.min(axis=1)
        deepest = comm.allreduce(depth, op=np.maximum)
        ranks = comm.allreduce(np.where(depth == deepest, comm.rank, comm.size), op=np.minimum)
        inside = deepest >= -self.slack
        mine = np.flatnonzero(inside & (ranks == comm.rank))
        cells, pieces = np.divmod(simplices[mine], len(self.pieces))
        reference = np.einsum("pc,pcx->px", weights[mine], reference_nodes(self.space)[self.pieces[pieces]])
        entries = np.zeros((0, own_cells(space).shape[1]))
        if len(mine):
            entries = basis(space, self._exactly(reference, self.corners[cells], points[mine]))
        nodes = space.dof_dset.lgmap.indices[own_cells(space)[cells]]
        triples = (entries.ravel(), nodes.ravel(), np.repeat(mine, nodes.shape[1]))
        entries, nodes, columns = map(np.concatenate, zip(*comm.allgather(triples)))
        size = space.dof_dset.size
        nodes = nodes - (comm.exscan(size) or 0)
        own = (nodes >= 0) & (nodes < size)
        return sp.csc_matrix((entries[own], (nodes[own], columns[own])), shape=(size, len(points))), inside

    def _exactly(self, reference: Array, corners: Array, points: Array) -> Array:
        element = self.space.finat_element.fiat_equivalent
        for _ in range(NEWTON_STEPS * (len(self.pieces) > 1)):
            table, d = element.tabulate(1, reference), points.shape[1]
            miss = np.einsum("cp,pcx->px", table[(0,) * d], corners) - points
            slopes = np.stack(
                [np.einsum("cp,pcx->px", table[tuple(axis)], corners) for axis in np.eye(d, dtype=int)], 2
            )
            reference = reference - np.linalg.solve(slopes, miss[..., None])[..., 0]
        return reference

    def wall(self, on: Tags) -> Surface:
        """Some facets, whole on every rank and in an order that does not depend on the ranks."""
        chosen = tags.resolve(self.mesh, "facet", on) or [None]  # type: ignore[list-item]
        rows = np.concatenate([tags.facet_vertices(self.mesh, tag) for tag in chosen])
        corners = np.concatenate(
            self.mesh.comm.allgather(self.points[as_simplices("quad" * (rows.shape[1] == 4), rows)])
        )
        return Surface(corners[np.unique(corners.mean(axis=1), axis=0, return_index=True)[1]])

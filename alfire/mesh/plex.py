"""Conversions between arrays of cells and PETSc's DMPlex."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
from firedrake.mesh import plex_from_cell_list
from firedrake.petsc import PETSc
from mpi4py import MPI

from alfire.compat.numbering import quick_numbering
from alfire.mesh import tags
from alfire.mesh.elements import CELL_TYPES, owned_cells, vertex_space
from alfire.mesh.record import update_record
from alfire.mesh.vertices import vertex_points
from alfire.support.aliases import Mesh
from alfire.support.parallel import Array, on_root


def orient(cells: Array, corners: Array) -> Array:
    """Convert cells from VTK's vertex order, with either orientation, to PETSc's. `corners` has their coordinates."""
    count, dimension = corners.shape[1:]
    tensor = count > dimension + 1
    edges = corners[:, [1, 3, 4][:dimension] if tensor else slice(1, None)] - corners[:, :1]
    mirror = [0, 3, 2, 1, 4, 7, 6, 5][:count] if tensor else [1, 0, *range(2, count)]
    cells = np.where((_determinants(edges) < 0)[:, None], cells[:, mirror], cells)
    if dimension < 3:
        return cells
    return cells[:, [0, 3, 2, 1, 4, 5, 6, 7] if tensor else [1, 0, 2, 3]]


def _determinants(rows: Array) -> Array:
    """Return the determinants of a stack of matrices up to 3 by 3. LAPACK takes ten times as long for these."""
    if rows.shape[1] == 3:
        return np.einsum("cx,cx->c", rows[:, 0], np.cross(rows[:, 1], rows[:, 2]))
    return rows[:, 0, 0] * rows[:, 1, 1] - rows[:, 0, 1] * rows[:, 1, 0] if rows.shape[1] == 2 else rows[:, 0, 0]


def facet_vertices(plex: PETSc.DMPlex, label: str, count: int) -> tuple[Array, Array]:
    """Return the facets that have the value 1 in a label, and the `count` local vertices of each."""
    facets = plex.getStratumIS(label, 1).indices if plex.getStratumSize(label, 1) else np.zeros(0, int)
    start, _ = plex.getDepthStratum(0)
    # A closure ends with its vertices.
    return facets, np.array([plex.getTransitiveClosure(facet)[0][-count:] for facet in facets], int).reshape(
        -1, count
    ) - start


@dataclass(frozen=True)
class MeshArrays:
    """An undistributed mesh as arrays.

    Attributes:
        points: the vertices' coordinates, a row each.
        cells: each cell's vertices, in VTK's order.
        cell_tags: the indices of each tag's cells.
        facet_tags: the vertices of each tag's facets, a row for each facet.
    """

    points: Array
    cells: Array
    cell_tags: dict[int, Array]
    facet_tags: dict[int, Array]


def gathered_arrays(mesh: Mesh) -> MeshArrays | None:
    """Return a mesh's straight cells and its tags as arrays on rank 0, and None on other ranks. Collective."""
    comm, space = mesh.comm, vertex_space(mesh)
    numbers = space.dof_dset.lgmap.indices.astype(int)

    def gather(local: Array) -> Array:
        return np.concatenate(comm.gather(local) or [local])

    points, cells = gather(vertex_points(mesh)), gather(numbers[owned_cells(space)])
    members = {tag: np.flatnonzero(gather(tags.members(mesh, tag))) for tag in tags.tags_of(mesh, "cell")}
    facets = {tag: gather(numbers[tags.facet_vertices(mesh, tag)]) for tag in tags.tags_of(mesh, "facet")}
    order = CELL_TYPES[points.shape[1], cells.shape[1]][1]
    return None if comm.rank else MeshArrays(points, cells[:, order], members, facets)


def distributed_mesh(comm: MPI.Comm, arrays: MeshArrays | None) -> Mesh:
    """Build a Firedrake mesh from rank 0's `arrays`, and let PETSc distribute it. Other ranks pass None."""
    dimension, corners = comm.bcast(arrays and (arrays.points.shape[1], arrays.cells.shape[1]))
    cells = arrays and orient(arrays.cells, arrays.points[arrays.cells])
    plex = plex_from_cell_list(dimension, cells, arrays and arrays.points, comm)
    for name in tags.LABELS.values():
        plex.createLabel(name)
    on_root(comm, lambda: label(plex, arrays.cell_tags, arrays.facet_tags) if arrays else None)
    with quick_numbering(dimension, corners):
        return fd.Mesh(plex, comm=comm)


def firedrake_mesh(plex: PETSc.DMPlex, comm: MPI.Comm, *, overlap: bool) -> Mesh:
    """Return a mesh in which each rank keeps the simplices that it has in `plex`.

    An `overlap` takes time, and only integrals over interior facets need it. So the command line's built-in shapes omit
    it, which their record notes. Any mesh that a Python program may receive must have it.
    """
    kind = (fd.DistributedMeshOverlapType.FACET, 1) if overlap else (fd.DistributedMeshOverlapType.NONE, 0)
    with quick_numbering(plex.getDimension(), plex.getDimension() + 1):
        parameters = {"partition": False, "overlap_type": kind}
        mesh = fd.Mesh(plex, comm=comm, reorder=False, distribution_parameters=parameters)
    update_record(mesh, lacks_overlap=not overlap)
    return mesh


def label(plex: PETSc.DMPlex, cells: dict[int, Array], facets: dict[int, Array]) -> None:
    """Set the cell and facet tags of this rank's part of `plex`.

    `cells` holds each tag's local cell numbers, and `facets` the local vertices of each tag's facets. Facets that this
    rank does not have are skipped.
    """
    (first, _), (start, end) = plex.getDepthStratum(0), plex.getHeightStratum(1)
    joined = {}
    for tag, rows in facets.items():
        joins = (row if len(row) == 1 else plex.getFullJoin(row) for row in (first + rows).astype(PETSc.IntType))
        joined[tag] = np.unique([join[0] for join in joins if len(join) == 1 and start <= join[0] < end])
    for kind, tagged in [("cell", cells), ("facet", joined)]:
        for tag, points in tagged.items():
            if len(points):
                members = PETSc.IS().createGeneral(points.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
                plex.getLabel(tags.LABELS[kind]).setStratumIS(tag, members)

"""Coarser meshes of the same part, for a mesh of triangles."""

import numpy as np
from firedrake.mg.utils import get_level

from alfire.mesh import tags
from alfire.mesh.collapse import Collapse
from alfire.mesh.elements import owned_cells, vertex_space
from alfire.mesh.plex import MeshArrays, distributed_mesh
from alfire.mesh.record import inherit, mesh_record
from alfire.mesh.vertices import vertex_points
from alfire.support.aliases import Mesh
from alfire.support.parallel import Array, on_root


class Coarser:
    """Up to `most` halvings of the resolution.

    A built-in shape is made anew, and a hierarchy has its levels. Any other mesh, or its first level, is collapsed.
    """

    def __init__(self, mesh: Mesh, most: int) -> None:
        self.mesh, self.most = mesh, most
        hierarchy, level = get_level(mesh)
        self.levels = [mesh, *(hierarchy[own] for own in reversed(range(int(level or 0))))]
        self.collapsed: list[MeshArrays] | None = None

    def __call__(self, halvings: int) -> Mesh:
        if (coarser := mesh_record(self.mesh).coarser) is not None:
            return coarser(2**halvings)
        comm, given = self.mesh.comm, len(self.levels)
        if halvings < given:
            return inherit(self.levels[halvings], self.mesh)
        if self.collapsed is None:
            self.collapsed = _collapsed(self.levels[-1], self.most + 1 - given)
        return inherit(distributed_mesh(comm, None if comm.rank else self.collapsed[halvings - given]), self.mesh)


def _collapsed(mesh: Mesh, count: int) -> list[MeshArrays]:
    """So many, each from the one before. Only rank 0 gets them."""
    comm, space = mesh.comm, vertex_space(mesh)
    numbers = space.dof_dset.lgmap.indices.astype(int)

    def whole(own: Array) -> Array:
        return np.concatenate(comm.gather(own) or [own])

    points, cells = whole(vertex_points(mesh)), whole(numbers[owned_cells(space)])
    members = {tag: np.flatnonzero(whole(tags.members(mesh, tag))) for tag in tags.tags_of(mesh, "cell")}
    facets = {tag: whole(numbers[tags.facet_vertices(mesh, tag)]) for tag in tags.tags_of(mesh, "facet")}

    def work() -> list[MeshArrays]:
        kinds, found = np.zeros(len(cells), int), []
        for number, inside in enumerate(members.values(), 1):
            kinds[inside] = number * len(cells) + np.unique(kinds[inside], return_inverse=True)[1]
        collapse = Collapse(points, cells, kinds, facets)
        for _ in range(count):
            collapse.halve()
            used = np.bincount(collapse.cells.ravel(), minlength=len(points)) > 0
            new, kept = np.cumsum(used) - 1, np.full(len(cells), -1)
            kept[collapse.origins] = np.arange(len(collapse.origins))
            cell_tags = {tag: kept[inside][kept[inside] >= 0] for tag, inside in members.items()}
            facet_tags = {tag: new[rows] for tag, rows in collapse.facets.items()}
            found.append(MeshArrays(points[used], new[collapse.cells], cell_tags, facet_tags))
        return found

    return on_root(comm, work, share=False) or []

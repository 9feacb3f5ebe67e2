"""Coarser meshes of the same domain, for a mesh of intervals or triangles."""

import numpy as np
from firedrake.mg.utils import get_level

from alfire.mesh.collapse import Collapse, IntervalCollapse
from alfire.mesh.plex import MeshArrays, distributed_mesh, gathered_arrays
from alfire.mesh.record import inherit, mesh_record
from alfire.support.aliases import Mesh
from alfire.support.parallel import on_root


class Coarser:
    """Provides coarser versions of a mesh, with up to `most` halvings of its resolution.

    A built-in shape is generated anew, and a mesh hierarchy supplies its levels. Any other mesh, and a hierarchy's
    coarsest level, is coarsened by edge collapses.
    """

    def __init__(self, mesh: Mesh, most: int) -> None:
        self.mesh, self.most = mesh, most
        hierarchy, level = get_level(mesh)
        self.levels = [mesh, *(hierarchy[index] for index in reversed(range(int(level or 0))))]
        self.collapsed: list[MeshArrays] | None = None

    def __call__(self, halvings: int) -> Mesh:
        """Return the mesh whose resolution is halved `halvings` times. Collective."""
        if (coarser := mesh_record(self.mesh).coarser) is not None:
            return coarser(2**halvings)
        comm, given = self.mesh.comm, len(self.levels)
        if halvings < given:
            return inherit(self.levels[halvings], self.mesh)
        if self.collapsed is None:
            self.collapsed = _collapse_levels(self.levels[-1], self.most + 1 - given)
        return inherit(distributed_mesh(comm, None if comm.rank else self.collapsed[halvings - given]), self.mesh)


def _collapse_levels(mesh: Mesh, count: int) -> list[MeshArrays]:
    """Return `count` successively coarser meshes on rank 0, and an empty list on other ranks. Collective."""
    arrays = gathered_arrays(mesh)

    def coarsen() -> list[MeshArrays]:
        assert arrays is not None
        points, cells, members, facets = arrays.points, arrays.cells, arrays.cell_tags, arrays.facet_tags
        labels, levels = np.zeros(len(cells), int), []
        for number, inside in enumerate(members.values(), 1):
            labels[inside] = number * len(cells) + np.unique(labels[inside], return_inverse=True)[1]
        collapse = (Collapse if points.shape[1] == 2 else IntervalCollapse)(points, cells, labels, facets)
        for _ in range(count):
            collapse.halve()
            used = np.bincount(collapse.cells.ravel(), minlength=len(points)) > 0
            new_vertex, new_cell = np.cumsum(used) - 1, np.full(len(cells), -1)
            new_cell[collapse.origins] = np.arange(len(collapse.origins))
            cell_tags = {tag: new_cell[inside][new_cell[inside] >= 0] for tag, inside in members.items()}
            facet_tags = {tag: new_vertex[rows] for tag, rows in collapse.facets.items()}
            levels.append(MeshArrays(points[used], new_vertex[collapse.cells], cell_tags, facet_tags))
        return levels

    return on_root(mesh.comm, coarsen, share=False) or []

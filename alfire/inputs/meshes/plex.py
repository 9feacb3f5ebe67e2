"""Between lists of cells and PETSc's DMPlex."""

import numpy as np
from firedrake.petsc import PETSc

from alfire.support.parallel import Array


def orient(cells: Array, corners: Array) -> Array:
    """Cells in VTK's vertex order and of either handedness, in PETSc's. `corners` has their coordinates."""
    count, dimension = corners.shape[1:]
    tensor = count > dimension + 1
    edges = corners[:, [1, 3, 4][:dimension] if tensor else slice(1, None)] - corners[:, :1]
    mirror = [0, 3, 2, 1, 4, 7, 6, 5][:count] if tensor else [1, 0, *range(2, count)]
    cells = np.where((np.linalg.det(edges) < 0)[:, None], cells[:, mirror], cells)
    if dimension < 3:
        return cells
    return cells[:, [0, 3, 2, 1, 4, 5, 6, 7] if tensor else [1, 0, 2, 3]]


def facet_vertices(plex: PETSc.DMPlex, label: str, count: int) -> tuple[Array, Array]:
    """The facets that have the value 1 in a label, and the `count` local vertices of each."""
    facets = plex.getStratumIS(label, 1).indices if plex.getStratumSize(label, 1) else np.zeros(0, int)
    start, _ = plex.getDepthStratum(0)
    # A closure ends with its vertices.
    return facets, np.array([plex.getTransitiveClosure(facet)[0][-count:] for facet in facets], int).reshape(
        -1, count
    ) - start

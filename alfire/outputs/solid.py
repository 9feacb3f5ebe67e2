"""Reduces a 3D solution by vertex clustering to a tetrahedral mesh that is small enough to draw interactively."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from alfire.mesh.elements import vertex_space
from alfire.mesh.simplices import as_simplices
from alfire.outputs.cells import local_cells, reference_corners, sub_simplices
from alfire.result.solution import LIMITED, Solution
from alfire.support.parallel import Array, bounding_box, total

MOST_VERTICES = 12_000  # on a larger mesh, the vertices in each box of a uniform grid are merged
MOST_NODES = 24_000  # with more nodes, quadratic cells are drawn straight: their sub-cells would slow the view
MIN_BOXES = 4  # along each axis, so that a thin domain keeps its thickness
LOSSLESS_BOXES = 2**20  # a grid this fine merges only coincident vertices
GRID_FACTOR = 0.9  # scales down the number of boxes along each axis that would give `MOST_VERTICES` boxes in the domain


@dataclass(frozen=True)
class DisplayMesh:
    """A tetrahedral mesh for display, with nodal fields. A quadratic cell is split into sub-cells between its nodes.

    Attributes:
        points: the vertex coordinates, of shape (vertices, 3).
        cells: the vertex indices of each tetrahedron in ascending order, of shape (cells, 4).
        fields: the "state", the limited quantities and the "control" at the points.
        coarsened: whether the mesh is coarser than the solution's.
    """

    points: Array
    cells: Array
    fields: dict[str, Array]
    coarsened: bool

    @classmethod
    def of(cls, solution: Solution) -> "DisplayMesh":
        """Return the display mesh of a 3D solution. Collective: every rank gets the whole mesh."""
        space, comm = solution.state.function_space(), solution.mesh.comm
        points, cell_type, cells, point_nodes = local_cells(space)
        limited = {name: f for name, f in solution.internal.control_data.items() if name.startswith(LIMITED)}
        fields = {"state": solution.state, **limited, "control": solution.control}
        values = np.column_stack([points, *(f.dat.data_ro_with_halos[point_nodes] for f in fields.values())])
        if straightened := solution.degree > 1 and space.dim() > MOST_NODES:
            corners = cells[:, : len(reference_corners(solution.mesh)[1])]
            kept = np.unique(corners)
            points, values, cells = points[kept], values[kept], as_simplices(cell_type, np.searchsorted(kept, corners))
        else:
            cells = sub_simplices(space, cells)
        box, coarsened = bounding_box(comm, points), vertex_space(solution.mesh).dim() > MOST_VERTICES
        sides, boxes = np.ptp(box, axis=1), np.full(3, LOSSLESS_BOXES)
        if coarsened:
            volume = total(comm, np.abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]))) / 6
            boxes = np.maximum(np.floor(GRID_FACTOR * sides / (volume / MOST_VERTICES) ** (1 / 3)), MIN_BOXES).astype(
                int
            )
            # Limit the grid to about 8 * MOST_VERTICES boxes, for a domain that fills little of its bounding box.
            boxes = np.maximum(
                np.floor(boxes * min(1, 2 * (MOST_VERTICES / boxes.prod()) ** (1 / 3))), MIN_BOXES
            ).astype(int)
        cluster_ids = np.ravel_multi_index(np.rint((points - box[:, 0]) / sides * boxes).astype(int).T, boxes + 1)
        cluster_ids, values, cells = map(
            np.concatenate,
            zip(*comm.allgather((*_merge_clusters(cluster_ids, values), _nondegenerate(cluster_ids[cells])))),
        )
        cluster_ids, values = _merge_clusters(cluster_ids, values)
        return cls(
            values[:, :3],
            np.searchsorted(cluster_ids, _nondegenerate(cells)),
            dict(zip(fields, values[:, 3:].T)),
            coarsened or straightened,
        )

    def faces(self, kept: Array) -> Array:
        """Return the boundary triangles of the cells that the mask `kept` selects."""
        triangles = np.concatenate([self.cells[kept][:, list(corners)] for corners in combinations(range(4), 3)])
        distinct, counts = np.unique(triangles, axis=0, return_counts=True)
        return distinct[counts == 1]


def _merge_clusters(cluster_ids: Array, values: Array) -> tuple[Array, Array]:
    """Return the distinct cluster ids, and the mean of `values` over each cluster.

    The last column, the control, is not averaged: it takes the value of largest magnitude.
    """
    order = np.lexsort((-np.abs(values[:, -1]), cluster_ids))
    distinct, first, counts = np.unique(cluster_ids[order], return_index=True, return_counts=True)
    means = np.add.reduceat(values[order], first) / counts[:, None] if len(cluster_ids) else values
    means[:, -1] = values[order[first], -1]
    return distinct, means


def _nondegenerate(cells: Array) -> Array:
    """Return the distinct cells that have four distinct vertices, each with its vertices in ascending order."""
    cells = np.sort(cells, axis=1)
    return np.unique(cells[(np.diff(cells, axis=1) > 0).all(axis=1)], axis=0)

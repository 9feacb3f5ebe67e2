"""Recover the curved edges of a second-order mesh file, and make refinement follow them."""

import firedrake as fd
import numpy as np

from alfire.inputs.formats.raw import RawMesh
from alfire.mesh.cell_kinds import KINDS, SIDES
from alfire.mesh.frames import Frame
from alfire.mesh.geometry import quadratic_coordinates
from alfire.mesh.record import update_record
from alfire.mesh.simplices import search_tree
from alfire.support.aliases import Mesh
from alfire.support.parallel import Array

# The numbers of nodes of the cells of order 2.
QUADRATIC_NODE_COUNTS = {
    "triangle": (6, 7),
    "quad": (8, 9),
    "tetra": (10,),
    "hexahedron": (20, 27),
    "wedge": (15, 18),
    "pyramid": (13, 14),
}
STRAIGHT_TOLERANCE = (
    1e-6  # an edge is straight if its mid-edge node is within this fraction of its length of the midpoint
)
ROUNDING = 1e-14  # allows for rounding when midpoints are matched, relative to the largest coordinate


def midpoint_displacements(raw: RawMesh, frame: Frame) -> tuple[Array, Array] | None:
    """Return the midpoints of curved edges, faces and cells, and their displacements onto the quadratic geometry.

    Return None unless the mesh is of order 2.

    Each format orders a cell's nodes differently, so nodes are matched to edges by solving an assignment problem that
    minimises their squared distances to the midpoints over a block of cells. Taking the nearest node of each edge alone
    could fail in a thin cell.
    """
    blocks = [(kind, nodes) for kind, nodes in raw.curved if KINDS[kind][0] == raw.dimension]
    if not blocks or any(nodes.shape[1] not in QUADRATIC_NODE_COUNTS.get(kind, ()) for kind, nodes in blocks):
        return None
    from scipy.optimize import linear_sum_assignment  # slow to import

    points, records = frame.flatten(np.asarray(raw.points, float)), []
    for kind, nodes in blocks:
        edges, edge_offsets = sorted({_edge(side, i) for side in SIDES[kind] for i in range(len(side))}), {}
        edge_nodes = points[nodes[:, KINDS[kind][1] :][:, : len(edges)]]  # in every format these follow the corners
        distances = [
            ((edge_nodes - points[nodes[:, edge]].mean(axis=1)[:, None]) ** 2).sum(axis=(0, 2)) for edge in edges
        ]
        for edge, column in zip(edges, linear_sum_assignment(distances)[1]):
            ends = points[nodes[:, edge]]
            offset = edge_nodes[:, column] - ends.mean(axis=1)
            curved = np.linalg.norm(offset, axis=1) > STRAIGHT_TOLERANCE * np.linalg.norm(
                ends[:, 1] - ends[:, 0], axis=1
            )
            edge_offsets[edge] = offset * curved[:, None]
            records.append(np.hstack([ends.mean(axis=1), edge_offsets[edge]]))
        # The centre of a quadrilateral is displaced by transfinite interpolation of its edges (a Coons patch).
        for side in [[0, 1, 2, 3]] if kind == "quad" else [side for side in SIDES[kind] if len(side) == 4]:
            face_offset = sum(edge_offsets[_edge(side, i)] for i in range(4)) / 2
            records.append(np.hstack([points[nodes[:, side]].mean(axis=1), face_offset]))
        if kind == "hexahedron":
            records.append(np.hstack([points[nodes[:, :8]].mean(axis=1), sum(edge_offsets.values()) / 4]))
    midpoints, offsets = np.split(np.concatenate(records), 2, axis=1)
    return midpoints[offsets.any(axis=1)], offsets[offsets.any(axis=1)]


def _edge(side: list[int], index: int) -> tuple[int, int]:
    """Return the edge of `side` that ends at its corner `index`, as a sorted pair of local vertex numbers."""
    return min(side[index - 1], side[index]), max(side[index - 1], side[index])


def refined(mesh: Mesh, times: int, bulges: tuple[Array, Array] | None) -> Mesh:
    """Refine a mesh uniformly so many `times`, with new vertices on the curved geometry. Collective.

    `bulges` is the result of `midpoint_displacements`. If it has any, the displacements of the final mesh's quadratic
    nodes go into its `MeshRecord`.
    """
    hierarchy = fd.MeshHierarchy(mesh, times) if times else [mesh]
    if bulges is None or not len(bulges[0]):
        return hierarchy[-1]
    curved, (midpoints, offsets) = quadratic_coordinates(hierarchy[0]), bulges
    distance, nearest = search_tree(midpoints).query(curved.dat.data_ro)
    curved.dat.data[:] += (
        offsets[nearest]
        * (
            distance
            <= STRAIGHT_TOLERANCE * np.linalg.norm(offsets[nearest], axis=1) + ROUNDING * np.abs(midpoints).max()
        )[:, None]
    )
    if times:
        curved = fd.prolong(curved, fd.Function(fd.VectorFunctionSpace(hierarchy[-1], "CG", 2)))
        mesh = fd.Mesh(fd.Function(fd.VectorFunctionSpace(hierarchy[-1], "CG", 1)).interpolate(curved))
    update_record(mesh, bulge=curved.dat.data_ro - quadratic_coordinates(mesh).dat.data_ro)
    return mesh
